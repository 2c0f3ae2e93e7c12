"""The exact engine, the fast engine and maximum likelihood, for icar, bym2 and leroux."""

from functools import cache
from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import spatial_zoo as sz
from spatial_zoo.errors import AccuracyWarning, BoundaryWarning, ComparisonError, ModelError
from tests import dense
from tests.checks import assert_mean, assert_within_error, flat
from tests.dense import FIELDS, FORMULA, Dense
from tests.inference.ml.test_fit import assert_covariance, fisher
from tests.priors.test_adaptive import assert_matches_brute_force
from tests.processes.maps import (
    BINARY,
    COUNTS,
    DATA,
    POISSON,
    PROPER,
    QUIET,
    WEIGHTED,
    A,
    field_at,
    slow,
)
from tests.selection.test_criteria import pointwise

pytestmark = pytest.mark.filterwarnings(*QUIET, "error::spatial_zoo.errors.AccuracyWarning")
SLOW = pytest.mark.slow
# Both rules are even steps on a whole line, so they hold mass at either end of rho's range.
LOGITS, LOG_SIGMAS = np.arange(-16, 16.1, 0.25), np.arange(-6, 4, 0.04)


def quadrature(model):
    return sz.marginal_likelihood(model, "quadrature").log_value


def brute_force(truth, preset="default", Z=None, seen=slice(None), **fixed):
    """Return log p(y) and the means of rho and sigma, from the Normal of the responses `seen`."""
    Z, y = (truth.Z if Z is None else Z)[seen], truth.y[seen]
    rho, sigma = special.expit(LOGITS), np.exp(LOG_SIGMAS)
    on_rho, on_sigma = np.log(0.25 * rho * (1 - rho)), np.log(0.04 * sigma)
    on_sigma += {
        "conjugate": stats.invgamma(0.01, scale=0.01).logpdf(sigma**2) + np.log(2 * sigma),
        "flat": np.log(2 / sigma),
        "default": truth.default_scalars()["sigma"].logpdf(sigma),
    }[preset]
    if "rho" in fixed:
        rho, on_rho = np.array([fixed["rho"]]), np.zeros(1)
    if "sigma" in fixed:
        sigma, on_sigma = np.array([fixed["sigma"]]), np.zeros(1)
    if preset == "default":
        mean, covariance = truth.default_beta({"rho": 0.5})
    else:
        mean, covariance = np.zeros(Z.shape[1]), np.eye(Z.shape[1])
    terms = []
    for x in rho:
        C = truth.moments({"rho": x, "sigma": 1, "beta": np.zeros(truth.Z.shape[1])})[1]
        M = np.linalg.inv(np.linalg.cholesky(C[seen][:, seen]))
        U, sizes, _ = np.linalg.svd(M @ Z @ np.linalg.cholesky(covariance))
        z, s2 = U.T @ M @ (y - Z @ mean), sigma[:, None] ** 2
        own = np.pad(sizes**2, (0, len(y) - len(sizes)))
        variance = s2 + own * (1e4 * s2 if preset == "conjugate" else 1)
        each = z**2 / variance + np.log(2 * np.pi * variance)
        if preset == "flat":
            each = z**2 / s2 + np.log(2 * np.pi * s2)
            each[:, : len(sizes)] = np.log(sizes**2)
        terms.append(np.log(np.diag(M)).sum() - each.sum(axis=1) / 2)
    terms = np.array(terms) + on_rho[:, None] + on_sigma
    mass = special.softmax(terms)
    return special.logsumexp(terms), {"rho": mass.sum(1) @ rho, "sigma": mass.sum(0) @ sigma}


def assert_posterior(model, expected, means, **options):
    sampled = sz.marginal_likelihood(model, random_seed=0)
    assert_within_error(sampled.log_value - expected, np.hypot(sampled.mcse, 5e-4))
    posterior = sz.fit(model, random_seed=0, **options).posterior
    assert posterior.attrs["method"] == "exact"
    for name in means.keys() & posterior.keys():
        assert_mean(flat(posterior[name]), means[name])
    return posterior


