"""A number in place of a prior: the model, evidence and posterior, against dense algebra."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import ComparisonError, ModelError
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import (
    PYTHON,
    assert_mean,
    assert_moments,
    assert_same_posterior,
    assert_within_error,
    flat,
    initial_log_density,
    log_density,
)
from tests.dense import FORMULA, Dense, gauss

DATA = dense.places()
DATA["count"] = np.random.default_rng(0).poisson(2, len(DATA))
DATA["yes"] = (DATA["count"] > 1).astype(int)
A = dense.adjacency(DATA)
KNN = {"weights": LearnedKNN([1, 3, 5]), "coordinates": ("east", "north")}


def evidence(model):
    return sz.marginal_likelihood(model, "quadrature").log_value


def beta_prior(case, p, preset):
    if preset == "conjugate":
        return np.zeros(case.Z.shape[1]), (100 * p["sigma"]) ** 2 * np.eye(case.Z.shape[1])
    return case.default_beta(p)


def given_scalars(case, p, preset="default"):
    """Return log p(y), and beta's posterior mean and covariance, at known rho and sigma."""
    (L, M), (mean, prior) = case.filters(p), beta_prior(case, p, preset)
    Z, y = M @ case.Z, M @ L @ case.y
    spread = Z @ prior @ Z.T + p["sigma"] ** 2 * np.eye(len(y))
    gain, gap = np.linalg.solve(spread, Z @ prior).T, y - Z @ mean
    value = gap @ np.linalg.solve(spread, gap) + np.linalg.slogdet(2 * np.pi * spread)[1]
    return np.linalg.slogdet(M @ L)[1] - value / 2, mean + gain @ gap, prior - gain @ Z @ prior


def rules(case, names, count=40):
    """Yield the points of a product rule over the default priors of `names`, with log weights."""
    priors, axes = case.default_scalars(), []
    for name in names:
        if name == "sigma":
            log_x, w = gauss(np.log(0.2), np.log(4), count)
            x, w = np.exp(log_x), w * np.exp(log_x)
        elif "mess" in case.name:
            x, w = gauss(-3, 2, count)
        else:
            # A CAR's density falls to zero as a square root, which the sine makes smooth.
            (low, high), (t, w) = case.bounds(name), gauss(-np.pi / 2, np.pi / 2, count)
            x, w = low + (high - low) * (1 + np.sin(t)) / 2, w * (high - low) * np.cos(t) / 2
        axes.append(zip(x, np.log(w) + priors[name].logpdf(x), strict=True))
    for nodes in product(*axes):
        yield dict(zip(names, (x for x, _ in nodes), strict=True)), sum(w for _, w in nodes)


def fixed_at(case, names):
    return {name: case.somewhere(0.5)[name] for name in names}


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("linear", ["sigma"]),
        *product(["sar", "mess", "mess_error", "wcar"], [["rho"], ["sigma"], ["rho", "sigma"]]),
        *product(["sac"], [["rho"], ["rho_error"], ["sigma"], ["rho", "rho_error", "sigma"]]),
    ],
)
def test_evidence_and_draws_match_dense_quadrature(name, names):
    case = Dense(name, DATA, A)
    fixed = fixed_at(case, names)
    free = [x for x in (*case.rho_names, "sigma") if x not in fixed]
    points, weights = zip(*rules(case, free), strict=True)
    logs, means, _ = zip(*(given_scalars(case, p | fixed) for p in points), strict=True)
    terms = np.add(logs, weights)

    model = case.build(priors=fixed)
    assert {rv.name for rv in model.free_RVs} == {"beta", *free}
    assert evidence(model) == pytest.approx(special.logsumexp(terms), abs=2e-3)
    sampled = sz.marginal_likelihood(model, random_seed=0)
    assert_within_error(sampled.log_value - evidence(model), sampled.mcse + 1e-12)
    posterior = sz.fit(model, random_seed=0).posterior
    assert set(posterior) == {"beta", *free}
    assert posterior.attrs["method"] == "exact"
    assert_mean(flat(posterior["beta"]), special.softmax(terms) @ np.array(means))
    for x in free:
        assert_mean(flat(posterior[x]), special.softmax(terms) @ [p[x] for p in points])


