"""Places as short straight pieces, so that one search measures between points and borders alike."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import shapely

from spatial_zoo.weights.locations.geometry import repaired
from spatial_zoo.weights.locations.meridian import degrees_per_unit, rejoined
from spatial_zoo.weights.locations.points import Points, cartesian

if TYPE_CHECKING:
    from pyproj import CRS

# The longest piece on the globe, in degrees. Its chord runs at most 5 m below the surface.
_LONGEST = 0.1


@dataclass(frozen=True, eq=False)
class Outlines:
    """Piece i runs from ``starts[i]`` to ``ends[i]``, and belongs to the place ``owners[i]``.

    The coordinates are `cartesian`. The columns of `touching` are pairs of places no distance
    apart, which the pieces need not show.
    """

    starts: np.ndarray
    ends: np.ndarray
    owners: np.ndarray
    touching: np.ndarray

    @classmethod
    def of_points(cls, points: Points) -> Self:
        """Take points sorted by position. The first at each address stands for all that follow."""
        first = np.append(True, (points.xy[1:] != points.xy[:-1]).any(axis=1))
        owners, others = np.flatnonzero(first), np.flatnonzero(~first)
        sites = cartesian(points)[owners]
        return cls(sites, sites, owners, np.stack([owners[np.cumsum(first)[others] - 1], others]))

    @classmethod
    def of_shapes(cls, shapes: np.ndarray, crs: "CRS | None") -> Self:
        """Take shapes of any kind, cutting long edges short."""
        shapes = repaired(rejoined(shapes, crs))
        touching = shapely.STRtree(shapes).query(shapes, predicate="intersects")
        starts, ends, owners = _edges(shapes)
        lengths = np.linalg.norm(ends - starts, axis=1)
        unit = degrees_per_unit(crs) if crs is not None and crs.is_geographic else None
        longest = min(lengths.mean() or np.inf, np.inf if unit is None else _LONGEST / unit)

        counts = np.maximum(np.ceil(lengths / longest), 1).astype(int)
        edge = np.repeat(np.arange(len(counts)), counts)
        step = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
        cuts = [_along(starts[edge], ends[edge], (step + i) / counts[edge]) for i in (0, 1)]
        xy = np.vstack(cuts)
        located = cartesian(Points(xy, False) if unit is None else Points(xy * unit, True))
        return cls(located[: len(edge)], located[len(edge) :], owners[edge], touching)

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the distances between pairs of pieces that do not cross."""
        gaps = [
            _to_piece(tips[one], self.starts[other], self.ends[other])
            for one, other in ((first, second), (second, first))
            for tips in (self.starts, self.ends)
        ]
        return np.min(gaps, axis=0)


def _edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two ends and the owner of every edge; a point is an edge of no length."""
    owners = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes, whole = shapely.get_parts(shapes, return_index=True)
        owners = owners[whole]
    rings, polygon = shapely.get_rings(shapes, return_index=True)
    thin = shapely.get_dimensions(shapes) < 2
    paths, owners = np.append(rings, shapes[thin]), np.append(owners[polygon], owners[thin])
    xy, path = shapely.get_coordinates(paths, return_index=True)
    continues = np.append(path[1:] == path[:-1], False)
    first = np.flatnonzero(continues | (np.bincount(path)[path] == 1))
    return xy[first], xy[first + continues[first]], owners[path[first]]


def _along(starts: np.ndarray, ends: np.ndarray, shares: np.ndarray) -> np.ndarray:
    # Both ends are met exactly, so that polygons with a common corner are equally far.
    return np.where(shares[:, None] < 1, starts + shares[:, None] * (ends - starts), ends)


def _to_piece(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    spans = ends - starts
    squares = (spans * spans).sum(axis=1)
    shares = ((points - starts) * spans).sum(axis=1) / np.where(squares > 0, squares, 1)
    return np.linalg.norm(points - _along(starts, ends, np.maximum(shares, 0)), axis=1)
