import numpy as np
import pytest
from scipy import sparse

from spatial_zoo.linalg import recurrences, series
from spatial_zoo.processes import Process
from tests import dense


@pytest.mark.parametrize("exponent", [-1, -0.5, 0.5, None])
def test_the_compiled_series_match_dense_powers(exponent, monkeypatch):
    monkeypatch.setattr(recurrences, "_ROWS", 1)
    # Without SciPy's route, only the compiled one can answer.
    monkeypatch.delattr(series, "_pruned")
    A = dense.adjacency(dense.places(), island=2) > 0
    W = Process.weights_from(sparse.csr_array(A / A.sum(axis=1).max()), False)
    values, vectors = np.linalg.eigh(W.csr.toarray())
    rho = np.linspace(-0.5, 0.95, 70) / W.radius
    v = np.asfortranarray(np.random.default_rng(0).normal(size=(W.n, len(rho))))
    expected = vectors @ ((1 - np.outer(values, rho)) ** (exponent or -1) * (vectors.T @ v))
    if exponent is None:
        found = series.neumann(W.csr, W.radius, rho, v)
    else:
        found = series.power(W.csr, W.extremes, rho, v, exponent)
    np.testing.assert_allclose(
        found, expected, rtol=0, atol=series._DRAWS_TOLERANCE * np.abs(expected).max()
    )