@pytest.mark.parametrize("preset", ["default", "conjugate"])
def test_with_nothing_to_integrate_beta_is_normal(preset):
    case = Dense("gnm", DATA, A, case_weights="units")
    fixed = fixed_at(case, ["rho", "rho_error", "sigma"])
    value, mean, covariance = given_scalars(case, fixed, preset)
    model = case.build(priors=fixed | {"beta": preset})
    assert evidence(model) == pytest.approx(value, abs=1e-6)
    assert_moments(flat(sz.fit(model, random_seed=0).posterior["beta"]), mean, covariance)


@pytest.mark.parametrize("preset", ["default", "adaptive", "conjugate", "flat"])
@pytest.mark.parametrize("name", ["sar", "sem", "mess"])
def test_rho_fixed_at_zero_is_the_linear_model(name, preset):
    model = getattr(sz, name)(FORMULA, DATA, A, priors={"beta": preset, "rho": 0})
    expected = evidence(sz.linear(FORMULA, DATA, priors=preset))
    assert evidence(model) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("preset", ["default", "adaptive"])
@pytest.mark.parametrize("name", ["rho", "sigma"])
def test_the_evidence_averaged_over_the_prior_is_that_of_the_free_model(name, preset):
    case = Dense("sdem", DATA, A)
    terms = [
        evidence(case.build(priors=p | {"beta": preset})) + w for p, w in rules(case, [name], 24)
    ]
    assert special.logsumexp(terms) == pytest.approx(evidence(case.build(priors=preset)), abs=3e-3)


@pytest.mark.parametrize("sigma", [0.1, 0.8, 5, 100, 1e5])
@pytest.mark.parametrize("name", ["sdm", "sdem"])
def test_the_widths_are_learned_at_any_fixed_sigma(name, sigma):
    case, p = Dense(name, DATA, A), {"rho": 0.4, "sigma": sigma}
    (L, M), (level, parts) = case.filters(p), case.adaptive_parts()
    root, w = gauss(0, np.sqrt(6 * np.std(case.y)), 50)
    log_weight = np.log(2 * root * w) + stats.halfnorm.logpdf(root**2, scale=np.std(case.y))
    widths = np.array(list(product(root**2, repeat=2)))
    spread = M @ (level + np.tensordot(widths**2, parts, 1)) @ M.T + sigma**2 * np.eye(len(A))
    gap = M @ (L @ case.y - case.Z @ case.default_beta(p)[0])
    terms = -(np.linalg.solve(spread, gap) @ gap + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    terms += np.add.outer(log_weight, log_weight).ravel() + np.linalg.slogdet(M @ L)[1]

    model = case.build(priors=p | {"beta": "adaptive"})
    assert evidence(model) == pytest.approx(special.logsumexp(terms), abs=2e-3)
    drawn = flat(sz.fit(model, random_seed=0).posterior["width"])
    assert_mean(drawn, special.softmax(terms) @ widths)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BoundaryWarning")
@pytest.mark.parametrize("name", ["mess_durbin", "mess_error"])
def test_weights_are_learned_at_a_fixed_rho_and_sigma(name):
    p, (decays, w) = {"rho": -0.6, "sigma": 0.8}, gauss(0.5, 1, 8)
    cases = [[Dense(name, DATA, dense.decaying(DATA, k, x)) for x in decays] for k in (1, 3, 5)]
    terms = np.array([[given_scalars(c, p)[0] for c in row] for row in cases]) + np.log(2 * w / 3)
    model = getattr(sz, name)(FORMULA, DATA, priors=p, **KNN)
    assert evidence(model) == pytest.approx(special.logsumexp(terms), abs=0.01)
    posterior, mass = sz.fit(model, random_seed=0).posterior, special.softmax(terms)
    assert_mean(flat(posterior["decay"]), mass.sum(axis=0) @ decays)
    assert_mean(flat(posterior["neighbors"]), mass.sum(axis=1) @ [1, 3, 5])


def test_numbers_for_learned_weights_give_that_graph():
    model = sz.mess(FORMULA, DATA, priors={"neighbors": 3, "decay": 0.8}, **KNN)
    assert {rv.name for rv in model.free_RVs} == {"beta", "rho", "sigma"}
    expected = evidence(sz.mess(FORMULA, DATA, dense.decaying(DATA, 3, 0.8)))
    assert evidence(model) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["sac", "mess", "mess_error", "acar"])
