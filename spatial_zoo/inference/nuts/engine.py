"""Run `pm.sample`, check its draws, and impute the missing responses."""

import multiprocessing
import os
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo import progress
from spatial_zoo.builder.labels import dims_of, restore_ids
from spatial_zoo.errors import ModelError, SamplingWarning, listing, warn
from spatial_zoo.inference.nuts.locking import locked_for_compiling
from spatial_zoo.likelihoods import Likelihood
from spatial_zoo.limits import check_pointwise
from spatial_zoo.specification.spec import Specification

_MAX_RHAT = 1.02
_JAX_SAMPLERS = "numpyro", "blackjax"


def sample(
    model: pm.Model, spec: Specification | None, draws: int, chains: int, seed: int, **options: Any
) -> xr.DataTree:
    """Run `pm.sample`; `spec` is None for a model that no factory built."""
    if spec is not None:
        check_pointwise(draws * chains, spec.draw_size, "Ask for fewer draws or chains.")
        if single := [rv.name for rv in model.free_RVs if rv.dtype == "float32"]:
            raise ModelError(
                f"These models need double precision, and {listing(single)} was made under "
                "floatX='float32'. Create it inside pytensor.config.change_flags(floatX='float64')."
            )
    if (sampler := options.get("nuts_sampler")) in _JAX_SAMPLERS:
        _check_for_jax(model, sampler)
        if spec is not None and options.get("initvals") is None:
            options["initvals"] = _rough_sigma(spec)
    options["progressbar"] = progress.enabled() and options.get("progressbar", True)
    options.setdefault("quiet", not options["progressbar"])
    options.setdefault("tune", 1000)
    if "nuts" in options:
        options["nuts"] = dict(options["nuts"])  # PyMC writes into it.
    if "step" not in options and "target_accept" not in options.get("nuts", ()):
        likelihood = Likelihood if spec is None else spec.likelihood
        options.setdefault("target_accept", likelihood.target_accept)
    if options.get("cores") is None:
        options["cores"] = min(int(chains), _usable_cores())
    with locked_for_compiling(model, from_factory=spec is not None):
        idata = pm.sample(draws, chains=chains, random_seed=seed, model=model, **options)
    if spec is not None:
        restore_ids(spec, idata)
        _check(idata, spec)
        if set(spec.variables) <= set(idata.posterior):
            rng = np.random.default_rng(seed)
            for name, imputed in impute(spec, idata.posterior.dataset, rng).items():
                idata.posterior[name] = imputed
    return idata


def _usable_cores() -> int:
    """Count the cores that this process may use. PyMC would take half of the machine's."""
    # A worker of Dask or of a process pool may have no children, which PyMC's own samplers need.
    if multiprocessing.current_process().daemon:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _check_for_jax(model: pm.Model, sampler: str) -> None:
    if discrete := [value.name for value in model.discrete_value_vars]:
        remedy = ", or give LearnedKNN one number of neighbours" * ("neighbors" in discrete)
        raise ModelError(
            f"nuts_sampler={sampler!r} needs a gradient in every parameter, and there is none in "
            f"the discrete {listing(discrete)}. Leave nuts_sampler out{remedy}."
        )
    if find_spec(sampler) is None:
        package = "'spatial_zoo[jax]'" if sampler == "numpyro" else sampler
        raise ModelError(f"nuts_sampler={sampler!r} is not installed. Run: pip install {package}")
    import_module("pymc.sampling.jax")  # Once it is loaded, its chains too can run unlocked.


def _rough_sigma(spec: Specification) -> dict[str, float]:
    """Return a start for a latent field's sigma, if the prior is ours.

    From too high a start, the first long step of a JAX sampler can throw a chain to a sigma so
    small that rounding in the field holds it there. Half the estimate leaves room for the jitter.
    """
    ours = "sigma" in spec.priors.hyperparameters and "sigma" not in spec.priors.user
    if not (ours and spec.likelihood.latent):
        return {}
    return {"sigma": spec.working.variance**0.5 * spec.equation.error.typical_scale / 2}


def flattened(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each variable with its chains and draws along one first axis."""
    arrays = {name: x.transpose("chain", "draw", ...).to_numpy() for name, x in posterior.items()}
    return {str(name): x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}


def impute(spec: Specification, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Return `Specification.imputed` for a posterior, with its dims."""
    if not spec.missing.any():
        return xr.Dataset()
    dim, shape = dims_of(spec)["y_missing"], (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    drawn = spec.imputed(flattened(posterior), rng)
    variables = {name: (("chain", "draw", dim), x.reshape(shape)) for name, x in drawn.items()}
    return xr.Dataset(variables, {dim: spec.labels[spec.missing]})


def _check(idata: xr.DataTree, spec: Specification) -> None:
    from arviz_stats import rhat

    posterior = idata.posterior.to_dataset()
    if divergences := int(np.sum(idata.sample_stats.get("diverging", 0))):
        warn(
            f"NUTS diverged {divergences} times, so the draws may be biased. Raise target_accept, "
            "or tighten the priors.",
            SamplingWarning,
        )
    names = [name for name in spec.priors.names if name in posterior]
    if names and posterior.sizes["chain"] > 1 and posterior.sizes["draw"] >= 100:
        with np.errstate(invalid="ignore", divide="ignore"):
            values = rhat(posterior[names])
        if unsettled := [name for name in names if values[name].max() > _MAX_RHAT]:
            warn(
                f"The chains disagree on {listing(unsettled)} (R-hat above {_MAX_RHAT}). Run "
                "longer, with more tune and draws.",
                SamplingWarning,
            )
    for name, process in spec.processes.items():
        if process.tabulated and name in posterior:
            rho = posterior[name].to_numpy()
            process.W.log_det.for_sampler().check(rho.mean(), max(rho.std(), 1e-9))
