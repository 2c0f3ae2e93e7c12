"""Factors of a precision matrix K, dense or sparse, with all that a Normal distribution needs."""

from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from spatial_zoo.linalg.cholesky.base import SparseFactors
from spatial_zoo.linalg.cholesky.pattern import Pattern

__all__ = ["DenseFactors", "Factors", "Pattern", "SparseFactors"]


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
