"""Measure how polygons meet, allowing for the rounding of their coordinates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

# Widths, as shares of the size of the smaller polygon of a pair.
#: A gap or an overlap that only rounding can explain.
ROUNDING = 1e-6
#: One that comes of careless drawing, or of coordinates with few digits.
SLIVER = 1e-3
#: A gap that is hard to see on a map.
NARROW = 1e-2

# DE-9IM: the interiors are disjoint and the boundaries share a line.
_COMMON_LINE = "F***1****"
# A border is this many times longer than the gap along it is wide.
_ELONGATION = 20


@dataclass(frozen=True, eq=False)
class Borders:
    """Polygons with their bounds and sizes. Methods take pairs as two rows of positions."""

    shapes: np.ndarray
    bounds: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, shapes: np.ndarray) -> Self:
        """Measure valid polygons. A polygon's size is the root of its area."""
        return cls(shapes, shapely.bounds(shapes), np.sqrt(shapely.area(shapes)))

    def surroundings(self, rows: slice) -> np.ndarray:
        """Return boxes that reach a narrow gap beyond the polygons."""
        margins = np.outer(NARROW * self.sizes[rows], [-1, -1, 1, 1])
        return shapely.box(*(self.bounds[rows] + margins).T)

    def width(self, pairs: np.ndarray, share: float) -> np.ndarray:
        """Return a share of the size of the smaller polygon of each pair."""
        return share * self.sizes[pairs].min(axis=0)

    def within(self, pairs: np.ndarray, share: float) -> np.ndarray:
        """Flag the pairs that lie no farther apart than `width`."""
        used, first = np.unique(pairs[0], return_inverse=True)
        # Preparing indexes a long coast, but changes the object, so it is done to copies.
        copies = shapely.force_2d(self.shapes[used])
        shapely.prepare(copies)
        return shapely.dwithin(copies[first], self.shapes[pairs[1]], self.width(pairs, share))

    def share_an_edge(self, pairs: np.ndarray) -> np.ndarray:
        """Flag the pairs that have more than a corner in common, of those that touch."""
        edge = np.zeros(pairs.shape[1], dtype=bool)
        rest = np.flatnonzero(self._reach(pairs) > self.width(pairs, ROUNDING))
        # The quickest test comes first, and each later one sees only what is left.
        for test in (self._share_a_line, self._overlap, self._nearly_share_a_line, self.alongside):
            edge[rest] = test(pairs[:, rest])
            rest = rest[~edge[rest]]
        return edge

    def alongside(self, pairs: np.ndarray, share: float = SLIVER) -> np.ndarray:
        """Flag the pairs whose borders run together for a stretch, at most `width` apart."""
        width = self.width(pairs, share)
        first = shapely.snap(*shapely.boundary(self.shapes[pairs]), width)
        second = shapely.snap(shapely.boundary(self.shapes[pairs[1]]), first, width)
        return shapely.length(shapely.intersection(first, second)) > _ELONGATION * width

    def _reach(self, pairs: np.ndarray) -> np.ndarray:
        """Return the longer side of the overlap of the bounds, which no border can exceed."""
        first, second = self.bounds[pairs]
        low = np.maximum(first[:, :2], second[:, :2])
        high = np.minimum(first[:, 2:], second[:, 2:])
        return (high - low).max(axis=1)

    def _share_a_line(self, pairs: np.ndarray) -> np.ndarray:
        return shapely.relate_pattern(*self.shapes[pairs], _COMMON_LINE)

    def _overlap(self, pairs: np.ndarray) -> np.ndarray:
        """Flag overlaps that are larger than a square with the side of a sliver."""
        perimeter = shapely.length(shapely.intersection(*self.shapes[pairs]))
        return perimeter > 4 * self.width(pairs, SLIVER)

    def _nearly_share_a_line(self, pairs: np.ndarray) -> np.ndarray:
        return self.alongside(pairs, ROUNDING)
