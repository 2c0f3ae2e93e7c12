"""Leave one row out, where each innovation is Normal with a precision w of its own.

The other rows' precisions are drawn exactly, and row i's own is integrated out. Importance sampling
stays valid with the others among the parameters. Conditioning on w_i too would be simpler, but
would give outliers unusable weights.

In the notation of `conditionals`, the gradient is g = A'(w e) and the curvature h = diag(A' w A).
With a the diagonal of A, the other rows' shares of those are b = g - a w e and c = h - a^2 w.
"""

from collections.abc import Iterator

import numpy as np

from spatial_zoo.analysis.draws import Group
from spatial_zoo.analysis.filter_columns import check_reach
from spatial_zoo.analysis.leave_one_out.conditionals import Densities
from spatial_zoo.analysis.leave_one_out.precision_diagonals import squared_filter
from spatial_zoo.analysis.low_rank import filtered, mapped
from spatial_zoo.likelihoods import ScaleMixture
from spatial_zoo.linalg.threads import in_threads

# The integral over a precision has this many nodes, and leaves out this much of its prior's tails.
_PRECISION_NODES, _TAIL = 32, 1e-8
# So many values stay in the processor's cache while they are gone over at each of those nodes.
_TILE = 16_000


def _transposed_filter(batch: Group, v: np.ndarray) -> np.ndarray:
    rho, rho_error = batch.rhos
    return batch.mix(lambda s: s.lag.apply_transposed(rho, s.error.apply_transposed(rho_error, v)))


def under_heavy_tails(
    likelihood: ScaleMixture, group: Group, rng: np.random.Generator
) -> Densities:
    """Yield the log densities of a Student-t response."""
    nodes, weights = group.nodes()
    check_reach(nodes, len(group.spec.y))
    diagonals, squares = zip(*map(squared_filter, nodes), strict=True)
    innovations = mapped(group, filtered)

    def drawn() -> Iterator[tuple]:
        for cut, batch in group.row_batches():
            e = innovations(cut)
            yield batch, weights[cut], e, likelihood.precisions(e, batch.values, rng)

    def densities(given: tuple) -> tuple[Group, np.ndarray]:
        batch, shares, e, w = given
        g = _transposed_filter(batch, w * e)
        h = sum(square @ w * share for square, share in zip(squares, shares.T, strict=True))
        a = np.transpose(diagonals) @ shares.T
        b, c = g - a * w * e, np.maximum(h - a * a * w, 0)

        prior = likelihood.precision_prior(batch.values)
        grid = np.geomspace(prior.ppf(_TAIL), prior.isf(_TAIL), _PRECISION_NODES)
        mass = prior.pdf(grid) * grid
        mass /= mass.sum(axis=0)
        result = likelihood.innovation_density(e, batch.values) - np.log(batch.values["sigma"])
        step = max(1, _TILE // e.shape[1])
        for rows in (slice(start, start + step) for start in range(0, len(e), step)):
            result[rows] -= _over_own_precision(a[rows], b[rows], c[rows], e[rows], grid, mass)
        return batch, result

    return in_threads(densities, drawn())


def _over_own_precision(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, e: np.ndarray, grid: np.ndarray, mass: np.ndarray
) -> np.ndarray:
    """Return the log mean of sqrt(w / p) exp((b^2 + w (2 a b e - c e^2)) / 2 p), p = c + a^2 w.

    The exponent is monotone in w, so it is greatest at an end of the grid.
    """
    level, slope, squared = b * b / 2, (a * b - c * e / 2) * e, a * a
    peak = np.maximum(*((level + slope * w) / (c + squared * w) for w in (grid[0], grid[-1])))
    total = np.zeros(e.shape)
    for w, weight in zip(grid, mass * np.sqrt(grid), strict=True):
        inverse = 1 / (c + squared * w)
        total += np.exp((level + slope * w) * inverse - peak) * np.sqrt(inverse) * weight
    return np.log(total) + peak