def test_the_graph_has_the_dense_density(name):
    case = Dense(name, DATA, A)
    p = case.somewhere() | {"nu": 5}
    model = case.build(likelihood="student_t", priors={k: x for k, x in p.items() if k != "beta"})
    prior = stats.multivariate_normal(*case.default_beta(p)).logpdf(p["beta"])
    assert [rv.name for rv in model.free_RVs] == ["beta"]
    assert log_density(model, p) == pytest.approx(case.log_likelihood(p) + prior)


@pytest.mark.parametrize("share", [0, 0.3])
def test_a_likelihoods_own_parameters_can_be_fixed(share):
    priors = {"alpha": np.int64(3), "extra_zeros": np.array(share), "sigma": np.float32(0.5)}
    model = sz.sem(
        "count ~ a", DATA, A, likelihood="zero_inflated_negative_binomial", priors=priors
    )
    assert {rv.name for rv in model.free_RVs} == {"beta", "rho", "field"}
    field, y = np.linspace(0, 1, len(A)), DATA["count"]
    mass = (1 - share) * stats.nbinom.pmf(y, 3, 3 / (3 + np.exp(field))) + share * (y == 0)
    point = {"beta": [0, 0], "rho": 0.1, "field": field}
    assert log_density(model, point, ["y"]) == pytest.approx(np.log(mass).sum())
    assert np.isfinite(initial_log_density(model))
    assert sz.simulate(model, beta=[9, 0], rho=0.1, random_seed=0).eq(0).any() == bool(share)


def test_predictive_draws_use_the_fixed_values():
    case = Dense("sac", DATA, A)
    p = case.somewhere()
    model = case.build(priors={k: x for k, x in p.items() if k != "beta"})
    idata = dense.as_draws(model, [{"beta": p["beta"]}] * 500)
    options = {"model": model, "random_seed": 0, "compile_kwargs": {"mode": PYTHON}}
    after = pm.sample_posterior_predictive(idata, progressbar=False, **options)
    assert_moments(flat(after.posterior_predictive["y"]), *case.moments(p))
    before, (L, M) = pm.sample_prior_predictive(300, **options), case.filters(p)
    errors = flat(before.prior_predictive["y"]) @ L.T - flat(before.prior["beta"]) @ case.Z.T
    assert_mean(((errors @ M.T) ** 2).ravel(), p["sigma"] ** 2)


def test_a_fixed_sigma_allows_the_flat_prior_over_a_latent_field():
    probit = sz.sar("yes ~ a", DATA, A, likelihood="probit", priors="flat")
    counts = sz.sar("count ~ a", DATA, A, likelihood="poisson", priors={"beta": "flat", "sigma": 1})
    for model in (probit, counts):
        assert {rv.name for rv in model.free_RVs} == {"beta", "rho", "field"}


def gamma(field, data):
    return pm.Gamma.dist(pm.Gamma("shape", 2, 0.1), pm.math.exp(-field))


