"""Impacts: what a change in a covariate does to the expected response, here and elsewhere.

For a column with coefficient beta and lag coefficient theta, the derivatives of all responses with
respect to all places' values form the matrix S (beta I + theta W), with S = L(rho)^-1. The direct
impact is the mean of its diagonal and the total impact its mean row sum (LeSage and Pace).
Over a latent field, row i times the slope of place i's mean gives them on the response's scale.
"""

import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatial_zoo.analysis.draws import Draws, Group, coordinate
from spatial_zoo.analysis.fitted.means import scale_name
from spatial_zoo.analysis.fitted.response import by_equation, response_curves
from spatial_zoo.analysis.impacts.long_run import is_long, long_run
from spatial_zoo.analysis.impacts.multipliers import coefficient_pairs, mean_sums, place_multipliers
from spatial_zoo.analysis.sections import Section
from spatial_zoo.errors import DataWarning, ModelError, listing, suggestion, warn
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.limits import check_impacts, check_pointwise
from spatial_zoo.linalg.traces import power_traces
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.spec import Specification

_KINDS = ("direct", "indirect", "total")
_SCALES = ("link", "response")
_SUMMARY = ["mean", "sd", "lower", "upper", "p_positive"]


def _warn_of_offset(spec: Specification, names: list[str]) -> None:
    if tied := [name for name in spec.design.tied_to_offset if name in names]:
        warn(
            f"The impacts of {listing(tied)} hold the offset fixed, though it is computed from the "
            "same variable. For that variable's whole effect, add the offset's own change to the "
            "direct and total impacts: 1 for x + offset(x), on the link's scale.",
            DataWarning,
        )


def _sloped(spec: Specification, scale: str) -> bool:
    """Say whether this scale differs from the field's."""
    if not isinstance(scale, str) or scale not in _SCALES:
        raise ModelError(f"scale={scale!r} is unknown. {suggestion(scale, _SCALES)}")
    return scale == "response" and spec.likelihood.latent


def _scale_name(spec: Specification, sloped: bool) -> str:
    return scale_name(spec) if sloped else spec.field_name


def _dataset(
    draws: Draws, multipliers: Callable[[Equation, np.ndarray], np.ndarray], **coords: Any
) -> xr.Dataset:
    """Apply multipliers of shape (direct or total, ..., beta or theta, draw)."""
    names, pairs = coefficient_pairs(draws)
    _warn_of_offset(draws.spec, names)
    effects = np.empty((2, draws.size, len(names), *map(len, coords.values())))
    for group in draws.groups():
        mixed = group.mix(lambda s, group=group: multipliers(s, group.rhos[0]))  # type: ignore[misc]
        effects[:, group.positions] = np.einsum("e...pd,dcp->edc...", mixed, pairs[group.positions])
    return _labelled(partial(draws.labelled, coef=names, **coords), effects, draws.spec.field_name)


def _from_places(draws: Draws, sloped: bool, by_place: bool) -> xr.Dataset:
    """Return the impacts that need each place's own multipliers."""
    spec, (names, pairs) = draws.spec, coefficient_pairs(draws)
    _warn_of_offset(spec, names)
    if by_place:
        check_impacts(draws.size, len(names), len(spec.y))
    effects = np.empty((2, draws.size, len(names), len(spec.y) if by_place else 1))
    for group in draws.groups():
        for positions, local in place_multipliers(group, sloped):
            multipliers = local if by_place else local.mean(axis=-1, keepdims=True)
            for effect, multiplier in zip(effects, multipliers, strict=True):
                effect[positions] = pairs[positions] @ multiplier.swapaxes(0, 1)
    scale = _scale_name(spec, sloped)
    if by_place:
        return _labelled(partial(draws.by_row, coef=names), effects, scale)
    return _labelled(partial(draws.labelled, coef=names), effects[..., 0], scale)


def _in_the_long_run(draws: Draws, by_place: bool) -> xr.Dataset:
    spec, (names, pairs) = draws.spec, coefficient_pairs(draws)
    _warn_of_offset(spec, names)
    check_impacts(draws.size, len(names), len(spec.areas) if by_place else 1)
    effects = long_run(draws, pairs, by_place)
    if by_place:
        label = partial(draws.labelled, coef=names, area=coordinate(spec, "area", spec.areas))
        return _labelled(label, effects, spec.field_name)
    return _labelled(partial(draws.labelled, coef=names), effects[..., 0], spec.field_name)


