"""Linear combinations of a stack's values, such as their sum in each row."""

from functools import cached_property
from typing import override

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.gaussian.gains import DiagonalGains
from spatial_zoo.inference.fast.gaussian.stack import StackPosterior
from spatial_zoo.linalg.patterns import AnyPattern, row_products


class Projection:
    """A fixed sparse matrix A, each of whose rows has its pairs of nonzeros within a `pattern`."""

    def __init__(self, A: sparse.csr_array, pattern: AnyPattern) -> None:
        self.A, self._transposed = A, A.T
        identity = sparse.eye_array(*A.shape)
        self._is_identity = A.shape[0] == A.shape[1] and (identity != A).nnz == 0
        self._pattern = pattern

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Return A X, which may be X itself."""
        return X if self._is_identity else self.A @ X

    def back(self, X: np.ndarray) -> np.ndarray:
        """Return A' X, which may be X itself."""
        return X if self._is_identity else self._transposed @ X

    @cached_property
    def _to_entries(self) -> sparse.csc_array:
        return row_products(self._pattern, self.A).T

    @cached_property
    def _to_variances(self) -> sparse.csr_array:
        """The same products, with each cell off the diagonal counted for its mirror image too."""
        rows, columns = self._pattern.cells
        products = self._to_entries.T.copy()
        products.data *= np.where(rows == columns, 1.0, 2.0)[products.indices]
        return products

    def weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        """Return A' diag(weights) A at the cells of the pattern."""
        return self._to_entries @ weights

    def variances(self, posterior: StackPosterior) -> np.ndarray:
        """Return the diagonal of A S A', for the covariance S."""
        if self._is_identity and isinstance(posterior.gains, DiagonalGains):
            return posterior.factors.variances() * posterior.gains.diagonal**2
        lost = self.A @ posterior.lost
        return self._to_variances @ posterior.unconstrained_entries - np.vecdot(lost, lost)


class DenseProjection(Projection):
    """A dense matrix A, for a `pattern` that has no zeros."""

    def __init__(self, A: np.ndarray, pattern: AnyPattern) -> None:
        self.A, self._transposed, self._pattern = A, A.T, pattern
        self._is_identity = False

    @override
    def weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        return self._pattern.entries(self._transposed * weights @ self.A)

    @override
    def variances(self, posterior: StackPosterior) -> np.ndarray:
        return np.vecdot(self.A @ posterior.solve(np.eye(self.A.shape[1])), self.A)


class ProjectedCovariance:
    """The `Covariance` of a `projection` of gains times w."""

    def __init__(self, posterior: StackPosterior, projection: Projection) -> None:
        self._posterior, self._projection = posterior, projection
        self.size = posterior.size + projection.A.shape[0]

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return the covariance times B."""
        return self._projection(self._posterior.solve(self._projection.back(B)))

    def variances(self) -> np.ndarray:
        """Return its diagonal."""
        return self._projection.variances(self._posterior)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal with mean zero and this covariance."""
        return self._projection(self._posterior.draw(count, rng))
