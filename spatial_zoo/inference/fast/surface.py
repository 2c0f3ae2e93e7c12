"""Interpolate a costly log likelihood of a few parameters, where their posterior has its mass.

Nodes are added in rounds: some where the posterior is least covered, and some at random from it.
Each is predicted before it is computed, which measures the error of the interpolation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.coordinates import Mode
from spatial_zoo.inference.fast.importance import Pool, Proposal, resample
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.progress import track

_PLENTY, _MAX_NODES = 300, 1_200
_WORST = 0.1
_POOL = 1_500
# Further from every node than this many standard deviations, the surface is not trusted.
_TRUSTED = 1.5
_UNCOVERED = 0.003
# Values further than this below the peak are raised, so that they do not bend the rest.
_DEPTH = 12.0


@dataclass(frozen=True)
class Surface:
    """The log likelihood through `values` at `nodes`, with distances on the scale of `metric`."""

    nodes: np.ndarray
    values: np.ndarray
    log_prior: Function
    metric: Proposal

    def interpolant(self, values: np.ndarray) -> Function:
        """Return the function of points that has these `values` at the nodes."""
        function = RBFInterpolator(self._tree.data, values, kernel="cubic", degree=2)
        return lambda points: function(self.metric.standardised(points))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.metric.standardised(self.nodes))

    @cached_property
    def _function(self) -> Function:
        prior = self.log_prior(self.nodes)
        depth = (self.values + prior).max() - self.values - prior
        softened = np.minimum(depth, _DEPTH) + _DEPTH * np.log(np.maximum(depth / _DEPTH, 1))
        return self.interpolant(self.values + depth - softened)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's distance from its nearest node, and which that is."""
        return self._tree.query(self.metric.standardised(points))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log of likelihood times prior."""
        distance, node = self.nearest(points)
        beyond = np.maximum(distance - _TRUSTED, 0)
        # Far out, a polynomial could rise without end.
        likelihood = np.minimum(self._function(points), self.values[node] + 3 * (1 + distance) + 9)
        return likelihood + self.log_prior(points) - 2 * beyond**2

    def pool(self, proposal: Proposal, size: int, rng: np.random.Generator) -> Pool:
        """Return weighted draws, under the name "points"."""
        points, density = proposal.draw(size, rng)
        # Beyond its nodes the surface falls as a Normal density does, and the proposal slower.
        return Pool(
            {"points": points, "density": density}, self.log_density(points) - density, True
        )


def _first_nodes(mode: Mode, rng: np.random.Generator) -> np.ndarray:
    d = len(mode.point)
    directions = rng.standard_normal((d * (d + 1) * (d > 1), d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    z = np.vstack([np.zeros(d), 1.2 * np.eye(d), -1.2 * np.eye(d), 2.3 * directions])
    return mode.point + z @ mode.root.T


def _least_covered(surface: Surface, points: np.ndarray, count: int) -> np.ndarray:
    """Choose points that are far from the nodes and from each other, and yet probable."""
    density = surface.log_density(points)
    appeal = np.exp((density - density.max()) / 7)
    z = surface.metric.standardised(points)
    distance, chosen = surface.nearest(points)[0], []
    for _ in range(count):
        chosen.append(np.argmax(np.minimum(distance, 2 * _TRUSTED) * appeal))
        distance = np.minimum(distance, np.linalg.norm(z - z[chosen[-1]], axis=1))
    return points[chosen]


def explore(
    evaluate: Callable[[np.ndarray], float],
    log_prior: Function,
    modes: Sequence[Mode],
    tolerance: float,
) -> tuple[Surface, Proposal, float]:
    """Return the surface, a proposal that fits its posterior, and its error in the log density.

    `evaluate` is called once for each node, in their order, and gives -inf where it fails.
    """
    # The nodes are part of the approximation, not of the answer, so their seed is fixed.
    rng = np.random.default_rng(0)
    proposal = Proposal.about(modes, rng)
    d = len(proposal.mean)
    nodes, values, tried = np.empty((0, d)), np.empty(0), 0

    def add(points: np.ndarray) -> np.ndarray:
        nonlocal nodes, values, tried
        tried += len(points)
        possible = np.isfinite(log_prior(points))
        found = np.full(len(points), -np.inf)
        found[possible] = [evaluate(x) for x in track(points[possible], "Approximating")]
        nodes = np.vstack([nodes, points[np.isfinite(found)]])
        values = np.append(values, found[np.isfinite(found)])
        return found

    add(np.vstack([_first_nodes(mode, rng) for mode in modes]))
    if len(nodes) < (d + 1) * (d + 2) / 2:
        raise CheckError("its likelihood cannot be computed about the mode")
    error = tails = np.inf
    for _ in range(60):
        surface = Surface(nodes, values, log_prior, proposal)
        pool = surface.pool(proposal, _POOL, rng)
        points = pool.values["points"]
        proposal = proposal.refitted(pool, rng)
        uncovered = pool.weights @ (surface.nearest(points)[0] > _TRUSTED)
        # With many nodes the tolerance eases, up to an error that moves no mean by 0.1 sd.
        ease = max(1, (len(nodes) / _PLENTY) ** 2)
        allowed = min(tolerance * ease, _WORST)
        if (
            max(error, 4 * tails) < allowed
            and uncovered < _UNCOVERED * min(ease, 3)
            and pool.share > 0.2
        ):
            return surface, proposal, error
        if tried > _MAX_NODES or (tried > _PLENTY and error > 5 * _WORST):
            break

        count = max(d + 2, len(nodes) // 6)
        typical = points[np.unique(resample(pool.weights, count, rng))]
        others = np.setdiff1d(
            np.arange(_POOL), np.flatnonzero(np.isin(points[:, 0], typical[:, 0]))
        )
        new = np.vstack([typical, _least_covered(surface, points[others], count)])
        missed = np.minimum(add(new) + log_prior(new) - surface.log_density(new), 5)
        missed = np.abs(np.expm1(missed))
        error = float(np.sqrt(np.mean(missed[: len(typical)] ** 2)))
        # Each of the other new nodes stands for the draws that are now nearest to it.
        tree = KDTree(surface.metric.standardised(np.vstack([new[len(typical) :], surface.nodes])))
        owner = tree.query(surface.metric.standardised(points))[1]
        tails = float(np.bincount(owner, pool.weights, count)[:count] @ missed[len(typical) :])
    raise CheckError(f"its posterior is too irregular to interpolate from {len(nodes)} nodes")
