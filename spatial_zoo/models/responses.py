"""Score and draw responses given draws of the latent field."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from spatial_zoo.errors import ModelError, listing
from spatial_zoo.models.builder import own_likelihood
from spatial_zoo.models.spec import Spec
from spatial_zoo.models.user_priors import interpreted

type Values = Mapping[str, np.ndarray]


def flattened(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each variable with its chains and draws along one first axis."""
    arrays = {name: x.transpose("chain", "draw", ...).to_numpy() for name, x in posterior.items()}
    return {str(name): x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}


def _each_draw(
    spec: Spec,
    field: np.ndarray,
    frame: pd.DataFrame,
    values: Values,
    output: Callable[[Any], Any],
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """Evaluate `output` of the user's likelihood at each row of `field`."""
    with pm.Model(model=None) as trial:
        latent = pt.vector("field", shape=field.shape[1:])
        result = output(own_likelihood(spec, latent, frame))
    if absent := [rv.name for rv in trial.free_RVs if rv.name not in values]:
        raise ModelError(f"The likelihood needs values of {listing(absent)}. Supply them.")
    function = interpreted([latent, *trial.free_RVs], result, seed=rng and int(rng.integers(2**31)))
    own = [values[rv.name].astype(rv.dtype) for rv in trial.free_RVs]
    return np.array([function(*row) for row in zip(field, *own, strict=True)])


def _frozen(spec: Spec, field: np.ndarray, size: np.ndarray, values: Values) -> Any:
    assert spec.counts is not None
    own = {name: values[name][:, None] for name in spec.counts.parameters}
    return spec.counts.scipy(field, size, own)


def _given(spec: Spec, places: Any) -> Any:
    """Return what the likelihood knows of fitted places: their data, or their size."""
    if spec.frame is not None:
        return spec.frame.iloc[places]
    assert spec.size is not None
    return spec.size[places]


def pointwise_log_density(spec: Spec, values: Values) -> np.ndarray:
    """Return log p(y_i | field_i) for each draw and observed place."""
    seen = np.flatnonzero(~spec.missing)
    field, y, given = values["field"][:, seen], spec.y[seen], _given(spec, seen)
    if spec.counts is not None:
        return _frozen(spec, field, given, values).logpmf(y)
    return _each_draw(spec, field, given, values, lambda dist: pm.logp(dist, y.astype(dist.dtype)))


def draw_responses(
    spec: Spec, field: np.ndarray, values: Values, rng: np.random.Generator, given: Any = None
) -> np.ndarray:
    """Draw a response for each entry of `field`; `given` is the data or size of new places."""
    given = _given(spec, slice(None)) if given is None else given
    if spec.counts is not None:
        return _frozen(spec, field, given, values).rvs(size=field.shape, random_state=rng)
    return _each_draw(spec, field, given, values, lambda dist: dist, rng)


def impute_latent(spec: Spec, posterior: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    """Draw the missing responses, within their bounds, from the posterior of the field."""
    values, absent = flattened(posterior), np.flatnonzero(spec.missing)
    field, given = values["field"][:, absent], _given(spec, absent)
    if spec.counts is None:
        draws = draw_responses(spec, field, values, rng, given)
    else:
        count, (lower, upper) = _frozen(spec, field, given, values), spec.bounds
        start, end = count.cdf(lower - 1), count.cdf(upper)
        quantiles = np.clip(start + (end - start) * rng.random(field.shape), 1e-300, 1 - 1e-16)
        draws = np.clip(count.ppf(quantiles), lower, upper).astype(int)
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(absent)
    dims = "chain", "draw", "area_missing"
    return xr.DataArray(draws.reshape(shape), {"area_missing": spec.labels[absent]}, dims)
