"""Describe a graph in a few figures."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True)
class Summary:
    """Who neighbours whom, in figures. A pair linked both ways is two links, and a self-link none.

    `islands` holds ids. `components` have no link between them in either direction. `symmetric`
    says that every link runs both ways, whatever its weights.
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
