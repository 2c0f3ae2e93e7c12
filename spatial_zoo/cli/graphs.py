"""Turn the text of ``--weights`` into weights."""

import os
import re
from collections.abc import Container
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from spatial_zoo.cli.calls import Call, Named
from spatial_zoo.cli.options import Request
from spatial_zoo.cli.source import Source
from spatial_zoo.datasets.catalogue import CATALOGUE
from spatial_zoo.errors import DataWarning, SpatialZooError, WeightsError, listing, suggestion, warn
from spatial_zoo.specification.placement import Nest
from spatial_zoo.weights import LearnedKNN, connect
from spatial_zoo.weights.alignment.align import align
from spatial_zoo.weights.alignment.graphs import to_graph
from spatial_zoo.weights.alignment.ids import row_numbers
from spatial_zoo.weights.keying import Keying, keying_of
from spatial_zoo.weights.locations.geometry import geometry_column
from spatial_zoo.weights.locations.points import locate

if TYPE_CHECKING:
    import libpysal

_EXAMPLES = {
    "queen": "queen",
    "rook": "rook",
    "bundled": "bundled",
    "knn": "knn:7",
    "band": "band:2.5",
    "learned": "learned, learned:1-30 or learned:1-30:0.5-1",
}
_SYMMETRY = {"symmetric": None, "mutual": True}
_VALUES = {"binary": True, "weighted": False}
_LEARNED = re.compile(r"(\d+)(?:-(\d+))?(?::([\d.]+)(?:-([\d.]+))?)?")


@dataclass(frozen=True)
class Recipe:
    """One ``--weights``, in parts: ``[symmetric:|mutual:][binary:|weighted:]kind[:detail]``."""

    text: str
    kind: str
    detail: str
    symmetry: str | None = None
    values: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Recipe":
        """Split `text`. What is no known kind is a file, with its path as the detail."""
        symmetry, rest = _prefix(text, _SYMMETRY)
        values, rest = _prefix(rest, _VALUES)
        kind, _, detail = rest.partition(":")
        if kind.lower() in _EXAMPLES:
            if values is not None:
                raise WeightsError(
                    f"--weights {text}: {values}: applies only to a file of weights."
                )
            return cls(text, kind.lower(), detail, symmetry)
        path = os.path.abspath(os.path.expanduser(rest))
        if os.path.isfile(path):
            return cls(text, "file", path, symmetry, values)
        near = suggestion(kind, [*_EXAMPLES, *_SYMMETRY, *_VALUES])
        raise WeightsError(
            f"--weights {text}: there is no such file or kind of weights. "
            + (f"{near} " if near.startswith("Did") and "." not in kind else "")
            + "Give queen, rook, knn:K, band:DISTANCE, learned, or the path of a weights file."
        )


@dataclass(frozen=True)
class Graph:
    """Weights, the text that asked for them and the call that built them.

    `added` holds the pairs of ids that ``--connect`` linked, if it was given.
    """

    name: str
    call: Call
    weights: "libpysal.graph.Graph | LearnedKNN"
    added: list[tuple] | None = None

    @property
    def has_islands(self) -> bool:
        """Whether some place has no neighbours."""
        return not isinstance(self.weights, LearnedKNN) and len(self.weights.isolates) > 0


def _prefix(text: str, choices: Container[str]) -> tuple[str | None, str]:
    head, colon, rest = text.partition(":")
    return (head, rest) if colon and head in choices else (None, text)


def default_recipe(source: Source, request: Request) -> Recipe:
    """Return an example's own graph, or queen contiguity for polygons."""
    own = source.example and request.area in (None, CATALOGUE[source.name].id)
    if own and request.shapes is None:
        return Recipe.parse("bundled")
    geometry = geometry_column(source.places.table)
    if geometry is None and request.area is not None:
        raise WeightsError(
            f"{source.name} does not say who neighbours whom. Add --shapes with a GIS file of the "
            f"places, or --weights with a file whose ids are those of {request.area!r}, or "
            "--coordinates X,Y and --weights knn:7."
        )
    if geometry is None:
        raise WeightsError(
            f"{source.name} does not say who neighbours whom. Add --coordinates X,Y and --weights "
            "knn:7; or --id COLUMN, and either --shapes with a GIS file of the places or --weights "
            "with a file, such as a GAL file."
        )
    if not (geometry.geom_type.isin(["Polygon", "MultiPolygon"])).any():
        raise WeightsError(
            f"{source.name} has no polygons, so choose the neighbours, as in --weights knn:7."
        )
    return Recipe.parse("queen")


