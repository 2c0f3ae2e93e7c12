"""Give a table that has been read its ids and its geometry."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, DataWarning, listing, suggestion, warn

if TYPE_CHECKING:
    import geopandas
    import pyproj

#: A coordinate system, or its name or EPSG code.
type CRSLike = str | int | pyproj.CRS

_WKT = r"(?i)(MULTI)?(POINT|LINESTRING|POLYGON)\s*(Z|M|ZM)?\s*(\(|EMPTY)"


def _column(frame: pd.DataFrame, name: str, option: str) -> pd.Series:
    if name not in frame.columns:
        raise DataError(
            f"The file has no column {name!r}, which the {option} option names. "
            + suggestion(name, frame.columns)
        )
    return frame[name]


def with_ids(frame: pd.DataFrame, id: str, rows: str) -> pd.DataFrame:
    """Move the column `id` to the index. `rows` says what the present index counts."""
    ids = _column(frame, id, "id")
    if pd.api.types.infer_dtype(ids) == "string":
        ids = ids.str.strip().replace("", np.nan)
    if ids.isna().any():
        raise DataError(
            f"The id column {id!r} is blank in {rows} {listing(frame.index[ids.isna()])}. "
            "Fill it in, or set the id option to another column."
        )
    # Shapefiles often store whole numbers as reals.
    if ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**53)).all():
        ids = ids.astype(np.int64)
    if not ids.is_unique:
        raise DataError(
            f"The id column {id!r} has duplicates: {listing(ids[ids.duplicated()].unique())} "
            f"({rows} {listing(frame.index[ids.duplicated(keep=False)])}). Keep one row for each "
            "place, or set the id option to another column."
        )
    return frame.drop(columns=id).set_axis(pd.Index(ids, name=id))


def with_geometry(
    frame: pd.DataFrame, coordinates: Sequence[str] | None, crs: CRSLike | None
) -> pd.DataFrame:
    """Build points from `coordinates` or shapes from well-known text, and declare the `crs`."""
    has_geometry = any(dtype.name == "geometry" for dtype in frame.dtypes)
    wkt = None if has_geometry else _wkt_column(frame)
    if coordinates is None and wkt is None and crs is None:
        return frame
    import geopandas

    crs = None if crs is None else _parse_crs(crs)
    if coordinates is not None:
        name = frame.active_geometry_name if has_geometry else "geometry"
        if name in frame.columns and not has_geometry and wkt != name:
            raise DataError("The points would replace the column 'geometry'. Rename that column.")
        points = _points(frame, coordinates, crs)
        located = geopandas.GeoDataFrame(
            pd.DataFrame(frame).assign(**{name: points}), geometry=name
        )
    elif wkt is not None:
        shapes = geopandas.GeoSeries.from_wkt(frame[wkt], crs=crs, on_invalid="ignore")
        if (unread := shapes.isna() & frame[wkt].notna()).any():
            raise DataError(
                f"The shapes in {wkt!r} cannot be read in rows {listing(frame.index[unread])}. "
                "Spreadsheets cut long cells short: export the data again, as a GeoPackage."
            )
        located = geopandas.GeoDataFrame(frame.assign(**{wkt: shapes}), geometry=wkt)
    elif not has_geometry:
        raise DataError(
            "The crs option is set, but the file has no geometry. Set the coordinates option too."
        )
    elif (
        crs is not None
        and frame.crs is not None
        and not frame.crs.equals(crs, ignore_axis_order=True)
    ):
        raise DataError(
            f"The file says that its coordinates are in {frame.crs.name!r}, not {crs.name!r}. "
            "Leave out the crs option, which declares a system and does not reproject."
        )
    else:
        located = frame.set_crs(crs, allow_override=True)
    return located


def _wkt_column(frame: pd.DataFrame) -> str | None:
    for name in frame.columns:
        if str(name).lower() in ("geometry", "geom", "the_geom", "wkt"):
            present = frame[name].dropna()
            if pd.api.types.infer_dtype(present) == "string" and present.str.match(_WKT).any():
                return str(name)
    return None


def _parse_crs(crs: CRSLike) -> "pyproj.CRS":
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise DataError(
            f"{crs!r} is not a known coordinate system. Set the crs option to a code such as "
            "'EPSG:4326', which is longitude and latitude."
        ) from None


def _points(
    frame: pd.DataFrame, coordinates: Sequence[str], crs: "pyproj.CRS | None"
) -> "geopandas.array.GeometryArray":
    import geopandas

    from spatial_zoo.weights.locations.degrees import (
        latitude_first,
        named_as_degrees,
        plainly_named_as_degrees,
    )

    geographic = crs is not None and crs.is_geographic
    if named_as_degrees(*reversed(coordinates)) or (geographic and latitude_first(*coordinates)):
        coordinates = list(reversed(coordinates))
    axes = []
    for name in coordinates:
        column = _column(frame, name, "coordinates")
        numbers = pd.to_numeric(column, errors="coerce")
        if (unread := numbers.isna() & column.notna()).any():
            raise DataError(
                f"The coordinate {name!r} is not a number in rows {listing(frame.index[unread])}: "
                f"{listing(column[unread], 3)}. Write plain numbers, such as decimal degrees."
            )
        axes.append(numbers.to_numpy(dtype=np.float64, na_value=np.nan))
    x, y = axes
    known = np.isfinite(x) & np.isfinite(y)
    outside = known & ((np.abs(x) > 360) | (np.abs(y) > 90))
    likely = named_as_degrees(*coordinates) and not outside.any()
    if crs is None and (likely or plainly_named_as_degrees(*coordinates)):
        # The names do not travel with the points, and without a CRS distances would be planar.
        crs = _parse_crs("EPSG:4326")
    if crs is not None and crs.is_geographic and outside.any():
        raise DataError(
            f"The coordinates of rows {listing(frame.index[outside])} are not a longitude and a "
            "latitude. Name the longitude first, or set the crs option to their projection."
        )
    points = geopandas.points_from_xy(x, y, crs=crs)
    if not known.all():
        points[~known] = None
        warn(
            f"Rows {listing(frame.index[~known])} lack a coordinate, so they have no geometry.",
            DataWarning,
        )
    return points
