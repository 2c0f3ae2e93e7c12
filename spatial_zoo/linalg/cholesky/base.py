"""What the two ways to store a sparse factor have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg.threads import team

# A solve takes 16 right-hand sides at a time, or 4 if there are few: see `lanes`.
_NARROW, _WIDE = (0,) * 4, (0,) * 16
# Room to start a slab at a cache line.
_SPARE = 8
# Threads repay their start from this many sides times entries of the factor.
_SHARED_SOLVE = 2e7


@dataclass(frozen=True)
class Layout(ABC):
    """Where the factors of one pattern keep their entries, in one array of `size` numbers.

    K's rows are eliminated in `order`, in which row i has the place ``positions[i]``. The array
    holds the pattern's cells at `of_cells`, and K's diagonal at `of_diagonal`.
    """

    order: np.ndarray
    positions: np.ndarray
    of_cells: np.ndarray
    of_diagonal: np.ndarray
    size: int
    flops: float

    def filled(self, entries: np.ndarray, diagonal: Numbers) -> np.ndarray:
        """Return such an array that holds K."""
        values = np.zeros(self.size)
        values[self.of_cells] = entries
        values[self.of_diagonal] += diagonal
        return values

    @abstractmethod
    def factors(self, entries: np.ndarray, diagonal: Numbers) -> "SparseFactors":
        """Factorise the matrix with these entries at the cells, plus a diagonal."""

    @abstractmethod
    def below_diagonal(self, values: np.ndarray) -> sparse.sparray:
        """Return the strict lower triangle that such an array holds, with its rows in `order`."""


class SparseFactors(ABC):
    """The Cholesky factor of a sparse K, with its rows and columns in an `order` of little fill."""

    def __init__(self, layout: Layout, log_det: float) -> None:
        if not np.isfinite(log_det):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.layout, self.log_det, self.size = layout, log_det, layout.size
        self.order, self.positions = layout.order, layout.positions
        self._variances: np.ndarray | None = None

    @abstractmethod
    def _substitute(self, *arguments: object) -> None:
        """Call this layout's kernel in `solves`, with the factor and then these arguments."""

    @abstractmethod
    def _inverse(self) -> np.ndarray:
        """Return K^-1 wherever the factor has entries, as the layout stores them."""

    def _sides(self, B: np.ndarray) -> np.ndarray:
        """Return B as the kernels take it. They trust its shape."""
        if B.ndim != 2 or len(B) != len(self.order):
            raise ValueError(f"Expected a matrix of {len(self.order)} rows, not shape {B.shape}.")
        B = np.ascontiguousarray(B, dtype=float)
        return B if B.flags.writeable else B.copy()

    def _solved(self, B: np.ndarray, X: np.ndarray, forward: bool) -> np.ndarray:
        n, count = B.shape
        lanes = _NARROW if count <= len(_NARROW) else _WIDE

        def take(ends: tuple[int, int]) -> None:
            work = np.empty(n * len(lanes) + _SPARE)
            self._substitute(self.positions, B, X, forward, *ends, work, lanes)

        if count <= len(lanes) or count * self.size < _SHARED_SOLVE:
            take((0, count))
            return X
        with team() as threads:
            step = len(lanes) * math.ceil(count / (len(lanes) * threads.size))
            threads.share(take, list(pairwise([*range(0, count, step), count])))
        return X

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return K^-1 B, for a matrix B."""
        return self._solved(self._sides(B), np.empty(B.shape), True)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal, with mean zero and precision K."""
        return self.correlate(rng.standard_normal((len(self.order), count)))

    def correlate(self, X: np.ndarray) -> np.ndarray:
        """Turn columns of standard Normal noise, which may be overwritten, into such draws."""
        X = self._sides(X)
        return self._solved(X, X, False)

    def variances(self) -> np.ndarray:
        """Return the diagonal of K^-1."""
        if self._variances is None:
            self._variances = self._inverse()[self.layout.of_diagonal]
        return self._variances

    def inverse_on_pattern(self) -> np.ndarray:
        """Return K^-1 at each of `Pattern.cells`. After this, `variances` costs nothing."""
        inverse = self._inverse()
        self._variances = inverse[self.layout.of_diagonal]
        return inverse[self.layout.of_cells]

    def selected_inverse(self) -> sparse.csr_array:
        """Return K^-1 where K or its factors have entries, and zero elsewhere."""
        inverse = self._inverse()
        diagonal = sparse.diags_array(inverse[self.layout.of_diagonal])
        lower = self.layout.below_diagonal(inverse).tocoo()
        lower = sparse.csr_array(
            (lower.data, (self.order[lower.row], self.order[lower.col])), lower.shape
        )
        return sparse.csr_array(lower + lower.T + diagonal)
