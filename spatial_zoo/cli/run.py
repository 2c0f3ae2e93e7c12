"""From a request to its results."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

import spatial_zoo as sz
from spatial_zoo.cli.calls import Call
from spatial_zoo.cli.candidates import Built, Candidate, build_all, chosen_types, needs_graph
from spatial_zoo.cli.folder import Folder
from spatial_zoo.cli.graphs import Graph, Recipe, build_graph, default_recipe
from spatial_zoo.cli.messages import Messages, in_flags
from spatial_zoo.cli.options import Request
from spatial_zoo.cli.source import Source, read_source
from spatial_zoo.limits import check_draws
from spatial_zoo.report.results import Results

if TYPE_CHECKING:
    from pymc import Model


def run(source: str, request: Request, comparing: bool, messages: Messages) -> Results:
    """Fit the one model or the best of several, and write the results if asked to."""
    # Whatever can be checked in an instant comes before the data, and the data before PyMC.
    model_types = chosen_types(request)
    recipes = [Recipe.parse(text) for text in dict.fromkeys(request.weights or ())]
    check_draws(request.draws * request.chains)
    folder = None if request.out is None else Folder(request.out, request.overwrite, comparing)
    if folder is not None:
        folder.check()

    messages.progress(f"Reading {source}")
    places = read_source(source, request, [r.detail for r in recipes if r.kind == "file"])
    if not recipes and any(needs_graph(model_type, request) for model_type in model_types):
        recipes = [default_recipe(places)]
    graphs = [build_graph(recipe, places, request.encoding) for recipe in recipes]
    messages.progress(f"Building {'models' if comparing else 'the model'}")
    built, left_out = build_all(model_types, graphs, places, request)

    (best, model), comparison = built[0], None
    failed: list[tuple[Candidate, str]] = []
    if comparing:
        messages.progress(f"Comparing {len(built)} model{'s' * (len(built) > 1)}")
        (best, model), comparison, failed = _compare(built, request)
    messages.progress(f"Fitting {best.label}")
    idata = _fit(model, request)

    results = Results.of(
        model,
        idata,
        places.data,
        source=places.name,
        weights=best.names["weights"],
        graphs={graph.name: graph.weights for graph in graphs},
        comparison=comparison,
        left_out=[c.names | {"reason": in_flags(reason)} for c, reason in left_out],
        failed=[c.names | {"reason": in_flags(reason)} for c, reason in failed],
        python=_python(places, best.graph, best.call(places, request), folder),
        warnings=messages.warnings,
    )
    if folder is not None:
        messages.progress(f"Writing {request.out}")
        folder.write(results)
    return results


def _compare(
    built: list[Built], request: Request
) -> tuple[Built, pd.DataFrame, list[tuple[Candidate, str]]]:
    """Return the most probable model, the table, and the models that failed."""
    from spatial_zoo.selection.sensitivity import rival_probabilities

    candidates = {candidate.label: candidate for candidate, _ in built}
    models = {candidate.label: model for candidate, model in built}
    table = sz.compare(models, random_seed=request.seed, progressbar=not request.quiet)
    rival = table.attrs.get("adaptive")
    if request.priors == "adaptive":
        rival = rival_probabilities(models, table, "adaptive", request.seed)
    if rival is not None:
        other = "default" if request.priors == "adaptive" else "adaptive"
        table[f"probability_{other}"] = pd.Series(rival)
    failed = table.attrs["failed"]
    table = table.drop(index=list(failed))
    names = pd.DataFrame([candidates[label].names for label in table.index], table.index)
    best = table.index[0]
    return (
        (candidates[best], models[best]),
        names.join(table).rename_axis(None),
        [(candidates[label], reason) for label, reason in failed.items()],
    )


def _fit(model: "Model", request: Request) -> xr.DataTree:
    tuning: dict[str, Any] = {"tune": request.tune, "progressbar": not request.quiet}
    if request.target_accept is not None:
        tuning["target_accept"] = request.target_accept
    return sz.fit(
        model, request.draws, request.chains, request.method.value, request.seed, **tuning
    )


def _python(places: Source, graph: Graph | None, model: Call, folder: Folder | None) -> str:
    lines = ["import spatial_zoo as sz", f"data = {places.call}"]
    if graph is not None:
        lines.append(f"weights = {graph.call}")
    lines.append(f"model = {model}")
    if folder is not None:
        lines.append(f"idata = {Call('load_draws', str(folder.draws))}")
    return "\n".join(lines)
