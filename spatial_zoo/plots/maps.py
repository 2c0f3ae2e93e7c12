"""Colour places by a value."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PatchCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from shapely.plotting import patch_from_polygon

from spatial_zoo.analysis.fitted.means import is_number
from spatial_zoo.errors import DataError, DataWarning, ModelError, listing, warn
from spatial_zoo.plots.matching import as_series, check_table, in_period, matched
from spatial_zoo.plots.style import DIVERGING, GREY, LITERAL, SEQUENTIAL, axes, colour_bar
from spatial_zoo.weights.locations.geometry import geometry_column
from spatial_zoo.weights.locations.points import locate

_POLYGONS = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
# From this many values on, the colours ignore the most extreme 1%, which would wash out the rest.
_MANY = 200


def choropleth(
    values: pd.Series | xr.DataArray,
    data: pd.DataFrame,
    *,
    period: Hashable = None,
    area: str | None = None,
    coordinates: tuple[str, str] | None = None,
    label: str | None = None,
    diverging: bool | None = None,
    center: float | None = None,
    norm: Normalize | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map a value for each place, on its polygon or as a point.

    Places without a value are grey. Where points overlap, the more extreme value lies on top.

    Parameters
    ----------
    values : Series or DataArray
        Matched to ``data.index`` by id. A DataArray is averaged over ``chain`` and ``draw``. A
        panel's values have the dim ``time``, or an index of places and periods.
    data : GeoDataFrame or DataFrame
        With a row for each place, or a long table.
    period : hashable, optional
        The period to map, which the title names. By default the last.
    area : str, optional
        The column of `data` that holds the ids, in place of its index; each row takes its id's
        value. A panel's results and the intercepts of groups know their column.
    coordinates : (str, str), optional
        Two columns to draw points at, in place of the geometry.
    label : str, optional
        For the colour bar; by default the name of `values`.
    diverging : bool, optional
        Whether colours diverge from zero; by default, if the values take both signs.
    center : float, optional
        A value for the colours to diverge from, in place of zero. With a `norm` of your own, it
        is for that to put this value in the middle.
    norm : matplotlib.colors.Normalize, optional
        A colour scale of your own, as for maps that share one. From 200 values on, the default
        leaves the most extreme 1% beyond its ends, which arrows on the colour bar then mark.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if center is not None and not is_number(center):
        raise ModelError(f"center must be one finite number, not {center!r}.")
    if center is not None and diverging is not None and not diverging:
        raise ModelError("center= makes the colours diverge. Leave it or diverging=False out.")
    series = as_series(values)
    check_table(data)
    series, when = in_period(series, data, period, coordinates)
    data, positions = matched(series.index, data, area, coordinates)
    x = np.append(series.to_numpy(dtype=float, na_value=np.nan), np.nan)[positions]
    shapes, x, geographic = _placed(x, data, coordinates)
    known = np.isfinite(x)
    if diverging is None:
        diverging = center is not None or bool(x[known].min() < 0 < x[known].max())
    norm = norm or colour_scale(x[known], (center or 0.0) if diverging else None)

    west, south, east, north = shapely.total_bounds(shapes)
    aspect = 1 / np.cos(np.radians(min(abs(south + north) / 2, 80))) if geographic else 1.0
    tall = aspect * (north - south) / (east - west) if east > west else 1.0
    ax = axes(ax, height=float(np.clip(5.2 * tall + 0.4, 2.8, 6.0)))
    if not known.all():
        _draw(ax, shapes[~known], len(x), facecolor=GREY)
        key = Patch(facecolor=GREY, label="No value")
        ax.legend(handles=[key], loc="upper left", bbox_to_anchor=(0, 0), frameon=False)
    extremity = np.abs(x[known]) if diverging else x[known]
    if center is not None:
        extremity = np.abs(norm(x[known]) - norm(center))
    layers = np.flatnonzero(known)[np.argsort(extremity)]
    drawn = _draw(ax, shapes[layers], len(x))
    drawn.set(array=x[layers], cmap=DIVERGING if diverging else SEQUENTIAL, norm=norm)
    drawn.autoscale_None()

    beyond = int(x[known].min() < norm.vmin) + 2 * int(x[known].max() > norm.vmax)
    if label is None:
        label = "" if series.name is None else str(series.name)
    colour_bar(ax, drawn, label, ("neither", "min", "max", "both")[beyond])
    ax.margins(0.02)
    ax.autoscale_view()
    ax.set_aspect(aspect)
    ax.set_axis_off()
    if when:
        ax.set_title(when, fontsize="medium", **LITERAL)
    return ax


def _placed(
    x: np.ndarray, data: pd.DataFrame, coordinates: tuple[str, str] | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the polygons or points that can be drawn, their values, and if they are in degrees."""
    geometry = geometry_column(data) if coordinates is None else None
    if geometry is not None:
        shapes = np.asarray(geometry.array)
        located = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    else:
        named = data.columns.isin(coordinates if isinstance(coordinates, tuple | list) else ())
        located = data.loc[:, named].notna().all(axis=1).to_numpy()
    if not np.isfinite(x[located]).any():
        raise DataError("No place has both a finite value and a location. There is nothing to map.")
    if (lost := np.isfinite(x) & ~located).any():
        warn(
            f"The map leaves out {listing(data.index[lost])}, for want of a location.", DataWarning
        )
    if geometry is not None and np.isin(shapely.get_type_id(shapes[located]), _POLYGONS).all():
        return shapes[located], x[located], bool(geometry.crs and geometry.crs.is_geographic)
    points = locate(data[located], coordinates)
    return shapely.points(points.xy), x[located], points.geographic


def colour_scale(x: np.ndarray, center: float | None) -> Normalize:
    """Return the default range of the colours, symmetric about any `center`."""
    for share in (0.01 * (len(x) >= _MANY), 0):
        low, high = np.quantile(x, [share / 2, 1 - share / 2])
        if center is not None:
            reach = np.quantile(np.abs(x - center), 1 - share)
            low, high = center - reach, center + reach
            if not share:  # Rounding must not leave the extreme value beyond an end.
                low, high = min(low, x.min()), max(high, x.max())
        if low < high:
            return Normalize(low, high)
    return Normalize(low - 1, high + 1)


def _draw(ax: Axes, shapes: np.ndarray, count: int, **style: Any) -> Collection:
    """Draw polygons or points, at a weight that suits a map of `count` places."""
    # Thousands of vector shapes make a PDF or SVG slow to open.
    style |= {"edgecolor": "0.35", "linewidth": min(0.4, 5 / count**0.5) * (count <= 3_000)}
    style["rasterized"] = count > 3_000
    if shapely.get_type_id(shapes[0]) in _POLYGONS:
        return ax.add_collection(PatchCollection(map(patch_from_polygon, shapes), **style))
    size = np.clip(12_000 / count, 1.5, 50)
    return ax.scatter(shapely.get_x(shapes), shapely.get_y(shapes), size, **style)