def _labelled(
    label: Callable[[np.ndarray], xr.DataArray], effects: np.ndarray, scale: str
) -> xr.Dataset:
    direct, total = effects
    arrays = zip(_KINDS, (direct, total - direct, total), strict=True)
    variables = {kind: label(values) for kind, values in arrays}
    return xr.Dataset(variables, attrs={"scale": scale})


def impacts(
    model: pm.Model,
    idata: Fitted,
    *,
    scale: str = "link",
    by_place: bool = False,
    horizon: str = "short",
) -> xr.Dataset:
    """Return the direct, indirect and total impact of each covariate, for every draw.

    The direct impact is the change in a place's expected response when its own covariate rises by
    one, feedback included. The total is the change when the covariate rises by one everywhere, and
    the indirect impact is the difference. Each column of the formula counts as a covariate of its
    own, interactions and powers too; the intercept and spline columns have none. An offset is
    held fixed, with a `DataWarning` if it shares a variable with a term.

    A panel's impacts are those within a period, and the past of a dynamic one is no covariate.
    Where rows share places, the covariate rises in all of a place's rows, and the average is over
    rows.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    scale : {"link", "response"}
        Over a latent field, "link" gives the impacts on that field, and "response" those on the
        mean count or the probability of `fitted`. The latter are derivatives: rates of change at
        the data's own covariates. Without a latent field the two are the same.
    by_place : bool, default False
        Give the impacts on each place, and not their average.
    horizon : {"short", "long"}
        In a dynamic panel, "short" is the impact within the period, and "long" that of a lasting
        change once the response has settled. Draws that are not stable have none, and are NaN.

    Returns
    -------
    xarray.Dataset
        ``direct``, ``indirect`` and ``total`` over ``chain``, ``draw`` and ``coef``, and over
        the further dims of `fitted` if `by_place`; the long run has no ``time``.
        ``attrs["scale"]`` names the scale.
    """
    draws = Draws.of(model, idata)
    sloped = _sloped(draws.spec, scale)
    if is_long(horizon):
        return _in_the_long_run(draws, by_place)
    if sloped or by_place or draws.spec.spatial.placement.shared:
        return _from_places(draws, sloped, by_place)

    def multipliers(equation: Equation, rho: np.ndarray) -> np.ndarray:
        return np.array([equation.lag.inverse_traces(rho).T, mean_sums(equation.lag, rho).T])

    return _dataset(draws, multipliers)


def impacts_by_order(model: pm.Model, idata: Fitted, max_order: int = 5) -> xr.Dataset:
    """Split the impacts by order of neighbour: the part that travels through W^0, W^1, ...

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    max_order : int, default 5
        The parts sum to `impacts` as this grows. Past order 8 and 1,500 places, the direct part
        rests on stochastic traces.

    Returns
    -------
    xarray.Dataset
        As `impacts` on the link's scale and averaged over places, with the further dim ``order``.
    """
    if not isinstance(max_order, int | np.integer) or not 0 <= max_order <= 100:
        raise ModelError(f"max_order must be a whole number from 0 to 100, not {max_order!r}.")

    draws = Draws.of(model, idata)
    rows_by_place = draws.spec.spatial.placement.counts

    def multipliers(equation: Equation, rho: np.ndarray) -> np.ndarray:
        W = equation.W
        walks = np.ones(W.n)
        sums = [1.0]
        for _ in range(max_order):
            walks = W.csr @ walks
            sums.append(np.average(walks, weights=rows_by_place))
        own = equation.lag.inverse_series(rho, max_order).T
        # theta's share reaches each order one step later than beta's.
        series = np.stack([own, np.vstack([0 * rho, own[:-1]])], axis=1)
        # A panel's W is copies of one block, whose traces are the same share of its size.
        moments = np.array([power_traces(W.block.csr, max_order).values / W.block.n, sums])
        return moments[:, :, None, None] * series

    return _dataset(draws, multipliers, order=np.arange(max_order + 1))


