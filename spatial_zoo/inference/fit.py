"""`fit`: choose an engine, and label its draws."""

import json
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo import __version__
from spatial_zoo.aliases import Seed
from spatial_zoo.builder.labels import dims_of, places
from spatial_zoo.builder.snapshot import snapshot_of
from spatial_zoo.errors import (
    AccuracyWarning,
    BoundaryWarning,
    ModelError,
    SpatialZooWarning,
    suggestion,
    warn,
)
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.inference.fast.result import CheckError, UnsuitedError
from spatial_zoo.inference.short_panels import warn_of_short_panel
from spatial_zoo.inference.shrinkage import warn_of_shrinkage
from spatial_zoo.likelihoods import Latent
from spatial_zoo.limits import check_draws, check_pointwise
from spatial_zoo.linalg.threads import blas_threads_for
from spatial_zoo.progress import obeys_progressbar
from spatial_zoo.seeds import integer_seed
from spatial_zoo.specification.identification import warn_if_unidentified
from spatial_zoo.specification.spec import Specification

_mentioned: list[bool] = []
_METHODS = ("auto", "exact", "fast", "nuts")
# Options that say how a chain should run, and so have no bearing on exact draws.
_TUNING = {
    *("tune", "cores", "target_accept", "progressbar", "quiet", "nuts", "nuts_sampler", "init"),
    *("initvals", "blas_cores", "compute_convergence_checks", "backend", "compile_kwargs"),
}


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
    if method not in _METHODS:
        raise ModelError(f"There is no method {method!r}. {suggestion(method, _METHODS)}")
    for name, count in (("draws", draws), ("chains", chains)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise ModelError(f"{name} must be a positive whole number, not {count!r}.")
    check_draws(int(draws) * int(chains))
    seed = integer_seed(random_seed)

    spec = snapshot.spec if snapshot is not None and snapshot.same_response(model) else None
    unchanged = snapshot is not None and snapshot.same_density(model)
    untouched = unchanged and snapshot is not None and snapshot.names == set(model.named_vars)
    if spec is not None:
        warn_if_unidentified(spec)
    usable = spec if untouched and method != "nuts" else None
    found = None
    exact = usable is not None and (usable.exact or usable.mixed)
    if usable is not None and (exact or method == "fast"):
        if unknown := sorted(set(sample_kwargs) - _TUNING):
            raise ModelError(
                f"The {'exact' if exact else 'fast'} engine has no option {unknown[0]!r}. "
                "If it is one of pm.sample's, pass method='nuts' too."
            )
        found = _without_chains(usable, draws * chains, np.random.default_rng(seed), method)
    elif method == "exact":
        raise ModelError(
            "The exact engine needs a factory's model, unchanged, with likelihood='normal', no "
            "missing responses, fixed priors and a Normal or flat prior on beta. Use method='fast' "
            "or method='nuts'."
        )
    elif method == "fast":
        _give_way(
            "it is not a factory's model, or was changed after it was built", SpatialZooWarning
        )
    elif usable is not None:
        _mention_fast(usable)
    if found is not None and usable is not None:
        idata = _as_tree(usable, found[0], chains, draws)
        attrs = found[1]
    else:
        # The other engines load on use, so that a first exact fit does not wait for them.
        from spatial_zoo.inference import nuts

        idata = nuts.sample(model, spec, draws, chains, seed, **sample_kwargs)
        attrs = {"method": "nuts"}

    idata.posterior.attrs |= attrs | {"random_seed": str(seed)}
    idata.posterior.attrs["spatial_zoo_version"] = __version__
    if spec is not None:
        idata.posterior.attrs["specification"] = json.dumps(
            spec.describe() | {"changed": not unchanged}
        )
        _warn_of_ends(spec, idata.posterior)
        if unchanged:
            warn_of_shrinkage(spec, idata.posterior.to_dataset())
            warn_of_short_panel(spec, idata)
    return idata


def _without_chains(
    spec: Specification, size: int, rng: np.random.Generator, method: str
) -> tuple[dict[str, np.ndarray], dict] | None:
    """Return draws and attributes from the exact or the fast engine; None if it gives way."""
    if spec.exact:
        posterior = ExactPosterior.of(spec)
        with blas_threads_for(size, len(spec.names)):
            return posterior.draw(size, rng), {"method": "exact"}
    from spatial_zoo.inference.fast.engine import approximate

    check_pointwise(size, spec.draw_size, "Ask for fewer draws or chains.")
    try:
        values, attrs = approximate(spec).draw(size, rng)
    except UnsuitedError as error:
        if method == "exact":
            raise ModelError(f"This model has no exact fit: {error}. Use method='nuts'.") from None
        _give_way(
            str(error), AccuracyWarning if isinstance(error, CheckError) else SpatialZooWarning
        )
        return None
    for name, process in spec.free_processes.items():
        if process.tabulated:
            process.W.log_det.check(values[name].mean(), max(values[name].std(), 1e-9))
    if isinstance(spec.likelihood, Latent) and spec.missing.any():
        absent = np.flatnonzero(spec.missing)
        values["y_missing"] = spec.likelihood.at(absent).impute(
            spec.bounds, spec.latent(values, absent), spec.with_fixed(values), rng
        )
    return values, attrs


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


def _as_tree(
    spec: Specification, values: dict[str, np.ndarray], chains: int, draws: int
) -> xr.DataTree:
    dims = {name: (dim,) for name, dim in dims_of(spec).items()}
    variables = {
        name: (("chain", "draw", *dims.get(name, ())), x.reshape(chains, draws, *x.shape[1:]))
        for name, x in values.items()
    }
    labels = {dim: ids.to_numpy() for dim, ids in places(spec).items()}
    labels |= {"coef": np.array(spec.names), "block": np.array(list(spec.priors.beta.blocks))}
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords |= {dim: labels[dim] for name in values for dim in dims.get(name, ())}
    attrs = {"inference_library": "spatial_zoo", "sample_dims": ["chain", "draw"]}
    (dim,) = dims["y"]
    y = spec.design.y[~spec.missing].astype(int if spec.likelihood.discrete else float)
    observed = xr.Dataset({"y": (dim, y)}, {dim: labels[dim]})
    groups = {"posterior": xr.Dataset(variables, coords, attrs), "observed_data": observed}
    # `from_dict` would copy each group several times.
    tree = xr.DataTree()
    tree.children = {name: xr.DataTree(group) for name, group in groups.items()}
    return tree


def _warn_of_ends(spec: Specification, posterior: xr.DataTree) -> None:
    """Warn where learned weights pile up at an end of their range."""
    if (learned := spec.spatial.learned) is None:
        return
    piles = []
    if "neighbors" in posterior and len(counts := learned.neighbors) > 2:
        shares = np.array([float((posterior["neighbors"] == k).mean()) for k in counts])
        best = counts[shares.argmax()]
        if best in (counts[0], counts[-1]) and best > 1 and shares.max() > 1.5 / len(counts):
            piles.append((f"neighbors = {best}", "Widen LearnedKNN's neighbors."))
    if "decay" in posterior:
        for end in learned.decay:
            if (abs(posterior["decay"] - end) < np.ptp(learned.decay) / 20).mean() > 0.2:
                wider = "Widen LearnedKNN's decay."
                piles.append(
                    (f"decay = {end:g}", "Equal weights suit these data." if end == 1 else wider)
                )
    for where, remedy in piles:
        warn(f"The posterior piles up at {where}, the end of its range. {remedy}", BoundaryWarning)
