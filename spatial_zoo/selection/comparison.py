"""Posterior model probabilities."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from spatial_zoo.aliases import Seed
from spatial_zoo.errors import (
    ComparisonError,
    ComparisonWarning,
    ModelError,
    PriorWarning,
    listing,
    warn,
)
from spatial_zoo.progress import obeys_progressbar, track
from spatial_zoo.seeds import integer_seed
from spatial_zoo.selection.assessment import Candidate, Outcome, assess_all
from spatial_zoo.selection.comparability import check_comparable
from spatial_zoo.selection.evidence import evidence_spec
from spatial_zoo.selection.names import by_name, labels_of
from spatial_zoo.selection.sensitivity import disagreement, rival_probabilities
from spatial_zoo.selection.subsets import Subsets


@obeys_progressbar
def compare(
    models: Mapping[str, pm.Model],
    prior_probabilities: Mapping[str, float] | Sequence[float] | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
    *,
    criteria: bool = False,
    check_priors: bool = True,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return posterior model probabilities, across families, graphs and designs.

    Parameters
    ----------
    models : dict of str to pymc.Model
        Models of the same response at the same places. Under an improper preset they must share
        that preset and the columns of their design. Where columns differ, build the models with
        ``priors="adaptive"``.
    prior_probabilities : dict or sequence, optional
        By name, or in the order of `models`; they need not sum to one. Equal by default.
    executor : concurrent.futures.Executor, optional
        Runs the models in parallel; ``client.get_executor()`` for a Dask cluster. The table is the
        same as without one.
    random_seed : int or Generator, optional
    criteria : bool, default False
        Also fit each model, and add the columns ``elpd_loo``, and ``dic``, ``p_d``, ``dic_v`` and
        ``log_cpo`` from `information_criteria`.
    check_priors : bool, default True
        If models under the default prior differ in their columns, weigh them under the adaptive
        prior too. That can treble the work: turn it off in a large search.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        By name, best first: ``probability``, ``log_marginal_likelihood`` and its ``mcse``. A model
        that fails is named in a warning and in ``attrs["failed"]``, and has a row of NaN.

    Warns
    -----
    PriorWarning
        If the adaptive prior would move a probability by more than 0.25. ``attrs["adaptive"]``
        then holds its probabilities.
    """
    if not isinstance(models, Mapping) or not models:
        raise ComparisonError("Give the models as a dict by name: {'sar': sz.sar(...), ...}.")
    specs = {}
    for name, model in (models._wholes if isinstance(models, Subsets) else models).items():
        try:
            specs[name] = evidence_spec(model)
        except ModelError as error:
            raise ComparisonError(f"Model {name!r}: {error}") from None
    check_comparable(specs)
    prior = _prior(list(models), prior_probabilities)
    seed = integer_seed(random_seed)
    seeds = np.random.SeedSequence(seed).generate_state(len(models)).tolist()

    jobs = zip(_candidates(models), seeds, strict=True)
    outcomes = list(track(assess_all(jobs, criteria, executor), "Comparing models", len(models)))
    table = _table(dict(zip(models, outcomes, strict=True)), prior)
    if prior_probabilities is not None:
        table.attrs["prior"] = dict(zip(models, (prior / prior.sum()).tolist(), strict=True))
    if check_priors:
        adaptive = rival_probabilities(models, table, "default", seed, executor)
        if adaptive is not None:
            table.attrs["adaptive"] = adaptive
            warn(disagreement(by_name(table["probability"], models), adaptive), PriorWarning)
    return table


def _candidates(models: Mapping[str, pm.Model]) -> Iterator[Candidate]:
    if isinstance(models, Subsets):
        return (subset.specification() for subset in models._entries.values())
    return iter(models.values())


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


def _table(outcomes: dict[str, Outcome], prior: np.ndarray) -> pd.DataFrame:
    for name, outcome in outcomes.items():
        for message, category in outcome.warned:
            warn(f"Model {name!r}: {message}", category)
    failed = {name: outcome.failure for name, outcome in outcomes.items() if outcome.failure}
    reasons = " ".join(f"Model {name!r} failed. {reason}" for name, reason in failed.items())
    table = pd.DataFrame([o.row for o in outcomes.values()], labels_of(outcomes))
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