def own_sigma(field, data):
    return pm.Normal.dist(field, pm.HalfNormal("sigma"))


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        ({"rho": 1}, {}, r"rho cannot be fixed at 1: its range is \(-1.\d+, 1\)"),
        ({"rho": np.nan}, {}, "fixed at nan"),
        ({"sigma": 0}, {}, r"its range is \(0, inf\)"),
        ({"sigma": np.inf}, {}, "fixed at inf"),
        ({"sigma": True}, {}, "is True"),
        ({"sigma": np.True_}, {}, "is True"),
        ({"sigma": [1.0]}, {}, "A number fixes sigma"),
        ({"beta": 0}, {}, "as an offset"),
        ({"width": 1}, {}, "cannot fix width"),
        ({"roh": 0.5}, {}, "Did you mean 'rho'"),
        ({"decay": 0.5}, {}, "no free parameter 'decay'"),
        ({"beta": "jeffreys", "rho": 0.5}, {}, "go alone"),
        ({"beta": "flat", "rho": 0.5, "sigma": pm.HalfNormal.dist()}, {}, "go alone"),
        ({"nu": 5}, {"likelihood": "student_t", "nu": 4}, "Keep one of the two"),
        ({"extra_zeros": 1}, {"likelihood": "zero_inflated_poisson"}, r"range is \[0, 1\)"),
        ({"alpha": 0}, {"likelihood": "negative_binomial"}, r"range is \(0, inf\)"),
        ({"sigma": 1}, {"likelihood": "probit"}, "say nothing of sigma"),
        ({"sigma": pm.HalfNormal.dist()}, {"likelihood": "probit"}, "say nothing of sigma"),
        ("jeffreys", {"likelihood": "probit"}, "with a free sigma"),
        ({"beta": "flat", "rho": 0.5}, {"likelihood": "poisson"}, "improper posterior"),
        ({"shape": 2}, {"likelihood": gamma}, "write the number in the function"),
        ({"sigma": 2}, {"likelihood": own_sigma}, "Give the variable another"),
    ],
)
def test_a_number_that_cannot_work_is_refused(priors, options, message):
    with pytest.raises(ModelError, match=message):
        sz.sar("yes ~ a", DATA, A, priors=priors, **options)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rho": 50}, r"range is \(-40, 40\)"),
        ({"neighbors": 3.5}, "LearnedKNN allows 1, 3, 5"),
        ({"decay": 0.2}, r"range is \[0.5, 1\]"),
    ],
)
def test_a_number_outside_the_learned_ranges_is_refused(priors, message):
    with pytest.raises(ModelError, match=message):
        sz.mess(FORMULA, DATA, priors=priors, **KNN)


def test_an_improper_prior_on_sigma_is_not_weighed_against_a_number():
    models = {"free": "flat", "fixed": {"beta": "flat", "sigma": 1}}
    with pytest.raises(ComparisonError, match="only one fixes sigma"):
        sz.compare({name: sz.sar(FORMULA, DATA, A, priors=p) for name, p in models.items()})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "priors"), [("sac", {"rho": 0.3, "sigma": 0.8}), ("mess", {"rho": -0.5})]
)
def test_nuts_and_bridge_sampling_agree_with_the_exact_engine(name, priors):
    model = getattr(sz, name)(FORMULA, DATA, A, priors=priors)
    chains = pm.sample(model=model, chains=2, cores=1, random_seed=0, progressbar=False)
    exact = sz.fit(model, random_seed=0)
    assert_same_posterior(chains, exact, list(exact.posterior))
    bridge = sz.marginal_likelihood(model, "bridge", random_seed=0, idata=chains)
    assert_within_error(bridge.log_value - evidence(model), bridge.mcse)


@pytest.mark.slow
def test_nuts_without_extra_zeros_agrees_with_the_plain_counts():
    data = DATA.assign(count=DATA["count"].where(DATA.index != "p3"))
    options, priors = {"missing": "impute"}, {"alpha": 4, "sigma": 0.5}
    inflated = sz.sem(
        "count ~ a", data, A, likelihood="zero_inflated_negative_binomial",
        priors=priors | {"extra_zeros": 0}, **options,
    )  # fmt: skip
    plain = sz.sem("count ~ a", data, A, likelihood="negative_binomial", priors=priors, **options)
    chains = sz.fit(inflated, chains=2, cores=1, method="nuts", random_seed=0, progressbar=False)
    fast = sz.fit(plain, method="fast", random_seed=0)
    assert_same_posterior(chains, fast, ["beta", "rho", "y_missing"])
