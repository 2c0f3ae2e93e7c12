"""The adaptive prior against dense algebra, reference values and NUTS."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from spatial_zoo.weights import LearnedKNN
from tests import choices, dense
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
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.AccuracyWarning")
DATA = dense.places()
A = dense.adjacency(DATA)
XY = ("east", "north")


def evidence(model):
    return sz.marginal_likelihood(model, "quadrature").log_value


def brute_force(truth, priors, rho_nodes=40, width_nodes=30):
    """Return log p(y), and each width's nodes with their probabilities, in n dimensions."""
    scalars, (level, parts) = truth.default_scalars(), truth.adaptive_parts()
    log_sigma, weights = dense.gauss(np.log(0.1), np.log(5), 50)
    sigma = np.exp(log_sigma)
    on_sigma = np.log(weights * sigma) + scalars["sigma"].logpdf(sigma)
    rules = []
    for prior in priors:
        # Nodes in the root of the width crowd where the likelihood changes fastest.
        x, w = dense.gauss(*np.sqrt([prior.support()[0], prior.isf(1e-7)]), width_nodes)
        rules.append((x**2, np.log(2 * x * w) + prior.logpdf(x**2)))
    widths = np.array(list(product(*(x for x, _ in rules))))
    on_widths = np.array(list(product(*(w for _, w in rules)))).sum(axis=1)
    covariances = level + np.tensordot(widths**2, parts, 1)
    rhos = [({}, 0.0)]
    if truth.rho_names:
        low, high = np.array(truth.bounds()) * (0.3 if truth.name.startswith("mess") else 1)
        nodes = zip(*dense.gauss(low, high, rho_nodes), strict=True)
        rhos = [({"rho": x}, np.log(w) + scalars["rho"].logpdf(x)) for x, w in nodes]
    terms = []
    for p, log_weight in rhos:
        L, M = truth.filters(p)
        values, vectors = np.linalg.eigh(M @ covariances @ M.T)
        z = (M @ (L @ truth.y - truth.y.mean() * L.sum(axis=1).mean())) @ vectors
        variance = np.maximum(values, 0)[:, None] + sigma[:, None] ** 2
        normal = -(z[:, None] ** 2 / variance + np.log(2 * np.pi * variance)).sum(axis=-1) / 2
        given = special.logsumexp(normal + on_sigma, axis=1)
        terms.append(given + on_widths + log_weight + np.linalg.slogdet(M @ L)[1])
    return special.logsumexp(terms), widths, special.softmax(special.logsumexp(terms, axis=0))


def assert_matches_brute_force(truth, model, priors, tolerance):
    expected, widths, mass = brute_force(truth, priors)
    assert evidence(model) == pytest.approx(expected, abs=tolerance)
    draws = flat(sz.fit(model, draws=5000, random_seed=0).posterior["width"])
    # The reciprocal weighs the neck of the funnel, where a width is near zero.
    for summary in (lambda w: w, np.square, lambda w: 1 / (0.05 + w), lambda w: w * w[:, ::-1]):
        assert_mean(summary(draws), mass @ summary(widths))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("linear", {}),
        ("slx", {"case_weights": "units"}),
        ("sar", {"case_weights": "units"}),
        ("sdm", {"standardize": False}),
        ("mess_durbin", {}),
        ("mess_error", {}),
        ("sdem", {}),
        ("wcar", {"durbin": True}),
    ],
)
def test_evidence_and_widths_match_brute_force(name, options):
    truth = Dense(name, DATA, A, **options)
    priors = [stats.halfnorm(scale=truth.y.std())] * len(truth.adaptive_parts()[1])
    assert_matches_brute_force(truth, truth.build(priors="adaptive"), priors, 2e-3)


