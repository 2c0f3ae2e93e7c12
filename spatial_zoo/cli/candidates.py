"""Build each chosen model on each chosen graph, and say why a pair is left out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from spatial_zoo.cli.calls import Call, Named
from spatial_zoo.cli.defaults import default_types, ill_defined
from spatial_zoo.cli.graphs import Graph
from spatial_zoo.cli.options import FixedEffects, Request, pair
from spatial_zoo.cli.source import Source
from spatial_zoo.errors import ComparisonError, LimitError, ModelError, SpatialZooError, suggestion
from spatial_zoo.report.results import label_of
from spatial_zoo.specification.model_types import MODEL_TYPES, ModelType

if TYPE_CHECKING:
    import pymc as pm

    from spatial_zoo.likelihoods import Likelihood

#: A candidate with its PyMC model.
type Built = tuple[Candidate, pm.Model]


@dataclass(frozen=True)
class Candidate:
    """A family on a graph, under a likelihood; `linear` seldom has a graph.

    The likelihood is `named` only where the candidates differ in it.
    """

    model_type: ModelType
    graph: Graph | None
    likelihood: "type[Likelihood]"
    named: bool = False

    @property
    def label(self) -> str:
        """The name to show, such as ``sar (queen)`` or ``sar (queen, probit)``."""
        return label_of(self.names)

    @property
    def names(self) -> dict[str, str | None]:
        """The model and the weights, as tables give them."""
        weights = None if self.graph is None else self.graph.name
        likelihood = {"likelihood": self.likelihood.name} if self.named else {}
        return {"model": self.model_type.name, "weights": weights, **likelihood}

    def call(self, source: Source, request: Request) -> Call:
        """Return the factory's call, with only the options that differ from its defaults."""
        splines, option = request.splines, self.likelihood.option
        return Call(
            self.model_type.name,
            source.formula,
            Named("data", source.data),
            *([] if self.graph is None else [Named("weights", self.graph.weights)]),
            priors=_unless(request.priors, "default"),
            likelihood=_unless(self.likelihood.name, "normal"),
            standardize=_unless(not request.unstandardized, True),
            durbin=request.durbin_terms or request.durbin or None,
            splines=Call("Splines", splines, tensor=True) if request.tensor else splines,
            case_weights=request.case_weights,
            missing=_unless(request.missing, "raise"),
            censored=_bounds(request.censored, source),
            area=request.area,
            time=request.time,
            fixed_effects=request.fixed_effects and request.fixed_effects.value,
            dynamic=request.dynamic or None,
            **({option: getattr(request, option)} if option else {}),
        )


def _bounds(text: str | None, source: Source) -> tuple[str | float | None, ...] | None:
    """Read ``--censored``, each half of which is a column, a number or blank."""

    def bound(word: str | None) -> str | float | None:
        if word is None or word in source.data.columns:
            return word
        try:
            return float(word)
        except ValueError:
            return word

    words = pair(text, "--censored", "low,high")
    return None if words is None else tuple(map(bound, words))


def _unless[T](value: T, default: T) -> T | None:
    return None if value == default else value


def named_types(request: Request) -> list[ModelType]:
    """Return the families that ``--model`` names, which may be lists with commas."""
    names = [name.strip().lower() for given in request.models or () for name in given.split(",")]
    for name in names:
        if name not in MODEL_TYPES:
            raise ModelError(f"There is no model {name!r}. {suggestion(name, MODEL_TYPES)}")
    return [MODEL_TYPES[name] for name in dict.fromkeys(names)]


