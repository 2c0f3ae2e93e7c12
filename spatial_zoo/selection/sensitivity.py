"""Weigh models again, with the adaptive prior in place of the default or the reverse."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import AccuracyWarning, SpatialZooWarning, listing, warn
from spatial_zoo.progress import track
from spatial_zoo.selection.assessment import assess_all
from spatial_zoo.selection.comparability import same_columns
from spatial_zoo.selection.names import by_name
from spatial_zoo.selection.subsets import Subsets
from spatial_zoo.specification.spec import Specification

_RIVALS = {"default": "adaptive", "adaptive": "default"}
# The two priors disagree if they differ by more than this in some model's probability.
_MATTERS = 0.25


def _under_rival(spec: Specification) -> Specification:
    priors = spec.priors.with_kind(_RIVALS[spec.priors.beta.kind])
    shared = {key: value for key, value in spec.cache.items() if key == "collapse"}
    return replace(spec, priors=priors, cache=shared)


def rival_probabilities(
    models: Mapping[str, pm.Model],
    table: pd.DataFrame,
    kind: str,
    seed: int,
    executor: Executor | None = None,
) -> dict[str, float] | None:
    """Return the probabilities if the models under the prior `kind` had its rival in its place.

    The result is None where those models have the same columns, or the two priors agree.
    """
    logs = by_name(table["log_marginal_likelihood"], models)
    if isinstance(models, Subsets):
        entries = models._entries
        names = [name for name in logs if entries[name].whole.priors.beta.kind == kind]
        specs = (entries[name].specification() for name in names)
    else:
        own = {name: spec_of(models[name]) for name in logs}
        names = [name for name, spec in own.items() if spec.priors.beta.kind == kind]
        specs = (own[name] for name in names)
        if all(same_columns(own[names[0]], own[name]) for name in names[1:]):
            return None
    if not names:
        return None
    jobs = ((_under_rival(spec), seed) for spec in specs)
    # These models are not the user's, and nor are their warnings.
    with warnings.catch_warnings(action="ignore", category=SpatialZooWarning):
        outcomes = list(track(assess_all(jobs, False, executor), "Checking the prior", len(names)))
    if failed := [name for name, o in zip(names, outcomes, strict=True) if o.failure]:
        warn(
            f"The comparison was not checked against priors={_RIVALS[kind]!r}, under which "
            f"{listing(failed)} failed. Read small models' lead with care.",
            AccuracyWarning,
        )
        return None
    logs |= {n: o.row["log_marginal_likelihood"] for n, o in zip(names, outcomes, strict=True)}
    given = table.attrs.get("prior", {})
    prior = [given.get(name, 1.0) for name in logs]
    with np.errstate(divide="ignore"):
        rival = softmax(np.log(prior) + list(logs.values()))
    moved = np.abs(rival - table["probability"].dropna().to_numpy()).max()
    return dict(zip(logs, rival.tolist(), strict=True)) if moved > _MATTERS else None


def disagreement(default: Mapping[str, float], adaptive: Mapping[str, float]) -> str:
    """Say what the two priors make of the same models."""
    first, second = max(default, key=default.__getitem__), max(adaptive, key=adaptive.__getitem__)
    verdict = f"{listing([second])} at {adaptive[second]:.2f}"
    if first == second:
        others = (name for name in default if name != first)
        moved = max(others, key=lambda name: abs(adaptive[name] - default[name]))
        verdict += (
            f", and moves {listing([moved])} from {default[moved]:.2f} to {adaptive[moved]:.2f}"
        )
    return (
        "The prior decides this comparison, because the models differ in their columns. The "
        f"default prior charges much for each column, and favours {listing([first])} at "
        f"{default[first]:.2f}. priors='adaptive' learns what the columns explain, and favours "
        f"{verdict}. Build the models with it, or pass check_priors=False to skip this check."
    )
