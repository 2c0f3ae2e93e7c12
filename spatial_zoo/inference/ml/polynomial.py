"""Pace and LeSage's closed form for the MESS lag model.

With rho = centre + reach x, exp(rho W) y = sum_j x^j t_j for fixed vectors t_j. If z_j is the
residual of t_j on the design, the sum of squares is the polynomial sum_jk x^(j+k) z_j . z_k, and
the estimate is a root of its derivative. One series is accurate over a limited reach only, so the
line of rho is cut into pieces, each with a polynomial in -1 <= x <= 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyvander

from spatial_zoo.inference.ml.likelihood import concentrated
from spatial_zoo.linalg.series import STEP, taylor_terms
from spatial_zoo.processes import NUMERIC, Process
from spatial_zoo.specification.equation import Equation

# An unbounded rho is searched up to this over the spectral radius; there exp(rho W) y has already
# lost half its digits.
RHO_LIMIT = 20.0
_TOLERANCE = 1e-10
_GRID = np.linspace(-1, 1, 33)
_NEWTON_STEPS = 50
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Expansion:
    """The t_j, one a row, as their `fit` on the orthonormal design and their scaled `residuals`."""

    fit: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(
        cls, lag: Process, design: Equation, y: np.ndarray, centre: float, reach: float
    ) -> "Expansion":
        """Expand with as many terms as `reach` needs; `design` gives columns and case weights."""
        terms = np.empty((taylor_terms(reach * lag.W.norm, _TOLERANCE) + 1, len(y)))
        terms[0] = lag.filter(centre, y, NUMERIC) if centre else y
        for j in range(1, len(terms)):
            np.multiply(lag.W.csr @ terms[j - 1], reach / j, out=terms[j])
        fit = design.least_squares(terms.T)
        terms -= fit.T @ design.orthogonal[0].T
        if design.error.scale is not None:
            terms *= design.error.scale
        return cls(fit, terms)

    @cached_property
    def sse(self) -> np.ndarray:
        """The coefficients of the sum of squares, lowest power first."""
        return sum_of_squares(self.residuals)


def sum_of_squares(rows: np.ndarray) -> np.ndarray:
    """Return the coefficients of |sum_j x^j rows_j|^2."""
    powers = np.arange(len(rows))
    return np.bincount(np.add.outer(powers, powers).ravel(), (rows @ rows.T).ravel())


def _derivative(polynomials: np.ndarray) -> np.ndarray:
    return np.roll(polynomials * np.arange(polynomials.shape[1]), -1, axis=1)


def lowest(sse: np.ndarray, tilt: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the x that minimises log sse(x) - tilt x, and sse there, for each row of `sse`.

    A grid brackets the right root of sse' - tilt sse, and Newton's method finds it for all rows
    at once, which spares an eigenvalue problem for each place.
    """
    degree = sse.shape[1] - 1
    on_grid = np.maximum(sse @ polyvander(_GRID, degree).T, _TINY)
    best = (on_grid * np.exp(-tilt * _GRID)).argmin(axis=1)
    low, x, high = (_GRID.take(best + side, mode="clip") for side in (-1, 0, 1))
    slope = _derivative(sse) - tilt * sse
    curvature = _derivative(slope)
    for _ in range(_NEWTON_STEPS):
        powers = np.vander(x, degree + 1, increasing=True)
        value = np.vecdot(slope, powers)
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = x - value / np.vecdot(curvature, powers)
        step = np.where((low <= step) & (step <= high), step, (low + high) / 2)
        if np.abs(step - x).max() < 1e-12:
            break
        x = step
    return x, np.maximum(np.vecdot(sse, powers), _TINY)


class ClosedForm:
    """Maximises the likelihood of one response, or of changes to it, over the whole line of rho."""

    def __init__(self, equation: Equation, y: np.ndarray) -> None:
        self.equation, self.y = equation, y
        self.reach = STEP / equation.W.norm
        self._pieces: dict[int, Expansion] = {}

    def _piece(self, piece: int) -> Expansion:
        if piece not in self._pieces:
            centre, equation = 2 * piece * self.reach, self.equation
            self._pieces[piece] = Expansion.of(equation.lag, equation, self.y, centre, self.reach)
        return self._pieces[piece]

    def maximize(
        self, change: Callable[[Expansion], np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rho and the log-likelihood, for each row that `change` adds to the polynomial."""
        W, n = self.equation.W, len(self.y)

        def on_piece(piece: int) -> tuple[np.ndarray, np.ndarray]:
            expansion = self._piece(piece)
            sse = expansion.sse[None] + (0 if change is None else change(expansion))
            # Self-links give a determinant, exp(rho tr W), that tilts the polynomial.
            x, least = lowest(sse, 2 * W.trace * self.reach / n)
            rho = (2 * piece + x) * self.reach
            return rho, concentrated(least, self._log_jacobian(rho), n)

        rho, value = on_piece(0)
        for side in (-1, 1):
            piece = side
            while (edge := abs(2 * piece - side) * self.reach) < RHO_LIMIT / W.radius:
                if (side * rho).max() < edge * (1 - 1e-9):
                    break
                further, other = on_piece(piece)
                rho, value = np.where(other > value, further, rho), np.maximum(other, value)
                piece += side
        return rho, value

    def _log_jacobian(self, rho: np.ndarray) -> np.ndarray:
        return self.equation.lag.log_det(rho) + self.equation.error.log_det(np.zeros(()))
