"""How many temperatures and steps the chains at a node are given."""

import math
from dataclasses import dataclass

import numpy as np

from spatial_zoo.inference.fast.annealing.chains import Chains

#: A node runs at least this many chains, so that their acceptance rate can tune the step. They cost
#: little more than one, whose time goes to Python.
FEWEST_CHAINS = 16
# Temperatures are even steps raised to this power. The first must be tiny, since a Normal draw can
# put a count's mean thousands of times too high.
_POWER = 2.5
_MOST_TEMPERATURES = 500
# A move rotates by about this angle, which leaves it a correlation of 0.4 with where it began.
_ANGLE = 1.15
_MOST_STEPS = 8
# After each move the step is multiplied by exp(rate - this), which holds the rate near this.
_TARGET_ACCEPTANCE = 0.7
# A node's first step. Under q alone any step is exact, and the first temperatures are near q.
_FIRST_STEP = 0.6
# For a budget, a move is taken to have this many steps,
_TYPICAL_STEPS = 3
# and each step of a node to cost as much as this many more values, for Python's share of the time.
_OVERHEAD = 3_000
# Drawing a value within bounds costs the first number of values, and the second number of products
# cost one. It needs the rows' dense covariance, and so takes no more than the third number of them.
_PER_BOUNDED_VALUE, _PRODUCTS_PER_VALUE, _MOST_BOUNDED_ROWS = 5, 100, 1_500
# Without weights, the chains make this many more moves at the true posterior to forget their start.
_SETTLING_MOVES = 3


def _difficulty(skewness: np.ndarray) -> float:
    """Return roughly the variance of r under q. A row adds a sixth of its squared skewness."""
    return float(skewness @ skewness) / 6


def _work_within_bounds(rows: int, draws: float) -> float:
    """Return the work of drawing the rows one by one, in the same units as that of the moves."""
    if rows > _MOST_BOUNDED_ROWS:
        return math.inf
    return rows * (_OVERHEAD + rows + draws * (_PER_BOUNDED_VALUE + rows / _PRODUCTS_PER_VALUE))


@dataclass(frozen=True)
class Schedule:
    """The temperatures are `effort` times as many as a node's sites seem to need.

    If it is not `weighted`, the temperatures only lead the chains gently to the true posterior, and
    the draws are taken as they are. That corrects them at each node, but not the nodes'
    likelihoods.
    """

    effort: float
    weighted: bool = True

    @property
    def moves(self) -> bool:
        """Whether there are any moves. With no effort, the rows are drawn as in `bounded`."""
        return self.effort > 0

    def temperatures(self, skewness: np.ndarray) -> np.ndarray:
        """Return the temperatures at which the chains move, for sites of this skewness."""
        if self.weighted:
            count = min(math.ceil(self.effort * (1 + _difficulty(skewness))), _MOST_TEMPERATURES)
            return np.linspace(0, 1, count + 1)[1:-1] ** _POWER
        rising = np.linspace(0, 1, math.ceil(self.effort) + 1)[1:] ** _POWER
        return np.append(rising, np.ones(_SETTLING_MOVES))

    def work(self, skewness: np.ndarray, chains: float) -> float:
        """Return about how many values of the field so many chains at a node will go through."""
        if not self.moves:
            return _work_within_bounds(len(skewness), chains)
        steps = 1 + _TYPICAL_STEPS * len(self.temperatures(skewness))
        return steps * (max(chains, FEWEST_CHAINS) * len(skewness) + _OVERHEAD)

    def run(self, chains: Chains, skewness: np.ndarray) -> np.ndarray:
        """Move the chains, and return log weights. The mean weight estimates E exp(r) under q."""
        log_weights, reached, step = np.zeros(len(chains.log_ratio)), 0.0, _FIRST_STEP
        for temperature in self.temperatures(skewness):
            log_weights += (temperature - reached) * chains.log_ratio
            reached = temperature
            rate = chains.move(temperature, step, min(math.ceil(_ANGLE / step), _MOST_STEPS))
            step = min(step * math.exp(rate - _TARGET_ACCEPTANCE), _ANGLE)
        return log_weights + (1 - reached) * chains.log_ratio
