"""The one builder: from a `Spec` to a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatial_zoo.errors import ModelError
from spatial_zoo.models.coefficients import add_coefficients
from spatial_zoo.models.field import Field
from spatial_zoo.models.record import attach
from spatial_zoo.models.spec import Spec
from spatial_zoo.ops.distributions import Between, Parameters, data, define

# The latent field is sampled directly once a count is typically this many times more precise than
# the field's own spread. With weaker counts its innovations are sampled, which avoids a funnel.
_CENTRED_FROM = 3.0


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


def _with_mean(field: Field, p: Parameters, y: Any, guess: np.ndarray) -> dict[str, Any]:
    Z = field.design(p)
    beta = add_coefficients(field, p, Z, y, guess)
    return {"mean": (data(Z) if isinstance(Z, np.ndarray) else Z) @ beta} | dict(p)


def _add_direct(model: pm.Model, field: Field, p: Parameters) -> None:
    """Add a response that follows the processes itself."""
    spec = field.spec
    if not spec.missing.any():
        y = data(spec.y)
        variable = field.variable(_with_mean(field, p, y, spec.y), spec.y)
        model.register_rv(variable, "y", observed=y, dims=("area",))
        return

    seen, absent = np.flatnonzero(~spec.missing), np.flatnonzero(spec.missing)
    lower, upper = spec.bounds
    margin = np.minimum(np.nanstd(spec.y) / 4, (upper - lower) / 2)
    guess = spec.y.copy()
    guess[absent] = np.clip(np.nanmean(spec.y), lower + margin, upper - margin)
    p = _with_mean(field, p, data(guess), guess)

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
    guess, centred = np.zeros(field.n), False
    if spec.counts is not None and spec.size is not None:
        estimate, precision = spec.counts.empirical(spec.y[seen], spec.size[seen])
        guess[:], guess[seen] = estimate.mean(), estimate
        structure = spec.layout.typical
        residual = guess - structure.orthogonal[0] @ structure.least_squares(guess)
        spread = np.var(residual[seen]) - np.mean(1 / precision)
        # The negative binomial may explain that spread itself, leaving the field little.
        centred = not spec.counts.parameters and spread * np.median(precision) > _CENTRED_FROM
    own = {name: p[name] for name in (spec.counts.parameters if spec.counts else ())}
    p = _with_mean(field, {name: p[name] for name in p if name not in own}, None, guess)

    if centred:
        latent = model.register_rv(field.variable(p, guess), "field", dims=("area",))
    else:
        innovation = model.register_rv(_innovations(field, p), "innovation", dims=("area",))
        latent = pm.Deterministic("field", field.from_innovations(innovation, p), dims="area")

    dims = ("area_observed" if spec.missing.any() else "area",)
    at_seen = latent[seen] if spec.missing.any() else latent
    if spec.counts is None or spec.size is None:
        assert spec.frame is not None
        response = own_likelihood(spec, at_seen, spec.frame.iloc[seen])
    else:
        response = spec.counts.pymc(at_seen, data(spec.size[seen]), own)
        _add_censored_counts(spec, latent, own)
    observed = spec.y[seen].astype(response.dtype)
    if not np.allclose(observed, spec.y[seen]):
        raise ModelError("The likelihood is discrete, but the response is not whole numbers.")
    model.register_rv(response, "y", observed=data(observed), dims=dims)


def _innovations(field: Field, p: Parameters) -> Any:
    """Standard Normal innovations, whose density also rules out the ends of rho's range."""

    def density(e: Any, q: Parameters) -> Any:
        return pt.switch(
            field.rhos(q, solving=True)[0], pm.logp(pm.Normal.dist(), e).sum(), -np.inf
        )

    rhos = {name: p[name] for name in ("rho", "rho_error") if name in p}
    shape = (field.n,)
    return define(
        "Normal",
        rhos,
        shape,
        lambda noise, q: noise(pt.random.normal, size=shape),
        density,
        lambda q: 0,
    )


def own_likelihood(spec: Spec, latent: Any, frame: Any) -> Any:
    """Call the user's likelihood in the model in context, and check what it returns."""
    assert callable(spec.options.likelihood)
    response = spec.options.likelihood(latent, frame)
    valid = isinstance(response, pt.TensorVariable) and response.owner is not None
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
    count = spec.counts.pymc(latent[places], data(spec.size[places]), own)
    most = spec.size[places] if spec.counts.link == "logit" else np.inf

    def below(bound: np.ndarray) -> Any:
        # Outside the support the answer is known, and the gradient of the formula is NaN.
        known = (bound < 0) | (bound >= most)
        cdf = pt.exp(pm.logcdf(count, np.where(known, 0, bound).astype(int)))
        return pt.switch(known, (bound >= 0).astype(float), cdf)

    probability = pt.clip(below(upper) - below(lower - 1), 0, 1)
    pm.Bernoulli("y_in_bounds", p=probability, observed=np.ones(len(places), dtype=int))
