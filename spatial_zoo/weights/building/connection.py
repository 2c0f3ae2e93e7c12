"""Link islands, and the other parts of a graph, to their nearest places."""

from typing import TYPE_CHECKING, Literal, overload

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatial_zoo.weights.alignment.align import align, is_matrix
from spatial_zoo.weights.alignment.graphs import to_graph
from spatial_zoo.weights.alignment.ids import ids_of
from spatial_zoo.weights.building.bridges import Bridges
from spatial_zoo.weights.building.nearest import sites
from spatial_zoo.weights.building.outlines import Outlines
from spatial_zoo.weights.keying import Keying, keying_of
from spatial_zoo.weights.locations.geometry import shapes_of
from spatial_zoo.weights.locations.points import Points, arc, locate

if TYPE_CHECKING:
    from libpysal.graph import Graph

type Connected = Graph | sparse.csr_array

# How far from one the sum of a standardised row may be, after a file has rounded its weights.
_ROUNDING = 0.01


@overload
def connect(
    graph: object,
    data: pd.DataFrame,
    coordinates: tuple[str, str] | None = None,
    *,
    islands_only: bool = False,
    return_links: Literal[False] = False,
) -> Connected: ...
@overload
def connect(
    graph: object,
    data: pd.DataFrame,
    coordinates: tuple[str, str] | None = None,
    *,
    islands_only: bool = False,
    return_links: Literal[True],
) -> tuple[Connected, pd.DataFrame]: ...
def connect(
    graph: object,
    data: pd.DataFrame,
    coordinates: tuple[str, str] | None = None,
    *,
    islands_only: bool = False,
    return_links: bool = False,
) -> Connected | tuple[Connected, pd.DataFrame]:
    """Link each island to its nearest place, and join all parts by the shortest links that do so.

    New links run both ways. Their weight is 1 in a binary graph. If the rows sum to one, it is the
    smallest in its row, which is then scaled to sum to one again. In any other graph it is the
    median, over the places, of the weight of their weakest link.

    Parameters
    ----------
    graph : libpysal Graph or W, DataFrame, dict, SciPy sparse matrix or NumPy array
        The weights, which are not changed. They are matched to `data` as in a model.
    data : GeoDataFrame or DataFrame
        The places. Polygons are as far apart as their nearest borders, and longitude and latitude
        give great-circle distance. Ties go as in `knn`, so the order of the rows never matters.
    coordinates : (str, str), optional
        Two columns to use in place of the geometry. Names such as ``("lon", "lat")`` mark degrees.
    islands_only : bool, default False
        Link only the places without neighbours, which may leave several parts.
    return_links : bool, default False
        Also return the new links.

    Returns
    -------
    graph : libpysal.graph.Graph or scipy.sparse.csr_array
        A Graph keyed by ``data.index``; for a matrix, a matrix, which is still matched by position.
    links : pandas.DataFrame
        With `return_links`, a row for each new pair, shortest first: the ids ``focal`` and
        ``neighbor``, and their ``distance``, in km for longitude and latitude.
    """
    ids = ids_of(data)
    W = align(graph, data.index, data)
    points = locate(data, coordinates)
    # Working in the order that settles ties leaves nothing to the order of the rows.
    order, _ = sites(points.xy, ids)
    between = (W - sparse.diags_array(W.diagonal())).tocsr()
    parts = connected_components(between, directed=False)[1][order]
    alone = np.diff(between.indptr)[order] == 0

    pairs, lengths = np.zeros((2, 0), dtype=int), np.zeros(0)
    if alone.any() or (parts.any() and not islands_only):
        outlines = _outlines(data, coordinates, points, order)
        pairs, lengths = _new_links(outlines, parts, alone, islands_only)
        pairs = order[pairs]
        W = _with_links(W, between, pairs)

    off_the_map = coordinates is not None or keying_of(graph) is Keying.SETTLED
    keying = Keying.SETTLED if off_the_map else Keying.IDS
    connected = W if is_matrix(graph) else to_graph(W, ids, keying)
    if not return_links:
        return connected
    links = {"focal": ids[pairs[0]], "neighbor": ids[pairs[1]]}
    table = pd.DataFrame(links | {"distance": arc(lengths) if points.geographic else lengths})
    return connected, table.sort_values("distance", kind="stable", ignore_index=True)


def _outlines(
    data: pd.DataFrame, coordinates: tuple[str, str] | None, points: Points, order: np.ndarray
) -> Outlines:
    if coordinates is None:
        shapes = shapes_of(data, "Name two columns: coordinates=('x', 'y').")
        if (shapely.get_type_id(shapes) != shapely.GeometryType.POINT).any():
            return Outlines.of_shapes(shapes[order], data.crs)
    return Outlines.of_points(points.take(order))


def _new_links(
    outlines: Outlines, parts: np.ndarray, alone: np.ndarray, islands_only: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Link the islands; then, in rounds, each part to its nearest (Boruvka's spanning tree)."""
    found = []
    if alone.any():
        # An island of a one-way graph may be named by others, and so lie within a part.
        found.append(Bridges(outlines).shortest(np.cumsum(alone) * alone, main=0))
        parts = _merged(parts, found[-1][0])
    bridges = Bridges(outlines)
    while parts.any() and not islands_only:
        found.append(bridges.shortest(parts, main=int(np.bincount(parts).argmax())))
        parts = _merged(parts, found[-1][0])
    pairs, lengths = zip(*found, strict=True)
    distinct, first = np.unique(np.hstack(pairs), axis=1, return_index=True)
    return distinct, np.concatenate(lengths)[first]


def _merged(parts: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    count = parts.max() + 1
    joins = sparse.coo_array((np.ones(pairs.shape[1]), tuple(parts[pairs])), shape=(count, count))
    return connected_components(joins, directed=False)[1][parts]


def _with_links(
    W: sparse.csr_array, between: sparse.csr_array, pairs: np.ndarray
) -> sparse.csr_array:
    """Add `pairs` both ways, by the rule in `connect`; `between` is W without its diagonal."""
    heads, tails = np.hstack([pairs, pairs[::-1]]).astype(np.int32)
    absent = W[heads, tails] == 0
    heads, tails = heads[absent], tails[absent]
    sums = W.sum(axis=1)
    standardised = (W.data != 1).any() and np.abs(sums[sums > 0] - 1).max() <= _ROUNDING
    if standardised:
        values = np.nan_to_num(_weakest(W)[heads], nan=1.0)
    else:
        values = np.full(len(heads), np.nanmedian(_weakest(between)))
    W = W + sparse.csr_array((values, (heads, tails)), shape=W.shape)
    if standardised:
        divisors = np.ones(len(sums))
        divisors[heads] = W.sum(axis=1)[heads]
        W.data /= np.repeat(divisors, np.diff(W.indptr))
    W.sort_indices()
    return W


def _weakest(W: sparse.csr_array) -> np.ndarray:
    """Return the smallest weight in each row, or NaN if it has none."""
    filled = np.diff(W.indptr) > 0
    weakest = np.full(len(filled), np.nan)
    weakest[filled] = np.minimum.reduceat(W.data, W.indptr[:-1][filled])
    return weakest
