"""The fast engine against prior draws, weighted by the dense likelihood, on a small map."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from tests import dense
from tests.checks import flat
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.AccuracyWarning")
PLACES = dense.places(12).assign(a=lambda d: d.a - 3, b=lambda d: d.b + 1, tested=4, two=2)
A, UNITS = dense.adjacency(PLACES), PLACES.units.to_numpy()
SIGNAL = (PLACES.a / 2 + np.sin(PLACES.east / 2)).to_numpy()
COUNTS = np.round(UNITS * np.exp(SIGNAL) / 2)
DRAWS = 800_000
PRIORS = {"beta": pm.Normal.dist(0, 0.5), "sigma": pm.Gamma.dist(4, 8)}


def gamma(field, data):
    shape = pm.Gamma("shape", 4, 2)
    return pm.Gamma.dist(shape, shape / pm.math.exp(field))


def negative_binomial(y, field, p):
    return stats.nbinom.logpmf(y, p["alpha"], p["alpha"] / (p["alpha"] + UNITS * np.exp(field)))


def censored_poisson(y, field, p):
    rate = UNITS * np.exp(field)
    return np.where(np.isnan(y), stats.poisson.logcdf(2, rate), stats.poisson.logpmf(y, rate))


def inflated(log_density):
    def with_zeros(y, field, p):
        extra = p["extra_zeros"]
        return np.log(extra * (y == 0) + (1 - extra) * np.exp(log_density(y, field, p)))

    return with_zeros


def poisson(y, field, p):
    return stats.poisson.logpmf(y, UNITS * np.exp(field))


GAPPED = COUNTS * (np.arange(len(A)) % 4 > 0)
POISSON = {"likelihood": "poisson", "exposure": "units"}
# A response, the options, the log density given the field, and the priors of other parameters.
LATENT = {
    "poisson": (COUNTS, POISSON, poisson, {}),
    "censored": (
        np.where(COUNTS <= 0, np.nan, COUNTS),
        POISSON | {"censored": (None, "two")},
        censored_poisson,
        {},
    ),
    "negative_binomial": (
        COUNTS,
        POISSON | {"likelihood": "negative_binomial", "priors": {"alpha": pm.Gamma.dist(4, 1)}},
        negative_binomial,
        {"alpha": stats.gamma(4)},
    ),
    "binomial": (
        np.round(4 * special.expit(SIGNAL)),
        {"likelihood": "binomial", "trials": "tested"},
        lambda y, f, p: stats.binom.logpmf(y, 4, special.expit(f)),
        {},
    ),
    "bernoulli": (
        (SIGNAL > 0) * 1,
        {"likelihood": "bernoulli"},
        lambda y, f, p: stats.bernoulli.logpmf(y, special.expit(f)),
        {},
    ),
    "zero_inflated_poisson": (
        GAPPED,
        POISSON | {"likelihood": "zero_inflated_poisson"},
        inflated(poisson),
        {"extra_zeros": stats.uniform()},
    ),
    "zero_inflated_negative_binomial": (
        GAPPED,
        POISSON
        | {
            "likelihood": "zero_inflated_negative_binomial",
            "priors": {"alpha": pm.Gamma.dist(4, 1)},
        },
        inflated(negative_binomial),
        {"alpha": stats.gamma(4), "extra_zeros": stats.uniform()},
    ),
    "probit": (
        (SIGNAL > 0) * 1,
        {"likelihood": "probit"},
        None,
        {"sigma": 1.0},
    ),
    "own": (
        np.exp(SIGNAL),
        {"likelihood": gamma},
        lambda y, f, p: stats.gamma.logpdf(y, p["shape"], scale=np.exp(f) / p["shape"]),
        {"shape": stats.gamma(4, scale=1 / 2)},
    ),
}


def from_prior(truth, rng, others, beta=None, draws=DRAWS):
    """Yield draws of the parameters at each node of rho, with the log of that node's weight."""
    axes = []
    for name in truth.rho_names:
        if name in others:
            axes.append([(others[name], 1.0)])
            continue
        prior = truth.default_scalars()[name]
        share, weights = dense.gauss(0, 1, 24 if len(truth.rho_names) == 1 else 10)
        axes.append(list(zip(prior.ppf(share), weights, strict=True)))
    nodes = list(product(*axes))
    size = draws // len(nodes)
    for node in nodes:
        p = {name: rho for name, (rho, _) in zip(truth.rho_names, node, strict=True)}
        p["beta"] = (beta or stats.norm(0, 0.5)).rvs((size, truth.Z.shape[1]), rng)
        p["sigma"] = rng.gamma(4, 1 / 8, (size, 1))
        p |= {name: x if np.isscalar(x) else x.rvs((size, 1), rng) for name, x in others.items()}
        yield p, np.log(np.prod([weight for _, weight in node]) / size)