@pytest.mark.parametrize(
    ("name", "given", "priors"),
    [
        ("sdm", pm.Exponential.dist(3), [stats.expon(scale=1 / 3)] * 2),
        ("sem", pm.Uniform.dist(0.2, 0.7), [stats.uniform(0.2, 0.5)]),
        ("slx", pm.Normal.dist(0, 0.05), [stats.halfnorm(scale=0.05)] * 2),
        ("sdem", pm.Gamma.dist([4, 2], 5), [stats.gamma(4, scale=0.2), stats.gamma(2, scale=0.2)]),
        ("slx", lambda name, dims: pm.HalfNormal(name, 2, dims=dims), [stats.halfnorm(0, 2)] * 2),
    ],
    ids=["corner", "edges", "against the data", "one for each block", "function"],
)
def test_the_users_prior_on_the_widths_stays_exact(name, given, priors):
    truth = Dense(name, DATA, A)
    model = truth.build(priors={"width": given})
    assert_matches_brute_force(truth, model, priors, 0.01)
    width = np.array([prior.median() for prior in priors])
    expected = sum(prior.logpdf(x) for prior, x in zip(priors, width, strict=True))
    found = log_density(model, truth.somewhere() | {"width": width}, ["width"])
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", dense.NAMES)
def test_the_pymc_model_has_the_dense_density(name):
    truth = Dense(name, DATA, A, case_weights="units")
    model = truth.build(priors="adaptive")
    p = truth.somewhere() | {"width": np.array([0.7, 0.2])[: 1 + (name in dense.DURBIN)]}
    expected = stats.multivariate_normal(*truth.adaptive_beta(p)).logpdf(p["beta"])
    expected += stats.halfnorm(scale=truth.y.std()).logpdf(p["width"]).sum()
    assert log_density(model, p, ["beta", "width"]) == pytest.approx(expected)


def test_learned_weights_change_the_basis_of_the_lags():
    weights = LearnedKNN((2, 4), (0.6, 0.6))
    model = sz.mess_durbin(dense.FORMULA, DATA, weights, priors="adaptive", coordinates=XY)
    truths = [Dense("mess_durbin", DATA, dense.decaying(DATA, k, 0.6)) for k in (2, 4)]
    p = truths[0].somewhere() | {"width": np.array([0.7, 0.2]), "neighbors": 2}
    expected = stats.multivariate_normal(*truths[0].adaptive_beta(p)).logpdf(p["beta"])
    assert log_density(model, p, ["beta"]) == pytest.approx(expected)
    fixed = [evidence(truth.build(priors="adaptive")) for truth in truths]
    assert evidence(model) == pytest.approx(special.logsumexp(fixed) - np.log(2), abs=1e-3)


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("name", ["mess_durbin", "mess_error"])
def test_a_learned_decay_is_integrated_out(name, k):
    weights = LearnedKNN(k, (0.5, 1.0))
    model = getattr(sz, name)(dense.FORMULA, DATA, weights, priors="adaptive", coordinates=XY)
    decays, shares = dense.gauss(0.5, 1.0, 6)
    truths = (Dense(name, DATA, dense.decaying(DATA, k, decay)) for decay in decays)
    fixed = [evidence(truth.build(priors="adaptive")) for truth in truths]
    assert evidence(model) == pytest.approx(special.logsumexp(fixed, b=2 * shares), abs=0.005)
    assert sz.fit(model, 20, random_seed=0).posterior["width"].dims == ("chain", "draw", "block")


