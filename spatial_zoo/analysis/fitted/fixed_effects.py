"""Recover the fixed effects that a panel's contrasts removed.

Given the other parameters, r = L y - Z beta is the effects plus the errors. Under a flat prior the
effects are Normal about their generalised least-squares fit. Every period has the same precision Q,
so a place's effect is its mean of r, and a period's is w'r / w'1 for w = Q 1.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Seed
from spatial_zoo.analysis.draws import Draws, Group, coordinate
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.ml.result import Fitted, MLResult
from spatial_zoo.limits import check_pointwise
from spatial_zoo.processes import NUMERIC
from spatial_zoo.processes.within import Within
from spatial_zoo.seeds import generator

_NONE = (
    "This model has no fixed effects. Build a panel with fixed_effects='area', 'time' or 'both'. "
    "The intercepts of a term (1|g) are the posterior's variable '1|g'."
)


class Effects(NamedTuple):
    """Effects by place and draw, and by period, class and draw. Those a model lacks are zero."""

    area: np.ndarray
    time: np.ndarray


def noise_source(idata: Fitted, random_seed: Seed) -> np.random.Generator | None:
    """Return the generator of the effects' noise. A result of `fit_ml` has none."""
    rng = generator(random_seed)
    return None if isinstance(idata, MLResult) else rng


def draw_effects(batch: Group, rng: np.random.Generator | None) -> Effects:
    """Draw the effects given each draw of a batch, or without `rng` return their means."""
    equation, (rho, rho_error) = batch.spec.equation, batch.rhos
    if not isinstance(error := equation.error, Within):
        raise ModelError(_NONE)
    contrasts, sigma, count = error.contrasts, batch.values["sigma"], len(batch.positions)
    T, N, classes = contrasts.periods, contrasts.places, contrasts.classes
    predictor = batch.spec.spatial.predictor_as_given()(batch.values)
    r = (equation.lag.apply(rho, batch.field()) - predictor).reshape(T, N, count)

    area, time = np.zeros((N, count)), np.zeros((T, classes.shape[1], count))
    if classes.size:
        w = error.single.precision(rho_error, np.ones((N, count)))
        time = classes.T @ (w * r) / (classes.T @ w)
        if rng is not None:
            time += rng.standard_normal(time.shape) * sigma / np.sqrt(classes.T @ w)
    if contrasts.by_area:
        area, time = r.mean(axis=0), time - time.mean(axis=0)
        if rng is not None:
            u = error.single.noise(rho_error, lambda: rng.standard_normal((N, count)), NUMERIC)
            area += u * sigma / np.sqrt(T)
    return Effects(area, time)


def contribution(batch: Group, rng: np.random.Generator | None) -> np.ndarray:
    """Return what the fixed effects add to the predictor, rows by draws; zeros without any."""
    if (contrasts := batch.spec.spatial.contrasts) is None:
        return np.zeros((len(batch.spec.y), len(batch.positions)))
    area, time = draw_effects(batch, rng)
    return (area + contrasts.classes @ time).reshape(-1, len(batch.positions))


def fixed_effects(model: pm.Model, idata: Fitted, random_seed: Seed = None) -> xr.Dataset:
    """Draw a panel's fixed effects, given each draw of the other parameters.

    They are the terms that ``L y = Z beta + effects + u`` has beside the formula's, under a flat
    prior. They include the intercept; under "both" the places' do, and the periods' sum to zero.

    Parameters
    ----------
    model : pymc.Model
        Built with ``fixed_effects=``.
    idata : DataTree or result of `fit_ml`
        The latter gives the generalised least-squares estimates, as one draw.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        ``area_effect`` over ``chain``, ``draw`` and ``area``, and ``time_effect`` over ``chain``,
        ``draw`` and ``time``, as far as the model has them. Places without neighbours share
        period effects of their own, ``island_time_effect``.
    """
    draws, rng = Draws.of(model, idata), noise_source(idata, random_seed)
    spec, panel, contrasts = draws.spec, draws.spec.spatial.panel, draws.spec.spatial.contrasts
    if panel is None or contrasts is None:
        raise ModelError(_NONE)
    check_pointwise(draws.size, sum(panel.shape))
    (group,) = draws.groups()
    parts = [draw_effects(batch, rng) for _, batch in group.batches(len(spec.y))]
    area, time = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    variables = {}
    if contrasts.by_area:
        variables["area_effect"] = draws.labelled(
            area.T, area=coordinate(spec, "area", panel.areas)
        )
    for name, own in zip(("time_effect", "island_time_effect"), time.swapaxes(0, 1), strict=False):
        variables[name] = draws.labelled(own.T, time=panel.periods.to_numpy())
    return xr.Dataset(variables, attrs={"scale": spec.field_name})