def assert_agreement(model, rows, method):
    """Hold means and sds to a tenth of an sd, beyond the error of the brute force."""
    log_weights = np.concatenate([weights for _, weights in rows])
    weights = special.softmax(log_weights)
    noise = np.sqrt(weights @ weights)
    assert noise < 0.05
    idata = sz.fit(model, draws=2_500, method="fast", random_seed=0)
    assert idata.posterior.attrs["method"] in method
    assert idata.posterior.attrs["effective_sample_size"] >= 9_000
    free = set(rows[0][0]) - set(spec_of(model).fixed)
    assert set(idata.posterior) - {"y_missing"} == free - {"y_missing"}
    for name in free:
        x = np.vstack([p[name] * np.ones((len(w), 1)) for p, w in rows])
        mean = weights @ x
        sd = np.sqrt(weights @ (x - mean) ** 2)
        draws = flat(idata.posterior[name])
        assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.1 + 3 * noise, name
        assert np.abs(draws.std(axis=0) / sd - 1).max() < 0.1 + 3 * noise, name
    evidence = sz.marginal_likelihood(model, random_seed=0)
    assert evidence.mcse < 0.1
    difference = evidence.log_value - special.logsumexp(log_weights)
    assert abs(difference) < 4 * np.hypot(evidence.mcse, noise)
    return idata


def with_signs(mean, covariance, signs, rng):
    """Draw Normal rows with these signs, place by place, and their log weights (Geweke, 1989)."""
    root, e, log_weights = np.linalg.cholesky(covariance), np.zeros(mean.shape), 0
    for i, sign in enumerate(signs):
        mass = special.log_ndtr(sign * (mean[:, i] + e @ root[i]) / root[i, i])
        e[:, i] = -sign * special.ndtri_exp(mass + np.log(rng.random(len(e))))
        log_weights += mass
    return mean + e @ root.T, log_weights


def latent_rows(name, case, beta=None, **fixed):
    y, _, log_density, others = LATENT[case]
    truth, rng, rows = Dense(name, PLACES, A), np.random.default_rng(0), []
    # A continuous response says more of the field, so fewer of the prior's draws fit it.
    draws = DRAWS * (5 if case == "own" else 1)
    for p, log_weight in from_prior(truth, rng, others | fixed, beta, draws):
        L, M = truth.filters(p)
        if log_density is None:
            mean = p["beta"] @ np.linalg.solve(L, truth.Z).T
            p["field"], terms = with_signs(mean, np.linalg.inv(L.T @ M.T @ M @ L), 2 * y - 1, rng)
            rows.append((p, terms + log_weight))
            continue
        errors = p["sigma"] * rng.normal(size=(len(p["beta"]), len(y))) @ np.linalg.inv(M).T
        p["field"] = (p["beta"] @ truth.Z.T + errors) @ np.linalg.inv(L).T
        with np.errstate(all="ignore"):
            terms = log_density(y, np.clip(p["field"], -50, 50), p)
        rows.append((p, np.nan_to_num(terms.sum(axis=1), nan=-np.inf) + log_weight))
    return rows


def latent_model(name, case, **priors):
    y, options, _, others = LATENT[case]
    usual = {key: prior for key, prior in PRIORS.items() if key not in others}
    options = options | {"priors": usual | options.get("priors", {}) | priors}
    return getattr(sz, name)(dense.FORMULA, PLACES.assign(y=y), A, **options)


KINDS = ("linear", "mess", "mess_error", "sar", "sem", "sac", "hcar", "wcar", "acar")


def crossed(cases):
    """Yield every pair. All are slow but a diagonal that meets each case and kind of process."""
    for (i, case), (j, name) in product(enumerate(cases), enumerate(KINDS)):
        yield pytest.param(name, case, marks=[pytest.mark.slow] * (j % len(cases) != i))


