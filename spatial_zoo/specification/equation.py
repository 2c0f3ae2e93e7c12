"""A model's equation on one graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.stacks import triangular
from spatial_zoo.processes import NUMERIC, Process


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
        scale = self.error.scale
        R = self.triangular if scale is None else triangular(NUMERIC.scale(scale, self.Z))
        return self.Z @ linalg.solve_triangular(R, np.eye(len(R))), R

    @cached_property
    def triangular(self) -> np.ndarray:
        """The upper triangular R with Z'Z = R'R."""
        return triangular(self.Z)

    def least_squares(self, v: np.ndarray) -> np.ndarray:
        """Return the coefficients on U of weighted least squares for v, a vector or a matrix."""
        U, scale = self.orthogonal[0], self.error.scale
        return U.T @ v if scale is None else NUMERIC.scale(scale**2, U).T @ v

    def residuals(self, v: np.ndarray) -> np.ndarray:
        """Return what `least_squares` leaves of v."""
        return v - self.orthogonal[0] @ self.least_squares(v)
