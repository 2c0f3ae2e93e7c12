"""A weights matrix with everything that is computed from it once."""

import hashlib
from collections import deque
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from spatial_zoo.linalg.logdet import LogDet, log_det_of
from spatial_zoo.linalg.spectrum import Spectrum, perron_root, symmetric_form

_alive: WeakValueDictionary[str, "Matrix"] = WeakValueDictionary()
# Small matrices outlive their models, so that a loop over responses prepares its graph once.
_recent: deque["Matrix"] = deque(maxlen=8)
_SMALL = 1_000_000


class Matrix:
    """A square CSR matrix that is never changed. `prepare` shares one among equal contents."""

    def __init__(self, csr: sparse.csr_array) -> None:
        self.csr = csr
        self.n: int = csr.shape[0]
        self._similar: Matrix | None = None

    def __reduce__(self) -> tuple:
        return prepare, (self.csr, self._similar)

    @cached_property
    def key(self) -> str:
        """A digest of the content."""
        digest = hashlib.sha256()
        for part in (self.csr.indptr, self.csr.indices, self.csr.data):
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()

    @cached_property
    def transposed(self) -> "Matrix":
        """W', for products only."""
        return Matrix(self.csr.T.tocsr())

    @cached_property
    def row_sums(self) -> np.ndarray:
        """W 1."""
        return self.csr @ np.ones(self.n)

    @cached_property
    def trace(self) -> float:
        """The sum of the diagonal."""
        return float(self.csr.diagonal().sum())

    @cached_property
    def norm(self) -> float:
        """The largest absolute row sum, which bounds the growth of W^j v."""
        signed = self.csr.nnz and self.csr.data.min() < 0
        return float((abs(self.csr).sum(axis=1) if signed else self.row_sums).max())

    @cached_property
    def growth(self) -> float | None:
        """The c with W s = c s for s = W 1, if there is one, as for row-standardised weights.

        Then c is the spectral radius, and f(W) 1 = f(0) + s (f(c) - f(0)) / c for any f.
        """
        sums, c = self.row_sums, self.norm
        if c == 0 or np.abs(self.csr @ sums - c * sums).max() > 1e-12 * c * c:
            return None
        return 1.0 if abs(c - 1) < 1e-12 else c

    @cached_property
    def symmetric(self) -> sparse.csr_array | None:
        """The symmetric matrix similar to W, if W is a row scaling of a symmetric matrix."""
        return symmetric_form(self.csr, self.transposed.csr)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues of the small components, and the matrix of the others."""
        real = self.symmetric is not None
        return Spectrum.of(self.symmetric if real else self.csr, real)

    @cached_property
    def radius(self) -> float:
        """The spectral radius."""
        if self.growth is not None:
            return self.growth
        return perron_root(self.csr) if self.symmetric is None else self.extremes[1]

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The smallest and largest eigenvalue where they are real, else -radius and radius."""
        if self._similar is not None:
            return self._similar.extremes
        if self.symmetric is None:
            return -self.radius, self.radius
        smallest, largest = self.spectrum.extremes(self.growth)
        # Heavy self-links can leave no negative eigenvalue, and so no natural lower end.
        return (smallest if smallest < -1e-9 * largest else -largest), largest

    @property
    def bounds(self) -> tuple[float, float]:
        """The open range of rho over which I - rho W is used."""
        return 1 / self.extremes[0], 1 / self.extremes[1]

    @cached_property
    def log_det(self) -> LogDet:
        """log|I - rho W| as a function of rho."""
        if self._similar is not None:
            return self._similar.log_det
        return log_det_of(self.spectrum, self.extremes)


def prepare(csr: sparse.csr_array, similar: Matrix | None = None) -> Matrix:
    """Return the one `Matrix` with this content; `csr` is canonical and is not changed later.

    A `similar` matrix, one with the same eigenvalues, lends its range and log-determinant.
    """
    matrix = Matrix(csr)
    matrix = _alive.setdefault(matrix.key, matrix)
    if similar is not None and similar is not matrix:
        matrix._similar = similar
    if csr.nnz <= _SMALL and matrix not in _recent:
        _recent.append(matrix)
    return matrix


def clear_cache() -> None:
    """Forget every prepared matrix."""
    _alive.clear()
    _recent.clear()


def scale_rows(csr: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """Return diag(factors) W."""
    data = csr.data * np.repeat(factors, np.diff(csr.indptr))
    return sparse.csr_array((data, csr.indices, csr.indptr), shape=csr.shape)
