"""Report the gaps that keep polygons from being the neighbours they seem on a map."""

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatial_zoo.errors import listing
from spatial_zoo.weights.building.borders import Borders

# Pairs whose borders are compared. A map with more near misses than this shows it in any sample.
_SAMPLE = 2_000


def describe_gaps(
    borders: Borders, near: np.ndarray, links: np.ndarray, owners: np.ndarray, ids: pd.Index
) -> str | None:
    """Say which of the pairs that are `near` but apart look like lost links, if any do.

    `near` holds positions in `borders`, which `owners` turns into the positions in `ids` that
    `links` holds.
    """
    if not near.size:
        return None
    n = len(ids)
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(n, n))
    count, parts = connected_components(graph, directed=False)
    first, second = parts[owners[near]]
    if (first != second).any():
        lost = near[:, first != second]
        fault = f"The graph falls into {count:,} parts, though some nearly touch"
    else:
        sample = near[:, :: 1 + near.shape[1] // _SAMPLE]
        lost = sample[:, borders.alongside(sample)]
        fault = "Some polygons nearly share a border, but are not linked"
    if not lost.size:
        return None
    widest = shapely.distance(*borders.shapes[lost[:, :_SAMPLE]]).max()
    pairs = zip(ids[owners[lost[0]]].tolist(), ids[owners[lost[1]]].tolist(), strict=True)
    return (
        f"{fault}: gaps of up to {widest:.2g} map units lie between {listing(pairs)}. If these are "
        f"neighbours, close the gaps, as in data.set_geometry(data.buffer({widest:.2g}))."
    )
