"""Probe both ends of every hyperparameter's range, from a mode.

A climb finds the mode that is nearest to its start. Another may lie near a bound: with rho close to
one, or with a large sigma, a field can take up a level that beta's prior resists. And where a
sigma may be zero, the posterior has a long tail of which the curvature at the mode says nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatial_zoo.aliases import Function

# The probes lie this far from the mode, in a logit or a log. At the last, a rho is within 1e-5 of
# its bound, or a sigma is 1e5 times as large or as small.
_RUNGS = (2.0, 4.0, 6.5, 9.0, 12.0)
# Below a probe that lies this far under the mode, in log density, only the last one is tried.
# Beyond a peak near a bound the density falls slowly, so that one would still show it.
_ABYSS = 30.0
# A probe that is higher than the one before it leads to another peak. That is worth a climb unless
# the probe is this deep: the other hyperparameters, which are held, may cost it much.
_WORTH_A_CLIMB = 60.0
# A probe that is less deep than this lies in a tail that the surface must follow.
_IN_A_TAIL = 9.0
# The last probe stays this share of the way to the limit of its coordinate.
_WITHIN_LIMIT = 0.8


class Probes(NamedTuple):
    """Points from which to climb to other modes, and points far out in the tails of this one."""

    starts: list[np.ndarray]
    tails: list[np.ndarray]


def _depths(log_density: Function, peak: float, ladder: np.ndarray) -> dict[int, float]:
    """Return the depth below the `peak` at those rungs of a ladder that are worth trying."""
    depths: dict[int, float] = {}
    for rung, point in enumerate(ladder):
        if rung == len(ladder) - 1 or max(depths.values(), default=0) < _ABYSS:
            depths[rung] = peak - float(log_density(point[None])[0])
    return depths


def probe_ends(log_density: Function, mode: np.ndarray, limits: Sequence[float]) -> Probes:
    """Move each coordinate of a mode towards both of its `limits`, holding the others."""
    probes, peak = Probes([], []), float(log_density(mode[None])[0])
    for axis, limit in zip(np.eye(len(mode)), limits, strict=True):
        for direction in (axis, -axis):
            room = _WITHIN_LIMIT * limit - direction @ mode
            if room <= 0:
                continue
            moves = np.array(_RUNGS) * min(1, room / _RUNGS[-1])
            ladder = mode + moves[:, None] * direction
            depths = _depths(log_density, peak, ladder)
            before = [0.0, *depths.values()]
            pairs = zip(depths.items(), before, strict=False)
            rising = [rung for (rung, depth), last in pairs if depth < min(last, _WORTH_A_CLIMB)]
            if rising:
                probes.starts.append(ladder[min(rising, key=depths.__getitem__)])
            if shallow := [rung for rung, depth in depths.items() if depth < _IN_A_TAIL]:
                probes.tails.append(ladder[shallow[-1]])
    return probes
