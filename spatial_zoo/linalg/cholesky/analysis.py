"""Choose a pattern's order of elimination, and how its factors are stored."""

import numpy as np
import qdldl
from scipy import sparse

from spatial_zoo.linalg.cholesky.base import Layout
from spatial_zoo.linalg.cholesky.elimination import Tree
from spatial_zoo.linalg.cholesky.ordering import (
    has_many_dense_rows,
    minimum_degree,
    nested_dissection,
)
from spatial_zoo.linalg.cholesky.simplicial import Columns
from spatial_zoo.linalg.cholesky.supernodal import Panels

# Up to this size qdldl's whole factorisation is the quickest way to an order.
_FEW_ROWS = 300
# Panels are the quicker from this many flops for each entry of the factor, and this many in all.
_PANELS_DENSITY = 36
_PANELS_FLOPS = 2e5
# METIS takes as long as 20,000 flops for each entry of the pattern, and saves about a fifth.
# From this many flops for each entry, a fit's hundreds of factorisations repay that.
_DISSECTION_FLOPS = 500
# It has little to save unless the factor has this many times the pattern's entries.
_DISSECTION_FILL = 2


def by_amd(upper: sparse.csc_array) -> Columns:
    """Return the columns in qdldl's approximate minimum degree order. It costs a factorisation."""
    identity = sparse.csc_matrix((np.zeros(upper.nnz), upper.indices, upper.indptr), upper.shape)
    identity.data[upper.indptr[1:] - 1] = 1
    L, _, order = qdldl.Solver(identity, upper=True).factors()
    return Columns.of(upper, order.astype(np.int64), L.indices, L.indptr)


def _fills_in(factor: Tree | Columns) -> bool:
    return factor.flops > max(_PANELS_DENSITY * factor.size, _PANELS_FLOPS)


def layout_of(upper: sparse.csc_array) -> Layout:
    """Return the quickest layout for the pattern with this upper triangle."""
    if upper.shape[0] <= _FEW_ROWS:
        columns = by_amd(upper)
        return Panels.of(upper, Tree.of(upper, columns.order)) if _fills_in(columns) else columns
    tree = Tree.of(upper, minimum_degree(upper))
    costly = tree.flops > _DISSECTION_FLOPS * upper.nnz or has_many_dense_rows(upper)
    if costly and tree.size > _DISSECTION_FILL * upper.nnz:
        order = nested_dissection(upper)
        if order is not None:
            tree = min(tree, Tree.of(upper, order), key=lambda candidate: candidate.flops)
    if _fills_in(tree):
        return Panels.of(upper, tree)
    return Columns.of(upper, tree.order, *tree.rows_below())
