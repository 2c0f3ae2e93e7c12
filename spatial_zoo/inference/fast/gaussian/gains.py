"""The matrix G that turns the unknowns w of a `Stack` into the values of its summands."""

from typing import Protocol

import numpy as np
from scipy import sparse

from spatial_zoo.linalg.congruence import Cells, Congruence


class Gains(Protocol):
    """G at one point of the hyperparameters."""

    #: How many numbers it holds.
    size: int

    def times(self, X: np.ndarray) -> np.ndarray:
        """Return G X. X may be overwritten."""

    def transposed_times(self, X: np.ndarray) -> np.ndarray:
        """Return G' X."""

    def precision(self, H: np.ndarray) -> np.ndarray:
        """Turn the entries of a precision of G w into those of G' H G."""

    def covariance(self, S: np.ndarray) -> np.ndarray:
        """Turn the entries of a covariance of w into those of G S G'."""


class DiagonalGains:
    """A G with this `diagonal`. The matrices of w and of G w then have the same `cells`."""

    def __init__(self, diagonal: np.ndarray, cells: Cells) -> None:
        self.diagonal = diagonal
        self._products = diagonal[cells[0]] * diagonal[cells[1]]
        self.size = len(self._products)

    def times(self, X: np.ndarray) -> np.ndarray:
        """Return G X, which overwrites X."""
        X *= self.diagonal[:, None]
        return X

    def transposed_times(self, X: np.ndarray) -> np.ndarray:
        """Return G' X."""
        return self.diagonal[:, None] * X

    def precision(self, H: np.ndarray) -> np.ndarray:
        """Return the entries of G H G."""
        return self._products * H

    covariance = precision


class SparseGains:
    """A G that is any sparse `matrix`, with the `congruence` of its structure."""

    def __init__(self, matrix: sparse.csr_array, congruence: Congruence) -> None:
        self.matrix, self.congruence = matrix, congruence
        self.size = matrix.nnz

    def times(self, X: np.ndarray) -> np.ndarray:
        """Return G X."""
        return self.matrix @ X

    def transposed_times(self, X: np.ndarray) -> np.ndarray:
        """Return G' X."""
        return self.matrix.T @ X

    def precision(self, H: np.ndarray) -> np.ndarray:
        """Return the entries of G' H G."""
        return self.congruence.precision(self.matrix.data, H)

    def covariance(self, S: np.ndarray) -> np.ndarray:
        """Return the entries of G S G'."""
        return self.congruence.covariance(self.matrix.data, S)
