"""What the two ways to store a sparse factor have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Numbers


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
    def _substitute(self, X: np.ndarray, forward: bool) -> None:
        """With K = R R', multiply by R^-1 if `forward`, and then by R'^-1, in place."""

    @abstractmethod
    def _inverse(self) -> np.ndarray:
        """Return K^-1 wherever the factor has entries, as the layout stores them."""

    def _checked(self, X: np.ndarray) -> np.ndarray:
        """The kernels trust the shape, and write through a pointer."""
        if X.ndim != 2 or len(X) != len(self.order):
            raise ValueError(f"Expected a matrix of {len(self.order)} rows, not shape {X.shape}.")
        return X

    def _substituted(self, X: np.ndarray, forward: bool) -> np.ndarray:
        X = np.ascontiguousarray(self._checked(X), dtype=float)
        if not X.flags.writeable:
            X = X.copy()
        if X.size:
            self._substitute(X, forward)
        return X

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return K^-1 B, for a matrix B."""
        ordered = self._checked(B).take(self.order, axis=0)
        return self.solve_ordered(ordered).take(self.positions, axis=0)

    def solve_ordered(self, X: np.ndarray) -> np.ndarray:
        """Return K^-1 times a matrix whose rows are in `order`, and which may be overwritten."""
        return self._substituted(X, True)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal, with mean zero and precision K."""
        return self.correlate(rng.standard_normal((len(self.order), count)))

    def correlate(self, X: np.ndarray) -> np.ndarray:
        """Turn columns of standard Normal noise, which may be overwritten, into such draws."""
        return self._substituted(X, False).take(self.positions, axis=0)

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
