"""Factors of a precision matrix K, dense or sparse, with all that a Normal distribution needs."""

import threading
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import blas, lapack

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg.jit import compiled_on_use


class Factors(Protocol):
    """Making them raises `numpy.linalg.LinAlgError` unless K is positive definite."""

    log_det: float
    #: How many numbers they hold.
    size: int

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return K^-1 B, for a matrix B."""

    def variances(self) -> np.ndarray:
        """Return the diagonal of K^-1."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal, with mean zero and precision K."""


class DenseFactors:
    """K = U'U."""

    def __init__(self, K: np.ndarray) -> None:
        self.upper, failed = lapack.dpotrf(K.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        self.log_det = 2 * float(np.log(self.upper.diagonal()).sum())
        self.size = K.size

    def solve(self, B: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.upper, B)[0]

    def variances(self) -> np.ndarray:
        inverse = lapack.dtrtri(self.upper)[0]
        return np.einsum("ij,ij->i", inverse, inverse)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((len(self.upper), count))
        return blas.dtrsm(1.0, self.upper, noise.T, side=1, trans_a=1, overwrite_b=True).T


class SparseFactors:
    """K = (I + L) D (I + L)', with its rows and columns in an `order` that keeps L sparse."""

    def __init__(self, L: sparse.csc_matrix, D: np.ndarray, order: np.ndarray) -> None:
        if not (D > 0).all():
            raise np.linalg.LinAlgError
        # Unsigned indices spare numba a test for negative ones in the innermost loop.
        self.L = L.data, L.indices.astype(np.uint32), L.indptr.astype(np.uint32)
        self.D = D
        self.order = order
        self.log_det = float(np.log(D).sum())
        self.size = L.nnz + len(D)
        self._variances: np.ndarray | None = None
        self.positions = np.empty_like(order)
        self.positions[order] = np.arange(len(order))

    def _restored(self, ordered: np.ndarray) -> np.ndarray:
        return ordered.take(self.positions, axis=0)

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._restored(self.solve_ordered(np.ascontiguousarray(B[self.order], dtype=float)))

    def solve_ordered(self, X: np.ndarray) -> np.ndarray:
        """Overwrite a matrix whose rows are in `order` with K^-1 times it, and return it."""
        _forward(*self.L, X)
        X /= self.D[:, None]
        _backward(*self.L, X)
        return X

    def variances(self) -> np.ndarray:
        if self._variances is None:
            self._variances = self._restored(_takahashi(*self.L, self.D)[0])
        return self._variances

    def inverse_entries(self) -> np.ndarray:
        """Return the diagonal of K^-1 and then its entries where L has them, in their own order."""
        return np.concatenate(_takahashi(*self.L, self.D))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where `inverse_entries` holds these entries of K's pattern."""
        n, (_, below, starts) = len(self.D), self.L
        first, last = np.sort([self.positions[rows], self.positions[columns]], axis=0)
        keys = np.repeat(np.arange(n), np.diff(starts)) * n + below
        order = np.argsort(keys)
        found = np.searchsorted(keys, first.astype(np.int64) * n + last, sorter=order)
        return np.where(first == last, first, n + np.append(order, 0)[found])

    def selected_inverse(self) -> sparse.csr_array:
        """Return K^-1 where K or its factors have entries, and zero elsewhere."""
        diagonal, entries = _takahashi(*self.L, self.D)
        lower = sparse.csc_array((entries, *self.L[1:]), shape=(len(self.D),) * 2)
        back = np.argsort(self.order)
        return sparse.csr_array(lower + lower.T + sparse.diags_array(diagonal))[back][:, back]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.correlate(rng.standard_normal((len(self.D), count)))

    def correlate(self, X: np.ndarray) -> np.ndarray:
        """Turn columns of standard Normal noise, which are overwritten, into such draws."""
        X *= self.D[:, None] ** -0.5
        _backward(*self.L, X)
        return self._restored(X)


class Pattern:
    """The nonzeros of a symmetric matrix, whose order of elimination is found once."""

    def __init__(self, example: sparse.sparray) -> None:
        n = example.shape[0]
        self._upper = sparse.csc_matrix(sparse.triu(abs(example) + sparse.eye_array(n)))
        self._upper.sort_indices()
        columns = np.repeat(np.arange(n), np.diff(self._upper.indptr))
        self._keys = columns * n + self._upper.indices
        self._diagonal = self._upper.indptr[1:] - 1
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

    def _parts(self, entries: np.ndarray, diagonal: Numbers) -> tuple:
        with self._turn:
            self._upper.data[:] = entries
            self._upper.data[self._diagonal] += diagonal
            try:
                if self._solver is None:
                    self._solver = qdldl.Solver(self._upper, upper=True)
                else:
                    self._solver.update(self._upper, upper=True)
            except (RuntimeError, ValueError):  # A pivot is zero.
                raise np.linalg.LinAlgError from None
            return self._solver.factors()

    def factors(self, entries: np.ndarray, diagonal: Numbers) -> SparseFactors:
        """Factorise the matrix with these `entries`, plus a `diagonal`."""
        return SparseFactors(*self._parts(entries, diagonal))

    def log_det(self, entries: np.ndarray, diagonal: Numbers) -> float:
        """Return the log of its determinant's size, even if rounding has made it indefinite."""
        return float(np.log(np.abs(self._parts(entries, diagonal)[1])).sum())


@compiled_on_use
def _forward(data: np.ndarray, rows: np.ndarray, starts: np.ndarray, X: np.ndarray) -> None:
    """Multiply by (I + L)^-1 in place."""
    for j in range(len(X)):
        source = X[j]
        for entry in range(starts[j], starts[j + 1]):
            target, value = X[rows[entry]], data[entry]
            for column in range(len(source)):
                target[column] -= value * source[column]


@compiled_on_use
def _backward(data: np.ndarray, rows: np.ndarray, starts: np.ndarray, X: np.ndarray) -> None:
    """Multiply by (I + L)'^-1 in place."""
    for j in range(len(X) - 1, -1, -1):
        target = X[j]
        for entry in range(starts[j], starts[j + 1]):
            source, value = X[rows[entry]], data[entry]
            for column in range(len(target)):
                target[column] -= value * source[column]


@compiled_on_use
def _takahashi(data: np.ndarray, rows: np.ndarray, starts: np.ndarray, D: np.ndarray) -> tuple:
    """Return the diagonal of the inverse S, and S where L has entries, which is all it needs.

    From the last column back, S_ij = [i = j] / D_j - sum_k S_ik L_kj.
    """
    n = len(D)
    S, diagonal = np.empty(len(data)), np.empty(n)
    column, product = np.zeros(n), np.zeros(n)
    for j in range(n - 1, -1, -1):
        for entry in range(starts[j], starts[j + 1]):
            column[rows[entry]] = data[entry]
            product[rows[entry]] = 0.0
        for entry in range(starts[j], starts[j + 1]):
            k, value = rows[entry], data[entry]
            total = diagonal[k] * value
            for other in range(starts[k], starts[k + 1]):
                product[rows[other]] += S[other] * value
                total += S[other] * column[rows[other]]
            product[k] += total
        diagonal[j] = 1 / D[j]
        for entry in range(starts[j], starts[j + 1]):
            S[entry] = -product[rows[entry]]
            diagonal[j] -= S[entry] * data[entry]
            column[rows[entry]] = 0.0
    return diagonal, S
