"""Posterior model probabilities."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from spatial_zoo.aliases import Seed
from spatial_zoo.builder.build import build
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import (
    ComparisonError,
    ComparisonWarning,
    ModelError,
    SpatialZooError,
    SpatialZooWarning,
    listing,
    warn,
)
from spatial_zoo.inference.fit import fit
from spatial_zoo.progress import hidden, obeys_progressbar, track
from spatial_zoo.seeds import integer_seed
from spatial_zoo.selection.comparability import check_comparable
from spatial_zoo.selection.criteria import information_criteria, loo
from spatial_zoo.selection.evidence import evidence_spec, marginal_likelihood

_CRITERIA = ("dic", "p_d", "dic_v", "log_cpo")


@dataclass
class _Outcome:
    """One model's row, or why it has none; and the warnings that a worker saw."""

    row: dict[str, float] = field(default_factory=dict)
    failure: str | None = None
    warned: list[tuple[str, type[SpatialZooWarning]]] = field(default_factory=list)


@obeys_progressbar
def compare(
    models: Mapping[str, pm.Model],
    prior_probabilities: Mapping[str, float] | Sequence[float] | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
    *,
    criteria: bool = False,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return posterior model probabilities, across families, graphs and designs.

    Parameters
    ----------
    models : dict of str to pymc.Model
        Models of the same response at the same places. Under an improper preset they must share
        that preset and the columns of their design.
    prior_probabilities : dict or sequence, optional
        By name, or in the order of `models`; they need not sum to one. Equal by default.
    executor : concurrent.futures.Executor, optional
        Runs the models in parallel; ``client.get_executor()`` for a Dask cluster. The table is the
        same as without one.
    random_seed : int or Generator, optional
    criteria : bool, default False
        Also fit each model, and add the columns ``elpd_loo``, and ``dic``, ``p_d``, ``dic_v`` and
        ``log_cpo`` from `information_criteria`.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        By name, best first: ``probability``, ``log_marginal_likelihood`` and its ``mcse``. A model
        that fails is named in a warning and in ``attrs["failed"]``, and has a row of NaN.
    """
    if not isinstance(models, Mapping) or not models:
        raise ComparisonError("Give the models as a dict by name: {'sar': sz.sar(...), ...}.")
    specs = {}
    for name, model in models.items():
        try:
            specs[name] = evidence_spec(model)
        except ModelError as error:
            raise ComparisonError(f"Model {name!r}: {error}") from None
    check_comparable(specs)
    prior = _prior(list(models), prior_probabilities)
    seeds = np.random.SeedSequence(integer_seed(random_seed)).generate_state(len(models)).tolist()

    jobs = list(zip(models.values(), seeds, strict=True))
    outcomes = (
        (_assess(model, seed, criteria) for model, seed in jobs)
        if executor is None
        else _in_parallel(executor, jobs, criteria)
    )
    tracked = list(track(outcomes, "Comparing models", len(models)))
    return _table(dict(zip(models, tracked, strict=True)), prior)


def _prior(names: list[str], given: Mapping[str, float] | Sequence[float] | None) -> np.ndarray:
    if given is None:
        return np.ones(len(names))
    if isinstance(given, Mapping | pd.Series):
        if unmatched := set(names) ^ set(given.keys()):
            raise ComparisonError(
                "prior_probabilities must name exactly the models; the two differ in "
                f"{listing(sorted(unmatched, key=str))}."
            )
        given = [given[name] for name in names]
    prior = np.asarray(given, dtype=float)
    if prior.shape != (len(names),) or not (prior.min() >= 0 and 0 < prior.sum() < np.inf):
        raise ComparisonError(
            f"prior_probabilities must be {len(names)} finite numbers, none negative, not all zero."
        )
    return prior


def _assess(model: pm.Model, seed: int, criteria: bool) -> _Outcome:
    try:
        idata = fit(model, random_seed=seed) if criteria else None
        result = marginal_likelihood(model, random_seed=seed, idata=idata)
        row = {"log_marginal_likelihood": result.log_value, "mcse": result.mcse}
        if idata is not None:
            row |= _criteria(model, idata)
        return _Outcome(row)
    except Exception as error:  # noqa: BLE001  (the other models' results must survive)
        return _Outcome(failure=f"{type(error).__name__}: {error}")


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


def _remote(payload: bytes, seed: int, criteria: bool, caller: int) -> _Outcome:
    """Assess a pickled specification. In another process, warnings travel with the result."""
    away = os.getpid() != caller
    with (
        warnings.catch_warnings(record=True, action="always") if away else nullcontext() as seen,
        hidden(),
    ):
        outcome = _assess(build(cloudpickle.loads(payload)), seed, criteria)
    ours = [w for w in seen or () if issubclass(w.category, SpatialZooWarning)]
    outcome.warned = [(str(w.message), w.category) for w in ours]  # type: ignore[misc]
    return outcome


def _in_parallel(
    executor: Executor, jobs: list[tuple[pm.Model, int]], criteria: bool
) -> Iterator[_Outcome]:
    futures: list[Future | None] = [None] * len(jobs)
    try:
        with suppress(BrokenExecutor):
            for i, (model, seed) in enumerate(jobs):
                payload = cloudpickle.dumps(spec_of(model))
                futures[i] = executor.submit(_remote, payload, seed, criteria, os.getpid())
        for future, (model, seed) in zip(futures, jobs, strict=True):
            outcome = None
            try:
                outcome = None if future is None else future.result()
            except BrokenExecutor:
                pass  # Dask reschedules a killed worker's tasks; a process pool gives up.
            except Exception as error:  # noqa: BLE001
                outcome = _Outcome(failure=f"{type(error).__name__}: {error}")
            yield outcome or _assess(model, seed, criteria)
    finally:
        for future in filter(None, futures):
            future.cancel()


def _table(outcomes: dict[str, _Outcome], prior: np.ndarray) -> pd.DataFrame:
    for name, outcome in outcomes.items():
        for message, category in outcome.warned:
            warn(f"Model {name!r}: {message}", category)
    failed = {name: outcome.failure for name, outcome in outcomes.items() if outcome.failure}
    reasons = " ".join(f"Model {name!r} failed. {reason}" for name, reason in failed.items())
    table = pd.DataFrame(
        [o.row for o in outcomes.values()],
        pd.Index(list(outcomes), name="model", tupleize_cols=False),
    )
    alive = np.array([name not in failed for name in outcomes])
    if not prior[alive].any():
        raise ComparisonError(reasons)
    if failed:
        warn(f"{reasons} The probabilities are among the other models.", ComparisonWarning)
    probability = np.full(len(table), np.nan)
    with np.errstate(divide="ignore"):
        score = table["log_marginal_likelihood"].to_numpy() + np.log(prior)
    probability[alive] = softmax(score[alive])
    table.insert(0, "probability", probability)
    table = table.iloc[np.argsort(-score, kind="stable")]
    table.attrs["failed"] = failed
    return table
