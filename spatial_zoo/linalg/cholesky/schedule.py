"""Share the work on an elimination tree among threads, so that their number changes no result.

Small subtrees are independent of one another, and have level 0. Above them, a supernode's level is
one more than its children's highest. Work goes in stages, level by level. Within a stage no two
tasks write to the same entry, and the order of every sum is fixed beforehand.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spatial_zoo.linalg.jit import compiled_on_use
from spatial_zoo.linalg.threads import one_blas_thread, team

# A subtree is small if it has at most this share of the work.
_SMALL_SUBTREE = 1 / 8
# Threads take tasks as they come free, so there should be a few for each.
_MOST_TASKS = 16
# It takes about as long to hand a task to a thread as to do a tenth of this many flops.
_LEAST_TASK = 1e7


@dataclass(frozen=True)
class Levels:
    """Each supernode's level, and the root of its small subtree, or itself if it is above them."""

    levels: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(cls, parents: np.ndarray, work: np.ndarray) -> "Levels":
        """Return them for a tree whose supernodes each take this much work."""
        levels, roots = np.zeros(len(parents), np.int64), np.arange(len(parents))
        _levels(parents, work.copy(), _SMALL_SUBTREE * work.sum(), levels, roots)
        return cls(levels, roots)


@compiled_on_use
def _levels(
    parents: np.ndarray, work: np.ndarray, limit: float, levels: np.ndarray, roots: np.ndarray
) -> None:
    for s in range(len(parents)):
        if work[s] > limit:
            levels[s] += 1
        if parents[s] >= 0:
            work[parents[s]] += work[s]
            if levels[s] > levels[parents[s]]:
                levels[parents[s]] = levels[s]
    for s in range(len(parents) - 1, -1, -1):
        if parents[s] >= 0 and levels[parents[s]] == 0:
            roots[s] = roots[parents[s]]


@dataclass(frozen=True)
class Schedule:
    """Rows of `steps` in an order that one thread can follow, cut into `stages` of tasks."""

    steps: np.ndarray
    stages: list[list[slice]]

    @classmethod
    def of(
        cls, steps: np.ndarray, stage: np.ndarray, group: np.ndarray, work: np.ndarray
    ) -> "Schedule":
        """Sort steps by stage. Those of a group stay in one task, and in their given order."""
        order = np.lexsort((group, stage))
        stage, group, done = stage[order], group[order], np.append(0, np.cumsum(work[order]))
        stages: list[list[slice]] = []
        edges = [0, *(np.flatnonzero(np.diff(stage)) + 1).tolist(), len(order)]
        for first, last in pairwise(edges):
            cuts = [first, last]
            count = min(int((done[last] - done[first]) / _LEAST_TASK), _MOST_TASKS)
            if count > 1:
                allowed = np.append(first + 1 + np.flatnonzero(np.diff(group[first:last])), last)
                shares = np.linspace(done[first], done[last], count + 1)[1:-1]
                cuts = sorted({*cuts, *allowed[np.searchsorted(done[allowed], shares)].tolist()})
            tasks = [slice(*ends) for ends in pairwise(cuts)]
            if stages and len(tasks) == len(stages[-1]) == 1:
                tasks = [slice(stages.pop()[0].start, last)]
            stages.append(sorted(tasks, key=lambda task: done[task.start] - done[task.stop]))
        return cls(steps[order], stages)

    def run(self, take: Callable[[np.ndarray], None]) -> None:
        """Have `take` do all the steps, some rows at a time."""
        if len(self.stages) == len(self.stages[0]) == 1:
            with one_blas_thread():
                take(self.steps)
            return
        with team() as threads:
            for tasks in self.stages:
                threads.share(take, [self.steps[task] for task in tasks])
