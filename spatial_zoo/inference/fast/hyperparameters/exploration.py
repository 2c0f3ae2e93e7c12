"""Place the nodes of a `Surface` where the posterior has its mass.

Nodes are added in rounds. Half of a round's are typical draws from the surface so far, and half are
draws far from every node. Each is predicted before it is computed, which measures the error of the
interpolation without any further cost.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spatial_zoo.aliases import Function
from spatial_zoo.inference.fast.hyperparameters.modes import Mode
from spatial_zoo.inference.fast.hyperparameters.space import Space
from spatial_zoo.inference.fast.hyperparameters.surface import Surface
from spatial_zoo.inference.fast.hyperparameters.warp import Warp
from spatial_zoo.inference.fast.importance.copula import CopulaProposal
from spatial_zoo.inference.fast.importance.pool import Pool, resample
from spatial_zoo.inference.fast.importance.proposal import flattened_weights
from spatial_zoo.inference.fast.result import CheckError

# The first nodes lie this many standard deviations from a mode along each of its axes. Others lie
# in random directions, further out than a typical draw by the second number.
_AXIAL_DISTANCE, _BEYOND_TYPICAL = 1.5, 1.2
# None moves a logit or a log variance by more than this, however flat the posterior is at the mode.
_FURTHEST = 4.0
# The most nodes, however cheap they are: the interpolation's own cost grows with their cube.
_MOST_NODES = 1_200
# The budget never falls below this many times the first nodes, which allows for a few rounds.
_FEWEST_MULTIPLE = 4
# Past this share of the budget, or this many dimensions, the tolerance eases with their square. In
# many dimensions little of the error lies along any one hyperparameter.
_PLENTY, _FEW_DIMENSIONS = 1 / 4, 4
# An error of this much in the log density moves no mean by more than as many standard deviations.
_WORST_ERROR = 0.1
# With several times that error at half of the budget, the rest will not reach it.
_HOPELESS_ERROR = 0.4
# A round draws this many points for each of the first five dimensions.
_POOL_SIZE = 500
# Distances are measured by a sample of this size.
_SAMPLE_SIZE = 300
# A round adds about this share of the nodes so far, of each of its two kinds.
_GROWTH = 1 / 6
# At most this share of the posterior may lie where the surface is not trusted.
_MOST_UNCOVERED = 0.003
# The error in the tails, weighted by their mass, must be this share of the tolerance or less.
_TAIL_SHARE = 0.25
# A proposal is left as it is if the first of these shares of its draws are effective. One refit is
# enough at the second, and at the third it is still of use.
_GOOD_SHARE, _FAIR_SHARE, _LEAST_SHARE = 0.75, 0.25, 0.1
_MOST_REFITS = 3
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
    proposal: CopulaProposal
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


def _first_nodes(mode: Mode, powers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the mode, two points on each axis, and enough others for a quadratic and a warp."""
    d = len(mode.point)
    if d <= 2:  # The diagonals are few enough to take them all.
        directions = np.array(list(product([1.0, -1.0], repeat=d)))
    else:
        directions = rng.standard_normal((d * (d + 3) // 2, d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    axes = _AXIAL_DISTANCE * np.eye(d)
    z = np.vstack([np.zeros(d), axes, -axes, (np.sqrt(d) + _BEYOND_TYPICAL) * directions])
    return mode.point + np.clip(z @ mode.root.T, -_FURTHEST / powers, _FURTHEST / powers)


def _least_covered(
    pool: Pool, z: np.ndarray, taken: np.ndarray, count: int, furthest: float
) -> list[int]:
    """Choose draws that are far from the nodes and from each other, and yet probable."""
    height = pool.values["height"]
    distance = np.minimum(pool.values["distance"], furthest)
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
    count = max(points.shape[1] + 1, int(len(design.nodes) * _GROWTH))
    z = surface.standardised(points)
    typical = np.unique(resample(pool.weights, count, rng))
    remote = _least_covered(pool, z, typical, count, 2 * surface.trusted_distance)
    new = np.append(typical, remote)
    miss = design.add(points[new], surface) - pool.values["height"][new]
    of_typical, of_remote = np.split(
        np.abs(np.expm1(np.minimum(miss, _LARGEST_MISS))), [len(typical)]
    )
    # Each remote node stands for the draws that are now nearest to it.
    owner = np.column_stack([cdist(z, z[remote]), pool.values["distance"]]).argmin(axis=1)
    masses = np.bincount(owner, pool.weights, count)[:count]
    return _Errors(float(np.sqrt(np.mean(of_typical**2))), float(masses @ of_remote))


def _adapted(
    proposal: CopulaProposal, surface: Surface, rng: np.random.Generator
) -> tuple[CopulaProposal, Pool]:
    """Return a proposal that has been refitted to a surface if it needed that, and its pool."""
    size = _POOL_SIZE * min(surface.nodes.shape[1], 5)
    pool = surface.pool(proposal, size, rng)
    for _ in range(_MOST_REFITS):
        if pool.share > _GOOD_SHARE:
            break
        proposal, earlier_share = proposal.refitted(pool, rng), pool.share
        pool = surface.pool(proposal, size, rng)
        if min(earlier_share, pool.share) > _FAIR_SHARE:
            break
    return proposal, pool


def _change(before: Surface, pool: Pool, rng: np.random.Generator) -> float:
    """Return how far the surface `before` is from that of a pool, over the latter's posterior.

    A round has few nodes, which may all be lucky. This is the same error, seen at many more points.
    """
    rows = resample(pool.weights, _SAMPLE_SIZE, rng)
    change = before.at(pool.values["points"][rows])["height"] - pool.values["height"][rows]
    # For Normal errors this is their root mean square, and it is less swayed by a single draw.
    return float(np.sqrt(np.pi / 2) * np.minimum(abs(change), 1).mean())


def _is_accurate(
    errors: _Errors, surface: Surface, pool: Pool, tolerance: float, easing: float
) -> bool:
    allowed = min(tolerance * easing, _WORST_ERROR)
    uncovered = pool.weights @ (pool.values["distance"] > surface.trusted_distance)
    return bool(
        errors.typical < allowed
        and errors.tails < _TAIL_SHARE * allowed
        and uncovered < _MOST_UNCOVERED * min(easing, 3)
        and pool.share > _LEAST_SHARE
    )


def explore(
    evaluate: Evaluate,
    space: Space,
    modes: Sequence[Mode],
    tails: Sequence[np.ndarray],
    tolerance: float,
    affordable: int,
) -> Explored:
    """Add nodes about the `modes` and in their `tails`, until the error is within `tolerance`.

    The tolerance eases as the nodes near the number that is `affordable`. If it is still not met,
    the error is infinity, and only the proposal is of use.
    """
    # The nodes are part of the approximation, not of the answer, so their seed is fixed.
    rng, d = np.random.default_rng(0), space.dimension
    design = _Design(evaluate, space.log_prior, d)
    design.add(np.vstack([*(_first_nodes(mode, space.powers, rng) for mode in modes), *tails]))
    if len(design.nodes) < (d + 1) * (d + 2) / 2:
        raise CheckError("its likelihood cannot be computed about the mode")
    budget = min(max(affordable, _FEWEST_MULTIPLE * design.tried), _MOST_NODES)

    proposal, warp = CopulaProposal.about(modes, rng), Warp.about(modes[0].point, space.powers)
    sample = proposal.draw(_SAMPLE_SIZE, rng)[0]
    errors = earlier = _Errors()
    before: Surface | None = None
    while True:  # Each round tries more nodes, so the budget ends it.
        surface = Surface(design.nodes, design.values, space.log_prior, warp, sample)
        proposal, pool = _adapted(proposal, surface, rng)
        warp = surface.warp
        sample = pool.values["points"][resample(flattened_weights(pool), _SAMPLE_SIZE, rng)]
        if before is not None:
            errors = errors._replace(typical=max(errors.typical, _change(before, pool, rng)))
        easing = max(1, design.tried / (_PLENTY * budget), d / _FEW_DIMENSIONS) ** 2
        if _is_accurate(errors, surface, pool, tolerance, easing):
            return Explored(surface, proposal, pool, errors.typical)
        # One round's error can be that of one unlucky node, so it takes two to lose hope.
        hopeless = min(errors.typical, earlier.typical) > _HOPELESS_ERROR
        if design.tried > (budget / 2 if hopeless else budget):
            return Explored(surface, proposal, pool, np.inf)
        before, earlier, errors = surface, errors, _add_round(design, surface, pool, rng)
