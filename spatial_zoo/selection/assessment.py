"""One row of a comparison for each model, here or on an executor."""

import os
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from spatial_zoo.builder.build import build
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ComparisonWarning, SpatialZooError, SpatialZooWarning, warn
from spatial_zoo.inference.exact.posterior import ExactPosterior
from spatial_zoo.inference.fast.engine import obstacle
from spatial_zoo.inference.fit import fit
from spatial_zoo.interrupts import raise_if_interrupt, stopping_on_interrupt
from spatial_zoo.ops.settings import graph_work
from spatial_zoo.progress import hidden
from spatial_zoo.selection.criteria import information_criteria, loo
from spatial_zoo.selection.evidence import marginal_likelihood
from spatial_zoo.specification.spec import Specification

#: A model; or a specification, which is built only if quadrature will not do.
type Candidate = pm.Model | Specification

_CRITERIA = ("dic", "p_d", "dic_v", "log_cpo")


@dataclass
class Outcome:
    """One model's row, or why it has none; and the warnings that a worker saw."""

    row: dict[str, float] = field(default_factory=dict)
    failure: str | None = None
    warned: list[tuple[str, type[SpatialZooWarning]]] = field(default_factory=list)


def assess_all(
    jobs: Iterable[tuple[Candidate, int]], criteria: bool, executor: Executor | None
) -> Iterator[Outcome]:
    """Yield the outcome of each candidate, with its seed."""
    if executor is None:
        return (_assess(candidate, seed, criteria) for candidate, seed in jobs)
    return _in_parallel(executor, list(jobs), criteria)


@stopping_on_interrupt()
def _assess(model: Candidate, seed: int, criteria: bool) -> Outcome:
    try:
        if isinstance(model, Specification):
            if model.exact and not criteria:
                posterior = ExactPosterior.of(model, coarse=True)
                error = posterior.determinant_error()
                return Outcome({"log_marginal_likelihood": posterior.log_evidence, "mcse": error})
            model = build(model)
        idata = chains = None
        if criteria:
            idata = fit(model, method="nuts" if _needs_nuts(model) else "fast", random_seed=seed)
            chains = idata if "sample_stats" in idata.children else None
        result = marginal_likelihood(model, random_seed=seed, idata=chains)
        row = {"log_marginal_likelihood": result.log_value, "mcse": result.mcse}
        if idata is not None:
            row |= _criteria(model, idata)
        return Outcome(row)
    except Exception as error:  # noqa: BLE001  (the other models' results must survive)
        raise_if_interrupt(error)
        return Outcome(failure=f"{type(error).__name__}: {error}")


def _needs_nuts(model: pm.Model) -> bool:
    spec = spec_of(model)
    return not spec.exact and obstacle(spec) is not None


def _criteria(model: pm.Model, idata: xr.DataTree) -> dict[str, float]:
    """Return the criteria that can be had; a refusal must not cost the model its evidence."""
    row = dict.fromkeys(("elpd_loo", *_CRITERIA), np.nan)
    try:
        row["elpd_loo"] = float(loo(model, idata).elpd)
        row |= information_criteria(model, idata)[list(_CRITERIA)].to_dict()
    except SpatialZooError as error:
        warn(
            f"Some criteria of {spec_of(model).model_type.name} are left out. {error}",
            ComparisonWarning,
        )
    return row


def _remote(payload: bytes, seed: int, criteria: bool, caller: int) -> Outcome:
    """Assess a pickled specification. In another process, warnings travel with the result."""
    away = os.getpid() != caller
    with (
        warnings.catch_warnings(record=True, action="always") if away else nullcontext() as seen,
        hidden(),
    ):
        with graph_work():  # A user's prior is compiled again as it is unpickled.
            spec, bare = cloudpickle.loads(payload)
        outcome = _assess(spec if bare else build(spec), seed, criteria)
    ours = [w for w in seen or () if issubclass(w.category, SpatialZooWarning)]
    outcome.warned = [(str(w.message), w.category) for w in ours]  # type: ignore[misc]
    return outcome


def _in_parallel(
    executor: Executor, jobs: list[tuple[Candidate, int]], criteria: bool
) -> Iterator[Outcome]:
    futures: list[Future | None] = [None] * len(jobs)
    try:
        with suppress(BrokenExecutor):
            for i, (model, seed) in enumerate(jobs):
                bare = isinstance(model, Specification)
                payload = cloudpickle.dumps((model if bare else spec_of(model), bare))
                futures[i] = executor.submit(_remote, payload, seed, criteria, os.getpid())
        for future, (model, seed) in zip(futures, jobs, strict=True):
            outcome = None
            try:
                outcome = None if future is None else future.result()
            except BrokenExecutor:
                pass  # Dask reschedules a killed worker's tasks; a process pool gives up.
            except Exception as error:  # noqa: BLE001
                raise_if_interrupt(error)
                outcome = Outcome(failure=f"{type(error).__name__}: {error}")
            yield outcome or _assess(model, seed, criteria)
    finally:
        for future in filter(None, futures):
            future.cancel()
