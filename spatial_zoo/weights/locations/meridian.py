"""Rejoin what a flat map cuts apart at its edge, the 180th meridian."""

from typing import TYPE_CHECKING

import numpy as np
import shapely

from spatial_zoo.errors import DataWarning, warn

if TYPE_CHECKING:
    from pyproj import CRS


def degrees_per_unit(crs: "CRS") -> float:
    """Return the unit of a geographic system: a few national ones count in grads."""
    return round(float(np.degrees(crs.axis_info[0].unit_conversion_factor)), 12)


def rejoined(shapes: np.ndarray, crs: "CRS | None") -> np.ndarray:
    """Return the shapes with those that cross the map's edge, or are cut by it, in one piece."""
    if crs is None or not crs.is_geographic:
        return shapes
    turn = 360 / degrees_per_unit(crs)
    is_wide = _widths(shapes) > turn / 2
    if not is_wide.any():
        return shapes
    others = shapely.STRtree(shapes[~is_wide])
    shapes = shapes.copy()
    # Longitudes run from -180 or from 0, and each range has its edge in the middle of the other.
    for west in (0, -turn / 2):
        wide = np.flatnonzero(_widths(shapes) > turn / 2)
        moved = _wrapped(shapes[wide], west, turn)
        # A band round the globe would shrink to a line.
        narrow = (_widths(moved) > 1e-9) & (_widths(moved) < turn / 2)
        # A shape that is truly so wide would be turned inside out, onto its neighbours.
        displaced = _covered(moved, others, turn) & ~_covered(shapes[wide], others, turn)
        joined = narrow & ~displaced
        shapes[wide[joined]] = moved[joined]
    return shapes


def with_copies_across(shapes: np.ndarray, crs: "CRS | None") -> tuple[np.ndarray, np.ndarray]:
    """Repeat the shapes at the east edge of a world map beyond its west edge.

    Returns the shapes followed by the copies, and for each the position of its original.
    """
    owners = np.arange(len(shapes))
    bounds = shapely.bounds(shapes)
    turn = _circumference(bounds, crs)
    if turn is None:
        return shapes, owners
    west, _, east, _ = bounds.T
    margin = 0.01 * (east - west)
    eastern = np.flatnonzero(east + margin >= west.min() + turn)
    copies = shapely.transform(shapes[eastern], lambda xy: xy - (turn, 0))
    return np.append(shapes, copies), np.append(owners, eastern)


def _circumference(bounds: np.ndarray, crs: "CRS | None") -> float | None:
    """Return the distance in x after which the map repeats itself, if it is known to."""
    width = bounds[:, 2].max() - bounds[:, 0].min()
    if crs is None:
        if np.isclose(width, 360) and np.abs(bounds[:, [1, 3]]).max() <= 90:
            warn(
                "The shapes span 360 units and have no CRS, so the two edges of the map are not "
                "joined. If the units are degrees, set a CRS, as in data.set_crs(4326).",
                DataWarning,
            )
        return None
    if crs.is_geographic:
        return 360 / degrees_per_unit(crs)
    if crs.ellipsoid is None:
        return None
    # Mercator's map of the world, like other cylindrical ones, is as wide as the equator is long.
    equator = 2 * np.pi * crs.ellipsoid.semi_major_metre / crs.axis_info[0].unit_conversion_factor
    return equator if np.isclose(width, equator) else None


def _widths(shapes: np.ndarray) -> np.ndarray:
    west, _, east, _ = shapely.bounds(shapes).T
    return east - west


def _wrapped(shapes: np.ndarray, west: float, turn: float) -> np.ndarray:
    """Bring every longitude within one turn east of `west`."""

    def wrap(xy: np.ndarray) -> np.ndarray:
        return np.column_stack([(xy[:, 0] - west) % turn + west, xy[:, 1]])

    return shapely.transform(shapes, wrap)


def _covered(shapes: np.ndarray, others: shapely.STRtree, turn: float) -> np.ndarray:
    """Flag the shapes with a typical inner point that lies within one of `others`."""
    inner = shapely.point_on_surface(shapes)
    covered = np.zeros(len(shapes), dtype=bool)
    for west in (0, -turn / 2):
        covered[others.query(_wrapped(inner, west, turn), predicate="within")[0]] = True
    return covered
