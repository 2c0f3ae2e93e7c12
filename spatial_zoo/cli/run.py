"""From a request to its results."""

from spatial_zoo.cli.calls import Call
from spatial_zoo.cli.candidates import (
    build_all,
    candidates_of,
    named_likelihoods,
    named_types,
    needs_graph,
)
from spatial_zoo.cli.folder import Folder
from spatial_zoo.cli.graphs import Graph, Recipe, build_graph, connected, default_recipe
from spatial_zoo.cli.messages import Messages, in_flags
from spatial_zoo.cli.options import Request
from spatial_zoo.cli.ranking import Ranking, fit, fit_best
from spatial_zoo.cli.source import Source, read_source, with_defaults
from spatial_zoo.limits import check_draws
from spatial_zoo.report.results import Results


def run(name: str, request: Request, comparing: bool, messages: Messages) -> Results:
    """Fit the one model or the best of several, and write the results if asked to."""
    # Whatever can be checked in an instant comes before the data, and the data before PyMC.
    request = with_defaults(name, request)
    request.check_layout()
    model_types = named_types(request)
    recipes = [Recipe.parse(text) for text in dict.fromkeys(request.weights or ())]
    check_draws(request.draws * request.chains)
    folder = None if request.out is None else Folder(request.out, request.overwrite, comparing)
    if folder is not None:
        folder.check()

    messages.progress(f"Reading {name}")
    source = read_source(name, request, [r.detail for r in recipes if r.kind == "file"])
    spatial = not model_types or any(needs_graph(x, request) for x in model_types)
    if not recipes and spatial:
        recipes = [default_recipe(source, request)]
    graphs = [build_graph(recipe, source, request) for recipe in recipes]
    if request.connect:
        graphs = [connected(graph, source) for graph in graphs]
    messages.progress(f"Building {'models' if comparing else 'the model'}")
    likelihoods = named_likelihoods(request)
    built, left_out = build_all(candidates_of(request, likelihoods, graphs), source, request)
    if folder is not None:
        folder.expect(model for _, model in built)

    if comparing:
        messages.progress(f"Comparing {len(built)} model{'s' * (len(built) > 1)}")
        (best, model), idata, ranking = fit_best(built, request, messages)
    else:
        (best, model), ranking = built[0], Ranking()
        messages.progress(f"Fitting {best.label}")
        idata = fit(model, request)

    results = Results.of(
        model,
        idata,
        source.data,
        places=source.places.table,
        source=source.name,
        weights=best.names["weights"],
        graphs={graph.name: graph.weights for graph in graphs},
        reference=request.reference,
        threshold=request.threshold,
        added_links={graph.name: graph.added for graph in graphs if graph.added is not None},
        comparison=ranking.table if comparing else None,
        left_out=[
            c.names | {"reason": in_flags(reason)} for c, reason in left_out + ranking.left_out
        ],
        failed=[c.names | {"reason": in_flags(reason)} for c, reason in ranking.failed],
        python=_python(source, best.graph, best.call(source, request), folder),
        warnings=messages.warnings,
    )
    if folder is not None:
        messages.progress(f"Writing {request.out}")
        folder.write(results)
    return results


def _python(source: Source, graph: Graph | None, model: Call, folder: Folder | None) -> str:
    lines = ["import spatial_zoo as sz", f"data = {source.call}"]
    if graph is not None:
        if source.places.code is not None and graph.call.function != "datasets.weights":
            lines.append(f"places = {source.places.code}")
        lines.append(f"weights = {graph.call}")
    lines.append(f"model = {model}")
    if folder is not None:
        lines.append(f"idata = {Call('load_draws', str(folder.draws))}")
    return "\n".join(lines)
