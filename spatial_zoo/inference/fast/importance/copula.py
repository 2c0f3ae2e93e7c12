"""A proposal that follows each hyperparameter's marginal, however skewed, and then their copula.

Each coordinate is turned into a Normal score through its own quantiles, and a `Proposal` is fitted
to those scores. Long tails then cost nothing however many coordinates have one, and a curved ridge
along which one sigma falls as another rises becomes a straight one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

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
# This share of the draws come from Student-t distributions about the modes and along their long
# tails. A region with little mass would otherwise lie beyond the outer quantiles, and be forgotten.
_ABOUT_ANCHORS = 0.1
# A tail is long if it reaches further than this many of its mode's standard deviations.
_LONG_TAIL = 6.0


def _along(mode: Mode, tail: np.ndarray) -> Mode:
    """Return an anchor that spans the way from a mode to a point in its `tail`."""
    half = (tail - mode.point) / 2
    # The other hyperparameters shift along a tail, so their variance is doubled.
    covariance = 2 * mode.root @ mode.root.T + np.outer(half, half) / 2
    return Mode(mode.point + half, -np.inf, np.linalg.cholesky(covariance))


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
    #: The modes, the best first, and then the middle and the extent of each long tail.
    anchors: Sequence[Mode]

    @classmethod
    def about(
        cls, modes: Sequence[Mode], tails: Sequence[np.ndarray], rng: np.random.Generator
    ) -> Self:
        """Return a proposal from the curvature at each mode, and points in the best one's tails."""
        best = modes[0]
        long = [_along(best, tail) for tail in tails if best.distance_to(tail) > _LONG_TAIL]
        # At first the scores are the points themselves.
        quantiles = np.tile(_SCORES, (len(best.point), 1))
        return cls(quantiles, Proposal.about(modes, rng), [*modes, *long])

    @property
    def _scores(self) -> np.ndarray:
        return np.broadcast_to(_SCORES, self.quantiles.shape)

    def refitted(self, pool: Pool, rng: np.random.Generator) -> Self:
        """Return a better proposal, given a pool of this one's "points" and their "density"."""
        points, weights = pool.values["points"], flattened_weights(pool)
        quantiles = np.array([_quantiles(x, weights) for x in points.T])
        scores = _linear_map(points, quantiles, self._scores)[0]
        return type(self)(quantiles, Proposal.fitted(scores, weights, rng), self.anchors)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return points and their log densities."""
        scores, density = self.of_scores.draw(size, rng)
        points, log_jacobian = _linear_map(scores, self._scores, self.quantiles)
        if len(self.anchors) == 1:
            return points, density - log_jacobian
        anchored = np.flatnonzero(rng.random(size) < _ABOUT_ANCHORS)
        chosen = rng.integers(len(self.anchors), size=len(anchored))
        z = student_draws(len(anchored), points.shape[1], rng)
        for i, anchor in enumerate(self.anchors):
            points[anchored[chosen == i]] = anchor.point + z[chosen == i] @ anchor.root.T
        density -= log_jacobian
        scores, log_jacobian = _linear_map(points[anchored], self.quantiles, self._scores)
        density[anchored] = self.of_scores.log_density(scores) + log_jacobian
        return points, np.logaddexp(np.log1p(-_ABOUT_ANCHORS) + density, self._of_anchors(points))

    def _of_anchors(self, points: np.ndarray) -> np.ndarray:
        """Return the log of the anchors' part of the density."""
        parts = []
        for anchor in self.anchors:
            z = (points - anchor.point) @ np.linalg.inv(anchor.root).T
            density = student_log_density(np.vecdot(z, z), len(anchor.point))
            parts.append(density - np.linalg.slogdet(anchor.root)[1])
        return np.logaddexp.reduce(parts) + np.log(_ABOUT_ANCHORS / len(self.anchors))
