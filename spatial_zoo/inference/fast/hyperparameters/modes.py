"""Find the modes of the hyperparameters' posterior, by Newton's method with finite differences."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

import numpy as np

from spatial_zoo.inference.fast.hyperparameters.ends import probe_ends
from spatial_zoo.inference.fast.result import CheckError

_MOST_STEPS = 60
# The Hessian's cost grows with the square of the dimension. With more coordinates than this, only
# its diagonal is found until the mode is near, or for the second number of steps.
_FEW_COORDINATES, _MOST_PLAIN_STEPS = 4, 5
# A step that does not climb is cut to a third, at most this many times.
_MOST_CUTS = 6
# No step moves a coordinate by more than this, since the quadratic holds only nearby.
_LONGEST_MOVE = 1.0
# The climb ends where the quadratic promises less than half of this in the log density, for
# every few coordinates.
_SMALL_GAIN = 0.05
# A direction with little curvature, or the wrong sign of it, is given at most this sd.
_WIDEST_SD = 2.0
# Differences are taken over a tenth of a standard deviation, within these limits.
_FIRST_DIFFERENCE, _LONGEST_DIFFERENCE = 0.02, 0.05
# A mode this far below the best, in log density, has under 1e-5 of its height.
_NEGLIGIBLE_DEPTH = 12.0
# Two modes within this many standard deviations of each other are one.
_SAME_MODE = 1.5
# The ends are probed again from a better mode that they lead to, this many times in all.
_MOST_PROBINGS = 3


class LogDensity(Protocol):
    """A log density that is costly at a new point, and cheaper at points near that one."""

    def settle(self, point: np.ndarray) -> float:
        """Return the log density at a point, and prepare for points near it."""

    def nearby(self, points: np.ndarray) -> np.ndarray:
        """Return it, up to a constant, at rows of points near the one that was last settled."""


@dataclass(frozen=True)
class Mode:
    """A local maximum, and a `root` of the covariance that the curvature there gives."""

    point: np.ndarray
    height: float
    root: np.ndarray

    def distance_to(self, point: np.ndarray) -> float:
        """Return the distance to a point, in standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, point - self.point)))


def derivatives(
    density: LogDensity,
    point: np.ndarray,
    differences: np.ndarray,
    crossed: bool,
    coordinates: np.ndarray | slice = slice(None),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient in some `coordinates`, and minus the Hessian.

    That is diagonal unless it is to be `crossed`.
    """
    d, moves = len(differences), differences[:, None] * np.eye(len(point))[coordinates]
    pairs = list(combinations(range(d), 2)) if crossed else []
    offsets = [np.zeros((1, len(point))), moves, -moves, *(moves[[i]] + moves[j] for i, j in pairs)]
    heights = density.nearby(point + np.vstack(offsets))
    centre, up, down, across = np.split(heights, [1, 1 + d, 1 + 2 * d])
    with np.errstate(invalid="ignore"):
        curvature = np.diag(2 * centre - up - down)
        for (i, j), both in zip(pairs, across, strict=True):
            curvature[i, j] = curvature[j, i] = up[i] + up[j] - both - centre[0]
        return (up - down) / (2 * differences), curvature / np.outer(differences, differences)


def _climb(density: LogDensity, start: np.ndarray) -> Mode:
    point, height = start, density.settle(start)
    differences = np.full(len(start), _FIRST_DIFFERENCE)
    crossed = len(start) <= _FEW_COORDINATES
    for step in range(_MOST_STEPS):
        if not np.isfinite(height):
            break
        slope, curvature = derivatives(density, point, differences, crossed)
        if not np.isfinite(curvature).all():
            break
        eigenvalues, eigenvectors = np.linalg.eigh(curvature)
        root = eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), _WIDEST_SD**-2))
        standard_slope = slope @ root
        gain = standard_slope @ standard_slope
        if crossed and gain < _SMALL_GAIN * max(1, len(start) / _FEW_COORDINATES):
            return Mode(point, height, root)
        was_crossed, crossed = crossed, crossed or gain < len(start) or step >= _MOST_PLAIN_STEPS

        move = root @ standard_slope
        move /= max(1, np.abs(move).max() / _LONGEST_MOVE)
        sds = 1 / np.sqrt(np.abs(np.diag(curvature)) + 1e-9)
        differences = np.minimum(sds / 10, _LONGEST_DIFFERENCE)
        for _ in range(_MOST_CUTS):
            if (higher := density.settle(point + move)) > height:
                break
            move /= 3
        else:  # The mode is at a corner of a prior, or within the noise of the density.
            height = density.settle(point)
            if was_crossed:
                return Mode(point, height, root)
            crossed = True
            continue
        point, height = point + move, higher
    raise CheckError("the mode of its posterior could not be found")


def _distinct(modes: Iterable[Mode]) -> list[Mode]:
    """Return the modes that matter, the best first, and each of them once."""
    best, *others = sorted(modes, key=lambda mode: -mode.height)
    kept = [best]
    for mode in others:
        is_new = all(known.distance_to(mode.point) > _SAME_MODE for known in kept)
        if is_new and mode.height > best.height - _NEGLIGIBLE_DEPTH:
            kept.append(mode)
    return kept


def find_modes(density: LogDensity, starts: Iterable[np.ndarray]) -> list[Mode]:
    """Climb from each start, and return the modes that matter, the best first.

    The density is left settled at the best.
    """
    found = [_climb(density, start) for start in starts]
    modes = _distinct(found)
    if modes[0] is not found[-1]:
        density.settle(modes[0].point)
    return modes


def with_modes_at_ends(
    density: LogDensity, modes: list[Mode], limits: Sequence[float]
) -> tuple[list[Mode], list[np.ndarray]]:
    """Add any modes that the best one's probes lead to. Also return points far out in its tails.

    The density must be settled at the best mode, and is left so.
    """
    for _ in range(_MOST_PROBINGS):
        best = modes[0]
        starts, tails = probe_ends(density.nearby, best.point, limits)
        for start in starts:
            # A climb that fails has found nothing, and takes nothing from the modes that are known.
            with suppress(CheckError):
                modes = _distinct([*modes, _climb(density, start)])
        if starts:
            density.settle(modes[0].point)
        if best.distance_to(modes[0].point) <= _SAME_MODE:
            break
    return modes, tails
