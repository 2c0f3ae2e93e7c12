"""A weights matrix with everything that is computed from it once."""

import hashlib
import math
from collections import deque
from functools import cached_property
from typing import cast
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from spatial_zoo.linalg.dense_blocks import DenseBlocks
from spatial_zoo.linalg.logdet import LogDet, Repeated, log_det_of
from spatial_zoo.linalg.patterns import is_crowded
from spatial_zoo.linalg.spectrum import Spectrum, log_scaling, perron_root, symmetric_form

_alive: WeakValueDictionary[str, "Matrix"] = WeakValueDictionary()
# Small matrices outlive their models, so that a loop over responses prepares its graph once.
_recent: deque["Matrix"] = deque(maxlen=8)
_SMALL = 1_000_000
# With fewer places than this, sparse and dense products take about as long.
_FEWEST_DENSE = 50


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
    def _block(self) -> "Matrix | None":
        divisors = [d for d in range(2, math.isqrt(self.n) + 1) if self.n % d == 0]
        for size in [*divisors, *(self.n // d for d in reversed(divisors))]:
            if _repeats(self.csr, size):
                return prepare(self.csr[:size, :size])
        return None

    @property
    def block(self) -> "Matrix":
        """The smallest B for which W is copies of B along the diagonal, as it is in a panel."""
        return self._block or self

    @cached_property
    def crowded(self) -> bool:
        """Whether the `block` has so few zeros that dense algebra is the quicker."""
        # A row of the block has as many links as a row of W, so most graphs are settled at once.
        if not is_crowded(self.csr.nnz / self.n * _FEWEST_DENSE, _FEWEST_DENSE):
            return False
        return self.block.n >= _FEWEST_DENSE and is_crowded(self.block.csr.nnz, self.block.n)

    @cached_property
    def dense(self) -> np.ndarray:
        """W as an array, for a matrix that is small or `crowded`."""
        return self.csr.toarray()

    @property
    def operator(self) -> sparse.csr_array | DenseBlocks:
        """W in the form whose products are the quicker."""
        return DenseBlocks(self.block.dense) if self.crowded else self.csr

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, V and V^-1 of ``W = V diag(values) V^-1``, if there is a `symmetric` form."""
        values, vectors = np.linalg.eigh(cast(sparse.csr_array, self.symmetric).toarray())
        root = np.exp(log_scaling(self.csr, self.transposed.csr) / 2)
        return values, vectors / root[:, None], vectors.T * root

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
        return perron_root(self.block.csr) if self.symmetric is None else self.extremes[1]

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The smallest and largest eigenvalue where they are real, else -radius and radius."""
        if self._similar is not None:
            return self._similar.extremes
        if self._block is not None:
            return self._block.extremes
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
        if self._block is not None:
            return Repeated(self._block.log_det, self.n // self._block.n)
        return log_det_of(self.spectrum, self.extremes)


def _repeats(csr: sparse.csr_array, size: int) -> bool:
    """Whether the matrix is copies of its first `size` rows and columns, along the diagonal."""
    copies, links = csr.shape[0] // size, int(csr.indptr[size])
    if links == 0 or links * copies != csr.nnz or csr.indices[links] != csr.indices[0] + size:
        return False
    columns = csr.indices.reshape(copies, links) - size * np.arange(copies)[:, None]
    parts = np.diff(csr.indptr).reshape(copies, size), columns, csr.data.reshape(copies, links)
    return columns.max() < size and all((part == part[0]).all() for part in parts)


def repeated(W: Matrix, copies: int) -> Matrix:
    """Return copies of W along the diagonal."""
    csr, steps = W.csr, np.arange(copies, dtype=W.csr.indices.dtype)[:, None]
    starts = np.append(csr.indptr[:-1] + csr.nnz * steps, copies * csr.nnz).astype(steps.dtype)
    arrays = np.tile(csr.data, copies), (csr.indices + W.n * steps).ravel(), starts
    return prepare(sparse.csr_array(arrays, shape=(copies * W.n,) * 2))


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
