"""Weights from shared borders."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from spatial_zoo.errors import DataError, DataWarning, WeightsError, listing, warn
from spatial_zoo.limits import check_links
from spatial_zoo.weights.alignment.graphs import undirected_graph
from spatial_zoo.weights.alignment.ids import ids_of
from spatial_zoo.weights.building.borders import NARROW, ROUNDING, Borders
from spatial_zoo.weights.building.gaps import describe_gaps
from spatial_zoo.weights.keying import Keying
from spatial_zoo.weights.locations.geometry import repaired, shapes_of
from spatial_zoo.weights.locations.meridian import rejoined, with_copies_across

if TYPE_CHECKING:
    from libpysal.graph import Graph

# The most pairs that one query can return, even if every polygon overlaps every other.
_BATCH = 50_000_000
# Pairs whose borders are compared at once.
_COMPARED = 50_000


def contiguity(data: pd.DataFrame, rook: bool = False) -> "Graph":
    """Link polygons that touch.

    Borders need not share vertices, and polygons that overlap count as touching. Invalid polygons
    are mended first, in a copy. Gaps that come of rounding are bridged, as is the 180th meridian;
    wider gaps that seem to cost links draw a warning.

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
    shapes, owners = with_copies_across(_polygons(data), data.crs)
    borders = Borders.of(shapes)
    touching, near = _touching_and_near(borders, rook)
    links = owners[touching]
    if len(shapes) > len(ids):
        # Two places may meet on both sides of the globe, and one may meet itself.
        links = np.unique(np.sort(links[:, links[0] != links[1]], axis=0), axis=1)
        near = near[:, owners[near[0]] != owners[near[1]]]
    gaps = describe_gaps(borders, near, links, owners, ids)
    if not links.size:
        raise WeightsError(
            f"There are no links: no two polygons share {'an edge' if rook else 'a point'}. "
            + (gaps or "Close the gaps between them, or use knn or distance_band.")
        )
    if gaps:
        warn(gaps, DataWarning)
    return undirected_graph(links[0], links[1], ids, Keying.IDS)


def _touching_and_near(borders: Borders, rook: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs that are neighbours, and those with a narrow gap between them."""
    shapes = borders.shapes
    tree = shapely.STRtree(shapes)
    step = max(1, _BATCH // len(shapes))
    touching, near, links = [], [], 0
    for start in range(0, len(shapes), step):
        pairs = tree.query(borders.surroundings(slice(start, start + step))).astype(np.int32)
        pairs[0] += start
        pairs = pairs[:, pairs[0] < pairs[1]]
        check_links(links + 2 * pairs.shape[1], "Check for polygons that lie on top of each other.")
        meet = shapely.intersects(*shapes[pairs])
        touching.append(pairs[:, meet])
        if not meet.all():
            apart = pairs[:, ~meet]
            close = apart[:, borders.within(apart, NARROW)]
            bridged = borders.within(close, ROUNDING)
            touching.append(close[:, bridged])
            near.append(close[:, ~bridged])
        links += 2 * int(meet.sum())
    found = np.hstack(touching)
    if rook:
        batches = np.array_split(found, 1 + found.shape[1] // _COMPARED, axis=1)
        found = np.hstack([batch[:, borders.share_an_edge(batch)] for batch in batches])
    return found, np.hstack([found[:, :0], *near])


def _polygons(data: pd.DataFrame) -> np.ndarray:
    given = shapes_of(data, "Pass a GeoDataFrame of polygons, or use knn.")
    shapes = repaired(rejoined(given, data.crs))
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
