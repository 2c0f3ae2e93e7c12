"""Find where each place is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from spatial_zoo.errors import DataError, DataWarning, listing, suggestion, warn
from spatial_zoo.weights.locations.degrees import (
    could_be_degrees,
    latitude_first,
    named_as_degrees,
    plainly_named_as_degrees,
)
from spatial_zoo.weights.locations.geometry import geometry_column, repaired, shapes_of
from spatial_zoo.weights.locations.meridian import degrees_per_unit, rejoined

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Points:
    """One location for each place: planar, or if `geographic` longitude and latitude in degrees."""

    xy: np.ndarray
    geographic: bool

    def take(self, positions: np.ndarray) -> "Points":
        """Return the points at `positions`."""
        return Points(self.xy[positions], self.geographic)


def locate(data: pd.DataFrame, coordinates: tuple[str, str] | None = None) -> Points:
    """Return the centroids of `data`, or the two columns that `coordinates` names.

    Centroids are geographic when the CRS is. Columns are geographic when they are named like
    longitude and latitude, or when they lie within the bounds of a geographic geometry.
    """
    points = _centroids(data) if coordinates is None else _columns(data, coordinates)
    unknown = ~np.isfinite(points.xy).all(axis=1)
    if unknown.any():
        raise DataError(
            f"Coordinates are missing or infinite in rows {listing(data.index[unknown])}. "
            "Fill them in, or leave those rows out."
        )
    if points.geographic:
        outside = _beyond_degrees(points.xy)
        if outside.any():
            raise DataError(
                f"Longitude or latitude is out of range in rows {listing(data.index[outside])}. "
                "Check that the two are not swapped; if they are projected coordinates, set "
                "the right CRS or name the columns x and y."
            )
    return points


def cartesian(points: Points) -> np.ndarray:
    """Return coordinates in which straight lines rank distances rightly.

    Geographic points go on a sphere, in km, where the chord grows with the great circle.
    """
    if points.geographic:
        lon, lat = np.radians(points.xy).T
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return EARTH_RADIUS_KM * np.column_stack(unit)
    if could_be_degrees(points.xy):
        warn(
            "The coordinates are taken as planar, but could be longitude and latitude. If they "
            "are, set a CRS, as in data.set_crs(4326), or name the columns lon and lat.",
            DataWarning,
        )
    return points.xy


def arc(chord: np.ndarray) -> np.ndarray:
    """Turn straight lines between `cartesian` points on the globe into great circles, in km."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))


def _centroids(data: pd.DataFrame) -> Points:
    shapes = shapes_of(data, "Pass a GeoDataFrame, or name two columns: coordinates=('x', 'y').")
    crs = data.crs
    geographic = crs is not None and crs.is_geographic
    extended = shapely.get_type_id(shapes) != shapely.GeometryType.POINT
    if extended.any():
        shapes[extended] = shapely.centroid(repaired(rejoined(shapes[extended], crs)))
    xy = np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])
    if geographic:
        xy *= degrees_per_unit(crs)
    return Points(xy, geographic)


def _columns(data: pd.DataFrame, coordinates: tuple[str, str]) -> Points:
    if not isinstance(coordinates, tuple | list) or len(coordinates) != 2:
        raise DataError(
            f"coordinates must name two columns, as in ('x', 'y'), not {coordinates!r}."
        )
    x, y = coordinates
    xy = np.column_stack([_numbers(data, x), _numbers(data, y)])
    if x == y:
        raise DataError(f"coordinates names {x!r} twice. Name two different columns.")
    yx = xy[:, ::-1].copy()
    if _marked_as_degrees(y, x, yx):
        return Points(yx, True)
    if _marked_as_degrees(x, y, xy):
        return Points(xy, True)
    as_given = _within_geographic_bounds(data, xy)
    if (latitude_first(x, y) or not as_given) and _within_geographic_bounds(data, yx):
        return Points(yx, True)
    return Points(xy, as_given)


def _marked_as_degrees(x: str, y: str, xy: np.ndarray) -> bool:
    if plainly_named_as_degrees(x, y):
        return True
    return named_as_degrees(x, y) and not _beyond_degrees(xy).any()


def _beyond_degrees(xy: np.ndarray) -> np.ndarray:
    return (np.abs(xy) > (360, 90)).any(axis=1)


def _numbers(data: pd.DataFrame, name: str) -> np.ndarray:
    columns = list(getattr(data, "columns", []))
    if not isinstance(name, str | int) or name not in columns:
        label = repr(name) if isinstance(name, str | int) else f"given as {type(name).__name__}"
        raise DataError(f"The data have no coordinate column {label}. {suggestion(name, columns)}")
    if columns.count(name) > 1:
        raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
    numbers = pd.to_numeric(data[name], errors="coerce")
    text = (numbers.isna() & data[name].notna()).to_numpy()
    if text.any():
        raise DataError(
            f"The coordinate {name!r} is not a number in rows {listing(data.index[text])}, "
            f"such as {data[name][text].iloc[0]!r}. Convert the column to numbers."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _within_geographic_bounds(data: pd.DataFrame, xy: np.ndarray) -> bool:
    geometry = geometry_column(data)
    if geometry is None or geometry.crs is None or not geometry.crs.is_geographic:
        return False
    # A degree of slack allows for rounded columns and for another datum.
    low, high = geometry.total_bounds.reshape(2, 2)
    return bool(((xy >= low - 1) & (xy <= high + 1)).all())
