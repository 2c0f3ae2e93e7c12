import numpy as np
import pytest
from scipy import linalg, sparse

import spatial_zoo as sz
from spatial_zoo.linalg import laplacian as module
from spatial_zoo.linalg.laplacian import Laplacian
from spatial_zoo.linalg.matrix import Matrix
from tests import dense


def star(n):
    A = np.zeros((n, n))
    A[0, 1:] = A[1:, 0] = 1
    return A


def lollipop(cluster, chain):
    A = linalg.block_diag(1 - np.eye(cluster), dense.path(chain))
    A[cluster - 1, cluster] = A[cluster, cluster - 1] = 1
    return A


GRAPHS = {
    "pair": dense.path(2),
    "archipelago": dense.archipelago(),
    "grid": dense.grid(15),
    "path": dense.path(400),
    "star": star(200),
    "complete": 1 - np.eye(60),
    "lollipop": lollipop(50, 250),
}
SHARES = np.array([0, 1e-9, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-4, 1 - 1e-9, 1])


def laplacian_of(A, scaled):
    return Laplacian(Matrix(sparse.csr_array(A)), scaled)


def spectrum(A, scaled):
    """Return the eigenvalues other than zero, and their vectors."""
    C = dense.icar_covariance(A) if scaled else None
    x, U = np.linalg.eigh(C if scaled else np.diag(A.sum(axis=1)) - A)
    kept = x > 1e-10
    return x[kept] ** (-1 if scaled else 1), U[:, kept]


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("graph", GRAPHS)
def test_functions_are_as_accurate_as_the_module_says(graph, scaled):
    A = GRAPHS[graph]
    laplacian, (x, U) = laplacian_of(A, scaled), spectrum(A, scaled)
    low, high = laplacian.extremes
    assert laplacian.rank == len(x)
    assert low * (1 - 1e-9) <= x.min() <= x.max() <= high * (1 + 1e-9)
    assert laplacian.log_det == pytest.approx(np.log(x).sum(), abs=1e-6)
    np.testing.assert_allclose(laplacian.variances, U**2 @ (1 / x), rtol=1e-7, atol=1e-12)
    logs = np.log(np.outer(1 - SHARES, x) + SHARES[:, None]).sum(axis=1)
    np.testing.assert_allclose(laplacian.log_det_of(SHARES), logs, rtol=0, atol=2e-8 * len(A))

    v = np.random.default_rng(0).standard_normal((len(A), 1))
    v /= np.linalg.norm(v)
    gram = laplacian.gram(v)
    for exponent, accuracy in {-1: 1e-6, -0.5: 3e-8, 0.5: 1e-8, 1: 1e-8}.items():
        for t in SHARES:
            for f in (
                lambda x, t=t, e=exponent: (t * x + 1 - t) ** e,
                lambda x, t=t, e=exponent: (x / ((1 - t) * x + t)) ** e,
            ):
                close = {"rtol": 0, "atol": accuracy * max(f(low), f(high))}
                close["atol"] *= 10 if graph == "lollipop" else 1
                expected = U * f(x) @ (U.T @ v)
                np.testing.assert_allclose(laplacian.apply(f, v), expected, **close)
                np.testing.assert_allclose(gram(f)[0], v.T @ expected, **close)
                np.testing.assert_allclose(laplacian.diagonal_of(f), U**2 @ f(x), **close)


@pytest.mark.parametrize("ends", [(0.5, 0.5), (0.6, 0.8), (1e-6, 2e-6), (1e-6, 1 - 1e-6)])
def test_each_column_may_have_its_own_blend(ends):
    A, t = dense.archipelago(12), np.linspace(*ends, 20)
    V, (x, U) = np.random.default_rng(0).standard_normal((len(A), 20)), spectrum(A, True)
    expected = U @ (U.T @ V / (np.outer(x, 1 - t) + t))
    found = laplacian_of(A, True).blend(t, V, -1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


def test_thousands_of_small_parts_are_each_treated_alone(monkeypatch):
    monkeypatch.setattr(module, "_KEPT", 0)
    one, copies = dense.archipelago(), 2_000
    order = np.random.default_rng(0).permutation(len(one) * copies)
    links = sparse.block_diag([sparse.csr_array(one)] * copies, format="csr")[order][:, order]
    laplacian, (x, U) = laplacian_of(links, True), spectrum(one, True)
    v = np.random.default_rng(1).standard_normal((copies, len(one)))
    found = laplacian.apply(np.sqrt, v.ravel()[order])
    np.testing.assert_allclose(found, (v @ U * np.sqrt(x) @ U.T).ravel()[order], atol=1e-8)
    expected = copies * np.log(0.7 * x + 0.3).sum()
    assert laplacian.log_det_of(0.3) == pytest.approx(expected, abs=1e-8 * len(order))


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("scotland_connected", 0.485318),
        ("scotland_islands", 0.557812),
        ("nyc_1921_queen", 0.713677),
        ("germany", 0.561134),
    ],
)
def test_scaling_factors_match_the_published(shared_data, file, expected):
    links = sparse.csr_array(sz.weights.read(shared_data / f"{file}.gal").sparse)
    links.eliminate_zeros()
    laplacian = laplacian_of(links, True)
    mainland = laplacian.parts.sizes.argmax()
    assert laplacian.scalings[mainland] == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(np.delete(laplacian.scalings, mainland), 1)
