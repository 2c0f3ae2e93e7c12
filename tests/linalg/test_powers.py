"""Functions of W near the ends of rho's range, and of dense weights, against dense algebra."""

import numpy as np
import pytest
from scipy import linalg, sparse

from spatial_zoo.linalg import series
from spatial_zoo.linalg.matrix import repeated
from spatial_zoo.processes import NUMERIC, Exponential, Process, Simultaneous
from spatial_zoo.processes.laplacian import Leroux
from tests import dense

N = 60
RNG = np.random.default_rng(0)
POINTS = RNG.uniform(size=(N, 2))
INVERSE_DISTANCES = 1 / (np.linalg.norm(POINTS[:, None] - POINTS, axis=2) + np.diag([np.inf] * N))
SPARSE = dense.adjacency(dense.places(N))
LINKS = {
    "sparse": SPARSE,
    "sparse, asymmetric": SPARSE * RNG.uniform(0.2, 1, (N, N)),
    "dense": INVERSE_DISTANCES,
    "dense, asymmetric": INVERSE_DISTANCES * RNG.uniform(0.2, 1, (N, N)),
}
DENSE = [name for name in LINKS if name.startswith("dense")]


def weights(name, periods=1):
    W = Process.weights_from(sparse.csr_array(LINKS[name]), standardize=True)
    return repeated(W, periods)


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    ("name", "exponent"),
    [(name, -1) for name in LINKS] + [(n, a) for n in ("sparse", "dense") for a in (-0.5, 0.5)],
)
def test_a_power_needs_no_long_series_at_the_ends(monkeypatch, name, exponent, transpose, periods):
    monkeypatch.setattr(series, "MAX_TERMS", 10_000)
    if transpose:
        monkeypatch.setattr("spatial_zoo.linalg.powers._FEW_PLACES", 0)
    W = weights(name, periods)
    low, high = W.bounds
    near = 1 - np.array([1e-7, 1.1e-7, 1.2e-7, 1e-4, 0.5])
    rho = np.concatenate([high * near, low * near, [0.0]])
    V = np.random.default_rng(1).normal(size=(W.n, len(rho)))
    values, vectors = linalg.eig(W.csr.toarray().T if transpose else W.csr.toarray())
    expected = vectors @ ((1 - np.outer(values, rho)) ** exponent * np.linalg.solve(vectors, V))
    found = NUMERIC.power(W, rho, V, exponent, transpose)
    # The condition number is 1e7, so about eight digits are known.
    sizes = np.linalg.norm(expected, axis=0)
    np.testing.assert_allclose(found / sizes, expected.real / sizes, atol=1e-7)
    alone = NUMERIC.power(W, rho[0], V[:, 0], exponent, transpose)
    np.testing.assert_allclose(alone / sizes[0], expected.real[:, 0] / sizes[0], atol=1e-7)


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize("kind", [Simultaneous, Exponential])
def test_dense_weights_give_the_filter_its_inverse_and_their_diagonals(kind, name, periods):
    W = weights(name, periods)
    assert W.crowded
    A, rho, rng = W.csr.toarray(), 0.8, np.random.default_rng(1)
    precisions = rng.uniform(0.5, 2, W.n)
    F = np.eye(W.n) - rho * A if kind is Simultaneous else linalg.expm(rho * A)
    M, S = np.sqrt(precisions)[:, None] * F, np.linalg.inv(F)
    process = kind.on(W).weighted(precisions)
    for V in (rng.normal(size=W.n), rng.normal(size=(W.n, 3)), np.eye(W.n)):
        np.testing.assert_allclose(process.precision(rho, V), M.T @ M @ V, atol=1e-12)
        np.testing.assert_allclose(process.solve(rho, M @ V), V, atol=1e-12)
    found = process.precision(rho, sparse.eye_array(W.n, format="csr"))
    np.testing.assert_allclose(found.toarray(), M.T @ M, atol=1e-9)
    diagonals = process.inverse_diagonals(np.array([0.1, rho]))[:, 1]
    np.testing.assert_allclose(diagonals, [np.diag(S), np.diag(S @ A)], atol=1e-12)
    np.testing.assert_allclose(process.variances(rho), np.diag(np.linalg.inv(M.T @ M)))


def test_a_leroux_field_on_a_dense_graph_has_its_root():
    A = np.triu(np.random.default_rng(1).random((N, N)) < 0.5, 1) * 1.0
    A += A.T
    process = Leroux.on(Leroux.weights_from(sparse.csr_array(A), standardize=True))
    root = process.solve(0.9, np.eye(N))
    Q = 0.9 * (np.diag(A.sum(axis=1)) - A) + 0.1 * np.eye(N)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(Q), atol=1e-10)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_large_dense_matrix_has_its_determinant_from_eigenvalues(monkeypatch, symmetric):
    monkeypatch.setattr("spatial_zoo.linalg.spectrum._DENSE_WORK", {True: 0, False: 0})
    links = LINKS[DENSE[not symmetric]] ** 2
    W = Process.weights_from(sparse.csr_array(links), standardize=True)
    assert W.spectrum.rest is None
    expected = np.linalg.slogdet(np.eye(N) - 0.97 * W.csr.toarray())[1]
    assert W.log_det(0.97) == pytest.approx(expected)
