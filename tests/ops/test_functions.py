import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import linalg, sparse

import spatial_zoo as sz
from spatial_zoo.errors import BoundaryWarning, ModelError, WeightsError
from spatial_zoo.linalg.matrix import prepare
from spatial_zoo.ops.symbolic import SYMBOLIC, DecayingNeighbors
from tests import dense
from tests.checks import PYTHON

DATA = dense.places()
N = len(DATA)
BINARY = dense.adjacency(DATA, island=5)
MATRICES = {
    "asymmetric": dense.decaying(DATA, 4, 0.8),
    "binary": BINARY,
    "diagonal": dense.decaying(DATA, 3) + np.diag(np.linspace(0, 0.7, N)),
    "row-scaled": BINARY / np.maximum(BINARY.sum(axis=1), 1)[:, None],
}
backends = pytest.mark.parametrize("mode", [None, PYTHON], ids=["numba", "python"])


def value_and_gradients(build, ndim, mode):
    rho, v, g = pt.scalar(), pt.tensor(shape=(None,) * ndim), pt.tensor(shape=(None,) * ndim)
    u = build(rho, v)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode.*")
        return pytensor.function([rho, v, g], [u, *pt.grad((u * g).sum(), [rho, v])], mode=mode)


def check(function, matrix_at, rho, ndim, step):
    v, g = np.random.default_rng(0).normal(size=(2, N, 3)[: ndim + 1])
    u, by_rho, by_v = function(rho, v, g)
    for got, expected in ((u, matrix_at(rho) @ v), (by_v, matrix_at(rho).T @ g)):
        assert np.linalg.norm(got - expected) < 1e-10 * np.linalg.norm(expected)
    change = (matrix_at(rho + step) - matrix_at(rho - step)) @ v
    assert by_rho == pytest.approx((change * g).sum() / (2 * step), rel=1e-6)


@backends
@pytest.mark.parametrize(
    ("kind", "ndim"), [("asymmetric", 1), ("binary", 2), ("diagonal", 1), ("signed", 1)]
)
def test_exponential_and_its_gradients_match_dense_expm(kind, ndim, mode):
    W = MATRICES.get(kind, BINARY - np.diag(BINARY.sum(axis=1)))
    norm = np.abs(W).sum(axis=1).max()
    function = value_and_gradients(
        lambda rho, v: sz.ops.expm_multiply(sparse.csr_array(W), rho, v), ndim, mode
    )
    for size in (-20, -7.3, -0.4, 0, 1e-3, 2, 20):
        check(function, lambda rho: linalg.expm(rho * W), size / norm, ndim, 1e-5 / norm)


@backends
@pytest.mark.parametrize(("kind", "ndim"), [("asymmetric", 2), ("row-scaled", 1)])
def test_solve_and_its_gradients_match_the_dense_inverse(kind, ndim, mode):
    W = MATRICES[kind]
    function = value_and_gradients(lambda rho, v: sz.ops.solve(W, rho, v), ndim, mode)
    for rho in (-0.9, 0, 0.5, 0.99):
        check(function, lambda rho: np.linalg.inv(np.eye(N) - rho * W), rho, ndim, 1e-6)
    assert np.isnan(function(1.0, *np.ones((2, N, 3)[: ndim + 1]))[0]).all()


@backends
def test_square_root_and_its_gradients_match_dense_powers(mode):
    W = prepare(sparse.csr_array(BINARY))
    function = value_and_gradients(lambda rho, v: SYMBOLIC.power(W, rho, v, 0.5), 1, mode)
    for rho in np.multiply(W.bounds, [[0.99], [0.3]]).ravel():
        check(function, lambda rho: linalg.sqrtm(np.eye(N) - rho * BINARY), rho, 1, 1e-7)


@pytest.mark.parametrize(
    ("kind", "mode"), [*((kind, PYTHON) for kind in MATRICES), ("asymmetric", None)]
)
def test_log_det_and_its_gradient_match_dense_algebra(kind, mode):
    W, rho = MATRICES[kind], pt.scalar()
    value = sz.ops.log_det(W, rho)
    function = pytensor.function([rho], [value, pt.grad(value, rho)], mode=mode)
    low, high = prepare(sparse.csr_array(W)).bounds
    for x in (0.999 * low, 0.3 * low, 0, (low + high) / 2, 0.5 * high, 0.99999 * high):
        A = np.eye(N) - x * W
        got, slope = function(x)
        assert got == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-8)
        assert slope == pytest.approx(-np.trace(np.linalg.solve(A, W)), rel=1e-7, abs=1e-8)
    assert [function(x)[0] for x in (low, high, 2 * high)] == [-np.inf] * 3


