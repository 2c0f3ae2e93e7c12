"""Prediction at new places, of new rows in known places, and of later periods."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Seed, Weights
from spatial_zoo.analysis.draws import Draws, Group
from spatial_zoo.analysis.fitted.fixed_effects import noise_source
from spatial_zoo.analysis.fitted.trend import trend_of
from spatial_zoo.analysis.prediction import kriging
from spatial_zoo.analysis.prediction.forecasts import Future
from spatial_zoo.analysis.prediction.joint_design import joint_design
from spatial_zoo.analysis.prediction.new_rows import (
    check_same_graph,
    in_places,
    numbered,
)
from spatial_zoo.errors import BoundaryWarning, ModelError, suggestion, warn
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.likelihoods import Likelihood
from spatial_zoo.limits import BATCH, check_pointwise
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.processes import NUMERIC, Simultaneous
from spatial_zoo.progress import obeys_progressbar
from spatial_zoo.seeds import generator
from spatial_zoo.specification.spatial_design import SpatialDesign
from spatial_zoo.specification.spec import Specification
from spatial_zoo.weights import LearnedKNN

_KINDS = ("conditional", "trend", "kp2", "kp5")


@obeys_progressbar
def predict(
    model: pm.Model,
    idata: Fitted,
    new_data: pd.DataFrame,
    weights: Weights | LearnedKNN | None = None,
    *,
    kind: str = "conditional",
    error_weights: Weights | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Predict the response at new places, rows or periods, given the observed responses.

    The model is laid on the joint graph of the fitted and the new places, with each draw's
    parameters. Formula transforms and splines keep what they learned in fitting. In an `icar`, a
    connected part that has fitted places is not made to sum to zero again; a wholly new part is.

    With ``area=``, new rows share the field of their place. A panel is forecast: each later period
    has fresh errors, and a dynamic one is rolled forward from the last observed responses. A level
    of ``(1|g)`` that was not fitted gets one new intercept in each draw, which its rows share.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`
    new_data : DataFrame or GeoDataFrame
        The new places only, with ids that the fitted data do not have. With ``area=``, rows in
        any places of the graph. For a panel, every fitted place in each of some later periods.
    weights : libpysal Graph or W, or SciPy or NumPy matrix
        The joint graph. A matrix has the fitted places first. Learned weights, panels and rows in
        places need none.
    kind : {"conditional", "trend", "kp2", "kp5"}, default "conditional"
        "conditional" draws from the predictive distribution, with all its uncertainty. "trend" is
        ``L^-1 Z beta``, which ignores the observed responses; over a latent field it is on the
        link's scale. "kp2" and "kp5" are Kelejian and Prucha's point predictors for `sem` and
        `sdem`, which correct the trend by the neighbours' residuals. Only "conditional" draws new
        groups; the others take them as zero.
    error_weights : optional
        The joint graph of the errors, if the model has one of its own.
    random_seed : int or Generator, optional
    progressbar : bool, default True

    Returns
    -------
    xarray.DataArray
        Over ``chain``, ``draw`` and ``area``, on the scale in ``attrs["scale"]``. A panel has
        ``time`` before ``area``, and rows in places have ``row`` in its place.
    """
    draws = Draws.of(model, idata)
    spec, rng = draws.spec, generator(random_seed)
    if kind not in _KINDS:
        raise ModelError(f"There is no kind {kind!r}. {suggestion(kind, _KINDS)}")
    error_model = spec.model_type.error is Simultaneous and not spec.model_type.lag.dependent
    if kind.startswith("kp") and (not error_model or spec.unknown.any() or spec.options.area):
        raise ModelError(
            f"kind={kind!r} is defined for sem and sdem with a fully observed, continuous "
            "response, and one row for each place. kind='conditional' works for every model."
        )
    noise = rng if kind == "conditional" else None
    coords: dict[str, np.ndarray]
    if (panel := spec.spatial.panel) is not None:
        check_pointwise(draws.size, len(numbered(new_data)))
        future = Future.of(spec, panel, new_data, weights, error_weights)
        draws = _valid_on(future.designs[0], draws, kind, rng)
        respond, scale = _responder(spec, future.rows, kind)
        field = future.field(draws, noise, noise_source(idata, rng))
        coords = {"time": future.periods.to_numpy(), "area": panel.areas.to_numpy()}
    elif spec.spatial.placement.shared:
        check_pointwise(draws.size, len(rows := numbered(new_data)))
        check_same_graph(spec, weights, error_weights)
        respond, scale = _responder(spec, rows, kind)
        field, coords = in_places(draws, new_data, noise), {"row": rows.index.to_numpy()}
    else:
        spatial = joint_design(spec, new_data, weights, error_weights)
        check_pointwise(draws.size, len(new_data))
        draws = _valid_on(spatial, draws, kind, rng)
        respond, scale = _responder(spec, new_data, kind)
        field = _at_new_places(draws.with_levels_of(spatial.terms, noise), spatial, kind, rng)
        coords = {"area": new_data.index.to_numpy()}
    result = respond(field, draws.values, rng).reshape(-1, *map(len, coords.values()))
    return draws.labelled(result, "y", **coords).assign_attrs(kind=kind, scale=scale)


