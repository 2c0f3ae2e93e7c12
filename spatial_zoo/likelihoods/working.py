"""A rough Normal stand-in for a likelihood, as in iteratively reweighted least squares.

It gives the engines their starting points, and NUTS its coordinates. It affects their speed, and
never what they target.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spatial_zoo.aliases import Function

#: The precision of a row that says next to nothing, such as one without a response.
LEAST_PRECISION = 1e-4
# Newton's method takes at most this many steps, and stops once none moves the field by `_SETTLED`.
_MOST_STEPS = 20
_SETTLED = 1e-3
# The step of the differences that give a log density's slope and curvature.
_DIFFERENCE = 1e-3
# A field with less variance than this would give the search for sigma too low a start.
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class WorkingResponse:
    """Near the field `start`, each row's likelihood is like a Normal observation of the field.

    That observation is the `response`, and has this `precision`. The field has about this
    `variance` around Z beta.
    """

    start: np.ndarray
    response: np.ndarray
    precision: np.ndarray
    variance: float

    @classmethod
    def by_newton(
        cls, log_density: Function, seen: np.ndarray, Z: np.ndarray, level: float
    ) -> Self:
        """Fit independent random effects to the rows that are `seen`, from a constant `level`."""
        field, variance = np.full(len(Z), level), 1.0
        for _ in range(_MOST_STEPS):
            slope, curvature = np.zeros((2, len(Z)))
            slope[seen], curvature[seen] = _derivatives(log_density, field[seen])
            usable = np.isfinite(curvature) & (curvature > LEAST_PRECISION)
            precision = np.where(usable, curvature, LEAST_PRECISION)
            response = field + np.where(usable, slope, 0) / precision

            weight = 1 / (variance + 1 / precision)
            trend = _least_squares_fit(Z, response, weight)
            step = trend + variance * weight * (response - trend) - field
            field = field + np.clip(step, -1, 1)
            excess = np.average((response - trend) ** 2 - 1 / precision, weights=weight**2)
            variance = max(excess, _LEAST_VARIANCE)
            if np.abs(step).max() < _SETTLED:
                break
        return cls(field, response, precision, variance)

    def halved(self, Z: np.ndarray) -> Self:
        """Give the likelihood and the field half the spread each, for want of a better split."""
        residuals = self.response - _least_squares_fit(Z, self.response, self.precision)
        half = np.average(residuals**2, weights=self.precision) / 2
        precision = self.precision / (self.precision.mean() * half)
        start = self.response - residuals / 2
        return replace(self, start=start, precision=precision, variance=half)

    @property
    def marginal_precision(self) -> np.ndarray:
        """The precision of each response about Z beta, with the field integrated out."""
        return 1 / (self.variance + 1 / self.precision)


def _derivatives(log_density: Function, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's slope, and minus its second derivative."""
    with np.errstate(all="ignore"):
        low, middle, high = (log_density(field + _DIFFERENCE * i) for i in (-1, 0, 1))
        return (high - low) / (2 * _DIFFERENCE), (2 * middle - high - low) / _DIFFERENCE**2


def _least_squares_fit(Z: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    root = np.sqrt(weight)
    return Z @ np.linalg.lstsq(Z * root[:, None], y * root)[0]
