"""Place the nodes of a `Surface` where the posterior has its mass.

Nodes are added in rounds. Half of a round's are typical draws from the surface so far, and half are
draws far from every node. Each is predicted before it is computed, which measures the error of the
interpolation without any further cost.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.hyperparameters.modes import Mode
from spatial_zoo.inference.fast.hyperparameters.surface import TRUSTED_DISTANCE, Surface
from spatial_zoo.inference.fast.importance.pool import Pool, resample
from spatial_zoo.inference.fast.importance.proposal import Proposal
from spatial_zoo.inference.fast.result import CheckError

# The first nodes lie this many standard deviations from a mode: along its axes, and at random.
_AXIAL_DISTANCE, _OUTER_DISTANCE = 1.2, 2.3
# The budget. Past `_PLENTY` of nodes the tolerance eases, or a hopeless search is ended.
_MOST_ROUNDS = 60
_PLENTY, _MOST_NODES = 300, 1_200
# An error of this much in the log density moves no mean by more than as many standard deviations.
_WORST_ERROR = 0.1
# With several times that error at `_PLENTY` of nodes, the budget will not reach it.
_HOPELESS_ERROR = 0.5
# A round draws this many points for each of the first three dimensions.
_POOL_SIZE = 500
# A round adds about this share of the nodes so far, of each of its two kinds.
_GROWTH = 1 / 6
# At most this share of the posterior may lie where the surface is not trusted.
_MOST_UNCOVERED = 0.003
# The error in the tails, weighted by their mass, must be this share of the tolerance or less.
_TAIL_SHARE = 0.25
# The proposal fits the surface once this share of its draws are effective.
_GOOD_PROPOSAL = 0.2
# Remote nodes are chosen by distance times the density to this power, which reaches far out.
_TEMPERING = 1 / 7
# A miss of more than this in the log density counts as this much.
_LARGEST_MISS = 5.0

#: Takes rows of new nodes, and their `Surface.weights` on the earlier ones if there are any. It
#: gives each log likelihood, or -inf where it fails. The others become nodes, in that order.
type Evaluate = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


class Explored(NamedTuple):
    """A surface, a proposal that fits its posterior, a pool from that, and the surface's error."""

    surface: Surface
    proposal: Proposal
    pool: Pool
    error: float


class _Errors(NamedTuple):
    """The density's relative error at typical draws, and its mass-weighted sum in the tails."""

    typical: float = np.inf
    tails: float = np.inf


class _Design:
    """The nodes so far, and the log likelihood at each."""

    def __init__(self, evaluate: Evaluate, log_prior: Function, dimension: int) -> None:
        self._evaluate, self._log_prior = evaluate, log_prior
        self.nodes, self.values = np.empty((0, dimension)), np.empty(0)
        #: The number of points that were tried, including those that failed.
        self.tried = 0

    def add(self, points: np.ndarray, surface: Surface | None = None) -> np.ndarray:
        """Make nodes of these points, and return the log of likelihood times prior at each."""
        self.tried += len(points)
        log_prior = self._log_prior(points)
        possible = np.isfinite(log_prior)
        weights = None if surface is None else surface.weights(points[possible])
        found = np.full(len(points), -np.inf)
        found[possible] = self._evaluate(points[possible], weights)
        self.nodes = np.vstack([self.nodes, points[np.isfinite(found)]])
        self.values = np.append(self.values, found[np.isfinite(found)])
        return found + log_prior


def _first_nodes(mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Return the mode, two points on each axis, and enough others to determine a quadratic."""
    d = len(mode.point)
    directions = rng.standard_normal((d * (d + 1) if d > 1 else 0, d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    axes = _AXIAL_DISTANCE * np.eye(d)
    z = np.vstack([np.zeros(d), axes, -axes, _OUTER_DISTANCE * directions])
    return mode.point + z @ mode.root.T


def _least_covered(pool: Pool, z: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Choose draws that are far from the nodes and from each other, and yet probable."""
    height = pool.values["height"]
    distance = np.minimum(pool.values["distance"], 2 * TRUSTED_DISTANCE)
    appeal = np.exp((height - height.max()) * _TEMPERING)
    appeal[taken] = 0
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(np.argmax(distance * appeal)))
        distance = np.minimum(distance, cdist(z[chosen[-1:]], z)[0])
    return chosen


def _add_round(design: _Design, surface: Surface, pool: Pool, rng: np.random.Generator) -> _Errors:
    """Add typical and remote draws of a pool as nodes, and say how well they were predicted."""
    points = pool.values["points"]
    count = max(points.shape[1] + 2, int(len(design.nodes) * _GROWTH))
    z = surface.metric.standardised(points)
    typical = np.unique(resample(pool.weights, count, rng))
    remote = _least_covered(pool, z, typical, count)
    new = np.append(typical, remote)
    miss = design.add(points[new], surface) - pool.values["height"][new]
    of_typical, of_remote = np.split(
        np.abs(np.expm1(np.minimum(miss, _LARGEST_MISS))), [len(typical)]
    )
    # Each remote node stands for the draws that are now nearest to it.
    owner = np.column_stack([cdist(z, z[remote]), pool.values["distance"]]).argmin(axis=1)
    masses = np.bincount(owner, pool.weights, count)[:count]
    return _Errors(float(np.sqrt(np.mean(of_typical**2))), float(masses @ of_remote))


def _is_accurate(errors: _Errors, pool: Pool, tolerance: float, easing: float) -> bool:
    allowed = min(tolerance * easing, _WORST_ERROR)
    uncovered = pool.weights @ (pool.values["distance"] > TRUSTED_DISTANCE)
    return bool(
        errors.typical < allowed
        and errors.tails < _TAIL_SHARE * allowed
        and uncovered < _MOST_UNCOVERED * min(easing, 3)
        and pool.share > _GOOD_PROPOSAL
    )


def explore(
    evaluate: Evaluate, log_prior: Function, modes: Sequence[Mode], tolerance: float, patient: bool
) -> Explored:
    """Add nodes until the error in the log density is within `tolerance`.

    If it gives up, the error is infinity, and only the proposal is of use. Unless it is `patient`,
    it does so at a few hundred nodes.
    """
    # The nodes are part of the approximation, not of the answer, so their seed is fixed.
    rng = np.random.default_rng(0)
    proposal = Proposal.about(modes, rng)
    d = len(proposal.mean)
    design = _Design(evaluate, log_prior, d)
    design.add(np.vstack([_first_nodes(mode, rng) for mode in modes]))
    if len(design.nodes) < (d + 1) * (d + 2) / 2:
        raise CheckError("its likelihood cannot be computed about the mode")

    errors = earlier = _Errors()
    for _ in range(_MOST_ROUNDS):
        surface = Surface(design.nodes, design.values, log_prior, proposal)
        pool = surface.pool(proposal, _POOL_SIZE * min(d, 3), rng)
        proposal = proposal.refitted(pool, rng)
        easing = max(1, (len(design.nodes) / _PLENTY) ** 2) if patient else 1
        if _is_accurate(errors, pool, tolerance, easing):
            return Explored(surface, proposal, pool, errors.typical)
        # One round's error can be that of one unlucky node, so it takes two to lose hope.
        hopeless = not patient or min(errors.typical, earlier.typical) > _HOPELESS_ERROR
        if design.tried > (_PLENTY if hopeless else _MOST_NODES):
            break
        earlier, errors = errors, _add_round(design, surface, pool, rng)
    return Explored(surface, proposal, pool, np.inf)
