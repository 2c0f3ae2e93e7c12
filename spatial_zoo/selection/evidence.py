"""The marginal likelihood of one model."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo.aliases import Seed
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.inference.fast.engine import approximate, obstacle
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.inference.fit import fit
from spatial_zoo.interrupts import stopping_on_interrupt
from spatial_zoo.progress import obeys_progressbar
from spatial_zoo.seeds import integer_seed
from spatial_zoo.selection.bridge import bridge_sample
from spatial_zoo.selection.importance import importance_sample
from spatial_zoo.specification.identification import warn_if_unidentified
from spatial_zoo.specification.spec import Specification

_METHODS = ("importance", "quadrature", "bridge")


@dataclass(frozen=True)
class MarginalLikelihood:
    """The result of `marginal_likelihood`.

    Attributes
    ----------
    log_value : float
        log p(y), with every constant.
    mcse : float
        Its Monte Carlo standard error, including the error of any approximation.
    method : str
        "importance", "quadrature", "bridge", or "ep" for expectation propagation.
    """

    log_value: float
    mcse: float
    method: str


def _no_evidence(reason: str) -> ModelError:
    return ModelError(
        "Over a latent field the marginal likelihood comes from the fast engine, which cannot fit "
        f"this model: {reason}. Compare such models with sz.loo and az.compare."
    )


def _fast(spec: Specification, rng: np.random.Generator) -> MarginalLikelihood:
    value, error, method = approximate(spec).evidence(rng)
    for name, process in spec.processes.items():
        if process.tabulated:
            rho = spec.fixed.get(name, 0.8 * process.bounds[1])
            error = np.hypot(error, process.W.log_det.error(rho))
    return MarginalLikelihood(float(value), float(error), method)


def _over_a_latent_field(
    spec: Specification, method: str, rng: np.random.Generator
) -> MarginalLikelihood:
    if method == "bridge":
        raise ModelError("Bridge sampling is unreliable over a latent field. Leave method out.")
    try:
        return _fast(spec, rng)
    except UnsuitedError as reason:
        raise _no_evidence(str(reason)) from None


def evidence_spec(model: pm.Model) -> Specification:
    """Return the specification of a model whose marginal likelihood can be given."""
    spec = spec_of(model, unchanged_for="its marginal likelihood")
    if spec.likelihood.latent and (reason := obstacle(spec)):
        raise _no_evidence(reason)
    if improper := [name for name, prior in spec.priors.user.items() if not prior.normalised]:
        raise ModelError(
            f"The prior for {listing(improper)} is improper, or holds a potential or a "
            "transform, so the marginal likelihood has no fixed value. Use a proper prior, or "
            "priors='flat'."
        )
    return spec


@obeys_progressbar
def marginal_likelihood(
    model: pm.Model,
    method: str = "importance",
    random_seed: Seed = None,
    *,
    idata: xr.DataTree | None = None,
    progressbar: bool = True,
) -> MarginalLikelihood:
    """Return log p(y), the likelihood averaged over the prior.

    Parameters
    ----------
    model : pymc.Model
        As a factory returned it.
    method : {"importance", "quadrature", "bridge"}, default "importance"
        "importance" integrates beta and sigma out and samples rho, until the error is at most
        0.01. "quadrature" sums over the exact engine's grid. "bridge" works from posterior draws.
        Beyond the exact engine the default is the fast engine's estimate, or where that engine
        gives way, "bridge".
    random_seed : int or Generator, optional
    idata : DataTree, optional
        Draws for bridge sampling, which a model beyond the exact engine then gets.
    progressbar : bool, default True

    Returns
    -------
    MarginalLikelihood
        With ``log_value`` and its Monte Carlo standard error ``mcse``. Under an improper preset
        the value means something only beside models that `compare` would accept with it.
    """
    spec, rng = evidence_spec(model), np.random.default_rng(integer_seed(random_seed))
    if method not in _METHODS:
        raise ModelError(f"There is no method {method!r}. {suggestion(method, _METHODS)}")
    warn_if_unidentified(spec)
    if spec.exact and method != "bridge":
        posterior = ExactPosterior.of(spec)
        value, error = posterior.log_evidence, 0.0
        if method == "importance":
            value, error = importance_sample(posterior, rng)
        return MarginalLikelihood(
            value, float(np.hypot(error, posterior.determinant_error())), method
        )
    if method == "quadrature":
        raise ModelError(
            "Quadrature needs a model that the exact engine can fit. Leave method out, and this "
            "one gets another estimator."
        )
    if spec.likelihood.latent:
        return _over_a_latent_field(spec, method, rng)
    if method != "bridge" and idata is None:
        with suppress(UnsuitedError):
            return _fast(spec, rng)
    if idata is None:
        with stopping_on_interrupt():
            idata = fit(model, method="auto" if spec.exact else "nuts", random_seed=rng)
    draws = Draws.of(model, idata, "its evidence")
    value, error = bridge_sample(model, draws.posterior, rng)
    for name, process in spec.processes.items():
        if process.tabulated:
            rho = float(draws.values[name].mean())
            error = np.hypot(error, process.W.log_det.for_sampler().error(rho))
    return MarginalLikelihood(value, float(error), "bridge")
