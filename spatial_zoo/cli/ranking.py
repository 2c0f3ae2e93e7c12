"""Rank the candidates, and fit the best."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from scipy.special import softmax

import spatial_zoo as sz
from spatial_zoo.cli.candidates import Built, Candidate
from spatial_zoo.cli.messages import BY_NUTS, Messages
from spatial_zoo.cli.options import Method, Request
from spatial_zoo.errors import ComparisonError, ComparisonWarning, SpatialZooWarning, warn
from spatial_zoo.interrupts import raise_if_interrupt
from spatial_zoo.progress import hidden, track

if TYPE_CHECKING:
    from pymc import Model

# How the warning starts with which `fit` turns from the fast engine to NUTS.
_GIVING_WAY = "The fast engine cannot fit this model: "


@dataclass
class Ranking:
    """The table, best first, and the candidates that are not in it, with their reasons."""

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    left_out: list[tuple[Candidate, str]] = field(default_factory=list)
    failed: list[tuple[Candidate, str]] = field(default_factory=list)

    def fail(self, candidate: Candidate, reason: str) -> None:
        """Record that the fast engine did not pass its check."""
        reason = f"The fast engine did not pass its check: {reason}. {BY_NUTS}"
        self.failed.append((candidate, reason))
        warn(
            f"{candidate.label} failed, and the probabilities are among the other models. {reason}",
            ComparisonWarning,
        )

    def nothing_left(self) -> ComparisonError:
        """Return the error for a table without rows."""
        candidate, reason = [*self.failed, *self.left_out][0]
        return ComparisonError(f"No model could be ranked. For {candidate.label}: {reason}")


def fit(model: "Model", request: Request) -> xr.DataTree:
    """Fit one model as the request asks."""
    tuning: dict[str, Any] = {"tune": request.tune, "progressbar": not request.quiet}
    if request.target_accept is not None:
        tuning["target_accept"] = request.target_accept
    return sz.fit(
        model, request.draws, request.chains, request.method.value, request.seed, **tuning
    )


def fit_best(
    built: list[Built], request: Request, messages: Messages
) -> tuple[Built, xr.DataTree, Ranking]:
    """Return the most probable model, its draws and the ranking.

    A latent field, or groups, are ranked by the fast engine, and go to NUTS only if asked to.
    """
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.selection.comparability import check_comparable

    ranking, specs = Ranking(), {candidate.label: spec_of(model) for candidate, model in built}
    check_comparable(specs)
    if latent := any(
        spec.likelihood.latent or (spec.conjugate and not spec.exact) for spec in specs.values()
    ):
        with hidden(request.quiet):
            built = [x for x in track(built, "Solving models", len(built)) if _solved(x, ranking)]
    if not built:
        raise ranking.nothing_left()
    by_label = {candidate.label: (candidate, model) for candidate, model in built}
    _rank(by_label, request, ranking)

    for label in ranking.table.index:
        best, model = by_label[label]
        messages.progress(f"Fitting {label}")
        if not latent or request.method not in (Method.auto, Method.fast):
            return (best, model), fit(model, request), ranking
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", _GIVING_WAY, SpatialZooWarning)
                return (best, model), fit(model, replace(request, method=Method.fast)), ranking
        except SpatialZooWarning as check:
            reason = str(check).removeprefix(_GIVING_WAY).rpartition(". NUTS")[0]
            lead = f"it led the table at {ranking.table.loc[label, 'probability']:.3f}"
            ranking.fail(best, f"{lead}, but in drawing from it, {reason}")
            ranking.table = _without(ranking.table, label)
    raise ranking.nothing_left()


def _solved(built: Built, ranking: Ranking) -> bool:
    """Solve a latent field, which the model then remembers; or record why that cannot be done."""
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.inference.fast.engine import approximate
    from spatial_zoo.inference.fast.result import CheckError, UnsuitedError

    candidate, model = built
    try:
        approximate(spec_of(model))
    except CheckError as error:
        ranking.fail(candidate, str(error))
        return False
    except UnsuitedError as error:
        reason = f"The fast engine ranks these models, and cannot take it: {error}. {BY_NUTS}"
        ranking.left_out.append((candidate, reason))
        return False
    except Exception as error:  # noqa: BLE001  (`compare` meets the same fault, and lists it)
        raise_if_interrupt(error)
    return True


def _rank(built: dict[str, Built], request: Request, ranking: Ranking) -> None:
    from spatial_zoo.selection.sensitivity import rival_probabilities

    models = {label: model for label, (_, model) in built.items()}
    table = sz.compare(models, random_seed=request.seed, progressbar=not request.quiet)
    rival = table.attrs.get("adaptive")
    if request.priors == "adaptive":
        rival = rival_probabilities(models, table, "adaptive", request.seed)
    if rival is not None:
        other = "default" if request.priors == "adaptive" else "adaptive"
        table[f"probability_{other}"] = pd.Series(rival)
    failed = table.attrs["failed"]
    table = table.drop(index=list(failed))
    names = pd.DataFrame([built[label][0].names for label in table.index], table.index)
    ranking.table = names.join(table).rename_axis(None)
    ranking.failed += [(built[label][0], reason) for label, reason in failed.items()]


def _without(table: pd.DataFrame, label: str) -> pd.DataFrame:
    """Take a model out, and share its probability among the others."""
    rest = table.drop(index=label)
    if rest.empty:
        return rest
    rivals = rest.filter(like="probability_")
    # The others' probabilities may have rounded to zero, and their logarithms have not.
    shares = softmax(rest["log_marginal_likelihood"].to_numpy())
    return rest.assign(probability=shares, **(rivals / rivals.sum()))
