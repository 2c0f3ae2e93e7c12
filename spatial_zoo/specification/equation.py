"""A model's equation on one graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.stacks import triangular
from spatial_zoo.processes import NUMERIC, Algebra, Process
from spatial_zoo.processes.within import Within


@dataclass(frozen=True, eq=False)
class Equation:
    """L(rho) y = Z beta + M(rho)^-1 e at one W, with L from `lag` and M from `error`.

    Under fixed effects, Z is less its means and `error` is a `Within`. If the rows are `nested` in
    places, Z has the rows and the processes have the places.
    """

    lag: Process
    error: Process
    Z: np.ndarray
    nested: bool = False

    @property
    def size(self) -> int:
        """The number of values that a Gaussian response's density is of."""
        return self.error.rank

    @property
    def scale(self) -> np.ndarray | None:
        """The root of each row's weight in least squares."""
        return None if self.nested else self.error.scale

    def log_jacobian(self, rho: Any, rho_error: Any, on: Algebra = NUMERIC) -> Any:
        """Return log|M L|."""
        error = self.error
        if isinstance(error, Within):
            return error.contrasts.lag_log_det(self.lag, rho, on) + error.log_det(rho_error, on)
        return self.lag.log_det(rho, on) + error.log_det(rho_error, on)

    @property
    def W(self) -> Matrix:
        """The matrix that lags are taken with."""
        return self.lag.W

    @cached_property
    def orthogonal(self) -> tuple[np.ndarray, np.ndarray]:
        """(U, R) with Z = U R, R upper triangular and M(0) U orthonormal."""
        scale = self.scale
        R = self.triangular if scale is None else triangular(NUMERIC.scale(scale, self.Z))
        return self.Z @ np.linalg.inv(R), R

    @cached_property
    def triangular(self) -> np.ndarray:
        """The upper triangular R with Z'Z = R'R."""
        return triangular(self.Z)

    def least_squares(self, v: np.ndarray) -> np.ndarray:
        """Return the coefficients on U of weighted least squares for v, a vector or a matrix."""
        U, scale = self.orthogonal[0], self.scale
        return U.T @ v if scale is None else NUMERIC.scale(scale**2, U).T @ v

    def residuals(self, v: np.ndarray) -> np.ndarray:
        """Return what `least_squares` leaves of v."""
        return v - self.orthogonal[0] @ self.least_squares(v)