@pytest.mark.parametrize(
    ("preset", "options", "fixed"),
    [
        ("default", {}, {}),
        ("default", WEIGHTED, {}),
        ("default", WEIGHTED, {"rho": 0.9}),
        ("default", {}, {"sigma": 0.7}),
        ("conjugate", WEIGHTED, {}),
        ("flat", WEIGHTED, {}),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", PROPER)
def test_the_exact_engine_matches_brute_force(name, preset, options, fixed):
    truth = Dense(name, DATA, A, **options)
    model = truth.build(priors=fixed or preset)
    expected, means = brute_force(truth, preset, **fixed)
    assert quadrature(model) == pytest.approx(expected, abs=1e-3)
    assert_posterior(model, expected, means)


def simulated(name, rho, graph, seed=0, **options):
    data = dense.places(len(graph), seed)
    truth = Dense(name, data, graph, **options)
    y = field_at(truth, truth.somewhere(rho), np.random.default_rng(seed + 1))
    return Dense(name, data.assign(y=y), graph, **options)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BoundaryWarning")
@pytest.mark.parametrize("rho", [*slow(1e-6), 1 - 1e-4])
@pytest.mark.parametrize("graph", [dense.grid(9), dense.archipelago(9)], ids=["whole", "in parts"])
@pytest.mark.parametrize("name", PROPER)
def test_the_exact_engine_holds_at_either_end_of_rho(name, graph, rho):
    truth = simulated(name, rho, graph, case_weights="units")
    expected, means = brute_force(truth)
    assert quadrature(truth.build()) == pytest.approx(expected, abs=1e-3)
    assert_posterior(truth.build(), expected, means)


@SLOW
@pytest.mark.parametrize("name", PROPER)
def test_splines_offsets_and_subsets_change_only_the_columns(name):
    truth = Dense(name, DATA, A)
    shifted = DATA.assign(y=DATA.y + DATA.east)
    model = getattr(sz, name)(f"{FORMULA} + offset(east)", shifted, A, priors="conjugate")
    assert quadrature(model) == pytest.approx(brute_force(truth, "conjugate")[0], abs=1e-3)
    table = sz.compare(sz.subsets({name: model}), random_seed=0)
    columns = [0], [0, 1], [0, 2], [0, 1, 2]
    expected = [brute_force(truth, "conjugate", truth.Z[:, some])[0] for some in columns]
    np.testing.assert_allclose(sorted(table.log_marginal_likelihood), sorted(expected), atol=0.01)

    # A spline with one degree of freedom is a line, and a flat prior ignores its units.
    smooth = truth.build(priors="flat", splines=1, coordinates=("east", "north"))
    means = brute_force(truth, "flat", np.column_stack([truth.Z, DATA.east, DATA.north]))[1]
    assert_mean(flat(sz.fit(smooth, random_seed=0).posterior.rho), means["rho"])


@pytest.mark.parametrize("name", PROPER)
def test_the_adaptive_prior_matches_brute_force(name):
    truth = simulated(name, 0.5, dense.archipelago(4), case_weights="units")
    priors = [stats.halfnorm(scale=truth.y.std())]
    assert_matches_brute_force(truth, truth.build(priors="adaptive"), priors, 2e-3)


@pytest.mark.parametrize("absent", [*slow([4, 9]), [9, 10, 11]], ids=["some", "whole parts"])
@pytest.mark.parametrize("name", PROPER)
def test_missing_gaussian_responses_are_integrated_out(name, absent):
    truth, seen = Dense(name, DATA, A, case_weights="units"), ~np.isin(np.arange(12), absent)
    holed = Dense(name, DATA.assign(y=DATA.y.where(seen)), A, case_weights="units")
    model = holed.build(missing="impute", priors="conjugate")
    expected, means = brute_force(truth, "conjugate", seen=seen)
    assert sz.marginal_likelihood(model, random_seed=0).log_value == pytest.approx(
        expected, abs=0.02
    )
    idata = sz.fit(model, 200, method="fast", random_seed=0)
    assert idata.posterior.attrs["method"] == "exact"
    assert_mean(flat(idata.posterior.rho), means["rho"])
    scores = []
    for p in dense.each_draw(idata):
        mean, C = truth.moments(p)
        P, gap = np.linalg.inv(C), truth.y - mean
        gap[absent] = p["y_missing"] - mean[absent]
        scores.append(np.linalg.solve(np.linalg.cholesky(P[~seen][:, ~seen]), P[~seen] @ gap))
    assert_mean(scores, 0)
    assert_mean(np.square(scores), 1)


@pytest.mark.parametrize("name", PROPER)
def test_a_censored_gaussian_response_counts_by_its_probability(name):
    truth = Dense(name, DATA.assign(y=DATA.y.mask(DATA.index == "p4"), upper=4.0), A, **WEIGHTED)
    priors = {"beta": pm.Normal.dist(0, 3), "rho": 0.8, "sigma": 0.7}
    model = truth.build(censored=(None, "upper"), priors=priors)
    C = truth.moments({"beta": np.zeros(5), "rho": 0.8, "sigma": 0.7})[1] + 9 * truth.Z @ truth.Z.T
    x, w = dense.gauss(-4, 4, 60)
    y = np.where(np.isnan(truth.y), x[:, None], truth.y)
    terms = stats.multivariate_normal(cov=C).logpdf(y) + np.log(w)
    found = sz.marginal_likelihood(model, random_seed=0)
    assert_within_error(found.log_value - special.logsumexp(terms), found.mcse)
    draws = flat(sz.fit(model, 250, method="fast", random_seed=0).posterior.y_missing)
    assert_mean(draws, special.softmax(terms) @ x)


@SLOW
@pytest.mark.parametrize(
    "options",
    [
        {"priors": {"beta": "adaptive"}, "durbin": True},
        {"priors": {"beta": "conjugate", "sigma": 0.5}},
        {"priors": {"beta": "flat", "sigma": 0.5}},
        {"priors": {"beta": pm.Laplace.dist(0, 2)}},
        {"splines": 2, "coordinates": ("east", "north")},
        {"likelihood": "negative_binomial"},
        {"likelihood": "zero_inflated_poisson"},
        {"likelihood": "binomial", "trials": np.full(39, 40), "exposure": None},
    ],
    ids=["adaptive", "conjugate", "flat", "laplace", "splines", "nb", "zip", "binomial"],
)
def test_at_the_ends_of_rho_a_latent_field_is_a_simpler_model(options):
    graph, data = dense.archipelago(6), dense.places(39)
    data["y"] = np.random.default_rng(0).poisson(data.units * np.exp(np.cos(np.arange(39) / 6)) * 2)
    options = {"likelihood": "poisson", "exposure": "units", "case_weights": "units"} | options
    priors = options.pop("priors", {})

    def evidence(factory, **rho):
        model = factory(FORMULA, data, graph, **options, priors=priors | rho)
        return sz.marginal_likelihood(model, random_seed=0).log_value

    # The fast engine's evidence is stated to 0.1.
    independent = pytest.approx(evidence(sz.linear), abs=0.1)
    assert [evidence(factory, rho=1e-8) for factory in (sz.bym2, sz.leroux)] == [independent] * 2
    assert evidence(sz.bym2, rho=1 - 1e-8) == pytest.approx(evidence(sz.icar), abs=0.1)


# The fast engine is held to prior draws, weighted by the likelihood.
PRIORS = {"beta": pm.Normal.dist(0, 0.5), "sigma": pm.Gamma.dist(4, 8)}
EMPTY = np.isin(np.arange(12), [4, 9, 10])


def poisson(data, field):
    rate = data.exposure.to_numpy() * np.exp(field)
    y = data.y.to_numpy()
    return np.nan_to_num(special.xlogy(y, rate) - rate - special.gammaln(y + 1))


def censored(data, field):
    rate = data.exposure.to_numpy() * np.exp(field)
    return poisson(data, field) + np.where(data.y.isna(), np.log1p(rate) - rate, 0)


def probit(data, field):
    return np.where((field > 0) == data.y.to_numpy(), 0, -1e3)


CASES = {
    "poisson": (COUNTS, POISSON, poisson),
    "no exposure": (COUNTS.mul(np.where(EMPTY, 0, 1), axis=0)[["y", "exposure"]], POISSON, poisson),
    "imputed": (COUNTS.assign(y=COUNTS.y.mask(EMPTY)), POISSON | {"missing": "impute"}, poisson),
    "censored": (
        COUNTS.assign(y=COUNTS.y.mask(COUNTS.y < 1), one=1),
        POISSON | {"censored": (None, "one")},
        censored,
    ),
    "probit": (BINARY, {"likelihood": "probit"}, probit),
}


@cache
def prior_draws(name, scaled):
    """Return fields, for rho at the midpoints of 50 cells, with their parameters."""
    truth, rng = Dense(name, DATA, A, case_weights="units"), np.random.default_rng(0)
    each, cells = 8_000 if scaled else 80_000, (np.arange(50) + 0.5) / 50
    at = [{"beta": np.zeros(3), "sigma": 1} | dict.fromkeys(truth.rho_names, x) for x in cells]
    u = np.vstack([field_at(truth, p, rng, each) for p in at])
    p = {"beta": rng.normal(0, 0.5, (len(u), 3)), "rho": np.repeat(cells, each)}
    p["sigma"] = rng.gamma(4, 1 / 8, len(u)) if scaled else np.ones(len(u))
    return p | {"field": p["beta"] @ truth.Z.T + p["sigma"][:, None] * u}


def latent_cases():
    for name, case in product(FIELDS, CASES):
        quick = (name, case) in {("icar", "no exposure"), ("bym2", "imputed")}
        if (name, case) != ("icar", "probit"):
            yield pytest.param(name, case, marks=[] if quick else [SLOW])


@pytest.mark.parametrize(("name", "case"), list(latent_cases()))
def test_the_fast_engine_and_loo_match_weighted_prior_draws(name, case):
    given, options, density = CASES[case]
    data, scaled = DATA.assign(**given), case != "probit"
    priors = PRIORS if scaled else {"beta": PRIORS["beta"]}
    model = Dense(name, data, A, case_weights="units").build(**options, priors=priors)
    prior = prior_draws(name, scaled)
    each = density(data, prior["field"])
    total = each.sum(axis=1)
    weights = special.softmax(total)
    error = np.linalg.norm(weights)

    found = sz.marginal_likelihood(model, random_seed=0)
    expected = special.logsumexp(total) - np.log(len(total))
    assert_within_error(found.log_value - expected, np.hypot(error, found.mcse))
    idata = sz.fit(model, 2500, method="fast", random_seed=0)
    for key in prior.keys() & idata.posterior.keys():
        draws = flat(idata.posterior[key])
        difference = (draws.mean(axis=0) - weights @ prior[key]) / draws.std(axis=0)
        assert_within_error(difference, np.hypot(error, (len(draws) / 2) ** -0.5))

    # Over a refit without place i, what loo scores has the mean p(y_i | y_-i).
    names, rng = prior.keys() & idata.posterior.keys(), np.random.default_rng(0)
    for column, i in enumerate(np.flatnonzero(data.y.notna() & (data.exposure > 0))):
        refit = special.softmax(total - each[:, i])
        chosen = rng.choice(len(refit), 300, p=refit)
        points = [{key: prior[key][j] for key in names} for j in chosen]
        found = np.exp(pointwise(model, dense.as_draws(model, points))[:, column])
        expected = refit @ np.exp(each[:, i])
        assert_within_error(
            found.mean() - expected, np.hypot(found.std() / 300**0.5, expected * error)
        )


@pytest.mark.parametrize("name", PROPER)
def test_a_probit_has_log_cpo_but_no_dic(name):
    model = getattr(sz, name)(FORMULA, BINARY, A, likelihood="probit", priors={"rho": 0.5})
    idata, truth = sz.fit(model, 50, method="fast", random_seed=0), Dense(name, BINARY, A)
    # As another engine's, the draws are scored given their fields, and not by the cavities.
    del idata.posterior.attrs["method"]
    with pytest.warns(AccuracyWarning, match="DIC is left out. Use log_cpo"):
        values = sz.information_criteria(model, idata)
    chances = []
    for p in dense.each_draw(idata):
        mean, C = truth.moments(p | {"rho": 0.5, "sigma": 1})
        P = np.linalg.inv(C)
        centre = p["field"] - P @ (p["field"] - mean) / np.diag(P)
        chances.append(special.ndtr((2 * truth.y - 1) * centre * np.sqrt(np.diag(P))))
    expected = np.log(stats.hmean(chances)).sum()
    assert values.dropna().to_dict() == {"log_cpo": pytest.approx(expected, abs=1e-5)}


@SLOW
def test_student_t_leroux_matches_weighted_prior_draws():
    truth, rng = Dense("leroux", DATA.assign(y=DATA.y / 4 - 1), A), np.random.default_rng(0)
    cells, terms, sigmas = (np.arange(100) + 0.5) / 100, [], rng.gamma(4, 1 / 8, (100, 2000, 1))
    for rho, sigma in zip(cells, sigmas, strict=True):
        M = truth.filters({"rho": rho})[1]
        e = (truth.y - rng.normal(0, 0.5, (2000, 3)) @ truth.Z.T) @ M.T
        terms.append(stats.t.logpdf(e, 4, scale=sigma).sum(axis=1) + np.linalg.slogdet(M)[1])
    weights = special.softmax(terms)
    model = truth.build(likelihood="student_t", nu=4, priors=PRIORS)
    found, error = sz.marginal_likelihood(model, random_seed=0), np.linalg.norm(weights)
    expected = special.logsumexp(terms) - np.log(weights.size)
    assert_within_error(found.log_value - expected, np.hypot(error, found.mcse))
    rho = flat(sz.fit(model, method="fast", random_seed=0).posterior.rho)
    difference = (rho.mean() - weights.sum(axis=1) @ cells) / rho.std()
    assert_within_error(difference, np.hypot(error, (len(rho) / 2) ** -0.5))


def profile(truth, rho):
    M = truth.filters({"rho": rho})[1]
    beta, (sse,) = np.linalg.lstsq(M @ truth.Z, M @ truth.y)[:2]
    return truth.log_likelihood({"beta": beta, "sigma": np.sqrt(sse / len(M)), "rho": rho})


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.OptimaWarning")
@pytest.mark.parametrize("graph", [dense.grid(9), dense.archipelago(9)], ids=["whole", "in parts"])
@pytest.mark.parametrize("name", PROPER)
def test_maximum_likelihood_and_its_tests_match_dense_algebra(name, graph):
    truth = simulated(name, 0.6, graph, case_weights="units")
    result = sz.fit_ml(truth.build())
    best = optimize.minimize_scalar(lambda x: -profile(truth, x), bounds=(0, 0.9))
    assert result.optima.rho.max() < 0.999
    assert result.params["rho"] == pytest.approx(best.x, abs=1e-4)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    expected = np.linalg.inv(fisher(truth, result.params.to_numpy()))
    assert_covariance(result.covariance.to_numpy(), expected, 1e-4)
    z = best.x / np.sqrt(expected[-1, -1])
    assert result.summary().p_value["rho"] == pytest.approx(stats.norm.sf(z), rel=1e-2)

    statistic = 2 * (-best.fun - profile(truth, 0))
    same, fewer = (
        sz.fit_ml(sz.linear(formula, truth.data, case_weights="units"))
        for formula in (FORMULA, "y ~ a")
    )
    for test in (result.dependence_test, sz.likelihood_ratio_test(same, result)):
        assert test.statistic == pytest.approx(statistic, abs=1e-4)
        assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-3)
    test = sz.likelihood_ratio_test(fewer, result)
    assert test.p_value / stats.chi2.sf(test.statistic, [1, 2]).mean() == pytest.approx(1)
    test = sz.likelihood_ratio_test(sz.fit_ml(truth.build(priors={"rho": 0.2})), result)
    assert test.p_value == pytest.approx(stats.chi2.sf(2 * (-best.fun - profile(truth, 0.2)), 1))

    Z, w, beta = truth.Z, truth.data.units.to_numpy(), result.params.to_numpy()[:3]
    C = truth.moments(dict(result.params[3:]) | {"beta": beta})[1]
    H = np.linalg.solve(Z.T * w @ Z, Z.T * w)
    d, excess = H @ truth.y - beta, H @ C @ H.T - np.linalg.inv(Z.T @ np.linalg.solve(C, Z))
    assert sz.hausman_test(result).statistic == pytest.approx(d @ np.linalg.solve(excess, d), 1e-4)


@pytest.mark.parametrize("name", PROPER)
def test_an_estimate_of_zero_is_no_evidence_of_dependence(name):
    data = dense.places(81)
    data["y"] = data.a + (-1.0) ** np.arange(81) + data.b**2 / 9
    with pytest.warns(BoundaryWarning, match="the end of its range"):
        result = sz.fit_ml(getattr(sz, name)(FORMULA, data, dense.grid(9)))
    plain = sz.fit_ml(sz.linear(FORMULA, data))
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    for test in (result.dependence_test, sz.likelihood_ratio_test(plain, result)):
        assert (test.statistic, test.p_value) == (0, 1)
    with pytest.raises(ModelError, match="nothing to test"):
        sz.hausman_test(result)


def test_a_bym2_likelihood_that_only_rises_has_no_estimate():
    data = dense.places(81).assign(y=lambda d: d.a + np.sin(np.arange(81) // 9 / 2))
    truth = Dense("bym2", data, dense.grid(9))
    heights = [profile(truth, rho) for rho in special.expit(np.arange(-4, 16, 2))]
    assert np.diff(heights).min() > 0.1
    with pytest.raises(ModelError, match="rises without bound.*Use sz.fit"):
        sz.fit_ml(truth.build())


def test_what_maximum_likelihood_cannot_do_is_refused():
    data, graph = simulated("leroux", 0.6, dense.grid(8)).data, dense.grid(8)
    for function, factory in product((sz.drop_terms, sz.drop_places), (sz.bym2, sz.leroux)):
        with pytest.raises(ModelError, match="closed form of mess"):
            function(factory(FORMULA, data, graph))
    smaller = sz.fit_ml(sz.bym2(FORMULA, data, graph, priors={"rho": 0.5}))
    with pytest.raises(ComparisonError, match="spatial process or a graph"):
        sz.likelihood_ratio_test(smaller, sz.fit_ml(sz.leroux(FORMULA, data, graph)))
