"""A proposal that follows each hyperparameter's marginal, however skewed, and then their copula.

Each coordinate is turned into a Normal score through its own quantiles, and a `Proposal` is fitted
to those scores. Long tails then cost nothing however many coordinates have one, and a curved ridge
along which one sigma falls as another rises becomes a straight one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp, ndtr

from spatial_zoo.inference.fast.hyperparameters.modes import Mode
from spatial_zoo.inference.fast.importance.pool import Pool
from spatial_zoo.inference.fast.importance.proposal import (
    Proposal,
    flattened_weights,
    student_draws,
    student_log_density,
)

# The map is linear between the quantiles that have these Normal scores, and beyond the outer ones.
_SPACING = 0.5
_SCORES = np.arange(-5, 6) * _SPACING
# If there are several modes, this share of the draws is spread evenly among them. A mode with
# little mass would otherwise lie beyond the outer quantiles, and be forgotten.
_ABOUT_MODES = 0.1


def _quantiles(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted quantiles at `_SCORES`, which strictly increase."""
    order = np.argsort(x)
    below = np.cumsum(weights[order]) - weights[order] / 2
    quantiles = np.interp(ndtr(_SCORES) * weights.sum(), below, x[order])
    return quantiles + 1e-3 * np.ptp(quantiles) * _SCORES


def _linear_map(
    points: np.ndarray, knots: np.ndarray, images: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map each column through its row of `knots` and `images`. Also return the log Jacobian."""
    slopes = np.diff(images) / np.diff(knots)
    mapped, jacobian = np.empty(points.shape), np.ones(len(points))
    for i, x in enumerate(points.T):
        piece = np.searchsorted(knots[i, 1:-1], x)
        slope = slopes[i, piece]
        mapped[:, i] = images[i, piece] + slope * (x - knots[i, piece])
        jacobian *= slope
    return mapped, np.log(jacobian)


@dataclass(frozen=True)
class CopulaProposal:
    """The proposal `of_scores`, carried back through a row of `quantiles` for each coordinate."""

    quantiles: np.ndarray
    of_scores: Proposal
    modes: Sequence[Mode]

    @classmethod
    def about(cls, modes: Sequence[Mode], rng: np.random.Generator) -> Self:
        """Return a proposal from the curvature at each mode. Its scores are the points."""
        return cls(np.tile(_SCORES, (len(modes[0].point), 1)), Proposal.about(modes, rng), modes)

    @property
    def _scores(self) -> np.ndarray:
        return np.broadcast_to(_SCORES, self.quantiles.shape)

    def refitted(self, pool: Pool, rng: np.random.Generator) -> Self:
        """Return a better proposal, given a pool of this one's "points" and their "density"."""
        points, weights = pool.values["points"], flattened_weights(pool)
        quantiles = np.array([_quantiles(x, weights) for x in points.T])
        scores = _linear_map(points, quantiles, self._scores)[0]
        return type(self)(quantiles, Proposal.fitted(scores, weights, rng), self.modes)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return points and their log densities."""
        scores, density = self.of_scores.draw(size, rng)
        points, log_jacobian = _linear_map(scores, self._scores, self.quantiles)
        if len(self.modes) == 1:
            return points, density - log_jacobian
        source = np.where(
            rng.random(size) < _ABOUT_MODES, rng.integers(len(self.modes), size=size), -1
        )
        for i, mode in enumerate(self.modes):
            z = student_draws(int((source == i).sum()), len(mode.point), rng)
            points[source == i] = mode.point + z @ mode.root.T
        return points, self._log_density_with_modes(points)

    def _log_density_with_modes(self, points: np.ndarray) -> np.ndarray:
        scores, log_jacobian = _linear_map(points, self.quantiles, self._scores)
        parts = [np.log1p(-_ABOUT_MODES) + self.of_scores.log_density(scores) + log_jacobian]
        for mode in self.modes:
            z = (points - mode.point) @ np.linalg.inv(mode.root).T
            constant = np.log(_ABOUT_MODES / len(self.modes)) - np.linalg.slogdet(mode.root)[1]
            parts.append(constant + student_log_density(np.vecdot(z, z), len(mode.point)))
        return logsumexp(parts, axis=0)
