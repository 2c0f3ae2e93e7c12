"""Interpolate a costly log likelihood of a few parameters, where their posterior has its mass.

Nodes are added in rounds: some where the posterior is least covered, and some at random from it.
Each is predicted before it is computed, which measures the error of the interpolation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.coordinates import Mode
from spatial_zoo.inference.fast.importance import Pool, Proposal, resample
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.linalg.scattered import Scattered

_PLENTY, _MAX_NODES = 300, 1_200
_WORST = 0.1
# A round draws this many points for each of the first three dimensions.
_POOL = 500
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

    @cached_property
    def _scattered(self) -> Scattered:
        return Scattered(self.metric.standardised(self.nodes))

    @cached_property
    def _softened(self) -> np.ndarray:
        prior = self.log_prior(self.nodes)
        depth = (self.values + prior).max() - self.values - prior
        softened = np.minimum(depth, _DEPTH) + _DEPTH * np.log(np.maximum(depth / _DEPTH, 1))
        return self.values - self.values.max() + depth - softened

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Return the weights that interpolate anything from the nodes, a row for each point."""
        return self._scattered.weights(self.metric.standardised(points))

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the log of likelihood times prior ("height"), and each point's nearest "node"."""
        found, distance, node = self._scattered.at(self.metric.standardised(points), self._softened)
        # The values are taken from their peak, since the weights' rounding grows with their size.
        found += self.values.max()
        beyond = np.maximum(distance - _TRUSTED, 0)
        # Far out, a polynomial could rise without end.
        likelihood = np.minimum(found, self.values[node] + 3 * (1 + distance) + 9)
        height = likelihood + self.log_prior(points) - 2 * beyond**2
        return {"points": points, "height": height, "node": node, "distance": distance}

    def pool(self, proposal: Proposal, size: int, rng: np.random.Generator) -> Pool:
        """Return weighted draws, with all that `at` gives and the proposal's log "density"."""
        points, density = proposal.draw(size, rng)
        values = self.at(points) | {"density": density}
        # Beyond its nodes the surface falls as a Normal density does, and the proposal slower.
        return Pool(values, values["height"] - density, True)


class Explored(NamedTuple):
    """A surface, a proposal that fits its posterior, a pool from that, and the surface's error."""

    surface: Surface
    proposal: Proposal
    pool: Pool
    error: float


def _first_nodes(mode: Mode, rng: np.random.Generator) -> np.ndarray:
    d = len(mode.point)
    directions = rng.standard_normal((d * (d + 1) * (d > 1), d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    z = np.vstack([np.zeros(d), 1.2 * np.eye(d), -1.2 * np.eye(d), 2.3 * directions])
    return mode.point + z @ mode.root.T


def _least_covered(pool: Pool, z: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Choose draws that are far from the nodes and from each other, and yet probable."""
    height, distance = pool.values["height"], np.minimum(pool.values["distance"], 2 * _TRUSTED)
    appeal = np.exp((height - height.max()) / 7)
    appeal[taken] = 0
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(np.argmax(distance * appeal)))
        distance = np.minimum(distance, cdist(z[chosen[-1:]], z)[0])
    return chosen


def explore(
    evaluate: Callable[[np.ndarray, np.ndarray | None], np.ndarray],
    log_prior: Function,
    modes: Sequence[Mode],
    tolerance: float,
    patient: bool = True,
) -> Explored:
    """Add nodes until the error in the log density is within `tolerance`.

    If it gives up, the error is infinity, and only the proposal is of use. Unless `patient`, it
    does so at a few hundred nodes.

    `evaluate` takes rows of new nodes, with their `Surface.weights` on the earlier ones if there
    are any. It gives -inf where it fails, and the others become nodes in that order.
    """
    # The nodes are part of the approximation, not of the answer, so their seed is fixed.
    rng = np.random.default_rng(0)
    proposal = Proposal.about(modes, rng)
    d = len(proposal.mean)
    nodes, values, tried = np.empty((0, d)), np.empty(0), 0

    def add(points: np.ndarray, surface: Surface | None = None) -> np.ndarray:
        nonlocal nodes, values, tried
        tried += len(points)
        possible = np.isfinite(log_prior(points))
        found = np.full(len(points), -np.inf)
        weights = None if surface is None else surface.weights(points[possible])
        found[possible] = evaluate(points[possible], weights)
        nodes = np.vstack([nodes, points[np.isfinite(found)]])
        values = np.append(values, found[np.isfinite(found)])
        return found

    add(np.vstack([_first_nodes(mode, rng) for mode in modes]))
    if len(nodes) < (d + 1) * (d + 2) / 2:
        raise CheckError("its likelihood cannot be computed about the mode")
    error = before = tails = np.inf
    for _ in range(60):
        surface = Surface(nodes, values, log_prior, proposal)
        pool = surface.pool(proposal, _POOL * min(d, 3), rng)
        points, distance = pool.values["points"], pool.values["distance"]
        proposal = proposal.refitted(pool, rng)
        uncovered = pool.weights @ (distance > _TRUSTED)
        # With many nodes the tolerance eases, up to an error that moves no mean by 0.1 sd.
        ease = max(1, patient * (len(nodes) / _PLENTY) ** 2)
        allowed = min(tolerance * ease, _WORST)
        if (
            max(error, 4 * tails) < allowed
            and uncovered < _UNCOVERED * min(ease, 3)
            and pool.share > 0.2
        ):
            return Explored(surface, proposal, pool, error)
        # One round's error can be that of one unlucky node.
        hopeless = not patient or min(error, before) > 5 * _WORST
        if tried > _MAX_NODES or (tried > _PLENTY and hopeless):
            break
        before = error

        count = max(d + 2, len(nodes) // 6)
        z = surface.metric.standardised(points)
        typical = np.unique(resample(pool.weights, count, rng))
        remote = _least_covered(pool, z, typical, count)
        new = np.append(typical, remote)
        found = add(points[new], surface) + log_prior(points[new])
        missed = np.abs(np.expm1(np.minimum(found - pool.values["height"][new], 5)))
        error = float(np.sqrt(np.mean(missed[: len(typical)] ** 2)))
        # Each of the other new nodes stands for the draws that are now nearest to it.
        owner = np.column_stack([cdist(z, z[remote]), distance]).argmin(axis=1)
        tails = float(np.bincount(owner, pool.weights, count)[:count] @ missed[len(typical) :])
    return Explored(surface, proposal, pool, np.inf)