@pytest.mark.parametrize("name", ["sdem", "gnm"])
def test_three_blocks_match_plain_monte_carlo_over_the_prior(name):
    data = dense.places(16)
    truth = Dense(name, data, dense.adjacency(data))
    model = truth.build(priors="adaptive", splines=1, coordinates=XY)
    Z, rng, size = (
        np.column_stack([truth.Z, data.east, data.north]),
        np.random.default_rng(0),
        20_000,
    )
    hats = [Z[:, :end] @ np.linalg.pinv(Z[:, :end]) for end in (1, 3, 5, 7)]
    widths = np.abs(rng.normal(0, truth.y.std(), (size, 3)))
    p = {key: prior.rvs(size, rng) for key, prior in truth.default_scalars().items()}
    prior = (2.5 * truth.y.std()) ** 2 + np.tensordot(widths**2, np.diff(hats, axis=0) * 8, 1)
    L = np.eye(16) - truth.W * (p["rho"] if name == "gnm" else np.zeros(size))[:, None, None]
    M = np.eye(16) - truth.W * p[truth.rho_names[-1]][:, None, None]
    total = M @ prior @ M.mT + np.eye(16) * p["sigma"][:, None, None] ** 2
    e = np.matvec(M, L @ truth.y - truth.y.mean() * L.sum(axis=2).mean(axis=1, keepdims=True))
    squares = np.vecdot(e, np.linalg.solve(total, e[..., None])[..., 0])
    logs = np.linalg.slogdet(M @ L)[1] - (squares + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    ratios = np.exp(logs - evidence(model))
    assert_mean(ratios, 1)
    means = flat(sz.fit(model, random_seed=0).posterior["width"])
    weighted = ratios[:, None] * (widths - means.mean(axis=0))
    error = np.hypot(weighted.std(axis=0) / np.sqrt(size), means.std(axis=0) / np.sqrt(len(means)))
    assert_within_error(weighted.mean(axis=0), error)


def test_without_an_intercept_nothing_is_centred():
    model = sz.linear("y ~ 0 + a + b", DATA, priors="adaptive")
    X, y = DATA[["a", "b"]].to_numpy(), DATA.y.to_numpy()
    s = np.sqrt(np.mean(y**2))
    (widths, w), (sigmas, v) = dense.gauss(0, 6 * s, 60), dense.gauss(0.3, 4, 60)
    hat = X @ np.linalg.pinv(X) * len(y) / 2
    total = sum(
        stats.multivariate_normal(cov=width**2 * hat + sigma**2 * np.eye(len(y))).pdf(y) * a * b
        for width, a in zip(widths, w * stats.halfnorm(0, s).pdf(widths), strict=True)
        for sigma, b in zip(sigmas, v * stats.halfnorm(0, 2.5 * s).pdf(sigmas), strict=True)
    )
    assert evidence(model) == pytest.approx(np.log(total), abs=1e-3)


@pytest.mark.parametrize("priors", ["adaptive", {"width": pm.Exponential.dist(1)}])
def test_without_blocks_it_is_the_default(priors):
    model = sz.sar("y ~ 1", DATA, A, priors=priors)
    assert evidence(model) == pytest.approx(evidence(sz.sar("y ~ 1", DATA, A)))
    assert "width" not in sz.fit(model, 5).posterior


@pytest.mark.parametrize("position", range(13))
def test_reference_row(position, reference):
    rows = reference("adaptive")["fits"]
    assert len(rows) == 13
    row = rows[position]
    factory = getattr(sz, row["model"])
    model = factory(*choices.load("Glasgow"), priors="adaptive", splines=row.get("splines"))
    # The file is good to about 0.005.
    assert evidence(model) == pytest.approx(row["log_marginal_likelihood"], abs=0.005)
    sampled = sz.marginal_likelihood(model, random_seed=position)
    assert sampled.mcse <= 0.01
    assert_within_error(sampled.log_value - evidence(model), sampled.mcse + 1e-12)
    posterior = sz.fit(model, draws=2500, random_seed=position).posterior
    known = [j for j, value in enumerate(row["beta_mean"]) if value is not None]
    assert_mean(flat(posterior["beta"])[:, known], [row["beta_mean"][j] for j in known])
    for name in {"sigma", "width", "rho"} & set(posterior):
        assert_mean(flat(posterior[name]), row[f"{name}_mean"])
    if "rho" in posterior:
        assert_mean((flat(posterior["rho"]) - row["rho_mean"]) ** 2, row["rho_sd"] ** 2)


@pytest.mark.parametrize("name", ["linear", "sdm", "sdem", "mess_error", "gnm", "wcar"])
@pytest.mark.parametrize(
    "recoded",
    [
        "I(x - 1990) + I((x - 1990)^2) + b + g",
        "poly(x, 2) + b + g",
        "I(x / 1000) + I(x^2 * 1e3) + scale(b) + g",
        "I(x + b) + I(x^2 - b) + I(x - 2 * b) + g",
        "relevel(g, ref='v') + b + x + I(x^2)",
    ],
)
def test_recoding_a_block_leaves_the_evidence_alone(name, recoded):
    data = dense.places(60).assign(x=lambda d: 1990 + 5 * d.a, g=list("uvw") * 20)
    graph, factory = dense.adjacency(data), getattr(sz, name)
    plain, other = (
        evidence(factory(f"y ~ {terms}", data, graph, priors="adaptive"))
        for terms in ("x + I(x^2) + b + g", recoded)
    )
    assert other == pytest.approx(plain, abs=0.01)


def test_prior_draws_of_beta_have_the_dense_covariance():
    truth = Dense("sdem", DATA, A)
    model, width = truth.build(priors="adaptive"), np.array([0.7, 0.2])
    beta = pm.do(model, {"width": width})["beta"]
    draws = pm.draw(beta, 2000, random_seed=0, mode=PYTHON)
    assert_moments(draws, *truth.adaptive_beta({"rho": 0.0, "width": width}))


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "student_t"},
        {"likelihood": "poisson"},
        {"missing": "impute"},
        {
            "priors": {
                "width": lambda name, dims: pm.HalfNormal(name, pm.HalfNormal("s"), dims=dims)
            }
        },
    ],
    ids=["student_t", "poisson", "missing", "hierarchy"],
)
def test_what_is_not_gaussian_and_plain_goes_to_nuts(options):
    data = DATA.assign(y=DATA.y.round().mask((DATA.index == "p3") & ("missing" in options)))
    model = sz.sdem(dense.FORMULA, data, A, **{"priors": "adaptive"} | options)
    assert np.isfinite(initial_log_density(model))
    with pytest.raises(ModelError, match="nuts"):
        sz.fit(model, method="exact")