def impacts_summary(effects: xr.Dataset, prob: float = 0.95) -> pd.DataFrame:
    """Summarise the result of `impacts`, `impacts_by_order` or `average` as a table.

    Parameters
    ----------
    effects : xarray.Dataset
    prob : float, default 0.95
        The probability of the equal-tailed interval.

    Returns
    -------
    pandas.DataFrame
        ``mean``, ``sd``, ``lower``, ``upper`` and ``p_positive``, by coefficient and effect, and
        by order, period, place or row if the impacts are.
    """
    if not isinstance(effects, xr.Dataset) or not set(_KINDS) <= set(effects):
        raise ModelError("impacts_summary takes the result of sz.impacts(model, idata).")
    if not 0 < prob < 1:
        raise ModelError(f"prob must lie between 0 and 1, not {prob!r}.")
    if "coef" in effects.coords and "coef" not in effects.dims:
        effects = effects.expand_dims("coef")
    dims = [
        "coef",
        "effect",
        *(dim for dim in ("order", "time", "area", "row") if dim in effects.dims),
    ]
    if effects.sizes.get("coef") == 0:
        rows = pd.MultiIndex.from_tuples([], names=dims)
        return pd.DataFrame(index=rows, columns=_SUMMARY, dtype=float)
    values, sample = effects[list(_KINDS)], ("chain", "draw")
    with warnings.catch_warnings():
        # The rows that a panel lacks are NaN in every draw.
        warnings.filterwarnings("ignore", "All-NaN slice|Degrees of freedom", RuntimeWarning)
        ends, sd = values.quantile([(1 - prob) / 2, (1 + prob) / 2], sample), values.std(sample)
    lower, upper = (ends.isel(quantile=end, drop=True) for end in (0, 1))
    positive = (values > 0).where(values.notnull()).mean(sample)
    parts = values.mean(sample), sd, lower, upper, positive
    columns = {name: x.to_dataarray("effect") for name, x in zip(_SUMMARY, parts, strict=True)}
    return xr.Dataset(columns).to_dataframe(dim_order=dims)


def spillover(
    model: pm.Model,
    idata: Fitted,
    place: Hashable,
    coef: str,
    *,
    scale: str = "link",
    period: Hashable = None,
) -> xr.DataArray:
    """Return the change in every place's expected response when `coef` rises by one at `place`.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    place : hashable
        An id from the data's index, or from the column ``area=``.
    coef : str
        A column of the formula, as named by `impacts`.
    scale : {"link", "response"}
        As for `impacts`.
    period : hashable, optional
        The period of a panel in which `coef` rises and the change is felt; by default the last.

    Returns
    -------
    xarray.DataArray
        Over ``chain``, ``draw`` and ``area``, on the scale in ``attrs["scale"]``. Where rows share
        places it is over ``row``, and `coef` rises in all the rows of `place`.
    """
    draws = Draws.of(model, idata)
    spec, (names, pairs) = draws.spec, coefficient_pairs(draws)
    if coef not in names:
        raise ModelError(f"There are no impacts of {coef!r}. {suggestion(coef, names)}")
    sloped = _sloped(spec, scale)
    _warn_of_offset(spec, [coef])
    section, placement = Section.of(spec, period), spec.spatial.placement
    size = len(spec.y[section.rows])
    check_pointwise(draws.size, size)
    unit = np.zeros(len(section.ids))
    unit[section.position(place)] = 1

    def through(group: Group) -> np.ndarray:
        nodes, weights = group.nodes(inverse=True, error=False)
        reached = []
        for equation, rhos, _ in by_equation(nodes):
            lag = section.cut(equation).lag
            reached += [lag.solve(rho, np.column_stack([unit, lag.W.csr @ unit])) for rho in rhos]
        mixed = weights[:, :, None] * pairs[group.positions, names.index(coef), None, :]
        return mixed.reshape(len(mixed), -1) @ placement.to_rows(np.hstack(reached)).T

    result = np.empty((draws.size, size))
    for group in draws.groups():
        result[group.positions] = through(group)
        if sloped:
            for _, curve in response_curves(group, spec.likelihood):
                result[curve.positions] *= curve.slope()[:, section.rows]
    if spec.spatial.panel is None:
        change = draws.by_row(result, "spillover")
    else:
        change = draws.labelled(result, "spillover", area=coordinate(spec, "area", section.ids))
        time = spec.index[section.rows][0][1]
        change.coords["time"] = xr.Variable((), time, {"column": spec.options.time})
    return change.assign_attrs(scale=_scale_name(spec, sloped))