def named_likelihoods(request: Request) -> "list[type[Likelihood]]":
    """Return those that ``--likelihood`` names, and refuse the flags that none of them takes."""
    from spatial_zoo.likelihoods import LIKELIHOODS, choose_likelihood

    names = dict.fromkeys(name.strip() for name in request.likelihood.split(","))
    chosen = [type(choose_likelihood(name, {})) for name in names]
    takers = {
        option: [name for name, row in LIKELIHOODS.items() if row.option == option]
        for option in dict.fromkeys(row.option for row in LIKELIHOODS.values() if row.option)
    }
    latent = [name for name, row in LIKELIHOODS.items() if row.latent]
    for flag, able in (takers | {"threshold": latent, "reference": latent}).items():
        if getattr(request, flag) is not None and names.keys().isdisjoint(able):
            choices = " or ".join(filter(None, [", ".join(able[:-1]), able[-1]]))
            raise ModelError(
                f"--{flag} belongs to --likelihood {choices}, and not to {request.likelihood}. "
                f"Add --likelihood {able[0]}, or leave --{flag} out."
            )
    return chosen


def candidates_of(
    request: Request, likelihoods: "Sequence[type[Likelihood]]", graphs: Sequence[Graph]
) -> list[Candidate]:
    """Return each named model, or else each default one, on each graph and likelihood."""
    return [
        Candidate(model_type, graph, likelihood, len(likelihoods) > 1)
        for likelihood in likelihoods
        for model_type in named_types(request) or default_types(likelihood)
        for graph in _graphs_for(model_type, request, graphs)
    ]


def _graphs_for(
    model_type: ModelType, request: Request, graphs: Sequence[Graph]
) -> Sequence[Graph | None]:
    """Give a model without spatial terms a graph where its rivals' columns or rows rest on one."""
    if needs_graph(model_type, request) or (graphs and request.dynamic):
        return graphs
    # Islands have period effects of their own, and dropping rows may make some.
    by_period = request.fixed_effects in (FixedEffects.time, FixedEffects.both)
    if by_period and graphs and (graphs[0].has_islands or request.missing == "drop"):
        return graphs[:1]
    return [None]


def needs_graph(model_type: ModelType, request: Request) -> bool:
    """Whether weights play any part in the model."""
    lags = model_type.durbin or request.durbin or bool(request.durbin_terms)
    return model_type.main_process.spatial or lags


def build_all(
    candidates: Sequence[Candidate], source: Source, request: Request
) -> tuple[list[Built], list[tuple[Candidate, str]]]:
    """Return the models that exist, and the other pairs with their reasons."""
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.priors.presets import IMPROPER

    # An improper prior cannot compare designs, so it narrows the default choice of models.
    one_design = request.priors in IMPROPER and not request.models
    built: dict[tuple, Built] = {}
    left_out, errors = [], []
    for candidate in candidates:
        model_type, graph = candidate.model_type, candidate.graph
        if one_design and model_type.durbin and not (request.durbin or request.durbin_terms):
            why = f"--priors {request.priors} compares only models with the same columns."
            left_out.append((candidate, why))
            continue
        try:
            model = candidate.call(source, request).run()
        except LimitError:
            raise
        except SpatialZooError as error:
            errors.append(error)
            left_out.append((candidate, str(error)))
            continue
        spec = spec_of(model)
        reason = None if request.models else ill_defined(spec)
        if reason := reason or _unlike((candidate, model), built.values()):
            left_out.append((candidate, reason))
            continue
        # One model under two names would have twice the prior probability.
        lagged = spec.spatial.lagged
        spatial = model_type.main_process.spatial or lagged or request.dynamic
        weights = graph.name if graph and spatial else None
        key = model_type.lag, model_type.error, lagged, weights, candidate.likelihood
        if key in built and model_type.durbin != bool(lagged):
            left_out.append((candidate, f"Here it is the same as {built[key][0].label}."))
            continue
        if key in built:
            left_out.append((built[key][0], f"Here it is the same as {candidate.label}."))
        built[key] = candidate, model
    if not built:
        raise errors[0]
    return list(built.values()), left_out


def _unlike(new: Built, earlier: Iterable[Built]) -> str | None:
    """Say why a panel cannot join the table, where its graph gives it other contrasts."""
    from spatial_zoo.builder.snapshot import spec_of
    from spatial_zoo.selection.comparability import check_contrasts

    if (first := next(iter(earlier), None)) is None:
        return None
    try:
        check_contrasts(spec_of(first[1]), spec_of(new[1]), f"this and {first[0].label}")
    except ComparisonError as error:
        return str(error)
    return None
