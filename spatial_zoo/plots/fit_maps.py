"""Maps of a fitted model."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize, SymLogNorm
from matplotlib.patheffects import withStroke

from spatial_zoo.aliases import Fitted
from spatial_zoo.analysis import effects, outliers
from spatial_zoo.analysis.diagnostics import misfit
from spatial_zoo.analysis.diagnostics.thinning import thinned
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ModelError, suggestion
from spatial_zoo.inference.ml.deletion import drop_places
from spatial_zoo.plots.maps import choropleth, rows_of
from spatial_zoo.plots.style import LITERAL
from spatial_zoo.weights.geometry import geometry_column
from spatial_zoo.weights.points import cartesian, locate

type Coordinates = tuple[str, str] | None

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
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the posterior mean residuals. Clusters of filtered ones are dependence left unmodelled.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    data : GeoDataFrame or DataFrame
    kind : {"filtered", "raw"}
        ``M (L y - Z beta)`` or ``y - L^-1 Z beta``; see `spatial_zoo.residuals`.
    coordinates, ax
        As for `choropleth`. Data without a geometry take the model's coordinates.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check_kind(kind, misfit.KINDS)
    table = misfit.residuals(model, idata)
    label = f"{kind.capitalize()} residual, {table.attrs['scale']}"
    where = map_coordinates(model, data, coordinates)
    return choropleth(table[kind], data, coordinates=where, label=label, diverging=True, ax=ax)


def spline_surface(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    *,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the spline columns' part of ``Z beta``: its posterior mean, centred over the places.

    Parameters
    ----------
    model : pymc.Model
        Built with ``splines=``. In a lag model, the surface is that before ``L^-1`` spreads it.
    idata, data, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = Draws.of(model, idata)
    spec, smooth = draws.spec, draws.spec.spatial.smooth
    if smooth is None:
        raise ModelError("This model has no spline surface. Build it with splines=, such as 5.")
    surface = smooth @ draws.values["beta"][:, -smooth.shape[1] :].mean(axis=0)
    values = pd.Series(surface - surface.mean(), spec.index)
    values.name = f"Spline trend, {spec.field_name}"
    where = map_coordinates(model, data, coordinates)
    return choropleth(values, data, coordinates=where, diverging=True, norm=CenteredNorm(), ax=ax)


def outlier_variances(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    *,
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
    idata, data, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    # A fixed seed, so that one fit always gives one picture.
    v = outliers.outlier_variances(model, _fewer(model, idata), random_seed=0)
    values = v.median(("chain", "draw")).rename("Variance factor (posterior median)")
    where = map_coordinates(model, data, coordinates)
    return choropleth(values, data, coordinates=where, norm=LogNorm(), ax=ax)


def leverage(
    model: pm.Model,
    data: pd.DataFrame,
    kind: str = "leverage",
    *,
    coordinates: Coordinates = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each place's leverage, or the change in the estimate of rho when it is left out.

    Parameters
    ----------
    model : pymc.Model
        One that `spatial_zoo.drop_places` accepts.
    kind : {"leverage", "rho_change"}
    data, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    labels = {"leverage": "Leverage", "rho_change": "Change in rho without the place"}
    _check_kind(kind, tuple(labels))
    values = drop_places(model)[kind].rename(labels[kind])
    # The extremes are the point of this map, so the scale reaches them.
    if kind == "leverage":
        norm: Normalize = LogNorm(max(values.min(), values.max() / 10**_DECADES), values.max())
    else:
        norm = _symmetric_log(values.abs().max())
    where, signed = map_coordinates(model, data, coordinates), kind != "leverage"
    ax = choropleth(values, data, coordinates=where, diverging=signed, norm=norm, ax=ax)
    # The place that matters most may be too small to see.
    top = int(values.abs().argmax())
    title = f"Largest at place {values.index[top]}: {values.iloc[top]:.3g}"
    ax.set_title(title, fontsize="medium", **LITERAL)
    return ax


def spillover(
    model: pm.Model,
    idata: Fitted,
    data: pd.DataFrame,
    place: Hashable,
    coef: str,
    *,
    scale: str = "link",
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
    model, idata, data, coordinates, ax
        As for `residuals`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    change = effects.spillover(model, _fewer(model, idata), place, coef, scale=scale)
    spec, where = spec_of(model), map_coordinates(model, data, coordinates)
    values = pd.Series(change.mean(("chain", "draw")).to_numpy(), spec.index)
    values.name = f"Change in {change.attrs['scale']}"
    norm = _symmetric_log(values.abs().max())

    rows, source = rows_of(values.index, data), effects.position_of(spec, place)
    x, y = locate(data.iloc[rows[[source]]], where).xy[0]
    if len(values) > _WHOLE_MAP:
        points = locate(data.iloc[rows], where)
        xyz = cartesian(points) if points.geographic else points.xy
        distance = ((xyz - xyz[source]) ** 2).sum(axis=1)
        near = distance <= np.sort(distance)[_SURROUNDINGS - 1]
        values, data = values[near], data.iloc[rows[near]]
    ax = choropleth(values, data, coordinates=where, diverging=True, norm=norm, ax=ax)
    # The halo shows the ring against the darkest colour, which is the source's.
    halo = [withStroke(linewidth=3, foreground="white")]
    ax.plot(x, y, "ko", markersize=11, markerfacecolor="none", path_effects=halo)
    ax.set_title(f"One more unit of {coef} at place {place} (ringed)", fontsize="medium", **LITERAL)
    return ax


def _check_kind(kind: str, kinds: tuple[str, ...]) -> None:
    if kind not in kinds:
        raise ModelError(f"kind={kind!r} is unknown. {suggestion(kind, kinds)}")


def map_coordinates(model: pm.Model, data: pd.DataFrame, given: Coordinates) -> Coordinates:
    """Fall back on the model's coordinates where there is no geometry to draw."""
    if given is None and geometry_column(data) is None:
        return spec_of(model).options.coordinates
    return given


def _fewer(model: pm.Model, idata: Fitted) -> xr.DataTree:
    """Thin the draws so that a value for each draw and place is cheap."""
    return xr.DataTree.from_dict({"posterior": thinned(Draws.of(model, idata)).posterior})


def _symmetric_log(largest: float) -> SymLogNorm:
    largest = largest or 1.0
    linear = 10.0 ** (round(np.log10(largest)) - _DECADES)
    return SymLogNorm(linear, linscale=0.5, vmin=-largest, vmax=largest)