def build_graph(recipe: Recipe, source: Source, request: Request) -> Graph:
    """Build the weights, and check that they suit the data whatever the model."""
    places = source.places.table
    try:
        call = _call(recipe, source, request.encoding)
        if recipe.symmetry is not None:
            if recipe.kind == "learned":
                raise WeightsError("Learned weights cannot be made symmetric. Use symmetric:knn:K.")
            call = Call("weights.symmetrize", call, mutual=_SYMMETRY[recipe.symmetry])
        weights = call.run()
        if recipe.kind == "learned":
            locate(places)
        elif request.area and not request.time and weights.n > len(places):
            # Places without rows keep their links.
            Nest.of(source.data, request.area, weights)
        else:
            if keying_of(weights) is Keying.ORDER:
                _warn_of_order(recipe, places, request.area)
            # The match is settled once, for every model and for the report.
            weights = to_graph(align(weights, places.index, places), places.index, Keying.SETTLED)
    except SpatialZooError as error:
        message = str(error)
        if request.area is not None:
            message = message.replace("Index the data by the ids", "Set --area to the ids that")
        raise type(error)(f"--weights {recipe.text}: {message}") from None
    return Graph(recipe.text, call, weights)


def connected(graph: Graph, source: Source) -> Graph:
    """Link the graph's islands and separate parts to their nearest places."""
    if isinstance(graph.weights, LearnedKNN):
        raise WeightsError("Learned weights have no islands to link. Leave --connect out.")
    if graph.weights.n > len(source.places.table):
        raise WeightsError(
            "--connect looks for the nearest places, and some have no rows to locate them. Add "
            "--shapes with a GIS file of every place."
        )
    try:
        weights, links = connect(graph.weights, source.places.table, return_links=True)
    except SpatialZooError as error:
        raise type(error)(f"--connect looks for the nearest places. {error}") from None
    call = Call("weights.connect", graph.call, source.places.named)
    added = list(zip(links["focal"].tolist(), links["neighbor"].tolist(), strict=True))
    return Graph(graph.name, call, weights, added)


def _warn_of_order(recipe: Recipe, data: pd.DataFrame, area: str | None) -> None:
    if area is not None:
        warn(
            f"{os.path.basename(recipe.detail)} numbers its places, so it is matched to those of "
            f"{area!r} in this order: {listing(data.index)}. That is right only if the file was "
            "made for that order.",
            DataWarning,
        )
        return
    message = (
        f"{os.path.basename(recipe.detail)} numbers its places, so it is matched to the rows in "
        "their order. That is right only if the rows are in the order that the file was made for."
    )
    for name, column in data.select_dtypes("number").items():
        numbers = row_numbers(pd.Index(column)) if column.is_unique and not column.hasnans else None
        if numbers is not None and not column.is_monotonic_increasing:
            message += f" If its numbers are those of the column {name!r}, set --id to that."
            break
    warn(message, DataWarning)


def _call(recipe: Recipe, source: Source, encoding: str | None) -> Call:
    data, index = source.places.named, source.places.table.index
    try:
        match recipe.kind, recipe.detail:
            case "file", path:
                ids = Named(f"{data}.index", index)
                binary = _VALUES.get(recipe.values or "")
                return Call("weights.read", path, ids=ids, binary=binary, encoding=encoding)
            case "queen" | "rook", "":
                return Call("weights.contiguity", data, rook=recipe.kind == "rook" or None)
            case "bundled", "" if source.example:
                return Call("datasets.weights", source.name)
            case "knn", count:
                return Call("weights.knn", data, int(count))
            case "band", distance:
                return Call("weights.distance_band", data, float(distance))
            case "learned", "":
                return _learned("1", "30", None, None, len(index))
            case "learned", ranges if found := _LEARNED.fullmatch(ranges):
                return _learned(found[1], found[2], found[3], found[4], None)
    except ValueError:
        pass  # A number that cannot be read gets the same advice as a missing one.
    if recipe.kind == "bundled" and not source.example:
        raise WeightsError("Only the example data sets come with a graph. Choose other weights.")
    raise WeightsError(f"Write it like {_EXAMPLES[recipe.kind]}.")


def _learned(
    fewest: str, most: str | None, low: str | None, high: str | None, places: int | None
) -> Call:
    end = int(most or fewest) + 1
    decay = None if low is None else (float(low), float(high or low))
    neighbors = range(int(fewest), min(end, places or end))
    return Call("weights.LearnedKNN", neighbors=neighbors, decay=decay)
