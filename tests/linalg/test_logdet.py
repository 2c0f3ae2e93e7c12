import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import spatial_zoo as sz
from spatial_zoo.errors import AccuracyWarning
from spatial_zoo.linalg import logdet, traces
from spatial_zoo.linalg.matrix import Matrix, clear_cache, scale_rows
from tests import dense
from tests.checks import assert_within_error, flat


def neighbours(n, symmetric):
    data = dense.places(n)
    graph = sz.weights.knn(data, 5, coordinates=("east", "north"))
    A = sparse.csr_array((sz.weights.symmetrize(graph) if symmetric else graph).sparse, dtype=float)
    return data, scale_rows(A, 1 / A.sum(axis=1))


@pytest.fixture
def stochastic(monkeypatch):
    def switch_on():
        clear_cache()
        monkeypatch.setattr(logdet, "DIRECT_LIMIT", 100)

    yield switch_on
    clear_cache()


@pytest.mark.parametrize("symmetric", [True, False])
def test_factorisations_and_eigenvalues_together_match_dense_algebra(symmetric):
    W = sparse.block_diag([neighbours(n, symmetric)[1] for n in (8, 8, 650, 30)], format="csr")
    order = np.random.default_rng(0).permutation(W.shape[0])
    W = W.toarray()[order][:, order]
    log_det, values = Matrix(sparse.csr_array(W)).log_det, np.linalg.eigvals(W)
    assert log_det.costly
    for rho in (-0.95, -0.2, 0.4, 0.9, 0.9999):
        g = values / (1 - rho * values)
        assert log_det(rho) == pytest.approx(np.log(np.abs(1 - rho * values)).sum(), abs=1e-6)
        assert log_det(rho, 1) == pytest.approx(-g.sum().real, rel=1e-6)
        assert log_det(rho, 2) == pytest.approx(-(g**2).sum().real, rel=1e-5)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_stochastic_value_is_within_its_stated_error(symmetric, stochastic):
    stochastic()
    W = neighbours(4000, symmetric)[1]
    log_det = Matrix(W).log_det.for_sampler()
    rhos = (0.6, 0.8, 0.95)
    exact = [
        np.log(np.abs(splu((sparse.eye(4000) - r * W).tocsc()).U.diagonal())).sum() for r in rhos
    ]
    errors = [log_det.error(rho) for rho in rhos]
    assert_within_error(log_det(np.array(rhos)) - exact, errors)
    assert 0 < errors[0] < 0.01


@pytest.mark.parametrize(("name", "symmetric"), [("sar", False), ("sem", True), ("wcar", True)])
def test_a_stochastic_determinant_moves_rho_by_less_than_its_tolerance(name, symmetric, stochastic):
    (data, W), factory = neighbours(4000, symmetric), getattr(sz, name)
    data["y"] = sz.simulate(factory, "~ a", data, W, beta=[1, 1], rho=0.9, sigma=1, random_seed=0)
    results = []
    for switch in (clear_cache, stochastic):
        switch()
        model = factory("y ~ a", data, W)
        idata = sz.fit(model, draws=10_000, random_seed=0)
        direct = float(sz.impacts(model, idata).direct.mean())
        results.append(
            (flat(idata.posterior.rho), sz.marginal_likelihood(model, "quadrature"), direct)
        )
    (rho, exact, direct), (rough_rho, rough, rough_direct) = results
    assert abs(rough_rho.mean() - rho.mean()) < logdet.SHIFT_TOLERANCE * rho.std()
    assert exact.mcse == 0
    assert_within_error(rough.log_value - exact.log_value, rough.mcse)
    assert rough_direct == pytest.approx(direct, rel=2e-3)


def test_a_determinant_that_cannot_meet_its_tolerance_says_so(stochastic, monkeypatch):
    data, W = neighbours(3000, False)
    data["y"] = sz.simulate(sz.sem, "~ a", data, W, beta=[1, 1], rho=0.99, sigma=1, random_seed=0)
    stochastic()
    monkeypatch.setattr(logdet, "_MAX_WORK", 0)
    with pytest.warns(AccuracyWarning, match="may move rho by"):
        sz.fit(sz.sem("y ~ a", data, W))


@pytest.mark.parametrize("n", [300, 2000])
def test_power_traces_match_dense_powers(n):
    W = neighbours(n, False)[1]
    power, expected = np.eye(n), []
    for _ in range(13):
        expected.append(np.trace(power))
        power = W @ power
    estimate = traces.power_traces(W, 12)
    np.testing.assert_allclose(estimate.values[:9], expected[:9], atol=1e-9)
    assert_within_error(estimate.values - expected, estimate.error(np.eye(13)) + 1e-9)


def test_a_large_model_is_built_and_read_without_a_dense_matrix():
    import tracemalloc

    side = 300
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    A = sparse.kronsum(path, path, format="csr")
    data = pd.DataFrame({"a": np.random.default_rng(0).normal(size=side**2)})
    data["y"] = sz.simulate(sz.sar, "~ a", data, A, beta=[1, 2], rho=0.5, sigma=1, random_seed=1)
    tracemalloc.start()
    model = sz.sar("y ~ a", data, A)
    idata = sz.fit(model, random_seed=0)
    total = flat(sz.impacts(model, idata).total)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_within_error(total.mean() - 4, total.std())
    assert peak < 8 * side**4 / 100


def test_the_deviance_uses_a_determinant_as_close_as_the_fit_did(stochastic):
    data, W = neighbours(3000, False)
    data["y"] = sz.simulate(sz.sem, "~ a", data, W, beta=[1, 1], rho=0.95, sigma=1, random_seed=0)
    idata = sz.fit(sz.sem("y ~ a", data, W), draws=50, random_seed=0)
    exact = sz.information_criteria(sz.sem("y ~ a", data, W), idata)["mean_deviance"]
    stochastic()
    model = sz.sem("y ~ a", data, W)
    rough = sz.information_criteria(model, idata)["mean_deviance"]
    assert_within_error(rough - exact, 2 * sz.marginal_likelihood(model).mcse)
