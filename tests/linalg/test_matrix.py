import pickle

import numpy as np
import pytest
from scipy import sparse

from spatial_zoo.errors import WeightsError
from spatial_zoo.linalg import spectrum
from spatial_zoo.linalg.matrix import Matrix, clear_cache, prepare
from tests import dense

DATA = dense.places(700)
A = dense.adjacency(DATA, island=3)
WEIGHTED = A * np.add.outer(DATA.units.to_numpy(), DATA.units.to_numpy())


@pytest.mark.parametrize("size", [40, 700], ids=["eigenvalues", "lanczos"])
@pytest.mark.parametrize("kind", ["binary", "standardised", "scaled"])
def test_range_of_a_row_scaled_symmetric_matrix_comes_from_both_ends_of_its_spectrum(kind, size):
    S = (A if kind == "binary" else WEIGHTED)[:size, :size] + np.eye(size, k=1) + np.eye(size, k=-1)
    factors = {
        "binary": 1,
        "standardised": 1 / S.sum(axis=1),
        "scaled": DATA.units.to_numpy()[:size],
    }
    W = S * np.reshape(factors[kind], (-1, 1))
    values = np.linalg.eigvals(W).real
    assert Matrix(sparse.csr_array(W)).extremes == pytest.approx(
        (values.min(), values.max()), 1e-10
    )


@pytest.mark.parametrize("size", [40, 700])
def test_range_of_any_other_matrix_comes_from_its_spectral_radius(size):
    noise = np.random.default_rng(0).uniform(0.5, 2, (size, size))
    data = DATA[:size]
    for W in (dense.decaying(data, 6) * noise, dense.adjacency(data) * noise):
        r = np.abs(np.linalg.eigvals(W)).max()
        assert Matrix(sparse.csr_array(W)).extremes == pytest.approx((-r, r), rel=1e-9)


def test_an_unfinished_search_for_the_spectrum_errs_on_the_safe_side(monkeypatch):
    monkeypatch.setattr(spectrum, "_LANCZOS_WORK", 0)
    n = 20_000
    path = sparse.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1], format="csr")
    largest = 2 * np.cos(np.pi / (n + 1))
    assert largest <= Matrix(path).extremes[1] < largest * 1.001


def test_a_graph_without_cycles_is_refused():
    with pytest.raises(WeightsError, match="every eigenvalue is zero"):
        _ = Matrix(sparse.csr_array(np.eye(5, k=1))).radius


def test_equal_contents_share_one_matrix_until_the_cache_is_cleared():
    first = prepare(sparse.csr_array(A))
    assert prepare(sparse.csr_array(A)) is first
    assert pickle.loads(pickle.dumps(first)) is first
    assert prepare(sparse.csr_array(2 * A)) is not first
    clear_cache()
    assert prepare(sparse.csr_array(A)) is not first
