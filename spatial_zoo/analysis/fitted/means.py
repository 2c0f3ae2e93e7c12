"""Each place's mean on the response's scale, and the probability that it passes a threshold."""

import math
from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Function
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.fitted.response import response_curves
from spatial_zoo.errors import DataWarning, ModelError, warn
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.likelihoods import Likelihood
from spatial_zoo.likelihoods.counts import Counts
from spatial_zoo.limits import check_pointwise
from spatial_zoo.specification.spec import Specification

# A threshold that no rate reaches, and is this many times the overall rate, is in other units.
_FAR = 10


def fitted(model: pm.Model, idata: Fitted, per_exposure: bool = False) -> xr.DataArray:
    """Return each place's mean on the response's scale, for every draw.

    Over a latent field this is the mean given the drawn field: the smoothed count, or the
    probability. A Normal or Student-t response has the trend, ``L^-1 Z beta`` plus any offset.
    The probit's field settles the response, so it is integrated out: the probability is
    ``Phi(trend_i / sd_i)``, where ``sd_i`` is the field's standard deviation at that place.

    The mean includes the intercepts of groups and the fixed effects. The latter are drawn given
    each draw, the same at every call. A dynamic panel's mean is given the observed past.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    per_exposure : bool, default False
        Give the mean for one unit of exposure, or for one trial. That is a rate if the exposure
        is a population, and a relative risk if it is an expected count. Under a log link an
        ``offset(...)`` counts as exposure.

    Returns
    -------
    xarray.DataArray
        Over ``chain``, ``draw`` and ``area``, with the places that have no response or no
        exposure. A panel has ``time`` too, and rows that share places have ``row`` for ``area``.
        ``attrs["scale"]`` names the scale.
    """
    draws = Draws.of(model, idata)
    spec = draws.spec
    if per_exposure and not has_exposure(spec.likelihood):
        raise ModelError(
            "per_exposure=True needs counts with exposure=, trials= or an offset(log(...)), and "
            "this model has none that it could divide by. Leave per_exposure out."
        )
    check_pointwise(draws.size, len(spec.y))
    result = np.empty((draws.size, len(spec.y)))
    for positions, means in _means(draws, per_exposure):
        result[positions] = means
    scale = scale_name(spec, per_exposure)
    return draws.by_row(result, "fitted").assign_attrs(scale=scale)


def exceedance(model: pm.Model, idata: Fitted, threshold: float | None = None) -> pd.Series:
    """Return each place's posterior probability that its rate is above `threshold`.

    The rate is ``fitted(model, idata, per_exposure=True)``. In a model without exposure or
    trials, it is the `fitted` mean itself.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree
    threshold : float, optional
        In the rate's units: a relative risk if the exposure is an expected count, and cases a
        head if it is a population. By default the overall rate, which is the total response over
        the total exposure. A missing response counts there as its fitted mean, and a censored one
        as its posterior mean, which is within its bounds.

    Returns
    -------
    pandas.Series
        By id: of the place, of the place and period in a panel, or of the row where rows share
        places. ``attrs`` has the ``threshold``, the ``overall`` rate, and the name of their
        ``scale``.
    """
    return exceedance_of(Draws.of(model, idata), threshold)


def exceedance_of(draws: Draws, threshold: float | None, pooled: bool = False) -> pd.Series:
    """Return `exceedance`. If `pooled`, the rows that share a place have one rate together."""
    spec = draws.spec
    ids, pool = pooling(spec) if pooled else (spec.index, np.asarray)
    if threshold is not None and not is_number(threshold):
        raise ModelError(f"threshold must be one finite number, not {threshold!r}.")
    if draws.size == 1:
        raise ModelError(
            "A probability of exceedance needs posterior draws, and this is one estimate. Pass "
            "the result of sz.fit."
        )
    overall = overall_rate(draws)
    threshold = overall if threshold is None else float(threshold)
    above = sum((pool(rates) > threshold).sum(axis=0) for _, rates in _means(draws, True))
    exposed = has_exposure(spec.likelihood)
    if exposed and not np.any(above) and threshold > _FAR * overall:
        warn(
            f"No rate reaches the threshold of {threshold:g}; the overall rate is {overall:.3g}. "
            f"For a relative risk of {threshold:g}, pass {threshold * overall:.3g}.",
            DataWarning,
        )
    result = pd.Series(above / draws.size, ids, name="exceedance")
    result.attrs = {"threshold": threshold, "overall": overall, "scale": scale_name(spec, exposed)}
    return result


def pooling(spec: Specification) -> tuple[pd.Index, Function]:
    """Return the places with any exposure, and what turns rows' rates into theirs on a last axis.

    Unless rows share places, these are the rows and their own rates.
    """
    return spec.spatial.placement.pooling(spec.index, _sizes(spec))


def _sizes(spec: Specification) -> np.ndarray:
    return spec.likelihood.size if isinstance(spec.likelihood, Counts) else np.ones(len(spec.y))


def is_number(value: object) -> bool:
    """Say whether this is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def has_exposure(likelihood: Likelihood) -> bool:
    """Say whether the places were given sizes: an exposure, or numbers of trials."""
    return isinstance(likelihood, Counts) and (
        likelihood.setting is not None or bool((likelihood.size != 1).any())
    )


def scale_name(spec: Specification, per_exposure: bool = False) -> str:
    """Name the scale of the fitted means."""
    response = spec.design.response
    if per_exposure:
        return f"rate of {response}"
    return f"expected {response}"


def mean_rates(draws: Draws) -> np.ndarray:
    """Return each place's posterior mean rate."""
    return np.asarray(sum(rates.sum(axis=0) for _, rates in _means(draws, True))) / draws.size


def overall_rate(draws: Draws) -> float:
    """Return the total response over the total exposure."""
    spec = draws.spec
    y, size = spec.design.y, _sizes(spec)
    if spec.missing.any():
        # Leaving these places out would bias the rate where small counts are withheld.
        y = np.where(spec.missing, size * mean_rates(draws), y)
    if (bounded := np.isfinite(spec.bounds).any(axis=0)).any():
        y[np.flatnonzero(spec.missing)[bounded]] = _means_within_bounds(draws)[bounded]
    return float(y.sum() / size.sum())


def _means_within_bounds(draws: Draws) -> np.ndarray:
    """Return the posterior mean of each missing response, which its bounds hold in."""
    spec = draws.spec
    total = np.zeros(spec.missing.sum())
    # The seed is fixed so that one fit has one overall rate.
    rng = np.random.default_rng(0)
    for group in draws.groups():
        for _, batch in group.row_batches():
            values = {**batch.values, **spec.imputed(batch.values, rng)}
            total += values["y_missing"].sum(axis=0)
    return total / draws.size


def _means(draws: Draws, per_unit: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of a batch of draws, and their means by place."""
    likelihood = draws.spec.likelihood.per_unit() if per_unit else draws.spec.likelihood
    # The seed is fixed so that one fit has one set of means. A single estimate takes no noise.
    rng = np.random.default_rng(0) if draws.size > 1 else None
    for group in draws.groups():
        for _, curve in response_curves(group, likelihood, rng):
            yield curve.positions, curve.mean()
