"""Maps of a fitted model."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize, SymLogNorm
from matplotlib.patheffects import withStroke

from spatial_zoo.analysis.diagnostics import misfit, outliers
from spatial_zoo.analysis.diagnostics.thinning import thinned
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.impacts import effects
from spatial_zoo.errors import ModelError, suggestion
from spatial_zoo.inference.ml.deletion import drop_places
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.plots.matching import Coordinates
from spatial_zoo.plots.sheet import Sheet
from spatial_zoo.weights.locations.points import cartesian, locate

# Logarithmic colours span this many powers of ten.
_DECADES = 3
# Past this many places, a spillover's map shows only the surroundings of its source.
_WHOLE_MAP, _SURROUNDINGS = 2_000, 300


def residuals(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    kind: str = "filtered",
    *,
    period: Hashable = None,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the posterior mean residuals. Clusters of filtered ones are dependence left unmodelled.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    data : GeoDataFrame or DataFrame
        For a model with ``area=``, its own table or one with a row for each place.
    kind : {"filtered", "raw"}
        ``M (L y - Z beta)`` or ``y - L^-1 Z beta``; see `spatial_zoo.residuals`.
    period, coordinates, ax
        As for `choropleth`. Data without a geometry take the model's coordinates.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check_kind(kind, misfit.KINDS)
    table = misfit.residuals(model, idata)
    label = f"{kind.capitalize()} residual, {table.attrs['scale']}"
    sheet = Sheet.of(model, data, period, coordinates)
    return sheet.draw(sheet.cut(table[kind]), label=label, diverging=True, ax=ax)


def spline_surface(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    *,
    period: Hashable = None,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the spline columns' part of ``Z beta``: its posterior mean, centred over the places.

    Parameters
    ----------
    model : pymc.Model
        Built with ``splines=``. In a lag model, the surface is that before ``L^-1`` spreads it.
    idata, data, period, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = Draws.of(model, idata)
    spec, smooth = draws.spec, draws.spec.spatial.smooth
    if smooth is None:
        raise ModelError("This model has no spline surface. Build it with splines=, such as 5.")
    start = len(spec.design.names) + len(spec.spatial.lagged)
    surface = smooth @ draws.values["beta"][:, start : start + smooth.shape[1]].mean(axis=0)
    sheet = Sheet.of(model, data, period, coordinates)
    values = sheet.of_rows(surface - surface.mean())
    values.name = f"Spline trend, {spec.field_name}"
    return sheet.draw(values, diverging=True, norm=CenteredNorm(), ax=ax)


def outlier_variances(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    *,
    period: Hashable = None,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the posterior median of each place's variance factor v_i, on a logarithmic scale.

    The median, because the mean is infinite at ``nu <= 1`` and noisy up to 3. It rests on at most
    ``max(200, 2,000,000 / n)`` evenly spaced draws.

    Parameters
    ----------
    model : pymc.Model
        Built with ``likelihood="student_t"``; see `spatial_zoo.outlier_variances`.
    idata, data, period, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    # A fixed seed, so that one fit always gives one picture.
    v = outliers.outlier_variances(model, _fewer(model, idata), random_seed=0)
    # Only the rows that a panel lacks are NaN.
    medians = np.median(v, axis=(0, 1)).ravel()
    sheet = Sheet.of(model, data, period, coordinates)
    values = sheet.of_rows(medians[~np.isnan(medians)])
    return sheet.draw(values.rename("Variance factor (posterior median)"), norm=LogNorm(), ax=ax)


def leverage(
    model: pm.Model,
    data: pd.DataFrame,
    kind: str = "leverage",
    *,
    period: Hashable = None,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each place's leverage, or the change in the estimate of rho when it is left out.

    Parameters
    ----------
    model : pymc.Model
        One that `spatial_zoo.drop_places` accepts.
    kind : {"leverage", "rho_change"}
    data, period, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    labels = {"leverage": "Leverage", "rho_change": "Change in rho without the place"}
    _check_kind(kind, tuple(labels))
    sheet = Sheet.of(model, data, period, coordinates)
    values = sheet.cut(drop_places(model)[kind]).rename(labels[kind])
    # The extremes are the point of this map, so the scale reaches them.
    if kind == "leverage":
        norm: Normalize = LogNorm(max(values.min(), values.max() / 10**_DECADES), values.max())
    else:
        norm = _symmetric_log(values.abs().max())
    # The place that matters most may be too small to see.
    top = int(values.abs().argmax())
    title = f"Largest at place {values.index[top]}: {values.iloc[top]:.3g}"
    return sheet.draw(values, title, diverging=kind != "leverage", norm=norm, ax=ax)


def spillover(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    place: Hashable,
    coef: str,
    *,
    scale: str = "link",
    period: Hashable = None,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the posterior mean change in each place's response when `coef` rises by one at `place`.

    Colours are logarithmic over three powers of ten on each side of zero. Past 2,000 places the map
    shows the 300 nearest to `place`. Draws are thinned as for `outlier_variances`.

    Parameters
    ----------
    place, coef, scale
        As for `spatial_zoo.spillover`.
    model, idata, data, period, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    change = effects.spillover(model, _fewer(model, idata), place, coef, scale=scale, period=period)
    sheet, means = Sheet.of(model, data, period, coordinates), change.mean(("chain", "draw")).data
    values = sheet.of_rows(means) if "row" in change.dims else pd.Series(means, sheet.section.ids)
    values.name = f"Change in {change.attrs['scale']}"
    norm = _symmetric_log(values.abs().max())

    if place not in values.index:
        raise ModelError(f"Place {place!r} has no rows in which {coef} could rise. Choose another.")
    (table, positions), source = sheet.shapes(values.index), values.index.get_loc(place)
    x, y = locate(table[positions == source], sheet.coordinates).xy.mean(axis=0)
    if len(values) > _WHOLE_MAP:
        table, positions = table[positions >= 0], positions[positions >= 0]
        points = locate(table, sheet.coordinates)
        xyz = cartesian(points) if points.geographic else points.xy
        distance = ((xyz - xyz[positions == source][0]) ** 2).sum(axis=1)
        near = distance <= np.sort(distance)[_SURROUNDINGS - 1]
        values, sheet = values.iloc[np.unique(positions[near])], replace(sheet, data=table[near])
    title = f"One more unit of {coef} at place {place} (ringed)"
    ax = sheet.draw(values, title, diverging=True, norm=norm, ax=ax)
    # The halo shows the ring against the darkest colour, which is the source's.
    halo = [withStroke(linewidth=3, foreground="white")]
    ax.plot(x, y, "ko", markersize=11, markerfacecolor="none", path_effects=halo)
    return ax


def _check_kind(kind: str, kinds: tuple[str, ...]) -> None:
    if kind not in kinds:
        raise ModelError(f"kind={kind!r} is unknown. {suggestion(kind, kinds)}")


def _fewer(model: pm.Model, idata: Fitted) -> xr.DataTree:
    """Thin the draws so that a value for each draw and place is cheap."""
    return xr.DataTree.from_dict({"posterior": thinned(Draws.of(model, idata)).posterior})


def _symmetric_log(largest: float) -> SymLogNorm:
    largest = largest or 1.0
    linear = 10.0 ** (round(np.log10(largest)) - _DECADES)
    return SymLogNorm(linear, linscale=0.5, vmin=-largest, vmax=largest)
