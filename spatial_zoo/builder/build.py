"""The one builder: from a `Specification` to a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor import config

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.coefficients import add_coefficients
from spatial_zoo.builder.components import RowGuesses, add_component, pooled_estimate, project
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.builder.estimate import BetaEstimate, given_field
from spatial_zoo.builder.labels import as_coords, dims_of
from spatial_zoo.builder.laplacian import StandardiseOnLaplacian
from spatial_zoo.builder.latent import (
    ByPlace,
    Guesses,
    Standardise,
    StandardiseDensely,
    SymbolicWorking,
)
from spatial_zoo.builder.snapshot import attach
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.likelihoods import Latent
from spatial_zoo.ops.distributions import Between, data
from spatial_zoo.ops.internals import asked_by_smc
from spatial_zoo.ops.settings import graph_work
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.processes.laplacian import OnLaplacian
from spatial_zoo.specification.spec import Specification


@graph_work()
def build(spec: Specification) -> pm.Model:
    """Return the PyMC model of a specification."""
    coords = {"coef": spec.names, **as_coords(spec)}
    # Recording the line at which each variable was made would be a sixth of the time.
    with pm.Model(model=None, coords=coords) as model, config.change_flags(traceback__limit=0):
        p = {name: prior.create(name) for name, prior in spec.priors.hyperparameters.items()}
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
    symbolic: SymbolicEquation,
    p: Parameters,
    estimate: BetaEstimate,
    rows: RowGuesses | None = None,
) -> dict[str, Tensor]:
    """Add beta and the formula's components, and return the parameters with their sum, `mean`."""
    Z = symbolic.design(p)
    beta = add_coefficients(symbolic, p, Z, estimate)
    mean = (data(Z) if isinstance(Z, np.ndarray) else Z) @ beta
    if rows is not None:
        for term in sorted(symbolic.spec.spatial.terms, key=lambda term: term.gmrf.size):
            mean += add_component(term, p, mean, rows)
    return {"mean": mean} | dict(p)


def _mean_near(symbolic: SymbolicEquation, p: Parameters, y: np.ndarray) -> dict[str, Tensor]:
    """Return `_with_mean` for a field that is known to be, or to be near, y."""
    spec = symbolic.spec
    if not spec.components:
        return _with_mean(symbolic, p, given_field(symbolic, p, y))
    error, y = spec.equation.error, spec.equation.error.confined(y)
    target = symbolic.processes(p)[0].apply(symbolic.lag_rho(p), data(y), SYMBOLIC)
    rows = RowGuesses(target, (error.typical_scale / p["sigma"]) ** 2)
    return _with_mean(symbolic, p, pooled_estimate(spec, y, None, target), rows)


def _add_direct(model: pm.Model, symbolic: SymbolicEquation, p: Parameters) -> None:
    """Add a response that follows the processes itself."""
    spec = symbolic.spec
    y, dims = spec.design.y, dims_of(spec)
    if not spec.missing.any():
        variable = symbolic.variable(_mean_near(symbolic, p, spec.y), y)
        model.register_rv(variable, "y", observed=data(y), dims=(dims["y"],))
        return

    seen, absent = np.flatnonzero(~spec.missing), np.flatnonzero(spec.missing)
    lower, upper = spec.bounds
    margin = np.minimum(np.nanstd(spec.y) / 4, (upper - lower) / 2)
    guess = y.copy()
    guess[absent] = np.clip(
        spec.filled[absent] + spec.likelihood.at(absent).shift, lower + margin, upper - margin
    )
    p = _mean_near(symbolic, p, guess - spec.likelihood.shift)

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
        dims=(dims["y_missing"],),
        default_transform=Between(lower, upper, guess[absent], np.nanstd(spec.y) / 4),
    )
    variable = symbolic.variable(p | {"missing": missing}, guess[seen], seen, joint)
    model.register_rv(variable, "y", observed=data(y[seen]), dims=(dims["y"],))


def _standardising(symbolic: SymbolicEquation, guesses: Guesses, p: Parameters) -> Transform:
    if isinstance(error := symbolic.spec.equation.error, OnLaplacian):
        return StandardiseOnLaplacian(symbolic, error, guesses, list(p))
    kind = StandardiseDensely if StandardiseDensely.suits(symbolic) else Standardise
    return kind(symbolic, guesses, list(p))


