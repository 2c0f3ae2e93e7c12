"""An adaptive product grid that integrates a density of up to three variables and draws from it.

Each variable is mapped to the whole line, where the density is smooth and dies away. There the
trapezoid rule converges geometrically, and a log density is nearly linear between close nodes.
The last variable may be fixed. It then has a single node, of weight 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from spatial_zoo.errors import ModelError
from spatial_zoo.linalg.logdet import REACH

type LogDensity = Callable[[Sequence[np.ndarray]], np.ndarray]

#: Nodes further than this below the peak of the log density are left out.
DEPTH = 20.0
# Nodes are added until the log density's mean second difference is below this, which for a Normal
# is a step of a third of its standard deviation.
_CURVATURE = 0.11
TOLERANCE = 1e-3
# Those targets are far inside what draws or the integral can show, so a near miss is safe.
_NEAR_MISS = 3.0
_MAX_CELLS = 8_000_000
_MAX_NODES = 4_000
_MAX_ROUNDS = 60
_MAX_PROPOSALS = 200_000


def along(values: np.ndarray, axis: int, reduction: Callable[..., np.ndarray]) -> np.ndarray:
    """Reduce over every axis but one."""
    return reduction(values, axis=tuple(a for a in range(values.ndim) if a != axis))


def trapezoid_weights(nodes: np.ndarray) -> np.ndarray:
    """Return the width of the cell about each node."""
    return np.diff(cell_edges(nodes)) if len(nodes) > 1 else np.ones(1)


def cell_edges(nodes: np.ndarray) -> np.ndarray:
    """Return the edges of the cells about the nodes."""
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])


@dataclass(frozen=True)
class Grid:
    """A log density's `values` at the product of `nodes`; `rough` if it needed far more of them."""

    nodes: Sequence[np.ndarray]
    values: np.ndarray
    rough: bool = False

    @cached_property
    def _terms(self) -> tuple[float, np.ndarray]:
        peak = self.values.max()
        weights = reduce(np.multiply, np.ix_(*map(trapezoid_weights, self.nodes)))
        return peak, np.exp(self.values - peak) * weights

    @cached_property
    def log_integral(self) -> float:
        """The log of the integral."""
        return float(self._terms[0] + np.log(self._terms[1].sum()))

    @cached_property
    def mass(self) -> np.ndarray:
        """The probability of each node."""
        return self._terms[1] / self._terms[1].sum()

    def marginal(self, axis: int) -> np.ndarray:
        """Return the probability of each node of one axis."""
        return along(self.mass, axis, np.sum)

    @property
    def cut_short(self) -> bool:
        """Whether the density is still high at an end that is not the end of the line."""
        floor = self.values.max() - 0.6 * DEPTH
        return any(
            ((along(self.values, axis, np.max) > floor) & (np.abs(x) < REACH))[[0, -1]].any()
            for axis, x in enumerate(self.nodes)
            if len(x) > 1
        )

    def coarseness(self, axis: int, coarse: bool) -> float:
        """Return the factor by which an axis needs more nodes; at most 1 when it has enough."""
        floored = np.maximum(np.moveaxis(self.values, axis, 0), self.values.max() - 2 * DEPTH)
        mass = np.moveaxis(self.mass, axis, 0)
        curvature = (np.abs(np.diff(floored, 2, axis=0)) * mass[1:-1]).sum()
        # A kink or a step in a prior shows as a change of the integral on every other node.
        nodes = self.nodes[axis]
        density = self.marginal(axis) / trapezoid_weights(nodes)
        halved = np.unique([*range(0, len(nodes), 2), len(nodes) - 1])
        change = abs(density[halved] @ trapezoid_weights(nodes[halved]) - 1)
        return float(np.sqrt(max(curvature / (1 if coarse else _CURVATURE), change / TOLERANCE)))

    def draw(self, size: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Return independent draws from the density whose log is multilinear in each cell.

        A cell is proposed by its volume and its highest corner, and a point in it is accepted by
        its density against that corner's.
        """
        *others, last = self.nodes
        if len(last) == 1:
            free = Grid(others, self.values[..., 0]).draw(size, rng) if others else []
            return [*free, np.repeat(last, size)]
        floored = np.maximum(self.values - self.values.max(), -2 * DEPTH)
        table = floored.copy()
        for axis in range(table.ndim):
            # A chord lies off the curve by a twelfth of the second difference, on average.
            bend = np.clip(np.diff(floored, 2, axis=axis), -2, 2)
            table.swapaxes(0, axis)[1:-1] -= bend.swapaxes(0, axis) / 12
        highest = table
        for axis in range(table.ndim):
            lines = highest.swapaxes(0, axis)
            highest = np.maximum(lines[1:], lines[:-1]).swapaxes(0, axis)
        widths = [np.diff(x) for x in self.nodes]
        cumulative = np.cumsum(np.exp(highest) * reduce(np.multiply, np.ix_(*widths)))
        rate = self._terms[1].sum() / cumulative[-1]

        found, wanted = [], size
        while wanted > 0:
            count = int(min(1.1 * wanted / rate + 20, _MAX_PROPOSALS))
            chosen = np.searchsorted(cumulative, rng.random(count) * cumulative[-1])
            cells, shares = np.unravel_index(chosen, highest.shape), rng.random((table.ndim, count))
            kept = highest[cells] - _multilinear(table, cells, shares) < rng.exponential(size=count)
            steps = zip(self.nodes, widths, cells, shares, strict=True)
            found.append(np.array([x[i] + share * dx[i] for x, dx, i, share in steps])[:, kept])
            wanted -= kept.sum()
        return list(np.hstack(found)[:, :size])


def _multilinear(table: np.ndarray, cells: Sequence[np.ndarray], shares: np.ndarray) -> np.ndarray:
    """Interpolate a table at points that lie some `shares` of the way across their `cells`."""
    corners = np.asarray(np.ravel_multi_index(np.indices((2,) * table.ndim), table.shape))
    values = table.take(corners[..., None] + np.ravel_multi_index(cells, table.shape))
    for share in shares:
        values = values[0] + share * (values[1] - values[0])
    return values


def snap(nodes: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move each point to a node on either side of it, at random and without bias."""
    position = np.interp(t, nodes, np.arange(len(nodes)))
    return nodes[np.minimum(position + rng.random(len(t)), len(nodes) - 1).astype(int)]


def _slack(values: np.ndarray) -> float:
    """Bound how far a peak between the nodes could rise above its nearest node."""
    best, total = np.unravel_index(values.argmax(), values.shape), 0.0
    for axis, i in enumerate(best):
        line = np.moveaxis(values, axis, -1)[best[:axis] + best[axis + 1 :]]
        drops = [line[i] - line[j] for j in (i - 1, i + 1) if 0 <= j < len(line)]
        total += min((drop for drop in drops if np.isfinite(drop)), default=0.0) / 4
    return total


def _runs(nodes: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return the (start, end) of the stretches that touch live nodes: at most four of them."""
    kept = np.concatenate([[False], live[1:] | live[:-1], [False]])
    runs = nodes[np.flatnonzero(np.diff(kept))].reshape(-1, 2)
    while len(runs) > 4:
        i = np.argmin(runs[1:, 0] - runs[:-1, 1])
        runs[i, 1] = runs[i + 1, 1]
        runs = np.delete(runs, i + 1, axis=0)
    return runs


def fill(runs: np.ndarray, count: int) -> np.ndarray:
    """Return `count` evenly spaced nodes in each of the `runs`; one, if it has no length."""
    return np.concatenate([np.linspace(a, b, count if a < b else 1) for a, b in runs])


def _count(axes: int, coarse: bool) -> int:
    return 17 if coarse else 49 if axes < 3 else 33


def locate(log_density: LogDensity, starts: Sequence[np.ndarray], coarse: bool) -> list[np.ndarray]:
    """Return the runs of each axis that hold a density's mass, from `starts`, its first nodes."""
    count = _count(len(starts), coarse)
    nodes = list(starts)
    lengths = [np.inf] * len(nodes)
    for _ in range(_MAX_ROUNDS):
        values = log_density(nodes)
        peak = values.max()
        floor = peak - DEPTH - _slack(values) if np.isfinite(peak) else peak
        settled, runs = True, []
        for axis, x in enumerate(nodes):
            if len(starts[axis]) == 1:
                runs.append(np.full((1, 2), x[0]))
                continue
            profile = along(values, axis, np.max)
            runs.append(run := _runs(x, profile >= floor))
            # Where an end node is near the peak, the mass goes on beyond it.
            open_ends = (profile[[0, -1]] >= peak - DEPTH) & (np.abs(x[[0, -1]]) < REACH)
            hull = x[[0, -1]] + open_ends * np.array([-1, 1]) * max(np.ptp(x), 1e-6)
            hull = np.clip(hull, -REACH, REACH)
            run[0, 0] = hull[0] if open_ends[0] else run[0, 0]
            run[-1, 1] = hull[1] if open_ends[1] else run[-1, 1]
            length = np.diff(run).sum()
            settled &= not open_ends.any() and 0.6 < length / min(lengths[axis], np.ptp(x)) < 1.5
            lengths[axis] = length
            # A few nodes outside each stretch catch mass that a coarser round placed wrongly.
            guards = run[:, :, None] + np.diff(run)[:, :, None] * [[-0.1, -0.5], [0.1, 0.5]]
            nodes[axis] = np.unique([*fill(run, count), *np.clip(guards.ravel(), *hull)])
        if settled and np.isfinite(peak):
            return runs
    raise ModelError(
        "The posterior could not be located. Check that the priors allow the data, or use "
        "method='nuts'."
    )


def resolve(log_density: LogDensity, runs: list[np.ndarray], coarse: bool) -> Grid:
    """Return a grid that is fine enough for draws, or if `coarse` for the integral alone."""
    count = _count(len(runs), coarse)
    counts = np.full(len(runs), count + count // 4 * 2)
    while True:
        nodes = [fill(run, int(c)) for run, c in zip(runs, counts, strict=True)]
        grid = Grid(nodes, log_density(nodes))
        factors = np.array([grid.coarseness(axis, coarse) for axis in range(len(runs))])
        if factors.max() <= 1:
            return grid
        growth = np.where(factors > 1, np.clip(1.1 * factors, 1.3, 4), 1)
        counts = (counts * growth).astype(int) | 1
        if grid.values.size * growth.prod() > _MAX_CELLS or counts.max() > _MAX_NODES:
            return replace(grid, rough=factors.max() > _NEAR_MISS)
