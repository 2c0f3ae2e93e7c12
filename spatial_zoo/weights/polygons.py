"""Weights from shared borders."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.limits import check_links
from spatial_zoo.weights.geometry import repaired, shapes_of
from spatial_zoo.weights.graphs import undirected_graph
from spatial_zoo.weights.ids import ids_of

if TYPE_CHECKING:
    from libpysal.graph import Graph

# The most pairs that one query can return, even if every polygon overlaps every other.
_BATCH = 50_000_000
# DE-9IM: the interiors are disjoint and the boundaries meet in points only.
_CORNERS_ONLY = "F***0****"


def contiguity(data: pd.DataFrame, rook: bool = False) -> "Graph":
    """Link polygons that touch.

    Borders need not share vertices, and polygons that overlap count as touching. Invalid polygons
    are mended first, in a copy.

    Parameters
    ----------
    data : GeoDataFrame
        The places, as polygons.
    rook : bool, default False
        Ask for a stretch of common border. By default (queen) one common point is enough.

    Returns
    -------
    libpysal.graph.Graph
        Symmetric binary weights keyed by ``data.index``.
    """
    ids = ids_of(data)
    shapes = _polygons(data)
    tree = shapely.STRtree(shapes)
    step = max(1, _BATCH // len(shapes))
    found, links = [], 0
    for start in range(0, len(shapes), step):
        pairs = tree.query(shapes[start : start + step])
        pairs[0] += start
        pairs = pairs[:, pairs[0] < pairs[1]]
        check_links(links + 2 * pairs.shape[1], "Check for polygons that lie on top of each other.")
        pairs = pairs[:, shapely.intersects(*shapes[pairs])]
        if rook:
            pairs = pairs[:, ~shapely.relate_pattern(*shapes[pairs], _CORNERS_ONLY)]
        found.append(pairs.astype(np.int32))
        links += 2 * pairs.shape[1]
    if not links:
        raise WeightsError(
            f"There are no links: no two polygons share {'an edge' if rook else 'a point'}. "
            "Close the gaps between them, or use knn or distance_band."
        )
    first, second = np.concatenate(found, axis=1)
    return undirected_graph(first, second, ids)


def _polygons(data: pd.DataFrame) -> np.ndarray:
    shapes = repaired(shapes_of(data, "Pass a GeoDataFrame of polygons, or use knn."))
    flat = shapely.get_dimensions(shapes) < 2
    if flat.any():
        raise DataError(
            f"Contiguity needs polygons, but rows {listing(data.index[flat])} hold points, lines "
            "or shapes without area. Use knn or distance_band, or leave those rows out."
        )
    # Clipping leaves stray lines and points beside a polygon; a zero buffer keeps only the area.
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)
    return shapes