@pytest.mark.parametrize(("name", "case"), list(crossed(LATENT)))
def test_a_latent_field(name, case):
    assert_agreement(latent_model(name, case), latent_rows(name, case), ("ep", "importance"))


@pytest.mark.parametrize(
    ("name", "fixed"), [("sar", {"rho": 0.6}), ("wcar", {"rho": 0.9, "sigma": 0.7})], ids=str
)
def test_a_latent_field_with_fixed_parameters(name, fixed):
    model = latent_model(name, "poisson", **fixed)
    assert_agreement(model, latent_rows(name, "poisson", **fixed), ["ep"])


@pytest.mark.slow
def test_a_latent_field_under_a_laplace_prior():
    model = latent_model("sem", "poisson", beta=pm.Laplace.dist(0, 0.3))
    rows = latent_rows("sem", "poisson", stats.laplace(0, 0.3))
    assert assert_agreement(model, rows, ["importance"]).posterior.attrs["pareto_k"] < 0.7


def test_weights_mend_sites_that_fail_their_check(monkeypatch):
    monkeypatch.setattr("spatial_zoo.inference.fast.latent_posterior.MAX_ERROR", 0)
    rows = latent_rows("wcar", "bernoulli")
    assert_agreement(latent_model("wcar", "bernoulli"), rows, ["importance"])


NU = {"likelihood": "student_t", "priors": {"nu": pm.Gamma.dist(8, 2)}}
# The options, the bounds of two hidden responses, and the method.
DIRECT = {
    "student_t": (NU, None, "importance"),
    "laplace": ({"priors": {"beta": pm.Laplace.dist(0, 0.3)}}, None, "importance"),
    "missing": ({"missing": "impute"}, (-np.inf, np.inf), "exact"),
    "censored": ({"censored": ("low", None)}, (0.5, np.inf), "importance"),
    "censored student_t": (NU | {"censored": ("low", "high")}, (-1, 0), "importance"),
}


def beta_given(y, X, sigma, rng):
    """Draw beta from each row's Normal regression, with the log of its prior over that density."""
    squares, axes = np.linalg.eigh(X.T @ X)
    precision = squares / sigma**2 + 1 / 0.5**2
    law = stats.norm(y @ X @ axes / sigma**2 / precision, precision**-0.5)
    turned = law.rvs(random_state=rng)
    return turned @ axes.T, (stats.norm(0, 0.5).logpdf(turned) - law.logpdf(turned)).sum(axis=1)


@pytest.mark.parametrize(("name", "case"), list(crossed(DIRECT)))
def test_a_response_that_follows_the_process_itself(name, case):
    options, bounds, method = DIRECT[case]
    rng, rows = np.random.default_rng(0), []
    y = SIGNAL + np.random.default_rng(1).normal(0, 0.5, len(A))
    hidden = [2, 7] if bounds else []
    y[hidden] = np.nan
    truth = Dense(name, PLACES, A)
    others = {"nu": stats.gamma(8, scale=1 / 2)} if "student_t" in case else {}
    beta = stats.laplace(0, 0.3) if case == "laplace" else None
    for p, log_weight in from_prior(truth, rng, others, beta, DRAWS * (1 + len(hidden))):
        L, M = truth.filters(p)
        whole, total = np.tile(y, (len(p["beta"]), 1)), np.linalg.slogdet(M @ L)[1] + log_weight
        if hidden:
            guess = stats.cauchy()
            low, high = guess.cdf(bounds)
            p["y_missing"] = whole[:, hidden] = guess.ppf(rng.uniform(low, high, (len(whole), 2)))
            total -= (guess.logpdf(p["y_missing"]) - np.log(high - low)).sum(axis=1)
        if hidden and not others:
            p["beta"], ratios = beta_given(whole @ (M @ L).T, M @ truth.Z, p["sigma"], rng)
            total += ratios
        e = (whole @ L.T - p["beta"] @ truth.Z.T) @ M.T
        law = stats.t(p["nu"], scale=p["sigma"]) if others else stats.norm(scale=p["sigma"])
        rows.append((p, total + law.logpdf(e).sum(axis=1)))
    options = options | {"priors": PRIORS | options.get("priors", {})}
    data = PLACES.assign(y=y, **dict(zip(("low", "high"), bounds or (), strict=False)))
    model = getattr(sz, name)(dense.FORMULA, data, A, **options)
    assert_agreement(model, rows, [method])