def _latent_mean(
    symbolic: SymbolicEquation, rough: SymbolicWorking, p: Parameters
) -> dict[str, Tensor]:
    """Return `_with_mean` under a latent likelihood."""
    spec, working = symbolic.spec, rough.working
    if not spec.components:
        return _with_mean(symbolic, p, rough.estimate(symbolic, p))
    # Rows that share a field are worth no more than one row against it.
    placement = spec.spatial.placement
    sharing = placement.to_rows(placement.counts)
    of_field = data(sharing / spec.equation.error.typical_scale**2) * p["sigma"] ** 2
    rows = RowGuesses(rough.lagged(symbolic, p), 1 / (of_field + 1 / rough.precision_at(p)))
    variances = None
    if not rough.likelihood.conjugate:
        # A field that is no component is noise in each row, and has half the rough variance.
        variances = 1 / working.precision + spec.stored_rows * working.variance / 2
    estimate = pooled_estimate(spec, working.start, variances, rows.target)
    return _with_mean(symbolic, p, estimate, rows)


def _register_field(
    symbolic: SymbolicEquation, p: Parameters, start: np.ndarray, transform: Transform
) -> Tensor:
    dims = (dims_of(symbolic.spec)["field"],)
    variable = symbolic.variable(p, start)
    return pm.modelcontext(None).register_rv(
        variable, "field", dims=dims, default_transform=transform
    )


def _add_shared_field(symbolic: SymbolicEquation, rough: SymbolicWorking, p: Parameters) -> Tensor:
    """Add the field that rows share, and return the whole predictor in each row."""
    spatial, mean = symbolic.spec.spatial, p["mean"]
    projector = spatial.field.projector
    rows = RowGuesses(rough.guess_at(p), rough.precision_at(p))
    precision, total = rows.by_level(projector, mean)
    # A place without rows is given a trace of precision, so that its guess is zero and not 0 / 0.
    precision += 1e-6 * precision.mean() * (spatial.placement.counts == 0)
    start = np.zeros(symbolic.n)
    p = dict(p) | {"mean": data(start), "guess": total / precision, "precision": precision}
    field = _register_field(symbolic, p, start, _standardising(symbolic, ByPlace(), p))
    return mean + project(projector, field)


def _add_own_field(symbolic: SymbolicEquation, rough: SymbolicWorking, p: Parameters) -> Tensor:
    """Add and return a field with a value for each row, which holds the predictor."""
    spec, start = symbolic.spec, rough.working.start
    if not rough.likelihood.noiseless:
        return _register_field(symbolic, p, start, _standardising(symbolic, rough, p))
    lower, upper = rough.likelihood.field_bounds(spec.y)
    unit = 1 / spec.equation.error.typical_scale
    start = np.clip(start, lower + unit / 4, upper - unit / 4)
    return _register_field(symbolic, p, start, Between(lower, upper, start, unit))


def _add_latent(
    model: pm.Model, symbolic: SymbolicEquation, likelihood: Latent, p: Parameters
) -> None:
    """Add a latent field that follows the processes, and a response that depends on it."""
    spec = symbolic.spec
    seen = np.flatnonzero(~spec.missing)
    rough = SymbolicWorking(spec.working, likelihood)
    add_field = _add_shared_field if spec.spatial.placement.shared else _add_own_field
    latent = add_field(symbolic, rough, _latent_mean(symbolic, rough, p))
    where_seen = latent[data(seen)] if spec.missing.any() else latent
    response = likelihood.at(seen).distribution(where_seen, p)
    observed = spec.y[seen].astype(response.dtype)
    if not np.allclose(observed, spec.y[seen]):
        raise ModelError("The likelihood is discrete, but the response is not whole numbers.")
    value = data(observed)
    model.register_rv(response, "y", observed=value, dims=(dims_of(spec)["y"],))
    # PyMC casts whole numbers to 32 bits and back. That wraps a large count, and sampling rewrites
    # the casts in place, which the snapshot would take for a change of the model.
    del model.values_to_rvs[model.rvs_to_values[response]]
    model.rvs_to_values[response], model.values_to_rvs[value] = value, response
    response.tag.observations = value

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
