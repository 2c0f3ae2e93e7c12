"""Rank each place's nearest neighbours, with ties settled the same way in any row order."""

from numbers import Integral

import numpy as np
import pandas as pd
import scipy

from spatial_zoo.errors import WeightsError
from spatial_zoo.limits import check_links
from spatial_zoo.weights.alignment.ids import checked_ids, id_ranks
from spatial_zoo.weights.locations.points import Points, cartesian

# Candidates held at once, which bounds the memory used beside the result.
_BATCH = 1_000_000


def nearest(points: Points, k: int, index: pd.Index) -> np.ndarray:
    """Return the positions of each place's 1st to k-th nearest other places, as int32.

    Of places equally far, the one with the smaller x comes first, then the smaller y, then the
    smaller id. That is a total order, so the first j columns are the answer for ``k = j``.
    """
    n = len(points.xy)
    if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
        raise WeightsError(f"The number of neighbours must be a whole number from 1 up, not {k!r}.")
    count = int(k)
    if count >= n:
        raise WeightsError(
            f"{count:,} neighbours need more than {count:,} places; the data have {n:,}. "
            f"Ask for at most {n - 1:,}."
        )
    check_links(n * count, "Ask for fewer neighbours.")

    # Searching among distinct sites keeps the work linear when many places share an address.
    order, starts = sites(points.xy, checked_ids(index))
    sizes = np.diff(starts, append=n)
    tree = scipy.spatial.KDTree(cartesian(points.take(order[starts])), balanced_tree=False)
    closest = order[_closest_to_sites(tree, starts, sizes, count + 1)]

    site_of = np.empty(n, dtype=np.int32)
    site_of[order] = np.repeat(np.arange(len(starts)), sizes)
    candidates = closest[site_of]
    keep = candidates != np.arange(n)[:, None]
    # At a crowded site a place may not be among the first k + 1; the last then goes instead.
    keep[keep.all(axis=1), -1] = False
    return candidates[keep].reshape(n, count)


def sites(xy: np.ndarray, ids: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Sort places by x, y and id; return that order and where each distinct site starts in it."""
    # Complex numbers sort by real part, then imaginary, in one pass.
    location = xy[:, 0] + 1j * xy[:, 1]
    order = np.argsort(location).astype(np.int32)
    location = location[order]
    first = np.append(True, location[1:] != location[:-1])
    shared = ~(first & np.append(first[1:], True))
    if shared.any():
        places = order[shared]
        order[shared] = places[np.lexsort((id_ranks(ids[places]), np.cumsum(first)[shared]))]
    return order, np.flatnonzero(first)


def _closest_to_sites(
    tree: "scipy.spatial.KDTree", starts: np.ndarray, sizes: np.ndarray, count: int
) -> np.ndarray:
    """Return the `count` places nearest each site, its own included, as sorted positions."""
    closest = np.empty((tree.n, count), dtype=np.int32)
    # In the tree's own order, successive queries visit the same memory.
    pending, width = tree.indices, count + 1
    while len(pending):
        width = min(width, tree.n)
        unsettled = []
        for batch in np.array_split(pending, -(-len(pending) * max(width, count) // _BATCH)):
            distance, site = tree.query(tree.data[batch], range(1, width + 1), workers=-1)
            tied = (distance[:, 1:] == distance[:, :-1]).any(axis=1)
            by_rule = np.lexsort((site[tied], distance[tied]))
            site[tied] = np.take_along_axis(site[tied], by_rule, axis=1)

            filled = np.minimum(np.cumsum(sizes[site], axis=1), count)
            taken = np.diff(filled, axis=1, prepend=0)
            first = np.repeat((starts[site] - (filled - taken)).ravel(), taken.ravel())
            closest[batch] = first.reshape(-1, count) + np.arange(count)

            # If the farthest site seen ties with one that was used, unseen ones may tie too.
            reach = np.where(taken > 0, distance, 0).max(axis=1)
            unsettled.append(batch[(reach == distance[:, -1]) & (width < tree.n)])
        pending, width = np.concatenate(unsettled), 2 * width
    return closest