@backends
def test_gradient_in_the_decay_matches_dense_differences(mode):
    k, decay, table = pt.lscalar(), pt.scalar(), dense.by_distance(DATA)[:, :6].astype("uint32")
    v, g = np.random.default_rng(0).normal(size=(2, N))
    W = DecayingNeighbors(pt.constant(table), k, decay)
    value = SYMBOLIC.exponential(W, np.float64(-4.5), v) @ g
    got, slope = pytensor.function([k, decay], [value, pt.grad(value, decay)], mode=mode)(4, 0.7)
    low, middle, high = (
        g @ linalg.expm(-4.5 * dense.decaying(DATA, 4, x)) @ v
        for x in (0.7 - 1e-6, 0.7, 0.7 + 1e-6)
    )
    assert got == pytest.approx(middle, rel=1e-10)
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-6)


def test_a_graph_is_used_in_its_own_order():
    graph = sz.weights.lattice(3, 4)
    got = sz.ops.expm_multiply(graph, 0.3, np.arange(12)).eval(mode=PYTHON)
    np.testing.assert_allclose(got, linalg.expm(0.3 * graph.sparse.toarray()) @ np.arange(12))


def test_bad_arguments_are_named():
    with pytest.raises(ModelError, match="one row for each of the 24 places"):
        sz.ops.expm_multiply(BINARY, 0.1, np.ones(5))
    with pytest.raises(ModelError, match="rho must be a scalar"):
        sz.ops.solve(BINARY, [0.1, 0.2], np.ones(N))
    with pytest.raises(WeightsError, match="square"):
        sz.ops.expm_multiply(BINARY[:3], 0.1, np.ones(3))
    with pytest.raises(WeightsError, match="NaN"):
        sz.ops.expm_multiply(BINARY * np.nan, 0.1, np.ones(N))
    v = pt.vector()
    with pytest.raises(ValueError, match="one row for each row of W"):
        sz.ops.expm_multiply(BINARY, 0.1, v).eval({v: np.ones(3)}, mode=PYTHON)


@pytest.mark.parametrize("mode", [None, Mode("py", "fast_run")], ids=["numba", "python"])
def test_a_constant_vector_is_expanded_once_and_stays_exact(mode):
    rho, (v, g) = pt.scalar(), np.random.default_rng(0).normal(size=(2, N))
    u = sz.ops.expm_multiply(BINARY, rho, v)
    function = pytensor.function([rho], [u, pt.grad(u @ g, rho)], mode=mode)
    assert "Expanded" in {str(node.op) for node in function.maker.fgraph.apply_nodes}
    for x in np.array([-20, -2, -0.3, 0, 2, 2.1]) / BINARY.sum(axis=1).max():
        expected = linalg.expm(x * BINARY) @ v
        got, slope = function(x)
        assert np.linalg.norm(got - expected) < 1e-10 * np.linalg.norm(expected)
        assert slope == pytest.approx(g @ BINARY @ expected, rel=1e-9)


@pytest.mark.filterwarnings("error::spatial_zoo.errors.BoundaryWarning")
def test_solve_says_when_rho_can_leave_its_range():
    triangle, v = 1 - np.eye(3), np.ones(3)  # Its eigenvalues are 2 and -1.
    with pytest.raises(ModelError, match=r"between -1 and 0\.5 .* it is 0\.6.*standardise"):
        sz.ops.solve(triangle, 0.6, v)
    with pytest.warns(BoundaryWarning, match=r"\d% of rho's prior"):
        sz.ops.solve(triangle, pm.Uniform.dist(0, 1), v)
    for unknown in (pt.dscalar(), pm.Flat.dist()):
        with pytest.warns(BoundaryWarning, match="NaN elsewhere"):
            sz.ops.solve(triangle, unknown, v)
    sz.ops.solve(triangle, pm.Uniform.dist(-1, 0.5), v)
    sz.ops.solve(triangle / 2, pt.dscalar(), v)
