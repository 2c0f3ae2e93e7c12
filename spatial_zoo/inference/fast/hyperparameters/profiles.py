"""Follow the posterior as each sigma falls towards zero, and the other variances take its place.

Overdispersion can come from a field or from a negative binomial, and a group's level from either of
two terms. The posterior then has an arm for each, with a right angle between them. Neither the
curvature at a mode nor a probe along an axis shows the other arm, but the profile does.
"""

from collections.abc import Sequence

import numpy as np

from spatial_zoo.inference.fast.hyperparameters.modes import LogDensity, Mode, derivatives

# The first step lowers log sigma by this many of its standard deviations, or by the second number.
_FIRST_STEP, _LONGEST_FIRST_STEP = 2.5, 0.8
# Each step is this much longer than the last, and there are at most the second number of them.
_GROWTH, _MOST_STEPS = 1.5, 5
# The walk ends this far below the mode, in log density.
_DEEPEST = 7.0
# After each step the rivals take at most this many Newton steps, none longer than the second
# number.
_MOST_CLIMBS, _LONGEST_MOVE = 4, 1.5
# They stop where the quadratic promises less than half of this in the log density.
_SMALL_GAIN = 0.5
_DIFFERENCE = 0.02
# A rival is given at least this curvature, since it may lie in a flat tail of its own.
_LEAST_CURVATURE = 0.25


def _climbed(
    density: LogDensity, point: np.ndarray, rivals: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return a point whose `rivals` are near their best given the rest, and its log density."""
    height, differences = density.settle(point), np.full(len(rivals), _DIFFERENCE)
    for _ in range(_MOST_CLIMBS if np.isfinite(height) else 0):
        slope, curvature = derivatives(density, point, differences, False, rivals)
        move = slope / np.maximum(np.abs(np.diag(curvature)), _LEAST_CURVATURE)
        if not move @ slope > _SMALL_GAIN:
            break
        trial = point.copy()
        trial[rivals] += move / max(1, np.abs(move).max() / _LONGEST_MOVE)
        if not (higher := density.settle(trial)) > height:
            break
        point, height = trial, higher
    return point, height


def _walk(density: LogDensity, mode: Mode, scale: int, rivals: np.ndarray) -> list[np.ndarray]:
    """Return points along the profile of one log sigma, for as long as they matter."""
    covariances = mode.root @ mode.root[scale]
    step = min(_FIRST_STEP * np.sqrt(covariances[scale]), _LONGEST_FIRST_STEP)
    # The first step takes the others to their conditional means under the mode's curvature.
    point, found = mode.point - step * covariances / covariances[scale], []
    for _ in range(_MOST_STEPS):
        point, height = _climbed(density, point, rivals)
        if not height > mode.height - _DEEPEST:
            break
        found.append(point)
        step *= _GROWTH
        point = point - step * np.eye(len(point))[scale]
    return found


def along_profiles(
    density: LogDensity, mode: Mode, log_sigmas: Sequence[int], variances: Sequence[int]
) -> list[np.ndarray]:
    """Return points along the profile of each of the `log_sigmas`, over the other `variances`.

    The density is left settled at the mode.
    """
    if len(variances) < 2:
        return []
    points = []
    for scale in log_sigmas:
        points += _walk(density, mode, scale, np.setdiff1d(variances, scale))
        density.settle(mode.point)
    return points
