"""When the fast engine gives way, and what reads its draws."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats
from scipy.integrate import quad
from threadpoolctl import threadpool_info, threadpool_limits

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import AccuracyWarning, ModelError, SpatialZooWarning
from spatial_zoo.inference.fast.completion import Completion
from spatial_zoo.inference.fast.engine import approximate
from spatial_zoo.inference.fast.importance.pool import Pool, log_evidence
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.linalg import quadrature
from spatial_zoo.linalg.factors import DenseFactors, Pattern
from spatial_zoo.linalg.threads import one_blas_thread
from tests import dense
from tests.checks import assert_moments, assert_same_posterior, flat

DATA = dense.places(40).assign(k=lambda d: d.y.round())
A = dense.adjacency(DATA)


class Reached(Exception):  # noqa: N818
    """NUTS was asked for."""


@pytest.fixture
def without_nuts(monkeypatch):
    def sample(*args, **kwargs):
        raise Reached

    monkeypatch.setattr("spatial_zoo.inference.nuts.sample", sample)


def test_a_posterior_with_two_peaks_for_each_place_fails_the_check(without_nuts):
    # The response gives the size of the field and not its sign, which no Normal site can follow.
    data = dense.places(600)
    data["y"] = 4 + np.random.default_rng(0).normal(0, 0.3, len(data))
    model = sz.sem(
        "y ~ 1",
        data,
        dense.adjacency(data),
        likelihood=lambda field, data: pm.Normal.dist(field**2, 0.5),
        # A free intercept or rho would put every place on the same peak.
        priors={"beta": pm.Normal.dist(0, 0.01), "sigma": 2, "rho": pm.Normal.dist(0, 0.01)},
    )
    with (
        pytest.warns(AccuracyWarning, match="propagation is off.*NUTS is used"),
        pytest.raises(Reached),
    ):
        sz.fit(model, method="fast")
    with pytest.raises(ModelError, match=r"sz\.loo"):
        sz.marginal_likelihood(model)


def test_a_prior_far_from_the_proposal_fails_the_check(without_nuts):
    model = sz.sem(
        "k ~ a", DATA, A, likelihood="poisson", priors={"beta": pm.Laplace.dist(9, 0.01)}
    )
    with pytest.warns(AccuracyWarning, match="annealed.*NUTS is used"), pytest.raises(Reached):
        sz.fit(model, method="fast")


def test_weights_with_a_long_tail_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(CheckError):
        log_evidence(lambda size: Pool({}, np.log1p(rng.pareto(1.0, size))))
    value, error = log_evidence(lambda size: Pool({}, np.log1p(rng.pareto(5.0, size))))
    assert abs(value - np.log(5 / 4)) < 4 * error


def two_parameters(field, data):
    return pm.StudentT.dist(pm.Gamma("df", 2, 0.1), mu=field, sigma=pm.HalfNormal("scale"))


def hierarchical(name, dims):
    return pm.Normal(name, 0, pm.HalfNormal("spread"), dims=dims)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"likelihood": two_parameters}, "more than one"),
        ({"priors": {"beta": hierarchical}}, "parameters of its own"),
        (
            {"weights": sz.weights.LearnedKNN(range(2, 5)), "likelihood": "student_t"},
            "learns its weights",
        ),
    ],
)
def test_other_models_go_to_nuts_with_the_reason(without_nuts, options, reason):
    model = sz.mess("y ~ a", DATA, **{"weights": A, "coordinates": ("east", "north")} | options)
    with pytest.warns(SpatialZooWarning, match=reason), pytest.raises(Reached):
        sz.fit(model, method="fast")


def test_a_changed_model_goes_to_nuts(without_nuts):
    with sz.sar("y ~ a", DATA, A, likelihood="student_t") as model:
        pm.Potential("more", -(model["rho"] ** 2))
    with pytest.warns(SpatialZooWarning, match="changed"), pytest.raises(Reached):
        sz.fit(model, method="fast")


def test_auto_keeps_nuts_and_mentions_the_fast_engine_once(without_nuts, recwarn):
    from spatial_zoo.inference.fit import _mentioned

    _mentioned.clear()
    for method in ("nuts", "auto", "auto"):
        with pytest.raises(Reached):
            sz.fit(sz.sar("y ~ a", DATA, A, likelihood="student_t"), method=method)
        assert sum("method='fast'" in str(w.message) for w in recwarn) == (method == "auto")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("k ~ a + b", {"likelihood": "negative_binomial", "priors": "adaptive"}),
        ("y ~ a + b", {"likelihood": "student_t", "priors": "adaptive"}),
        ("y ~ a + offset(b)", {}),
    ],
)
def test_every_reader_takes_the_draws(without_nuts, tmp_path, formula, options):
    data = DATA.assign(**{c: DATA[c].mask(np.arange(40) % 13 == 0) for c in "ky"})
    model = sz.sdm(formula, data, A, missing="impute", **options)
    idata = sz.fit(model, 100, method="fast", random_seed=1)
    assert set(idata.posterior) <= {"y_missing", *model.named_vars}
    assert idata.posterior.y_missing.area_missing.values.tolist() == ["p0", "p13", "p26", "p39"]
    assert idata.identical(sz.fit(model, 100, method="fast", random_seed=1))
    sz.save_draws(idata, tmp_path / "draws.nc")
    loaded = sz.load_draws(tmp_path / "draws.nc")
    assert loaded.posterior.attrs["method"] == idata.posterior.attrs["method"]
    effects = sz.impacts(model, loaded)
    assert np.isfinite(effects.total).all()
    more = dense.places(44)
    joint = dense.adjacency(pd.concat([DATA, more[40:]]))
    assert np.isfinite(sz.predict(model, loaded, more[40:], joint)).all()
    assert np.isfinite(sz.loo(model, loaded).elpd)
    mixed = sz.average(sz.compare({"only": model}), {"only": effects})
    np.testing.assert_array_equal(mixed.total, effects.total)
    assert np.isfinite(sz.residuals(model, loaded).dropna()).all(axis=None)


@pytest.mark.parametrize("name", ["sdm", "wcar"])
def test_each_draw_of_the_field_obeys_its_own_equation_even_where_sigma_vanishes(name):
    model = getattr(sz, name)("k ~ a + b", DATA, A, likelihood="negative_binomial")
    draws = az.extract(sz.fit(model, 250, method="fast", random_seed=0))
    truth, squares = dense.Dense(name, DATA, A), []
    assert draws.sigma.min() < draws.sigma.median() / 30
    for i in range(draws.sizes["sample"]):
        p = {key: draws[key].to_numpy()[..., i] for key in ("rho", "sigma", "beta", "field")}
        L, M = truth.filters(p)
        squares.append(np.sum((M @ (L @ p["field"] - truth.Z @ p["beta"]) / p["sigma"]) ** 2))
    # These counts say next to nothing of the innovations, which keep their prior.
    assert max(squares) < stats.chi2(len(A)).isf(1e-8)
    assert np.mean(squares) == pytest.approx(len(A), rel=0.1)


def test_a_missing_island_leaves_the_exact_posterior_of_the_rest():
    # One place with no neighbours and no response tells nothing, so the two must agree.
    links = dense.adjacency(DATA, island=39)
    priors = {"beta": pm.Normal.dist(0, 3), "sigma": pm.HalfNormal.dist(1)}
    exact = sz.sem(dense.FORMULA, DATA[:39], links[:39, :39], priors=priors)
    data = DATA.assign(y=DATA.y.mask(DATA.index == "p39"))
    with pytest.warns(sz.errors.IslandWarning):
        fast = sz.sem(dense.FORMULA, data, links, priors=priors, missing="impute")
    fits = sz.fit(exact, 5_000, random_seed=0), sz.fit(fast, 5_000, method="fast", random_seed=0)
    assert_same_posterior(*fits, ("beta", "sigma", "rho"))
    one, other = (sz.marginal_likelihood(model, random_seed=0) for model in (exact, fast))
    assert abs(one.log_value - other.log_value) < 4 * np.hypot(one.mcse, other.mcse)


@pytest.mark.parametrize("name", ["linear", "sar", "sem", "sac", "wcar", "acar"])
def test_the_sparse_path_agrees_with_the_dense_one(monkeypatch, name):
    def evidence():
        model = getattr(sz, name)("k ~ a", DATA, A, likelihood="poisson", case_weights="units")
        return sz.marginal_likelihood(model, random_seed=0).log_value

    small = evidence()
    monkeypatch.setattr("spatial_zoo.linalg.patterns._SMALL", 0)
    monkeypatch.setattr("spatial_zoo.linalg.patterns._CROWDED", 1)
    monkeypatch.setattr("spatial_zoo.inference.fast.gaussian.by_equation._FEW_VALUES", 0)
    assert evidence() == pytest.approx(small, abs=1e-4)


def test_nodes_that_give_up_their_factors_give_the_same_draws(monkeypatch):
    def field():
        model = sz.wcar("k ~ a", DATA, A, likelihood="poisson")
        return sz.fit(model, method="fast", random_seed=0).posterior.field

    whole = field()
    monkeypatch.setattr("spatial_zoo.inference.fast.nodes._MOST_KEPT", 0)
    np.testing.assert_allclose(field(), whole, atol=1e-4)


def test_blas_gets_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        with one_blas_thread():
            with one_blas_thread():
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == {2}


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_factors_follow_dense_algebra(kind):
    rng = np.random.default_rng(0)
    L = np.eye(40) - 0.2 * A
    extra = rng.uniform(0, 1, 40)
    K = L.T @ L + np.diag(extra)
    if kind == "dense":
        factors = DenseFactors(K.copy())
    else:
        pattern = Pattern(sparse.csr_array(L.T @ L))
        pattern.factors(pattern.entries(sparse.eye_array(40)), extra)
        factors = pattern.factors(pattern.entries(sparse.csr_array(L.T @ L)), extra)
    inverse = np.linalg.inv(K)
    assert factors.log_det == pytest.approx(np.linalg.slogdet(K)[1])
    np.testing.assert_allclose(factors.solve(np.eye(40)), inverse, atol=1e-10)
    np.testing.assert_allclose(factors.variances(), np.diag(inverse))
    assert_moments(factors.draw(20_000, rng).T, np.zeros(40), inverse)


@pytest.mark.parametrize(
    ("count", "mean", "sd"), [(0, 0, 4), (3, 1, 0.1), (5_000, 7, 2), (1, -6, 1)]
)
def test_a_likelihood_is_integrated_however_narrow_or_lopsided(count, mean, sd):
    def log_likelihood(x):
        return stats.poisson.logpmf(count, np.exp(x))

    def product(x):
        return np.exp(log_likelihood(x)) * stats.norm.pdf(x, mean, sd)

    start = np.log(count + 0.5)
    expected = quad(product, -40, 20, points=[start - 0.1, start + 0.1, mean], epsabs=0, limit=200)
    given = (np.array([value], dtype=float) for value in (mean, sd, start))
    found = quadrature.log_mean(log_likelihood, *given)
    assert found[0] == pytest.approx(np.log(expected[0]), abs=2e-3)


def test_a_draw_is_solved_anew_where_its_nodes_sites_leave_no_distribution():
    model = sz.sem("k ~ a", DATA, A, likelihood="zero_inflated_poisson", priors={"rho": 0.3})
    posterior = approximate(spec_of(model))
    node, surface = posterior._nodes[0], posterior._explored.surface
    broken = replace(node, sites=node.sites._replace(precision=node.sites.precision - 1e6))
    gamma = np.tile(node.of_gamma.mean, (50, 1))

    def drawn(own):
        completion = Completion(posterior._nodes, surface, np.random.default_rng(0))
        gaussian = posterior._nodes.gaussian(node)
        return completion._afresh(own, gaussian, node.values, (gamma, None), gamma)[1]

    assert (abs(drawn(broken) - drawn(node)) < 0.1 * np.exp(node.of_variables.log_sd)).all()


@pytest.mark.parametrize("name", ["mess", "mess_durbin", "sar"])
@pytest.mark.parametrize("mean", [0.3, 1])
def test_far_out_in_rho_a_small_field_still_explains_the_total_count(name, mean):
    # The intercept of MESS grows as exp(rho), which no interpolation between nodes can follow.
    data = DATA.assign(k=np.random.default_rng(0).poisson(mean, len(DATA)))
    model = getattr(sz, name)("k ~ a", data, A, likelihood="poisson", priors={"sigma": 0.02})
    field = sz.fit(model, 500, method="fast", random_seed=0).posterior.field
    totals = np.exp(flat(field)).sum(axis=1)
    # This is the total's posterior if the level has a flat prior, and ours only narrows it.
    low, high = stats.gamma(data.k.sum()).interval(1 - 1e-3 / totals.size)
    assert low < totals.min()
    assert totals.max() < high
