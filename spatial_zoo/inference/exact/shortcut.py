"""Interpolate over the errors' rho, each value of which costs a decomposition of k by k."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from spatial_zoo.inference.exact.grid import DEPTH
from spatial_zoo.linalg.stacks import ROUNDING

type Points = Sequence[np.ndarray]
type Evaluate = Callable[[Points], np.ndarray]
#: From the interpolated values, and their points, to the error that each may have.
type Allowed = Callable[[np.ndarray, Points], np.ndarray]

# Interpolation may move a log density by this much, and a draw by this share of its sd.
_TOLERANCE = 1e-4
# Where a density is too low for the grid, its log may be off by this share of the shortfall.
_SLACK = 0.01
# Each rule starts with the nodes of the one before it.
_COUNTS = (7, 13, 25)
# With fewer points than this, or fewer entries in all their matrices, nothing is gained.
_FEW_POINTS = 2 * _COUNTS[-1]
_FEW_ENTRIES = 200_000
_SHORTEST = 1e-12


def allowed_in_draws(draws: np.ndarray, _: Points) -> np.ndarray:
    """Return the error that each column of some draws may have."""
    return _TOLERANCE * draws[:256].std(axis=0) + ROUNDING * np.abs(draws[0])


def allowed_in_density(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the error that each value may have, of one log density or of one along each `axis`."""
    values = np.maximum(values, -1e300)
    depth = values.max(axis=axis, keepdims=True) - values
    return _TOLERANCE + _SLACK * np.maximum(depth - DEPTH, 0)


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes on [-1, 1], and the matrix from values there to Chebyshev coefficients."""
    nodes = chebyshev.chebpts2(count)
    if count > _COUNTS[0]:
        nodes = np.append(_rule(count // 2 + 1)[0], nodes[1::2])
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def _combined(weights: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
    total = weights[0] * values[0]
    for weight, value in zip(weights[1:], values[1:], strict=True):
        total += weight * value
    return total


def _by_series(evaluate: Evaluate, points: Points, allowed: Allowed) -> np.ndarray | None:
    """Interpolate over the whole range; None if the last term shows that to be too rough."""
    t, *others = points
    middle, half = (t.max() + t.min()) / 2, np.ptp(t) / 2
    values: list[np.ndarray] = []
    for count in _COUNTS:
        nodes, to_coefficients = _rule(count)
        for node in middle + half * nodes[len(values) :]:
            values.append(evaluate([np.asarray(node), *others]))
        last = np.abs(_combined(to_coefficients[-1], values))
        if not np.isfinite(last).all():
            return None
        weights = chebyshev.chebvander((t - middle) / half, count - 1) @ to_coefficients
        result = _combined(np.moveaxis(weights, -1, 0).copy()[..., None], values)
        if (last <= allowed(result, points)).all():
            return result
    return None


def interpolated(evaluate: Evaluate, points: Points, allowed: Allowed, k: int) -> np.ndarray:
    """Return ``evaluate(points)``, which is smooth in the first of them, from a few of its values.

    The `points` broadcast together, and the first runs along the first axis alone. The result has
    one more axis. A range that is too long for one series is halved, down to single evaluations.
    """
    t = points[0].ravel()
    if len(t) < _FEW_POINTS or len(t) * k**2 < _FEW_ENTRIES or np.ptp(t) < _SHORTEST:
        return evaluate(points)
    if (result := _by_series(evaluate, points, allowed)) is not None:
        return result
    order = np.argsort(t)
    cut = np.searchsorted(t[order], (t.min() + t.max()) / 2)
    halves = ([x[rows] if len(x) > 1 else x for x in points] for rows in np.split(order, [cut]))
    results = np.concatenate([interpolated(evaluate, half, allowed, k) for half in halves])
    return results[np.argsort(order)]
