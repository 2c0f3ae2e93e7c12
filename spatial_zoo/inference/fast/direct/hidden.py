"""Map standard scores to the unknowns v of a working regression, some of which are responses.

The regression gives v the precision C C' and the mean C'^-1 c, so v = C'^-1 (c + z). Back
substitution finds the last unknown first, and each earlier one given the later. So each response
can be kept within its bounds, as in the simulator of Geweke, Hajivassiliou and Keane, and can be
given heavy tails.

Normal responses stand last, and the coefficients follow them. Responses with heavy tails stand
first, since the coefficients would not follow an outlier as far as the regression says.
"""

from typing import NamedTuple

import numpy as np

from spatial_zoo.linalg.stacks import back_solve, cholesky, forward_solve
from spatial_zoo.linalg.truncation import truncated_scores


class HeavyTails(NamedTuple):
    """A Student-t with `nu` degrees of freedom and this `scale`, for each draw.

    Wallace's (1959) formula links it to a Normal score in closed form, both ways. That it is not
    exact costs a proposal nothing.
    """

    nu: np.ndarray
    scale: np.ndarray

    @property
    def _rate(self) -> np.ndarray:
        return ((8 * self.nu + 3) / (8 * self.nu + 1)) ** 2 / self.nu

    def from_normal(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at Normal scores, and the log of the map's slope."""
        # A score of exactly zero is moved a little, since the slope there is 0 / 0.
        exponent = np.maximum(self._rate * z**2, 1e-100)
        size = self.scale * np.sqrt(self.nu * np.expm1(exponent))
        slope_over_exp = self.scale**2 * self.nu * np.sqrt(self._rate * exponent) / size
        return np.copysign(size, z), exponent + np.log(slope_over_exp)

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """Return the Normal scores of values."""
        return np.copysign(np.sqrt(np.log1p((x / self.scale) ** 2 / self.nu) / self._rate), x)


def unknowns_at(
    z: np.ndarray,
    precision: np.ndarray,
    pull: np.ndarray,
    bounds: np.ndarray,
    tails: HeavyTails | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return v for rows of scores, and the log Jacobian of that map.

    Each draw has a `precision`, and a `pull` which is that times the mean. The last unknowns are
    responses, with a column of `bounds` each.
    """
    size, count = z.shape[1], bounds.shape[1]
    order, first = np.arange(size), size - count
    if tails is not None and count:
        order, first = np.roll(order, count), 0
        precision = precision[:, order][:, :, order]
    C = cholesky(precision)
    c, z = forward_solve(C, pull[:, order]), z[:, order]
    log_jacobian = -np.log(np.linalg.diagonal(C)).sum(axis=1)

    if count and (tails is not None or np.isfinite(bounds).any()):
        v, later = np.empty(z.shape), slice(first + count, size)
        if later.start < size:
            v[:, later] = back_solve(C[:, later, later].mT, c[:, later] + z[:, later])
        for i in reversed(range(first, first + count)):
            mean = c[:, i] - np.vecdot(C[:, i + 1 :, i], v[:, i + 1 :])
            limits = np.outer(bounds[:, i - first], C[:, i, i]) - mean
            z[:, i], own = _reshaped(z[:, i], limits, tails)
            log_jacobian += own
            v[:, i] = (mean + z[:, i]) / C[:, i, i]
    return back_solve(C.mT, c + z)[:, np.argsort(order)], log_jacobian


def _reshaped(
    z: np.ndarray, limits: np.ndarray, tails: HeavyTails | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give one response's scores its tails and its limits. Return the log Jacobian too."""
    log_jacobian = np.zeros(len(z))
    if np.isfinite(limits).any():
        cut, log_mass = truncated_scores(z, *(limits if tails is None else tails.to_normal(limits)))
        z, log_jacobian = cut, log_mass + (cut**2 - z**2) / 2
    if tails is None:
        return z, log_jacobian
    x, log_slope = tails.from_normal(z)
    return x, log_jacobian + log_slope
