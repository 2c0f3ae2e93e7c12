"""Take usable shapes from a table."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from spatial_zoo.errors import DataError, listing

if TYPE_CHECKING:
    from geopandas import GeoSeries


def geometry_column(data: pd.DataFrame) -> "GeoSeries | None":
    """Return the active geometry, or None if `data` has none."""
    from geopandas import GeoDataFrame, GeoSeries

    return getattr(data, "geometry", None) if isinstance(data, GeoDataFrame | GeoSeries) else None


def shapes_of(data: pd.DataFrame, remedy: str) -> np.ndarray:
    """Return a fresh array of the shapes in `data`, refusing missing and empty ones."""
    geometry = geometry_column(data)
    if geometry is None:
        raise DataError(f"The data have no geometry. {remedy}")
    shapes = np.array(geometry.array, dtype=object, copy=True)
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    if absent.any():
        raise DataError(
            f"The geometry is missing or empty in rows {listing(data.index[absent])}. "
            "Fill it in, or leave those rows out."
        )
    xy, owners = shapely.get_coordinates(shapes, return_index=True)
    broken = np.unique(owners[~np.isfinite(xy).all(axis=1)])
    if len(broken):
        raise DataError(
            f"The geometry has NaN or infinite coordinates in rows {listing(data.index[broken])}. "
            "Correct them, or leave those rows out."
        )
    return shapes


def repaired(shapes: np.ndarray) -> np.ndarray:
    """Return the shapes with invalid ones mended: GEOS's answers for those are undefined."""
    invalid = ~shapely.is_valid(shapes)
    shapes = shapes.copy()
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
    return shapes
