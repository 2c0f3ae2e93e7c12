"""Impacts: what a change in a covariate does to the expected response, here and elsewhere.

For a column with coefficient beta and lag coefficient theta, the derivatives of all responses with
respect to all places' values form the matrix S (beta I + theta W), with S = L(rho)^-1. The direct
impact is the mean of its diagonal and the total impact its mean row sum (LeSage and Pace).
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Fitted
from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.errors import DataWarning, ModelError, listing, suggestion, warn
from spatial_zoo.limits import check_pointwise
from spatial_zoo.linalg.traces import power_traces
from spatial_zoo.processes import NUMERIC, Process
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.spec import Specification

_KINDS = ("direct", "indirect", "total")
_SUMMARY = ["mean", "sd", "lower", "upper", "p_positive"]


def _coefficients(draws: Draws) -> tuple[list[str], np.ndarray]:
    """Return the columns that have impacts, and for each draw and column its (beta, theta)."""
    design, beta = draws.spec.design, draws.values["beta"]
    p, lagged, first = len(design.names), draws.spec.spatial.lagged, int(design.intercept)
    pairs = np.zeros((len(beta), p, 2))
    pairs[:, :, 0] = beta[:, :p]
    pairs[:, lagged, 1] = beta[:, p : p + len(lagged)]
    return list(design.names[first:]), pairs[:, first:]


def _warn_of_offset(spec: Specification, names: list[str]) -> None:
    if tied := [name for name in spec.design.tied_to_offset if name in names]:
        warn(
            f"The impacts of {listing(tied)} hold the offset fixed, though it is computed from the "
            "same variable. For that variable's whole effect, add the offset's own change to the "
            "direct and total impacts: 1 for x + offset(x).",
            DataWarning,
        )


def _mean_sums(lag: Process, rho: np.ndarray) -> np.ndarray:
    """Return 1'S 1 / n and 1'S W 1 / n, along a new last axis."""
    W = lag.W
    if (c := W.growth) is not None:
        gain, mean = 1 / lag.symbol(rho, c), W.row_sums.mean()
        return np.stack([1 + mean * (gain - 1) / c, mean * gain], axis=-1)
    smooth, ones = lag.interpolation(rho, inverse=True), np.ones(W.n)
    columns = (lag.unfilter(node, ones, NUMERIC, transpose=True) for node in smooth.nodes)
    return smooth.weights @ np.array([[x.mean(), x @ W.row_sums / W.n] for x in columns])


def _dataset(
    draws: Draws, multipliers: Callable[[Equation, np.ndarray], np.ndarray], **coords: Any
) -> xr.Dataset:
    """Apply multipliers of shape (direct or total, ..., beta or theta, draw)."""
    names, pairs = _coefficients(draws)
    _warn_of_offset(draws.spec, names)
    effects = np.empty((2, draws.size, len(names), *map(len, coords.values())))
    for group in draws.groups():
        mixed = group.mix(lambda s, group=group: multipliers(s, group.rhos[0]))  # type: ignore[misc]
        effects[:, group.positions] = np.einsum("e...pd,dcp->edc...", mixed, pairs[group.positions])
    direct, total = effects
    arrays = zip(_KINDS, (direct, total - direct, total), strict=True)
    variables = {kind: draws.labelled(values, coef=names, **coords) for kind, values in arrays}
    return xr.Dataset(variables, attrs={"scale": draws.spec.field_name})


def impacts(model: pm.Model, idata: Fitted) -> xr.Dataset:
    """Return the average direct, indirect and total impact of each covariate, for every draw.

    The direct impact is the change in a place's expected response when its own covariate rises by
    one, feedback included. The total is the change when the covariate rises by one everywhere, and
    the indirect impact is the difference. Each column of the formula counts as a covariate of its
    own, interactions and powers too; the intercept and spline columns have none. An offset is
    held fixed, with a `DataWarning` if it shares a variable with a term.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`

    Returns
    -------
    xarray.Dataset
        ``direct``, ``indirect`` and ``total`` over ``chain``, ``draw`` and ``coef``. With a latent
        field they are on the link's scale; ``attrs["scale"]`` names it.
    """

    def multipliers(equation: Equation, rho: np.ndarray) -> np.ndarray:
        return np.array([equation.lag.inverse_traces(rho).T, _mean_sums(equation.lag, rho).T])

    return _dataset(Draws.of(model, idata), multipliers)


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
        As `impacts`, with the further dim ``order``.
    """
    if not isinstance(max_order, int | np.integer) or not 0 <= max_order <= 100:
        raise ModelError(f"max_order must be a whole number from 0 to 100, not {max_order!r}.")

    def multipliers(equation: Equation, rho: np.ndarray) -> np.ndarray:
        W, walks = equation.W, np.ones(equation.W.n)
        sums = [1.0]
        for _ in range(max_order):
            walks = W.csr @ walks
            sums.append(walks.mean())
        own = equation.lag.inverse_series(rho, max_order).T
        # theta's share reaches each order one step later than beta's.
        series = np.stack([own, np.vstack([0 * rho, own[:-1]])], axis=1)
        moments = np.array([power_traces(W.csr, max_order).values / W.n, sums])
        return moments[:, :, None, None] * series

    return _dataset(Draws.of(model, idata), multipliers, order=np.arange(max_order + 1))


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
        ``mean``, ``sd``, ``lower``, ``upper`` and ``p_positive``, by coefficient and effect.
    """
    if not isinstance(effects, xr.Dataset) or not set(_KINDS) <= set(effects):
        raise ModelError("impacts_summary takes the result of sz.impacts(model, idata).")
    if not 0 < prob < 1:
        raise ModelError(f"prob must lie between 0 and 1, not {prob!r}.")
    dims = ["coef", "effect", *(["order"] if "order" in effects.dims else [])]
    if effects.sizes.get("coef") == 0:
        rows = pd.MultiIndex.from_tuples([], names=dims)
        return pd.DataFrame(index=rows, columns=_SUMMARY, dtype=float)
    values, sample = effects[list(_KINDS)].to_dataarray("effect"), ("chain", "draw")
    columns = {
        "mean": values.mean(sample),
        "sd": values.std(sample),
        "lower": values.quantile((1 - prob) / 2, sample).drop_vars("quantile"),
        "upper": values.quantile((1 + prob) / 2, sample).drop_vars("quantile"),
        "p_positive": (values > 0).mean(sample),
    }
    return xr.Dataset(columns).to_dataframe(dim_order=dims)


def position_of(spec: Specification, place: Hashable) -> int:
    """Return the row of a place, given its id."""
    if place not in spec.index:
        raise ModelError(
            f"There is no place {place!r}. Give an id from data.index, such as {spec.index[0]!r}."
        )
    return spec.index.get_loc(place)


def spillover(model: pm.Model, idata: Fitted, place: Hashable, coef: str) -> xr.DataArray:
    """Return the change in every place's expected response when `coef` rises by one at `place`.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    place : hashable
        An id from the data's index.
    coef : str
        A column of the formula, as named by `impacts`.

    Returns
    -------
    xarray.DataArray
        Over ``chain``, ``draw`` and ``area``, on the scale in ``attrs["scale"]``.
    """
    draws = Draws.of(model, idata)
    spec, (names, pairs) = draws.spec, _coefficients(draws)
    if coef not in names:
        raise ModelError(f"There are no impacts of {coef!r}. {suggestion(coef, names)}")
    _warn_of_offset(spec, [coef])
    check_pointwise(draws.size, len(spec.y))
    unit = np.zeros(len(spec.y))
    unit[position_of(spec, place)] = 1

    def through(group: Group) -> np.ndarray:
        nodes, weights = group.nodes(inverse=True, error=False)
        sources = (np.column_stack([unit, node.equation.W.csr @ unit]) for node in nodes)
        reached = [n.equation.lag.solve(n.rho, v) for n, v in zip(nodes, sources, strict=True)]
        mixed = weights[:, :, None] * pairs[group.positions, names.index(coef), None, :]
        return mixed.reshape(len(mixed), -1) @ np.hstack(reached).T

    result = np.empty((draws.size, len(unit)))
    for group in draws.groups():
        result[group.positions] = through(group)
    return draws.labelled(result, "spillover", area=spec.labels).assign_attrs(scale=spec.field_name)
