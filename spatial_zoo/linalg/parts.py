"""A graph's connected parts, and Normal distributions whose values sum to zero in each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatial_zoo.linalg.factors import Factors

#: A part without any data has a singular precision until it is made to sum to zero. This much more
#: keeps its factors finite, and moves a log density by as much for each place.
RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Parts:
    """Each place's part in `labels`. A place that is no `member` counts in no part's sum."""

    labels: np.ndarray
    member: np.ndarray

    @classmethod
    def of(cls, links: sparse.csr_array, islands: bool) -> Self:
        """Find the parts; a place without neighbours is a member of its own only if `islands`."""
        labels = csgraph.connected_components(links, directed=False)[1].astype(np.int64)
        return cls(labels, (np.diff(links.indptr) > 0) | islands)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of places in each part."""
        return np.bincount(self.labels)

    @cached_property
    def pivots(self) -> np.ndarray:
        """The first place of each part that has members."""
        first = np.unique(self.labels, return_index=True)[1]
        return first[self.member[first]]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each place's weight in its part's mean."""
        return self.member / self.sizes[self.labels]

    @cached_property
    def _indicator(self) -> sparse.csr_array:
        return sparse.csr_array((self.member * 1.0, (self.labels, np.arange(len(self.labels)))))

    def totals(self, v: np.ndarray) -> np.ndarray:
        """Return, at each place, the sum of a vector or of each column over its part's members."""
        return (self._indicator @ v)[self.labels]


class ZeroSumFactors:
    """The `Factors` of a precision K that links no two parts, given that each part sums to zero.

    Conditioning by kriging takes one solve for all the parts together, since they do not interact.
    `log_det` is that of K on the subspace.
    """

    def __init__(self, factors: Factors, parts: Parts) -> None:
        self._factors, self._parts, self.size = factors, parts, factors.size
        self._reach = factors.solve(parts.member[:, None] * 1.0)
        totals = parts.totals(self._reach)
        totals[~parts.member] = 1
        self._gain = self._reach / totals
        means = (totals[:, 0] * parts.shares)[parts.pivots]
        self.log_det = factors.log_det + float(np.log(means).sum())

    def _conditioned(self, X: np.ndarray) -> np.ndarray:
        excess = self._parts.totals(X)
        excess *= self._gain
        X -= excess
        return X

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._conditioned(self._factors.solve(B))

    def variances(self) -> np.ndarray:
        return self._factors.variances() - (self._reach * self._gain)[:, 0]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._conditioned(self._factors.draw(count, rng))
