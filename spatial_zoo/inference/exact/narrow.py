"""A prior on a width that is too narrow for a rule's cells, as small cells of its own."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spatial_zoo.priors.scalars import ScalarPrior

# Lengths are in log width. A prior's peak is where its log density is within this of the highest.
_PEAK = 3.0
# A narrow prior's peak is shorter than this.
_NARROW = 1.0
_LONGEST_CELL = 0.02
# The data may pull a width far into the prior's tail, so cells are kept to this depth.
_DEPTH = 600.0


@dataclass(frozen=True)
class Cells:
    """Intervals of the width, from `low` to `high`, and the prior probability `mass` of each."""

    low: np.ndarray
    high: np.ndarray
    mass: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        """The middle of each cell."""
        return (self.low + self.high) / 2

    def merged(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean width and the probability of at `most` so many runs of cells."""
        starts = np.arange(0, len(self.mass), len(self.mass) // most + 1)
        mass = np.add.reduceat(self.mass, starts)
        return np.add.reduceat(self.mass * self.widths, starts) / mass, mass


def _narrow_peak(prior: ScalarPrior) -> tuple[float, float] | None:
    """Zoom in on the prior's peak, and return its middle and its length unless it is broad."""
    start, end = np.log(np.clip(prior.support, 1e-20, 1e20))
    for _ in range(6):
        edges = np.linspace(start, end, 1001)
        x = (edges[1:] + edges[:-1]) / 2
        values = prior.log_density(np.exp(x)) + x
        first, last = np.flatnonzero(values >= values.max() - _PEAK)[[0, -1]]
        if x[last] - x[first] >= _NARROW:
            return None
        start, end = edges[max(first - 1, 0)], edges[min(last + 2, len(x))]
        if last - first > 50:
            break
    return (start + end) / 2, end - start


@lru_cache(maxsize=32)
def narrow_cells(prior: ScalarPrior) -> Cells | None:
    """Return cells that grow from the prior's peak outwards; None if the prior is broad."""
    if (peak := _narrow_peak(prior)) is None:
        return None
    middle, length = peak
    reach = np.cumsum(np.minimum(length / 64 * 1.04 ** np.arange(600), _LONGEST_CELL))
    edges = np.unique(np.clip(np.exp(middle + np.r_[-reach, 0, reach]), *prior.support))
    low, high = edges[:-1], edges[1:]
    log_mass = prior.log_density((low + high) / 2) + np.log(high - low)
    kept = log_mass > -_DEPTH
    return Cells(low[kept], high[kept], np.exp(log_mass[kept])) if kept.any() else None
