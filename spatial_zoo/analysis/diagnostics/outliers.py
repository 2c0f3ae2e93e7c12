"""The variances v_i of LeSage and Pace's heteroscedastic model."""

import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Seed
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.likelihoods import ScaleMixture
from spatial_zoo.limits import check_pointwise
from spatial_zoo.seeds import generator


def outlier_variances(model: pm.Model, idata: Fitted, random_seed: Seed = None) -> xr.DataArray:
    """Return each place's variance factor v_i under ``likelihood="student_t"``.

    A Student-t innovation is a Normal one with variance ``sigma^2 v_i``, where ``nu / v_i`` is
    chi-square(nu). The sampler works with v integrated out; this draws it back, exactly. A place
    whose posterior mean is far above the others' is an outlier.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.DataArray
        Over ``chain``, ``draw`` and ``area``, and in a panel ``time``.
    """
    draws = Draws.of(model, idata)
    spec, rng = draws.spec, generator(random_seed)
    if not isinstance(spec.likelihood, ScaleMixture):
        raise ModelError("Outlier variances need a model with likelihood='student_t'.")
    check_pointwise(draws.size, len(spec.y))
    v = np.empty((draws.size, len(spec.y)))
    for group in draws.groups():
        for _, batch in group.batches(len(spec.y)):
            w = spec.likelihood.precisions(batch.innovations(), batch.values, rng)
            v[batch.positions] = 1 / w.T
    return draws.by_row(v, "v")
