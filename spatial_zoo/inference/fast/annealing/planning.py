"""Choose how hard to anneal, by small trials, within a budget of work and memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatial_zoo.inference.fast.annealing.schedule import Schedule
from spatial_zoo.inference.fast.importance.pool import Pool, draws_needed
from spatial_zoo.inference.fast.nodes import Node, Nodes
from spatial_zoo.inference.fast.result import CheckError

# The budget, in values of the field that the chains go through. It is about half a minute.
_MOST_WORK = 5e8
# Weights are preferred to moves without them only up to this much work, which is a few seconds.
_MODEST_WORK = 1e8
# A pool of weighted draws may hold this many values, which are 160 MB, or more for a large sample.
_MOST_VALUES = 20_000_000
# A trial has this many draws, and there are at most the second number of trials.
_TRIAL_DRAWS, _MOST_TRIALS = 600, 4
_FIRST_EFFORT = 3.0
# The effort is raised until this share of a trial's draws are effective. The variance of the log
# weights falls in proportion to the effort, and the aim is the second number.
_GOOD_SHARE, _AIMED_VARIANCE = 0.5, 0.45
# One trial may raise the effort by a factor in this range.
_GROWTH = 1.5, 6.0
# A trial can miss a long tail of the weights. A second attempt has this many times the effort.
_HARDER = 3
# The evidence is worth this many effective draws, which give it an error of about 0.015.
_FOR_EVIDENCE = 3_000
# Moves without weights rise through this many temperatures.
_UNWEIGHTED_EFFORT = 3


class Plan(NamedTuple):
    """A `schedule`, the `share` of its draws that are effective, and the `most` within budget."""

    schedule: Schedule
    share: float
    most: int

    @property
    def most_for_evidence(self) -> int:
        """The number of draws past which the evidence's error is left as it is."""
        return min(self.most, int(_FOR_EVIDENCE / self.share))

    def harder(self, size: int) -> "Plan | None":
        """Return a plan with more temperatures, if a sample of this size is still within budget."""
        most = self.most // _HARDER
        if not self.schedule.moves or most < draws_needed(size, self.share):
            return None
        return Plan(Schedule(_HARDER * self.schedule.effort), self.share, most)


def _work(schedule: Schedule, nodes: Nodes, pool: Pool, size: int) -> float:
    """Return the work of so many draws, given a `pool` of the hyperparameters."""
    chains = size * np.bincount(pool.values["node"], pool.weights)
    # A node that is due less than one draw is visited only that often.
    due = np.flatnonzero(chains)
    each = (min(chains[i], 1) * schedule.work(nodes[i].skewness, chains[i]) for i in due)
    return sum(each)


def _can_move(nodes: Nodes) -> bool:
    """Whether the likelihood is smooth. Hamiltonian moves cannot feel their way along a bound."""
    return nodes.propagation is not None and nodes.propagation.rows.interval is None


def _first_schedule(nodes: Nodes) -> Schedule:
    return Schedule(_FIRST_EFFORT if _can_move(nodes) else 0.0)


def could_anneal(nodes: Nodes, node: Node) -> bool:
    """Say whether the least annealing would be within budget, if all nodes were like this one."""
    return _first_schedule(nodes).work(node.skewness, draws_needed(0, 1.0)) < _MOST_WORK


def plan_annealing(
    nodes: Nodes, pool: Pool, size: int, trial: Callable[[Schedule, int], Pool], needed: bool
) -> Plan:
    """Return the plan for a sample of this `size`, or raise a `CheckError` if it is over budget.

    The budget is smaller unless weights are `needed`.
    """
    budget = _MOST_WORK if needed else _MODEST_WORK
    over_budget = CheckError("correcting it by annealed importance sampling would take too long")
    schedule, share = _first_schedule(nodes), 1.0
    for trials in range(1, _MOST_TRIALS + 1):
        if _work(schedule, nodes, pool, draws_needed(size, _GOOD_SHARE)) > budget:
            raise over_budget
        share = trial(schedule, _TRIAL_DRAWS).share
        if share >= _GOOD_SHARE or not _can_move(nodes) or trials == _MOST_TRIALS:
            break
        # If the log weights are Normal, their variance is minus the log of the effective share.
        schedule = Schedule(schedule.effort * np.clip(-math.log(share) / _AIMED_VARIANCE, *_GROWTH))
    draws = draws_needed(size, share)
    most = min(
        draws * budget / _work(schedule, nodes, pool, draws), _MOST_VALUES / nodes.spec.draw_size
    )
    if draws > max(most, draws_needed(size, _GOOD_SHARE)):
        raise over_budget
    return Plan(schedule, share, int(most))


def unweighted_schedule(nodes: Nodes, pool: Pool, size: int) -> Schedule | None:
    """Return the schedule of moves without weights, if so many draws are within the budget."""
    schedule = Schedule(_UNWEIGHTED_EFFORT, weighted=False)
    return (
        schedule if _can_move(nodes) and _work(schedule, nodes, pool, size) <= _MOST_WORK else None
    )
