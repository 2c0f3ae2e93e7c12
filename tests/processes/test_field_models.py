"""The PyMC models of icar, bym2 and leroux: their densities, their draws and their inputs."""

import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from libpysal.graph import Graph
from scipy import sparse, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import DataWarning, IslandWarning, ModelError, WeightsError
from tests import dense
from tests.checks import PYTHON, assert_mean, assert_moments, log_density
from tests.dense import FIELDS, FORMULA, Dense
from tests.processes.maps import (
    BINARY,
    COUNTS,
    DATA,
    POISSON,
    PROPER,
    QUIET,
    WEIGHTED,
    A,
    counted,
    field_at,
    slow,
)

pytestmark = pytest.mark.filterwarnings(*QUIET)


def with_field(truth, share=0.7):
    p = truth.somewhere(share)
    return p | {"field": field_at(truth, p, np.random.default_rng(0))}


@pytest.mark.parametrize("options", [*slow({}), WEIGHTED], ids=["plain", "weighted"])
@pytest.mark.parametrize("name", FIELDS)
def test_a_latent_field_has_the_dense_density(name, options):
    truth, model = counted(name, **options)
    p = with_field(truth)
    expected = truth.log_likelihood(p, p["field"])
    expected += stats.poisson(COUNTS.exposure * np.exp(p["field"])).logpmf(COUNTS.y).sum()
    assert log_density(model, p, ["field", "y"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", PROPER)
def test_a_gaussian_response_has_the_dense_density_up_to_the_ends_of_rho(name):
    truth = Dense(name, DATA, A, **WEIGHTED)
    model, p = truth.build(), truth.somewhere()
    prior = stats.multivariate_normal(*truth.default_beta(p)).logpdf(p["beta"])
    prior += truth.default_scalars()["sigma"].logpdf(p["sigma"])
    for rho in (1e-9, 0.7, 1 - 1e-6):
        expected = truth.log_likelihood(p | {"rho": rho}) + prior
        assert log_density(model, p | {"rho": rho}) == pytest.approx(expected, abs=1e-5, rel=1e-8)
    assert [log_density(model, p | {"rho": rho}, ["y"]) for rho in (0, 1, 2)] == [-np.inf] * 3


@pytest.mark.slow
def test_student_t_innovations_are_those_of_the_symmetric_root():
    truth = Dense("leroux", DATA, A, **WEIGHTED)
    model, p = truth.build(likelihood="student_t"), truth.somewhere(0.9) | {"nu": 3.3}
    assert log_density(model, p, ["y"]) == pytest.approx(truth.log_likelihood(p), abs=1e-6)
    assert [log_density(model, p | {"rho": rho}, ["y"]) for rho in (0, 1)] == [-np.inf] * 2
    M, rng = truth.filters(p)[1], np.random.default_rng(0)
    simulated = np.array([sz.simulate(model, **p, random_seed=rng) for _ in range(300)])
    for y in (simulated, pm.draw(pm.do(model, p)["y"], 300, random_seed=0, mode=PYTHON)):
        e = (y - truth.Z @ p["beta"]) @ M.T / p["sigma"]
        assert stats.kstest(e.ravel(), stats.t(3.3).cdf).pvalue > 1e-4


def test_an_icar_has_no_density_where_any_part_does_not_sum_to_zero():
    truth, model = counted("icar", **WEIGHTED)
    p = with_field(truth)
    moves = 1e-6 * np.eye(12)[[0, 9, 11]]
    found = [log_density(model, p | {"field": p["field"] + move}, ["field"]) for move in moves]
    assert found == [-np.inf, -np.inf, pytest.approx(truth.log_likelihood(p, p["field"]), abs=1e-4)]


@pytest.mark.parametrize("mode", [PYTHON, *slow("NUMBA")], ids=["python", "numba"])
@pytest.mark.parametrize("name", FIELDS)
def test_pymc_draws_the_field_with_the_dense_covariance(name, mode):
    truth, model = counted(name, **WEIGHTED)
    p = truth.somewhere()
    draws = pm.draw(pm.do(model, p)["field"], 1000, random_seed=0, mode=mode)
    assert_moments(draws, *truth.moments(p))
    assert np.isfinite(truth.log_likelihood(p, draws)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELDS)
def test_simulate_draws_the_field_with_the_dense_covariance(name):
    truth, rng = Dense(name, COUNTS, A, **WEIGHTED), np.random.default_rng(0)
    # So large an exposure shows the field to a thousandth.
    model = truth.build(likelihood="poisson", exposure=np.full(12, 1e10))
    p = truth.somewhere()
    counts = np.array([sz.simulate(model, **p, random_seed=rng) for _ in range(600)])
    assert_moments(np.log(counts / 1e10), *truth.moments(p))


@pytest.mark.parametrize("name", ["bym2", *slow("icar", "leroux")])
def test_a_pickled_model_draws_from_its_prior_and_draws_its_graph(name):
    truth = Dense(name, COUNTS, A)
    priors = {"beta": pm.Normal.dist(0, 0.5), "sigma": pm.Gamma.dist(4, 8)}
    model = cloudpickle.loads(cloudpickle.dumps(truth.build(**POISSON, priors=priors)))
    prior = pm.sample_prior_predictive(300, model, random_seed=0, compile_kwargs={"mode": PYTHON})
    assert list(prior.prior_predictive.area) == list(DATA.index)
    points = dense.each_draw(prior.assign(posterior=prior.prior))
    e = [truth.filters(p)[1] @ (p["field"] - truth.Z @ p["beta"]) / p["sigma"] for p in points]
    assert_mean(np.square(e).sum(axis=1), 10 if name == "icar" else 12)
    assert "sigma -> field" in pm.model_to_graphviz(model).source
    assert f"field ~ {name.upper()}(" in model.str_repr()


def field_density(model, truth):
    p = with_field(truth)
    p["field"] = pd.Series(p["field"], truth.data.index)[list(model.coords["area"])].to_numpy()
    return log_density(model, p, ["field"])


@pytest.mark.parametrize("name", FIELDS)
def test_only_who_neighbours_whom_is_read_and_rows_are_matched_by_id(name):
    truth, factory = Dense(name, COUNTS, A, **WEIGHTED), getattr(sz, name)
    p = with_field(truth)
    expected = pytest.approx(truth.log_likelihood(p, p["field"]), abs=1e-6)
    shuffled = COUNTS.sample(frac=1, random_state=0)
    by_id = Graph.from_sparse(sparse.csr_array(truth.W), list(COUNTS.index))
    assert (
        field_density(factory(FORMULA, shuffled, by_id, **POISSON, **WEIGHTED), truth) == expected
    )
    with warnings.catch_warnings(record=True, action="always") as seen:
        model = factory(FORMULA, COUNTS, A + np.eye(12), **POISSON, **WEIGHTED)
    assert [w.category for w in seen] == [DataWarning, IslandWarning]
    assert "self-links are ignored" in str(seen[0].message)
    assert "independent of all others: 'p11'" in str(seen[1].message)
    assert field_density(model, truth) == expected


@pytest.mark.filterwarnings("ignore:Dropped 4 of 12 rows")
@pytest.mark.parametrize("name", FIELDS)
def test_dropping_rows_scales_the_parts_that_are_left(name):
    # Without its middle row the grid falls in two, and the pair becomes an island.
    kept = ~np.isin(np.arange(12), [3, 4, 5, 9])
    truth = Dense(name, COUNTS[kept], A[kept][:, kept])
    with pytest.warns(IslandWarning, match="New islands after dropping rows: 'p10'"):
        model = getattr(sz, name)(
            FORMULA, COUNTS.assign(y=COUNTS.y.where(kept)), A, **POISSON, missing="drop"
        )
    p = with_field(truth)
    assert field_density(model, truth) == pytest.approx(truth.log_likelihood(p, p["field"]))


@pytest.mark.parametrize("name", FIELDS)
def test_an_asymmetric_graph_is_refused(name):
    with pytest.raises(WeightsError, match=r"sz\.weights\.symmetrize\(weights\)"):
        getattr(sz, name)(FORMULA, COUNTS, np.triu(A), **POISSON)


@pytest.mark.parametrize(
    ("name", "options", "remedy"),
    [
        ("icar", {}, "Use sz.bym2"),
        ("icar", {"likelihood": "student_t"}, "Use sz.bym2"),
        ("icar", {"likelihood": "probit"}, "Use sz.bym2"),
        ("icar", POISSON | {"priors": {"rho": 0.5}}, "no free parameter 'rho'"),
        ("bym2", {"likelihood": "student_t"}, "Use sz.leroux"),
        ("bym2", {"priors": "jeffreys"}, "use priors='flat'"),
        ("leroux", {"priors": "jeffreys"}, "use priors='flat'"),
        ("leroux", {"priors": {"rho": 1}}, r"its range is \(0, 1\)"),
    ],
)
def test_what_cannot_work_is_refused_with_a_remedy(name, options, remedy):
    with pytest.raises(ModelError, match=remedy):
        getattr(sz, name)(FORMULA, BINARY, A, **options)


def test_leroux_filters_a_sparse_matrix_as_it_does_an_array():
    truth = Dense("leroux", dense.places(679), dense.archipelago(26), case_weights="units")
    error, units = spec_of(truth.build()).equation.error, sparse.eye_array(679, format="csr")
    M = truth.filters({"rho": 0.8})[1]
    np.testing.assert_allclose(error.apply(0.8, units[:, ::97]).toarray(), M[:, ::97], atol=1e-8)
