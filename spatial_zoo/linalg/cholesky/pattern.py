"""The nonzeros of a symmetric matrix, analysed once for all the matrices that have them."""

import threading
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
import qdldl
from scipy import sparse

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg.cholesky.base import Layout, SparseFactors

if TYPE_CHECKING:
    from spatial_zoo.linalg.cholesky.simplicial import SimplicialFactors


class Pattern:
    """The nonzeros of a symmetric matrix, whose order of elimination is found once, on first use.

    Threads may share one.
    """

    def __init__(self, example: sparse.sparray) -> None:
        n = example.shape[0]
        upper = sparse.csc_array(sparse.triu(abs(example) + sparse.eye_array(n)))
        upper.sort_indices()
        marks = np.ones(upper.nnz, bool)
        self._upper = sparse.csc_array((marks, upper.indices, upper.indptr), upper.shape)
        self._keys = np.repeat(np.arange(n), np.diff(upper.indptr)) * n + upper.indices
        self._layout: Layout | None = None
        self._solver: qdldl.Solver | None = None
        self._turn = threading.Lock()

    def entries(self, matrix: sparse.sparray) -> np.ndarray:
        """Return the entries of a matrix that has no other nonzeros, for `factors`."""
        found = matrix.tocoo()
        upper = found.row <= found.col
        keys = found.col[upper].astype(np.int64) * matrix.shape[0] + found.row[upper]
        return np.bincount(np.searchsorted(self._keys, keys), found.data[upper], len(self._keys))

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry, the row never the greater."""
        columns, rows = np.divmod(self._keys, self._upper.shape[0])
        return rows, columns

    def pairs(self, B: sparse.csr_array) -> sparse.csr_array:
        """Return the matrix whose row r is the `entries` of b'b, for B's row b."""
        counts, keys, rows, products = np.diff(B.indptr), [], [], []
        for i, j in combinations_with_replacement(range(counts.max()), 2):
            rows.append(np.flatnonzero(counts > j))
            one, other = B.indptr[rows[-1]] + i, B.indptr[rows[-1]] + j
            low, high = np.sort([B.indices[one], B.indices[other]], axis=0).astype(np.int64)
            keys.append(high * B.shape[1] + low)
            products.append(B.data[one] * B.data[other])
        at = np.concatenate(rows), np.searchsorted(self._keys, np.concatenate(keys))
        return sparse.csr_array((np.concatenate(products), at), (B.shape[0], len(self._keys)))

    @property
    def layout(self) -> Layout:
        """The order of elimination, and where a factor keeps its entries."""
        with self._turn:
            if self._layout is None:
                from spatial_zoo.linalg.cholesky.analysis import layout_of  # This imports numba.

                self._layout = layout_of(self._upper)
            return self._layout

    @property
    def flops(self) -> float:
        """The additions and multiplications of one factorisation."""
        return self.layout.flops

    @property
    def factor_size(self) -> int:
        """How many numbers one factorisation holds. Finding its inverse takes as many again."""
        return self.layout.size

    def factors(self, entries: np.ndarray, diagonal: Numbers) -> SparseFactors:
        """Factorise the matrix with these `entries`, plus a `diagonal`."""
        return self.layout.factors(entries, diagonal)

    def amd_factors(self, entries: np.ndarray, diagonal: Numbers) -> "SimplicialFactors":
        """The same by columns, in an order that depends on no tuning and no optional library.

        So a seed always gives the same draws. The order is found anew at each call.
        """
        from spatial_zoo.linalg.cholesky.analysis import by_amd

        return by_amd(self._upper).factors(entries, diagonal)

    def log_det(self, entries: np.ndarray, diagonal: Numbers) -> float:
        """Return the log of its determinant's size, even if rounding has made it indefinite.

        A pivot that is zero or not finite raises `numpy.linalg.LinAlgError`.
        """
        try:
            return self.factors(entries, diagonal).log_det
        except np.linalg.LinAlgError:
            return self.log_det_without_numba(entries, diagonal)

    def log_det_without_numba(self, entries: np.ndarray, diagonal: Numbers) -> float:
        """The same by qdldl, which starts at once, but is far slower where the factor fills in."""
        with self._turn:
            if self._solver is None:
                self._matrix = sparse.csc_matrix(self._upper, dtype=float)
            self._matrix.data[:] = entries
            self._matrix.data[self._upper.indptr[1:] - 1] += diagonal
            try:
                if self._solver is None:
                    self._solver = qdldl.Solver(self._matrix, upper=True)
                else:
                    self._solver.update(self._matrix, upper=True)
                pivots = np.abs(self._solver.factors()[1])
            except (RuntimeError, ValueError):  # A new solver refuses a zero pivot.
                pivots = np.zeros(1)
        # An update stops at a zero pivot, and does not say so.
        if not (pivots.all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError("The matrix has a pivot that is zero or not finite.")
        return float(np.log(pivots).sum())
