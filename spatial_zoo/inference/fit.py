"""`fit`: choose an engine, and label its draws."""

import json
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo import __version__
from spatial_zoo.aliases import Seed
from spatial_zoo.builder.snapshot import snapshot_of
from spatial_zoo.errors import BoundaryWarning, ModelError, suggestion, warn
from spatial_zoo.inference import nuts
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.inference.shrinkage import warn_of_shrinkage
from spatial_zoo.limits import check_draws
from spatial_zoo.progress import obeys_progressbar
from spatial_zoo.seeds import integer_seed
from spatial_zoo.specification.identification import warn_if_unidentified
from spatial_zoo.specification.spec import Specification

_DIMS = {"beta": ("coef",), "width": ("block",)}
_METHODS = ("auto", "exact", "nuts")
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
    method : {"auto", "exact", "nuts"}, default "auto"
    random_seed : int or Generator, optional
    **sample_kwargs
        Passed to `pymc.sample` under NUTS. ``progressbar=False`` turns progress bars off.

    Returns
    -------
    xarray.DataTree
        As `pymc.sample` returns. ``posterior.attrs["method"]`` is "exact" or "nuts".

    Warns
    -----
    PriorWarning
        If the default prior has moved a coefficient by more than one standard error.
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
    if spec is not None and spec.exact and untouched and method != "nuts":
        if unknown := sorted(set(sample_kwargs) - _TUNING):
            raise ModelError(
                f"The exact engine has no option {unknown[0]!r}. If it is one of pm.sample's, "
                "pass method='nuts' too."
            )
        posterior = ExactPosterior.of(spec)
        values = posterior.draw(draws * chains, np.random.default_rng(seed))
        idata, method = _as_tree(spec, values, chains, draws), "exact"
    elif method == "exact":
        raise ModelError(
            "The exact engine needs a factory's model, unchanged, with likelihood='normal', no "
            "missing responses, fixed priors and a Normal or flat prior on beta. Use method='nuts'."
        )
    else:
        idata, method = nuts.sample(model, spec, draws, chains, seed, **sample_kwargs), "nuts"

    idata.posterior.attrs |= {"method": method, "random_seed": str(seed)}
    idata.posterior.attrs["spatial_zoo_version"] = __version__
    if spec is not None:
        idata.posterior.attrs["specification"] = json.dumps(
            spec.describe() | {"changed": not unchanged}
        )
        _warn_of_ends(spec, idata.posterior)
        if unchanged:
            warn_of_shrinkage(spec, idata.posterior.to_dataset())
    return idata


def _as_tree(
    spec: Specification, values: dict[str, np.ndarray], chains: int, draws: int
) -> xr.DataTree:
    variables = {
        name: (("chain", "draw", *_DIMS.get(name, ())), x.reshape(chains, draws, *x.shape[1:]))
        for name, x in values.items()
    }
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "coef": list(spec.names)}
    if "width" in values:
        coords["block"] = list(spec.priors.beta.blocks)
    attrs = {"inference_library": "spatial_zoo", "sample_dims": ["chain", "draw"]}
    observed = xr.Dataset({"y": ("area", spec.design.y.copy())}, {"area": spec.labels})
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(variables, coords, attrs), "observed_data": observed}
    )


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
