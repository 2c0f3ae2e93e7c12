"""Convert between libpysal's objects and arrays of links, without libpysal's per-id loops."""

from collections.abc import Mapping
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.errors import WeightsError, listing
from spatial_zoo.limits import check_links
from spatial_zoo.weights.alignment.ids import checked_ids
from spatial_zoo.weights.alignment.links import Links, listed_links
from spatial_zoo.weights.alignment.tables import frame_links, mapping_links
from spatial_zoo.weights.keying import Keying, keyed, keying_of

if TYPE_CHECKING:
    from libpysal.graph import Graph
    from libpysal.weights import W


def links_of(weights: object) -> Links:
    """Return the links of weights that carry ids, with the ids in the object's own order."""
    if isinstance(weights, pd.DataFrame):
        return frame_links(weights)
    if isinstance(weights, Mapping):
        return mapping_links(weights)
    # libpysal takes seconds to import, and users of plain matrices never need it.
    from libpysal.graph import Graph
    from libpysal.weights import W

    if isinstance(weights, Graph):
        return _graph_links(weights)
    if isinstance(weights, W):
        return _w_links(weights)
    raise WeightsError(
        "Weights must be a libpysal Graph or W, a DataFrame, a dict, a SciPy sparse matrix or a "
        f"NumPy array, not {type(weights).__name__}. Build them with spatial_zoo.weights, as in "
        "weights.contiguity(data), weights.knn(data, 6) or weights.read(path)."
    )


def _graph_links(graph: "Graph") -> Links:
    # `adjacency` caches a full copy of the table; let it do so on a throw-away view.
    table = graph.copy(deep=False).adjacency
    check_links(len(table))
    (focal, neighbor), (heads, tails) = table.index.levels, table.index.codes
    if len(table) and min(heads.min(), tails.min()) < 0:
        raise WeightsError("Ids are missing in the weights. Give every place an id.")

    # A MultiIndex may hold unused labels, and order those of its two levels differently.
    heads, used = pd.factorize(heads)
    ids = focal.take(used)
    named = np.zeros(len(neighbor), dtype=bool)
    named[tails] = True
    positions = ids.get_indexer(neighbor)
    rowless = named & (positions < 0)
    if rowless.any():
        positions[rowless] = len(ids) + np.arange(rowless.sum())
        ids = ids.append(neighbor[rowless])
    ids = checked_ids(ids, "the weights")
    return Links(ids, heads, positions[tails], table.to_numpy(), keying_of(graph))


def _w_links(w: "W") -> Links:
    order = w.id_order
    counts = [len(w.neighbors[i]) for i in order]
    check_links(sum(counts))
    uneven = [i for i, count in zip(order, counts, strict=True) if len(w.weights[i]) != count]
    if uneven:
        raise WeightsError(f"Give one weight for each neighbour of {listing(uneven)}.")
    named = [j for i in order for j in w.neighbors[i]]
    values = np.fromiter(chain.from_iterable(w.weights[i] for i in order), dtype=float)
    return listed_links(pd.Index(order, tupleize_cols=False), counts, named, values)


def to_graph(matrix: sparse.csr_array, ids: pd.Index, keying: Keying) -> "Graph":
    """Return the Graph of a matrix with sorted indices, whose rows and columns are `ids`."""
    from libpysal.graph import Graph

    counts = np.diff(matrix.indptr)
    tails, values = matrix.indices, matrix.data
    islands = np.flatnonzero(counts == 0)
    if len(islands):
        # libpysal keeps an island as a link to itself of weight zero.
        tails = np.insert(tails, matrix.indptr[islands], islands)
        values = np.insert(values, matrix.indptr[islands], 0)
    heads = np.repeat(np.arange(len(ids), dtype=np.int32), np.maximum(counts, 1))
    pairs = pd.MultiIndex(
        levels=[ids, ids], codes=[heads, tails], names=["focal", "neighbor"], verify_integrity=False
    )
    return keyed(Graph(pd.Series(values, index=pairs, name="weight"), is_sorted=True), keying)


def undirected_graph(
    first: np.ndarray, second: np.ndarray, ids: pd.Index, keying: Keying
) -> "Graph":
    """Return the binary Graph that links each pair of positions, given once, both ways."""
    heads = np.concatenate([first, second], dtype=np.int32)
    tails = np.concatenate([second, first], dtype=np.int32)
    return to_graph(Links(ids, heads, tails, np.ones(len(heads))).to_matrix(), ids, keying)
