"""A model's equation on one graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.processes import NUMERIC, Process

_QR_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class Equation:
    """L(rho) y = Z beta + M(rho)^-1 e at one W, with L from `lag` and M from `error`."""

    lag: Process
    error: Process
    Z: np.ndarray

    @property
    def W(self) -> Matrix:
        """The matrix that lags are taken with."""
        return self.lag.W

    @cached_property
    def orthogonal(self) -> tuple[np.ndarray, np.ndarray]:
        """(U, R) with Z = U R, R upper triangular and M(0) U orthonormal."""
        scaled = NUMERIC.scale(self.error.scale, self.Z)
        # Factoring block by block keeps the work in the processor's cache.
        blocks = range(0, len(scaled), _QR_ROWS)
        R = np.vstack([np.linalg.qr(scaled[i : i + _QR_ROWS], mode="r") for i in blocks])
        R = np.linalg.qr(R, mode="r")
        R *= np.sign(np.diag(R))[:, None]
        return self.Z @ linalg.solve_triangular(R, np.eye(len(R))), R

    def least_squares(self, v: np.ndarray) -> np.ndarray:
        """Return the coefficients on U of weighted least squares for v, a vector or a matrix."""
        U, scale = self.orthogonal[0], self.error.scale
        return U.T @ v if scale is None else NUMERIC.scale(scale**2, U).T @ v

    def residuals(self, v: np.ndarray) -> np.ndarray:
        """Return what `least_squares` leaves of v."""
        return v - self.orthogonal[0] @ self.least_squares(v)
