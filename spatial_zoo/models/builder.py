"""The one builder: from a `Spec` to a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp

from spatial_zoo.errors import ModelError
from spatial_zoo.models.coefficients import add_coefficients
from spatial_zoo.models.field import Field
from spatial_zoo.models.geometry import Geometry, given_field
from spatial_zoo.models.latent import Approximation, Standardise
from spatial_zoo.models.likelihoods import log_probability_between
from spatial_zoo.models.record import attach
from spatial_zoo.models.spec import Spec
from spatial_zoo.models.user_priors import interpreted
from spatial_zoo.ops.distributions import Between, Parameters, data


def build(spec: Spec) -> pm.Model:
    """Return the PyMC model of a specification."""
    coords = {"coef": spec.names, "area": spec.index.tolist()}
    if spec.missing.any():
        coords["area_observed"] = spec.index[~spec.missing].tolist()
        coords["area_missing"] = spec.index[spec.missing].tolist()
    with pm.Model(model=None, coords=coords) as model:
        p = {name: prior.create(name) for name, prior in spec.priors.scalars.items()}
        (_add_latent if spec.latent else _add_direct)(model, Field(spec), p)
    attach(model, spec)
    return model


def _with_mean(field: Field, p: Parameters, geometry: Geometry) -> dict[str, Any]:
    Z = field.design(p)
    beta = add_coefficients(field, p, Z, geometry)
    return {"mean": (data(Z) if isinstance(Z, np.ndarray) else Z) @ beta} | dict(p)


def _add_direct(model: pm.Model, field: Field, p: Parameters) -> None:
    """Add a response that follows the processes itself."""
    spec = field.spec
    if not spec.missing.any():
        variable = field.variable(_with_mean(field, p, given_field(field, p, spec.y)), spec.y)
        model.register_rv(variable, "y", observed=data(spec.y), dims=("area",))
        return

    seen, absent = np.flatnonzero(~spec.missing), np.flatnonzero(spec.missing)
    lower, upper = spec.bounds
    margin = np.minimum(np.nanstd(spec.y) / 4, (upper - lower) / 2)
    guess = spec.y.copy()
    guess[absent] = np.clip(np.nanmean(spec.y), lower + margin, upper - margin)
    p = _with_mean(field, p, given_field(field, p, guess))

    # The joint density does not split over places, so y carries all of it. Each of the two
    # variables draws from its own marginal distribution.
    def within(value: Any, q: Parameters) -> Any:
        return pt.switch(pt.all((value >= lower) & (value <= upper)), 0.0, -np.inf)

    def joint(value: Any, q: Parameters) -> Any:
        return field.log_density(pt.zeros(field.n)[seen].set(value)[absent].set(q["missing"]), q)

    missing = model.register_rv(
        field.variable(p, guess[absent], absent, within),
        "y_missing",
        dims=("area_missing",),
        default_transform=Between(lower, upper, guess[absent], np.nanstd(spec.y) / 4),
    )
    variable = field.variable(p | {"missing": missing}, guess[seen], seen, joint)
    model.register_rv(variable, "y", observed=data(spec.y[seen]), dims=("area_observed",))


def _add_latent(model: pm.Model, field: Field, p: Parameters) -> None:
    """Add a latent field that follows the processes, and a response that depends on it."""
    spec, seen = field.spec, np.flatnonzero(~field.spec.missing)
    rough = _approximate(spec, seen)
    p = _with_mean(field, p, rough.geometry(field, p))
    latent = model.register_rv(
        field.variable(p, rough.start),
        "field",
        dims=("area",),
        default_transform=Standardise(field, rough, list(p)),
    )
    response = _response(spec, latent[seen] if spec.missing.any() else latent, seen, p)
    observed = spec.y[seen].astype(response.dtype)
    if not np.allclose(observed, spec.y[seen]):
        raise ModelError("The likelihood is discrete, but the response is not whole numbers.")
    dims = ("area_observed" if spec.missing.any() else "area",)
    model.register_rv(response, "y", observed=data(observed), dims=dims)
    if spec.counts is not None:
        _add_censored_counts(spec, latent, p)


def _response(spec: Spec, latent: Any, places: np.ndarray, p: Parameters) -> Any:
    """Return the unnamed distribution of the response at `places`, given the field there."""
    if spec.frame is not None:
        return own_likelihood(spec, latent, spec.frame.iloc[places])
    assert spec.counts is not None and spec.size is not None
    return spec.counts.pymc(latent, data(spec.size[places]), p)


def _approximate(spec: Spec, seen: np.ndarray) -> Approximation:
    """Approximate the likelihood, with its own parameters at their starting values."""
    if spec.counts is not None and spec.size is not None:
        counts, size, y = spec.counts, spec.size[seen], spec.y[seen]
        # `Approximation` adds the negative binomial's overdispersion itself.
        nearly_poisson = {"alpha": np.array(1e4)}
        return Approximation.of(spec, lambda f: counts.scipy(f, size, nearly_poisson).logpmf(y))
    with pm.Model(model=None) as trial:
        latent = pt.vector(shape=seen.shape)
        response = _response(spec, latent, seen, {})
    density = pm.logp(response, spec.y[seen].astype(response.dtype))
    function = interpreted([latent, *trial.free_RVs], density)
    starts: list[np.ndarray] = []
    for rv in trial.free_RVs:
        starts.append(interpreted(trial.free_RVs[: len(starts)], support_point(rv))(*starts))
    rough = Approximation.of(spec, lambda field: function(field, *starts))
    # A parameter of the likelihood usually sets its spread, and its starting value says little.
    return rough.halved(spec.layout.typical.Z) if starts else rough


def own_likelihood(spec: Spec, latent: Any, frame: Any) -> Any:
    """Call the user's likelihood in the model in context, and check what it returns."""
    assert callable(spec.options.likelihood)
    response = spec.options.likelihood(latent, frame)
    valid = isinstance(response, pt.TensorVariable) and response.owner is not None
    valid = valid and isinstance(response.owner.op, MeasurableOp)
    if not valid or response.name is not None or response.ndim != 1:
        raise ModelError(
            "A likelihood function must return an unnamed distribution with one entry for each "
            "place, as in: lambda field, data: pm.Poisson.dist(pm.math.exp(field))."
        )
    return response


def _add_censored_counts(spec: Spec, latent: Any, own: Parameters) -> None:
    """Observe that each censored count lies between its bounds."""
    assert spec.counts is not None and spec.size is not None
    bounded = np.isfinite(spec.bounds).any(axis=0)
    if not bounded.any():
        return
    places, (lower, upper) = (
        np.flatnonzero(spec.missing)[bounded],
        np.array(spec.bounds)[:, bounded],
    )
    count = _response(spec, latent[places], places, own)
    most = spec.size[places] if spec.counts.link == "logit" else np.inf
    pm.CustomDist(
        "y_in_bounds",
        log_probability_between(count, np.maximum(lower, 0), np.minimum(upper, most), most),
        dist=lambda log_p, size: pm.Bernoulli.dist(pt.exp(log_p), size=size),
        logp=lambda value, log_p: pt.switch(value, log_p, pt.log1mexp(log_p)),
        observed=np.ones(len(places), dtype=int),
    )
