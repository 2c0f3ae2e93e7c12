"""`fit`: choose an engine, run it, and check what it gives.

The engines other than the exact one are imported on use, so that a first exact fit does not wait
for them.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo import __version__
from spatial_zoo.aliases import Seed, Values
from spatial_zoo.builder.snapshot import snapshot_of
from spatial_zoo.errors import (
    AccuracyWarning,
    ModelError,
    SpatialZooWarning,
    suggestion,
    warn,
)
from spatial_zoo.inference.boundaries import warn_of_ends
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.inference.fast.result import CheckError, Report, UnsuitedError
from spatial_zoo.inference.labelling import as_tree
from spatial_zoo.inference.short_panels import warn_of_short_panel
from spatial_zoo.inference.shrinkage import warn_of_shrinkage
from spatial_zoo.limits import check_draws, check_pointwise
from spatial_zoo.linalg.threads import blas_threads_for
from spatial_zoo.progress import obeys_progressbar
from spatial_zoo.seeds import integer_seed
from spatial_zoo.specification.identification import warn_if_unidentified
from spatial_zoo.specification.spec import Specification

_METHODS = ("auto", "exact", "fast", "nuts")
# Options that say how a chain should run, and so have no bearing on independent draws.
_TUNING = {
    *("tune", "cores", "target_accept", "progressbar", "quiet", "nuts", "nuts_sampler", "init"),
    *("initvals", "blas_cores", "compute_convergence_checks", "backend", "compile_kwargs"),
}
# This is filled once the process has been told that the fast engine exists.
_mentioned: list[bool] = []


@obeys_progressbar
def fit(
    model: pm.Model,
    draws: int = 1000,
    chains: int = 4,
    method: str = "auto",
    random_seed: Seed = None,
    **sample_kwargs: Any,
) -> xr.DataTree:
    """Draw from a model's posterior, exactly where the mathematics allows and else by NUTS.

    The exact engine gives independent draws without compiling anything. It takes a Gaussian model
    with no missing responses, any fixed priors on rho and sigma, and a Normal or flat prior on
    beta, as its factory returned it. A model that was changed afterwards goes to NUTS.

    Parameters
    ----------
    model : pymc.Model
    draws : int, default 1000
        For each chain.
    chains : int, default 4
    method : {"auto", "exact", "fast", "nuts"}, default "auto"
        "auto" is exact where it can be, and otherwise NUTS. "fast" also takes Student-t errors,
        missing and censored responses, counts and other fixed priors, by importance sampling or
        expectation propagation. It checks itself, and gives way to NUTS with a warning.
    random_seed : int or Generator, optional
    **sample_kwargs
        Passed to `pymc.sample` under NUTS. ``progressbar=False`` turns progress bars off.

    Returns
    -------
    xarray.DataTree
        As `pymc.sample` returns. ``posterior.attrs["method"]`` is "exact", "importance", "ep" or
        "nuts", and the fast engine's checks stand beside it. Its draws are resampled, and so not
        quite independent; ``attrs["effective_sample_size"]`` is at least nine tenths of them.

    Warns
    -----
    PriorWarning
        If the default prior has moved a coefficient by more than one standard error.
    BiasWarning
        If place effects are likely to bias ``lag_y`` by more than half a standard error.
    """
    snapshot = snapshot_of(model)
    _check_arguments(method, draws, chains)
    seed = integer_seed(random_seed)
    # A model keeps its specification for as long as it observes the factory's response.
    spec = snapshot.spec if snapshot is not None and snapshot.same_response(model) else None
    same_density = snapshot is not None and snapshot.same_density(model)
    as_built = same_density and snapshot is not None and snapshot.names == set(model.named_vars)
    if spec is not None:
        warn_if_unidentified(spec)

    idata = None
    if method != "nuts":
        request = _Request(method, draws, chains, seed, sample_kwargs)
        idata = _without_chains(spec if as_built else None, request)
    if idata is None:
        from spatial_zoo.inference import nuts

        idata = nuts.sample(model, spec, draws, chains, seed, **sample_kwargs)
        idata.posterior.attrs["method"] = "nuts"

    idata.posterior.attrs |= {"random_seed": str(seed), "spatial_zoo_version": __version__}
    if spec is not None:
        description = spec.describe() | {"changed": not same_density}
        idata.posterior.attrs["specification"] = json.dumps(description)
        posterior = idata.posterior.to_dataset()
        warn_of_ends(spec, posterior)
        if same_density:
            warn_of_shrinkage(spec, posterior)
            warn_of_short_panel(spec, idata)
    return idata


class _Request(NamedTuple):
    """The arguments of `fit`."""

    method: str
    draws: int
    chains: int
    seed: int
    sample_kwargs: Mapping[str, object]


def _check_arguments(method: str, draws: int, chains: int) -> None:
    if method not in _METHODS:
        raise ModelError(f"There is no method {method!r}. {suggestion(method, _METHODS)}")
    for name, count in (("draws", draws), ("chains", chains)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise ModelError(f"{name} must be a positive whole number, not {count!r}.")
    check_draws(int(draws) * int(chains))


def _without_chains(spec: Specification | None, request: _Request) -> xr.DataTree | None:
    """Return independent draws, or None if the model is to go to NUTS.

    `spec` is None for a model that is not as a factory returned it.
    """
    if spec is not None and (spec.conjugate or request.method == "fast"):
        return _independent_draws(spec, request)
    if request.method == "exact":
        raise ModelError(
            "The exact engine needs a factory's model, unchanged, with likelihood='normal', no "
            "missing responses, fixed priors and a Normal or flat prior on beta. Use method='fast' "
            "or method='nuts'."
        )
    if request.method == "fast":
        reason = "it is not a factory's model, or was changed after it was built"
        _give_way(reason, SpatialZooWarning)
    elif spec is not None:
        _mention_fast(spec)
    return None


def _independent_draws(spec: Specification, request: _Request) -> xr.DataTree | None:
    """Run the exact engine, or else the fast one. Return None if that gives way."""
    if unknown := sorted(set(request.sample_kwargs) - _TUNING):
        raise ModelError(
            f"The {'exact' if spec.conjugate else 'fast'} engine has no option {unknown[0]!r}. "
            "If it is one of pm.sample's, pass method='nuts' too."
        )
    size, rng = request.draws * request.chains, np.random.default_rng(request.seed)
    try:
        values, report = (_exact_draws if spec.exact else _fast_draws)(spec, size, rng)
    except UnsuitedError as error:
        if request.method == "exact":
            raise ModelError(f"This model has no exact fit: {error}. Use method='nuts'.") from None
        failed_check = isinstance(error, CheckError)
        _give_way(str(error), AccuracyWarning if failed_check else SpatialZooWarning)
        return None
    if request.method == "exact" and report["method"] != "exact":
        warn(
            "These draws are importance samples: the model is solved exactly at each draw of its "
            "hyperparameters, but their posterior was too irregular to interpolate. Its checks are "
            "in posterior.attrs, and method='auto' gives the same draws without this message.",
            SpatialZooWarning,
        )
    idata = as_tree(spec, values, request.chains)
    idata.posterior.attrs |= report
    return idata


def _exact_draws(spec: Specification, size: int, rng: np.random.Generator) -> tuple[Values, Report]:
    posterior = ExactPosterior.of(spec)
    with blas_threads_for(size, len(spec.names)):
        return posterior.draw(size, rng), {"method": "exact"}


def _fast_draws(spec: Specification, size: int, rng: np.random.Generator) -> tuple[Values, Report]:
    from spatial_zoo.inference.fast.engine import approximate

    check_pointwise(size, spec.draw_size, "Ask for fewer draws or chains.")
    values, report = approximate(spec).draw(size, rng)
    # On a very large map a log-determinant is stochastic, and must be close enough where rho lies.
    for name, process in spec.free_processes.items():
        if process.tabulated:
            process.W.log_det.check(values[name].mean(), max(values[name].std(), 1e-9))
    return values | spec.imputed(values, rng), report


def _give_way(reason: str, category: type[SpatialZooWarning]) -> None:
    warn(f"The fast engine cannot fit this model: {reason}. NUTS is used in its place.", category)


def _mention_fast(spec: Specification) -> None:
    """Say once in a process that NUTS is not the only choice."""
    from spatial_zoo.inference.fast.engine import obstacle

    if not _mentioned and obstacle(spec) is None:
        _mentioned.append(True)
        warn(
            "This model goes to NUTS, which has to compile it. method='fast' fits such models in "
            "seconds and checks its own result; method='nuts' keeps NUTS without this message.",
            SpatialZooWarning,
        )
