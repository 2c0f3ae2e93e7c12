"""Columns of the filter A = M L, kept sparse by dropping what is negligible."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spatial_zoo.analysis.draws import Node
from spatial_zoo.limits import check_links
from spatial_zoo.processes import Algebra

#: For results that depend on the squares of the entries, or need only a few digits.
ROUGH = Algebra(drop=1e-8)
_BLOCK_ENTRIES = 5_000_000
_PROBED = 8


def unit_columns(n: int, places: np.ndarray) -> sparse.csr_array:
    """Return the columns `places` of the identity."""
    ones = np.ones(len(places)), (places.astype(np.int32), np.arange(len(places), dtype=np.int32))
    return sparse.csr_array(ones, shape=(n, len(places)))


def filter_columns(node: Node, units: sparse.csr_array) -> sparse.csr_array:
    """Return the rough columns of A that `units` picks."""
    lagged = node.equation.lag.apply(node.rho, units, ROUGH)
    return node.equation.error.apply(node.rho_error, lagged, ROUGH)


def column_size(node: Node, error: bool = True) -> float:
    """Estimate the entries in a rough column of A, or without `error` of L."""
    n = node.equation.W.n
    units = unit_columns(n, np.linspace(0, n - 1, min(n, _PROBED)).astype(int))
    columns = (
        filter_columns(node, units) if error else node.equation.lag.apply(node.rho, units, ROUGH)
    )
    return columns.nnz / units.shape[1]


def blocks(node: Node, error: bool = True) -> Iterator[tuple[int, sparse.csr_array]]:
    """Yield blocks of the identity that stay small when filtered, each with its start."""
    n = node.equation.W.n
    width = n if n * n <= _BLOCK_ENTRIES else max(1, int(_BLOCK_ENTRIES / column_size(node, error)))
    for start in range(0, n, width):
        yield start, unit_columns(n, np.arange(start, min(start + width, n)))


def check_reach(nodes: list[Node], columns: float) -> None:
    """Refuse to hold this many columns of A at every node, if they reach too far."""
    size = max(column_size(nodes[0]), column_size(nodes[-1]))
    check_links(
        int(size * columns * len(nodes)),
        "With Student-t errors and such strong dependence, each place reaches much of the map. "
        "A SAR or Gaussian model has no such limit.",
    )
