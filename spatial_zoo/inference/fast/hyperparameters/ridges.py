"""Notice two variances of which the data show only the sum.

That is so if each group has one row, or two terms have the same groups. The posterior is then a
thin ridge that bends through a right angle in the two log sigmas, and only the priors say where on
it to be. `Space.with_sum` straightens it.
"""

from itertools import combinations

import numpy as np

from spatial_zoo.inference.fast.hyperparameters.modes import LogDensity, Mode
from spatial_zoo.inference.fast.hyperparameters.space import Space

# Two log sigmas are suspected if their correlation at the mode is below this.
_SUSPECT = -0.5
# They are tried with the first having these shares of their summed variance,
_SHARES = np.array([0.1, 0.5, 0.9])
# and are confounded if the log likelihood is then the same to within this.
_SAME = 1e-3


def rivals(space: Space, mode: Mode) -> list[tuple[int, int]]:
    """Return the pairs of scales that stand in for each other at a mode, the closest first."""
    rows = mode.root / np.linalg.norm(mode.root, axis=1, keepdims=True)
    correlations = rows @ rows.T
    pairs = [pair for pair in combinations(space.log_sigmas, 2) if correlations[pair] < _SUSPECT]
    return sorted(pairs, key=lambda pair: correlations[pair])


def confounded_pair(density: LogDensity, space: Space, mode: Mode) -> tuple[int, int] | None:
    """Return two coordinates whose variances matter only by their sum, if there are any.

    The density must be settled at the mode.
    """
    for first, second in rivals(space, mode):
        total = np.logaddexp(2 * mode.point[first], 2 * mode.point[second])
        points = np.tile(mode.point, (len(_SHARES), 1))
        points[:, first] = (total + np.log(_SHARES)) / 2
        points[:, second] = (total + np.log1p(-_SHARES)) / 2
        with np.errstate(invalid="ignore"):
            if np.ptp(density.nearby(points) - space.log_prior(points)) < _SAME:
                return first, second
    return None