def _responder(spec: Specification, rows: pd.DataFrame, kind: str) -> tuple[Callable, str]:
    """Return the function (field, values, rng) -> predictions, and the name of their scale."""
    design = spec.design
    likelihood = spec.likelihood if kind == "conditional" else spec.likelihood.for_trend()
    if likelihood is None:
        return Likelihood().draw, spec.field_name
    likelihood = likelihood.on_new(rows).with_trials(design.trials_at(rows))
    return likelihood.with_offset(design.offset_at(rows)).draw, design.response


def _at_new_places(
    draws: Draws, spatial: SpatialDesign, kind: str, rng: np.random.Generator
) -> np.ndarray:
    """Return the field, draws by the last places of the joint design."""
    fitted, total = len(draws.spec.y), len(spatial.X)
    result = np.empty((draws.size, total - fitted))
    for group in draws.groups(spatial):
        if kind == "conditional":
            result[group.positions] = kriging.draw_field(group, rng)
            continue
        trend = trend_of(group, slice(fitted, None))
        for cut, batch in group.batches(total):
            result[batch.positions] = trend(cut, batch)
        if kind.startswith("kp"):
            result[group.positions] += _kp(group, kind)
    return result


def _valid_on(spatial: SpatialDesign, draws: Draws, kind: str, rng: np.random.Generator) -> Draws:
    """Truncate the posterior to the joint graph's range of rho, which new links can narrow."""
    valid, ranges = np.ones(draws.size, dtype=bool), []
    for name, process in spatial.processes.items():
        low, high = process.bounds
        inside = (draws.values[name] > low) & (draws.values[name] < high)
        if not inside.all() and (kind != "trend" or name == spatial.model_type.lag_parameter):
            valid &= inside
            ranges.append(f"{name} within ({low:.4g}, {high:.4g})")
    if valid.all():
        return draws
    reason = (
        f"On the joint graph the model exists only for {' and '.join(ranges)}, which "
        f"{(~valid).sum():,} of {draws.size:,} draws are not."
    )
    remedy = "Fitting on the joint graph, with missing='impute', avoids this."
    if valid.mean() < 0.1:
        raise ModelError(f"{reason} {remedy}")
    warn(f"{reason} Other draws are repeated in their place. {remedy}", BoundaryWarning)
    source = np.arange(draws.size)
    source[~valid] = rng.choice(source[valid], (~valid).sum())
    chain, draw = (
        xr.Variable(("chain", "draw"), i)
        for i in np.divmod(source.reshape(draws.shape), draws.shape[1])
    )
    bare = draws.posterior.drop_vars(["chain", "draw"])
    labels = {dim: draws.posterior[dim] for dim in ("chain", "draw")}
    return Draws(draws.spec, bare.isel(chain=chain, draw=draw).assign_coords(labels))


def _kp(group: Group, kind: str) -> np.ndarray:
    """Return a multiple of each new place's weighted sum of its fitted neighbours' residuals.

    KP5 takes rho times the residuals of the fit. KP2 takes the residuals on the joint graph, times
    the regression of the place's error on that sum when it alone is added to the fitted places.
    """
    spec, (joint,), rho = group.spec, group.equations, group.rhos[1]
    n, W = len(spec.y), joint.W.csr
    links = W[n:, :n]
    predictor = spec.equation.predictor if kind == "kp5" else joint.predictor.rows(slice(n))
    residuals = links @ spec.y - predictor.filtered(links)(group.values).T
    if kind == "kp5":
        return rho[:, None] * residuals

    # With S = (I - rho W)^-1 on the fitted places and place i, and g = W_i S, S_i is e_i + rho g,
    # so the regression S_i . g / g . g is rho + g_i / g . g. One solve gives g, by blocks.
    fitted, back, own = Matrix(W[:n, :n]), W[:n, n:].tocsc(), W.diagonal()[n:]
    # A part of W has its eigenvalues inside those of the whole.
    fitted.symmetric, fitted.extremes, fitted.radius = (
        joint.W.symmetric,
        joint.W.extremes,
        joint.W.radius,
    )
    smooth, step = joint.error.interpolation(rho, inverse=True), max(1, BATCH // n)
    factors = np.empty((len(smooth.nodes), len(own)))
    for start in range(0, len(own), step):
        cut = slice(start, start + step)
        for j, node in enumerate(smooth.nodes):
            x = NUMERIC.power(fitted, node, links[cut].T.toarray(), -1, transpose=True)
            at_place = own[cut] + node * (back[:, cut] * x).sum(axis=0)
            squares = (x**2).sum(axis=0) + at_place**2
            factors[j, cut] = node + at_place * (1 - node * at_place) / np.where(
                squares > 0, squares, 1
            )
    return smooth.weights @ factors * residuals
