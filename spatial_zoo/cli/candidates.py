"""Build each chosen model on each chosen graph, and say why a pair is left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spatial_zoo.cli.calls import Call, Named
from spatial_zoo.cli.graphs import Graph
from spatial_zoo.cli.options import Request, pair
from spatial_zoo.cli.source import Source
from spatial_zoo.errors import LimitError, ModelError, SpatialZooError, suggestion
from spatial_zoo.models.families import FAMILIES, Family


@dataclass(frozen=True)
class Candidate:
    """A family on a graph; `linear` has none."""

    family: Family
    graph: Graph | None

    @property
    def label(self) -> str:
        """The name to show, such as ``sar (queen)``."""
        return self.family.name + ("" if self.graph is None else f" ({self.graph.name})")

    @property
    def names(self) -> dict[str, str | None]:
        """The model and the weights, as tables give them."""
        weights = None if self.graph is None else self.graph.name
        return {"model": self.family.name, "weights": weights}

    def call(self, places: Source, request: Request) -> Call:
        """Return the factory's call, with only the options that differ from its defaults."""
        splines: Any = request.splines
        return Call(
            self.family.name,
            places.formula,
            Named("data", places.data),
            *([] if self.graph is None else [Named("weights", self.graph.weights)]),
            priors=_unless(request.priors, "default"),
            likelihood=_unless(request.likelihood, "normal"),
            standardize=_unless(not request.unstandardized, True),
            durbin=request.durbin_terms or request.durbin or None,
            splines=Call("Splines", splines, tensor=True) if request.tensor else splines,
            case_weights=request.case_weights,
            missing=_unless(request.missing, "raise"),
            censored=pair(request.censored, "--censored", "low,high"),
            nu=request.nu,
            exposure=request.exposure,
            trials=request.trials,
        )


def _unless[T](value: T, default: T) -> T | None:
    return None if value == default else value


def chosen_families(request: Request) -> list[Family]:
    """Return the families that ``--model`` names, which may be lists with commas; or all."""
    names = [name.strip().lower() for given in request.models or () for name in given.split(",")]
    for name in names:
        if name not in FAMILIES:
            raise ModelError(f"There is no model {name!r}. {suggestion(name, FAMILIES)}")
    return [FAMILIES[name] for name in dict.fromkeys(names or FAMILIES)]


def needs_graph(family: Family, request: Request) -> bool:
    """Whether weights play any part in the model."""
    lags = family.durbin or request.durbin or bool(request.durbin_terms)
    return family.main_process.dependent or lags


def build_all(
    families: Sequence[Family], graphs: Sequence[Graph], places: Source, request: Request
) -> tuple[list[tuple[Candidate, Any]], list[tuple[Candidate, str]]]:
    """Return the models that exist, and the other pairs with their reasons."""
    from spatial_zoo.models.priors import IMPROPER
    from spatial_zoo.models.record import spec_of

    # An improper prior cannot compare designs, so it narrows the default choice of models.
    one_design = request.priors in IMPROPER and not request.models
    built: dict[Any, tuple[Candidate, Any]] = {}
    left_out, errors = [], []
    for family in families:
        for graph in graphs if needs_graph(family, request) else [None]:
            candidate = Candidate(family, graph)
            if one_design and family.durbin and not (request.durbin or request.durbin_terms):
                reason = f"--priors {request.priors} compares only models with the same columns."
                left_out.append((candidate, reason))
                continue
            try:
                model = candidate.call(places, request).run()
            except LimitError:
                raise
            except SpatialZooError as error:
                errors.append(error)
                left_out.append((candidate, str(error)))
                continue
            # One model under two names would have twice the prior probability.
            lagged = spec_of(model).layout.lagged
            spatial = family.main_process.dependent or lagged
            key = family.lag, family.error, lagged, graph.name if graph and spatial else None
            if key in built and family.durbin != bool(lagged):
                left_out.append((candidate, f"Here it is the same as {built[key][0].label}."))
                continue
            if key in built:
                left_out.append((built[key][0], f"Here it is the same as {candidate.label}."))
            built[key] = candidate, model
    if not built:
        raise errors[0]
    return list(built.values()), left_out
