"""Make weights symmetric."""

from typing import TYPE_CHECKING

from scipy import sparse

from spatial_zoo.errors import WeightsError
from spatial_zoo.limits import check_links
from spatial_zoo.weights.alignment.align import as_matrix, from_links, is_matrix
from spatial_zoo.weights.alignment.graphs import links_of, to_graph

if TYPE_CHECKING:
    from libpysal.graph import Graph


def symmetrize(graph: object, *, mutual: bool = False) -> "Graph | sparse.csr_array":
    """Make every link run both ways, as the CAR models need.

    Parameters
    ----------
    graph : libpysal Graph or W, DataFrame, dict, SciPy sparse matrix or NumPy array
        The weights, which are not changed.
    mutual : bool, default False
        By default two places are linked if either names the other, with the larger of the two
        weights. If true, only if both do, with the smaller.

    Returns
    -------
    libpysal.graph.Graph or scipy.sparse.csr_array
        A Graph with the same ids; for a matrix, a matrix, which is still matched by position.
    """
    if is_matrix(graph):
        return _both_ways(as_matrix(graph), mutual)
    links = links_of(graph)
    return to_graph(_both_ways(from_links(links), mutual), links.ids, links.keying)


def _both_ways(W: sparse.csr_array, mutual: bool) -> sparse.csr_array:
    both = W.minimum(W.T)
    if not mutual:
        check_links(2 * W.nnz - both.nnz)
        return W.maximum(W.T)
    if not both.nnz:
        raise WeightsError("No links run both ways. Leave out mutual=True to keep one-way links.")
    return both
