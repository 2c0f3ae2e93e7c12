"""A graph's connected parts: the sets of places that paths of links join."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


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
