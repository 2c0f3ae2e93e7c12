"""A model's equation on one graph."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Numbers, Values
from spatial_zoo.latent import Predictor
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.stacks import triangular
from spatial_zoo.processes import NUMERIC, Algebra, Process
from spatial_zoo.processes.within import Within


@dataclass(frozen=True, eq=False)
class Equation:
    """L(rho) y = Z beta + sum_k B_k a_k + M(rho)^-1 e at one W, with L from `lag`, M from `error`.

    Under fixed effects, Z is less its means and `error` is a `Within`.
    """

    lag: Process
    error: Process
    Z: np.ndarray
    #: Each component's B, by its name.
    projectors: Mapping[str, sparse.csr_array] = field(default_factory=dict)

    @property
    def predictor(self) -> Predictor:
        """Z beta + sum_k B_k a_k."""
        return Predictor(self.Z, self.projectors)

    def spatial_errors(self, rho: Numbers, y: np.ndarray, values: Values) -> np.ndarray:
        """Return u = M^-1 e, places by draws, from the parameters and what the processes describe.

        That is y, rows by draws: the response, or the latent field.
        """
        return self.lag.apply(rho, y) - self.predictor(values)

    def unknown_field(self, values: Values, name: str, rows: np.ndarray | slice) -> np.ndarray:
        """Return the field where it is unknown, draws by some `rows` of the variable `name`."""
        return values[name][:, rows]

    @property
    def size(self) -> int:
        """The number of values that a Gaussian response's density is of."""
        return self.error.rank

    @property
    def scale(self) -> np.ndarray | None:
        """The root of each row's weight in least squares."""
        return self.error.scale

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


class SharedFieldEquation(Equation):
    """The equation where rows share places: the field is Z beta + sum_k B_k a_k, and no more.

    Z has the rows and the processes have the places. The errors M^-1 e are the component "field".
    """

    @override
    def spatial_errors(self, rho: Numbers, y: np.ndarray, values: Values) -> np.ndarray:
        return values["field"].T

    @override
    def unknown_field(self, values: Values, name: str, rows: np.ndarray | slice) -> np.ndarray:
        return self.predictor.rows(rows)(values).T

    @property
    @override
    def scale(self) -> None:
        return None
