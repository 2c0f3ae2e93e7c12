"""Describe a graph in a few figures."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True)
class Summary:
    """Who neighbours whom, in figures. A place's weight on itself is no link.

    Attributes
    ----------
    places, links : int
        A pair that is linked both ways counts as two links.
    mean_neighbors, min_neighbors, max_neighbors : float, int, int
        Links a row.
    islands : tuple
        The ids of the places whose rows have no links.
    components : int
        Groups with no link between them in either direction.
    symmetric : bool
        Whether every link runs both ways, whatever its weights.
    """

    places: int
    links: int
    mean_neighbors: float
    min_neighbors: int
    max_neighbors: int
    islands: tuple[object, ...]
    components: int
    symmetric: bool


def summarize(matrix: sparse.csr_array, index: pd.Index) -> Summary:
    """Summarise a matrix from `align`, whose rows are the places in `index`."""
    linked = matrix != 0
    counts = np.diff(linked.indptr) - linked.diagonal()
    return Summary(
        places=len(counts),
        links=int(counts.sum()),
        mean_neighbors=float(counts.mean()),
        min_neighbors=int(counts.min()),
        max_neighbors=int(counts.max()),
        islands=tuple(index[counts == 0].tolist()),
        components=int(connected_components(linked, directed=False, return_labels=False)),
        symmetric=(linked != linked.T).nnz == 0,
    )