@pytest.mark.filterwarnings("error::spatial_zoo.errors.SamplingWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sdem", {"splines": 2}),
        ("mess_durbin", {}),
        ("sdm", {"case_weights": "units"}),
        ("mess_error", {"durbin": True}),
        ("wcar", {"durbin": True, "priors": {"width": pm.Exponential.dist(1)}}),
        ("sac", {"error_weights": dense.decaying(dense.places(80, 1), 4)}),
        ("mess_durbin", {"weights": LearnedKNN(5)}),
    ],
)
@pytest.mark.slow
def test_nuts_agrees_without_divergences(name, options):
    data = dense.places(80)
    defaults = {"weights": dense.adjacency(data), "priors": "adaptive", "coordinates": XY}
    model = getattr(sz, name)(dense.FORMULA, data, **defaults | options)
    exact, sampled = sz.fit(model, random_seed=0), sz.fit(model, method="nuts", random_seed=0)
    assert_same_posterior(sampled, exact, list(exact.posterior))
    assert_same_posterior(*(_with_log_width(idata) for idata in (sampled, exact)), ["log_width"])


def _with_log_width(idata):
    idata.posterior["log_width"] = np.log(idata.posterior["width"])
    return idata


def test_everything_that_reads_a_fit_takes_it(tmp_path):
    old, new = DATA[:-2], DATA[-2:]
    models = {
        f.__name__: f(dense.FORMULA, old, A[:-2, :-2], priors="adaptive") for f in (sz.sar, sz.sdm)
    }
    fits = {name: sz.fit(model, 200, random_seed=0) for name, model in models.items()}
    sz.save_draws(fits["sdm"], tmp_path / "draws.nc")
    model, loaded = models["sdm"], sz.load_draws(tmp_path / "draws.nc")
    assert list(loaded.posterior["block"].values) == ["terms", "lags"]

    # What is read from draws depends on the prior through them alone.
    plain = sz.sdm(dense.FORMULA, old, A[:-2, :-2])
    points = [{k: x for k, x in p.items() if k != "width"} for p in dense.each_draw(loaded)]
    same = dense.as_draws(plain, points)
    for read in (
        lambda m, i: flat(sz.impacts(m, i)["total"]),
        lambda m, i: flat(sz.predict(m, i, new, A, random_seed=0)),
        lambda m, i: sz.residuals(m, i),
        lambda m, i: sz.information_criteria(m, i),
    ):
        np.testing.assert_allclose(read(model, loaded), read(plain, same))
    assert sz.loo(model, loaded).elpd == pytest.approx(sz.loo(plain, same).elpd, abs=0.05)
    effects = {name: sz.impacts(models[name], fits[name]) for name in models}
    assert set(np.unique(sz.average(sz.compare(models), effects).model)) == set(models)
    with pytest.raises(ModelError, match="another model"):
        sz.impacts(plain, loaded)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": "flat"}, "'adaptive', 'default' or a prior"),
        (
            {"beta": pm.Normal.dist(0, 1), "width": pm.HalfNormal.dist(1)},
            "no free parameter 'width'",
        ),
        ({"width": pm.HalfNormal.dist([1, 2, 3])}, "one entry for each of 'terms', 'lags'"),
        ({"width": pm.Normal.dist([1, 2], 3)}, "reaches past its range"),
        ({"width": pm.Poisson.dist(2)}, "continuous"),
        ("adaptve", "Did you mean 'adaptive'"),
    ],
)
def test_a_prior_that_cannot_work_is_refused(priors, message):
    with pytest.raises(ModelError, match=message):
        sz.sdm(dense.FORMULA, DATA, A, priors=priors)
