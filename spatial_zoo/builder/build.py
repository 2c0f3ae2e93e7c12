"""The one builder: from a `Specification` to a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor import config

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.coefficients import add_coefficients
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.builder.estimate import BetaEstimate, given_field
from spatial_zoo.builder.labels import as_coords
from spatial_zoo.builder.laplacian import StandardiseOnLaplacian
from spatial_zoo.builder.latent import Approximation, Standardise
from spatial_zoo.builder.snapshot import attach
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.likelihoods import Latent
from spatial_zoo.ops.distributions import Between, data
from spatial_zoo.ops.internals import asked_by_smc
from spatial_zoo.ops.settings import graph_work
from spatial_zoo.processes.laplacian import OnLaplacian
from spatial_zoo.specification.spec import Specification


@graph_work()
def build(spec: Specification) -> pm.Model:
    """Return the PyMC model of a specification."""
    coords = {"coef": spec.names, **as_coords(spec)}
    # Recording the line at which each variable was made would be a sixth of the time.
    with pm.Model(model=None, coords=coords) as model, config.change_flags(traceback__limit=0):
        p = {name: prior.create(name) for name, prior in spec.priors.scalars.items()}
        p |= {name: data(value) for name, value in spec.fixed.items()}
        if isinstance(spec.likelihood, Latent):
            _add_latent(model, SymbolicEquation(spec), spec.likelihood, p)
        else:
            _add_direct(model, SymbolicEquation(spec), p)
    if taken := [name for name in spec.fixed if name in model.named_vars]:
        raise ModelError(
            f"This model fixes {listing(taken)}, and a function of yours makes a variable of that "
            "name. Give the variable another."
        )
    attach(model, spec)
    return model


def _with_mean(
    symbolic: SymbolicEquation, p: Parameters, estimate: BetaEstimate
) -> dict[str, Tensor]:
    Z = symbolic.design(p)
    beta = add_coefficients(symbolic, p, Z, estimate)
    return {"mean": (data(Z) if isinstance(Z, np.ndarray) else Z) @ beta} | dict(p)


def _add_direct(model: pm.Model, symbolic: SymbolicEquation, p: Parameters) -> None:
    """Add a response that follows the processes itself."""
    spec = symbolic.spec
    y = spec.design.y
    if not spec.missing.any():
        variable = symbolic.variable(_with_mean(symbolic, p, given_field(symbolic, p, spec.y)), y)
        model.register_rv(variable, "y", observed=data(y), dims=("area",))
        return

    seen, absent = np.flatnonzero(~spec.missing), np.flatnonzero(spec.missing)
    lower, upper = spec.bounds
    margin = np.minimum(np.nanstd(spec.y) / 4, (upper - lower) / 2)
    guess = y.copy()
    guess[absent] = np.clip(
        np.nanmean(spec.y) + spec.likelihood.at(absent).shift, lower + margin, upper - margin
    )
    p = _with_mean(symbolic, p, given_field(symbolic, p, guess - spec.likelihood.shift))

    # The joint density does not split over places, so y carries all of it. Each of the two
    # variables draws from its own marginal distribution.
    def within(value: Tensor, q: Parameters) -> Tensor:
        if asked_by_smc():
            raise ModelError(
                "pm.sample_smc needs the prior density of the missing responses, which has no "
                "closed form, and would give wrong draws and evidence. Use sz.fit and "
                "sz.marginal_likelihood."
            )
        return pt.switch(pt.all((value >= lower) & (value <= upper)), 0.0, -np.inf)

    def joint(value: Tensor, q: Parameters) -> Tensor:
        whole = pt.zeros(symbolic.n)[data(seen)].set(value)[data(absent)].set(q["missing"])
        return symbolic.log_density(whole, q)

    missing = model.register_rv(
        symbolic.variable(p, guess[absent], absent, within),
        "y_missing",
        dims=("area_missing",),
        default_transform=Between(lower, upper, guess[absent], np.nanstd(spec.y) / 4),
    )
    variable = symbolic.variable(p | {"missing": missing}, guess[seen], seen, joint)
    model.register_rv(variable, "y", observed=data(y[seen]), dims=("area_observed",))


def _coordinates(
    symbolic: SymbolicEquation, rough: Approximation, keys: list[str]
) -> tuple[np.ndarray, Transform]:
    """Return where a latent field's chain starts, and the transform that it is sampled under."""
    spec = symbolic.spec
    if rough.likelihood.noiseless:
        lower, upper = rough.likelihood.field_bounds(spec.y)
        unit = 1 / spec.equation.error.typical_scale
        start = np.clip(rough.start, lower + unit / 4, upper - unit / 4)
        return start, Between(lower, upper, start, unit)
    if isinstance(error := spec.equation.error, OnLaplacian):
        return rough.start, StandardiseOnLaplacian(symbolic, error, rough, keys)
    return rough.start, Standardise(symbolic, rough, keys)


def _add_latent(
    model: pm.Model, symbolic: SymbolicEquation, likelihood: Latent, p: Parameters
) -> None:
    """Add a latent field that follows the processes, and a response that depends on it."""
    spec = symbolic.spec
    seen = np.flatnonzero(~spec.missing)
    rough = Approximation.of(spec, likelihood)
    p = _with_mean(symbolic, p, rough.estimate(symbolic, p))
    start, transform = _coordinates(symbolic, rough, list(p))
    variable = symbolic.variable(p, start)
    latent = model.register_rv(variable, "field", dims=("area",), default_transform=transform)
    where_seen = latent[data(seen)] if spec.missing.any() else latent
    response = likelihood.at(seen).distribution(where_seen, p)
    observed = spec.y[seen].astype(response.dtype)
    if not np.allclose(observed, spec.y[seen]):
        raise ModelError("The likelihood is discrete, but the response is not whole numbers.")
    dims = ("area_observed" if spec.missing.any() else "area",)
    model.register_rv(response, "y", observed=data(observed), dims=dims)

    bounded = np.isfinite(spec.bounds).any(axis=0)
    if bounded.any():
        places = np.flatnonzero(spec.missing)[bounded]
        bounds = spec.bounds[0][bounded], spec.bounds[1][bounded]
        pm.CustomDist(
            "y_in_bounds",
            likelihood.at(places).log_probability(bounds, latent[places], p),
            dist=lambda log_p, size: pm.Bernoulli.dist(pt.exp(log_p), size=size),
            logp=lambda value, log_p: pt.switch(value, log_p, pt.log1mexp(log_p)),
            observed=np.ones(len(places), dtype=int),
        )
