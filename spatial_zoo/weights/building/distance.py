"""Weights from the distances between places."""

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from spatial_zoo.errors import WeightsError
from spatial_zoo.limits import MAX_LINKS, check_links
from spatial_zoo.weights.alignment.graphs import to_graph, undirected_graph
from spatial_zoo.weights.alignment.ids import ids_of
from spatial_zoo.weights.building.nearest import nearest
from spatial_zoo.weights.keying import Keying
from spatial_zoo.weights.locations.points import EARTH_RADIUS_KM, arc, cartesian, locate

if TYPE_CHECKING:
    from libpysal.graph import Graph

_SAMPLE = 500


def knn(data: pd.DataFrame, k: int, coordinates: tuple[str, str] | None = None) -> "Graph":
    """Link each place to the `k` others nearest to it.

    Of places equally far, the one with the smaller x is taken first, then the smaller y, then the
    smaller id, so the order of the rows never matters.

    Parameters
    ----------
    data : GeoDataFrame or DataFrame
        The places, located by their centroids. Longitude and latitude give great-circle distance.
    k : int
        The number of neighbours.
    coordinates : (str, str), optional
        Two columns to use in place of the geometry. Names such as ``("lon", "lat")`` mark degrees.

    Returns
    -------
    libpysal.graph.Graph
        Binary weights keyed by ``data.index``, in general asymmetric.

    See Also
    --------
    symmetrize : Make the result fit for the CAR models.
    """
    ids = ids_of(data)
    tails = np.sort(nearest(locate(data, coordinates), k, ids), axis=1).ravel()
    arrays = (np.ones(len(tails)), tails, np.arange(0, len(tails) + 1, k, dtype=np.int32))
    return to_graph(sparse.csr_array(arrays, shape=(len(ids), len(ids))), ids, _keying(coordinates))


def distance_band(
    data: pd.DataFrame, threshold: float, coordinates: tuple[str, str] | None = None
) -> "Graph":
    """Link all places that are at most `threshold` apart.

    Parameters
    ----------
    data : GeoDataFrame or DataFrame
        The places, located by their centroids.
    threshold : float
        Kilometres along a great circle for longitude and latitude; otherwise in the units of the
        coordinates.
    coordinates : (str, str), optional
        Two columns to use in place of the geometry. Names such as ``("lon", "lat")`` mark degrees.

    Returns
    -------
    libpysal.graph.Graph
        Symmetric binary weights keyed by ``data.index``.
    """
    ids = ids_of(data)
    if not isinstance(threshold, Real) or not 0 < float(threshold) < np.inf:
        raise WeightsError(f"The threshold must be a positive, finite number, not {threshold!r}.")
    points = locate(data, coordinates)
    tree = scipy.spatial.KDTree(cartesian(points), balanced_tree=False)
    radius = _chord(threshold) if points.geographic else float(threshold)
    # On a grid of step 0.1, rounding would otherwise decide which neighbours are within 0.1.
    radius += 8 * np.spacing(np.abs(tree.data).max())

    if not _count_links(tree, radius):
        gap = tree.query(tree.data[tree.indices], [2])[0].min()
        apart = f"{arc(gap):.6g} km" if points.geographic else f"{gap:.6g} coordinate units"
        raise WeightsError(
            f"A threshold of {threshold:g} gives no links: the closest two places are {apart} "
            "apart. Use a larger threshold."
        )
    first, second = tree.query_pairs(radius, output_type="ndarray").T
    return undirected_graph(first, second, ids, _keying(coordinates))


def _keying(coordinates: tuple[str, str] | None) -> Keying:
    """Columns may measure any kind of distance, so their graph need not follow the map."""
    return Keying.IDS if coordinates is None else Keying.SETTLED


def _count_links(tree: "scipy.spatial.KDTree", radius: float) -> int:
    """Count the links within `radius` without storing them, and refuse too many."""
    remedy = "Use a smaller threshold, or nearest neighbours."
    # The full count of a far too wide band takes a minute at a million places.
    sample = scipy.spatial.KDTree(tree.data[tree.indices[:: max(1, tree.n // _SAMPLE)]])
    estimate = (int(sample.count_neighbors(tree, radius)) - sample.n) * tree.n // sample.n
    if estimate > 2 * MAX_LINKS:
        check_links(estimate, f"The count is estimated from {sample.n:,} places. {remedy}")
    links = int(tree.count_neighbors(tree, radius)) - tree.n
    check_links(links, remedy)
    return links


def _chord(arc: float) -> float:
    return 2 * EARTH_RADIUS_KM * np.sin(min(arc / (2 * EARTH_RADIUS_KM), np.pi / 2))
