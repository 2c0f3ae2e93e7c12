"""Build each chosen model on each chosen graph, and say why a pair is left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spatial_zoo.cli.calls import Call, Named
from spatial_zoo.cli.graphs import Graph
from spatial_zoo.cli.options import Request, pair
from spatial_zoo.cli.source import Source
from spatial_zoo.errors import LimitError, ModelError, SpatialZooError, suggestion
from spatial_zoo.specification.model_types import MODEL_TYPES, ModelType

#: A candidate with its PyMC model.
type Built = tuple[Candidate, Any]


@dataclass(frozen=True)
class Candidate:
    """A family on a graph; `linear` has none."""

    model_type: ModelType
    graph: Graph | None

    @property
    def label(self) -> str:
        """The name to show, such as ``sar (queen)``."""
        return self.model_type.name + ("" if self.graph is None else f" ({self.graph.name})")

    @property
    def names(self) -> dict[str, str | None]:
        """The model and the weights, as tables give them."""
        weights = None if self.graph is None else self.graph.name
        return {"model": self.model_type.name, "weights": weights}

    def call(self, places: Source, request: Request) -> Call:
        """Return the factory's call, with only the options that differ from its defaults."""
        splines = request.splines
        return Call(
            self.model_type.name,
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


def chosen_types(request: Request) -> list[ModelType]:
    """Return the families that ``--model`` names, which may be lists with commas; or all."""
    names = [name.strip().lower() for given in request.models or () for name in given.split(",")]
    for name in names:
        if name not in MODEL_TYPES:
            raise ModelError(f"There is no model {name!r}. {suggestion(name, MODEL_TYPES)}")
    return [MODEL_TYPES[name] for name in dict.fromkeys(names or MODEL_TYPES)]


def needs_graph(model_type: ModelType, request: Request) -> bool:
    """Whether weights play any part in the model."""
    lags = model_type.durbin or request.durbin or bool(request.durbin_terms)
    return model_type.main_process.spatial or lags


def build_all(
    model_types: Sequence[ModelType], graphs: Sequence[Graph], places: Source, request: Request
) -> tuple[list[Built], list[tuple[Candidate, str]]]:
    """Return the models that exist, and the other pairs with their reasons."""
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.priors.presets import IMPROPER

    # An improper prior cannot compare designs, so it narrows the default choice of models.
    one_design = request.priors in IMPROPER and not request.models
    built: dict[tuple, Built] = {}
    left_out, errors = [], []
    for model_type in model_types:
        for graph in graphs if needs_graph(model_type, request) else [None]:
            candidate = Candidate(model_type, graph)
            if one_design and model_type.durbin and not (request.durbin or request.durbin_terms):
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
            lagged = spec_of(model).spatial.lagged
            spatial = model_type.main_process.spatial or lagged
            key = (
                model_type.lag,
                model_type.error,
                lagged,
                graph.name if graph and spatial else None,
            )
            if key in built and model_type.durbin != bool(lagged):
                left_out.append((candidate, f"Here it is the same as {built[key][0].label}."))
                continue
            if key in built:
                left_out.append((built[key][0], f"Here it is the same as {candidate.label}."))
            built[key] = candidate, model
    if not built:
        raise errors[0]
    return list(built.values()), left_out
