"""Turn any weights into one checked sparse matrix, in the order of the data."""

from collections.abc import Mapping
from typing import TypeGuard

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.errors import DataWarning, WeightsError, listing, warn
from spatial_zoo.limits import check_links, check_places
from spatial_zoo.weights.alignment.graphs import links_of
from spatial_zoo.weights.alignment.ids import checked_ids, long_table_hint, match
from spatial_zoo.weights.alignment.links import Links
from spatial_zoo.weights.alignment.matching import atlas_of, check_matrix, settled


def align(weights: object, index: pd.Index, data: pd.DataFrame | None = None) -> sparse.csr_array:
    """Return the weights as a matrix whose rows and columns follow `index`.

    Parameters
    ----------
    weights : libpysal Graph or W, DataFrame, dict, SciPy sparse matrix or NumPy array
        A matrix is matched to `index` by position, and the others by id.
    index : pandas.Index
        The ids of the data's rows.
    data : DataFrame, optional
        The rows themselves. Their geometry, if any, shows whether the match is right, and whether
        weights that number their places mean ids or positions.

    Returns
    -------
    scipy.sparse.csr_array
        A fresh float64 matrix with sorted int32 indices and no stored zeros.
    """
    atlas = atlas_of(data)
    if is_matrix(weights):
        matrix = _from_matrix(weights, checked_ids(index))
        check_matrix(matrix, atlas)
        return matrix
    links = links_of(weights)
    positions = match(links.ids, index).astype(np.int32)
    matrix = from_links(Links(index, positions[links.heads], positions[links.tails], links.values))
    if isinstance(weights, pd.DataFrame | Mapping):
        _check_both_ways(matrix)
    return settled(matrix, links, positions, atlas)


def as_matrix(weights: object) -> sparse.csr_array:
    """Return the weights as `align` does, but in their own order."""
    return _from_matrix(weights, None) if is_matrix(weights) else from_links(links_of(weights))


def is_matrix(weights: object) -> TypeGuard[np.ndarray | sparse.sparray]:
    """Tell weights that are matched by position from those that carry ids."""
    return isinstance(weights, np.ndarray) or sparse.issparse(weights)


def from_links(links: Links) -> sparse.csr_array:
    """Return links as a checked matrix."""
    _check_real(links.values.dtype)
    return _checked(links.to_matrix().astype(np.float64, copy=False), links.ids)


def _check_both_ways(matrix: sparse.csr_array) -> None:
    """Tables of links often give each pair once, and mean it both ways."""
    if matrix.multiply(matrix.T).nnz == np.count_nonzero(matrix.diagonal()):
        warn(
            "No link of the weights runs both ways. If they list each pair of neighbours once, "
            "use sz.weights.symmetrize(weights).",
            DataWarning,
        )


def _check_real(dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise WeightsError(f"Weights must be real numbers, not {dtype}. Convert them to float.")


def _from_matrix(weights: sparse.sparray, ids: pd.Index | None) -> sparse.csr_array:
    shape = weights.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise WeightsError(
            f"The weights matrix is not square: its shape is {shape}. "
            "It needs one row and one column for each place."
        )
    n = shape[0]
    if ids is not None and n != len(ids):
        raise WeightsError(
            f"The weights matrix is {n:,} by {n:,} but the data have {len(ids):,} rows. "
            "A matrix is matched by position: give it one row and column for each row of the data."
            + long_table_hint(len(ids), n)
        )
    _check_real(weights.dtype)
    check_places(n)
    if sparse.issparse(weights):
        check_links(weights.nnz)
        source = weights.tocsr()
    else:
        check_links(int(np.count_nonzero(weights)))
        source = sparse.csr_array(np.ma.filled(weights, 0), dtype=np.float64)

    # Built from copies of the arrays, so that no flag cached on the caller's matrix is trusted.
    arrays = (
        source.data.astype(np.float64),
        source.indices.astype(np.int32),
        source.indptr.astype(np.int32),
    )
    try:
        matrix = sparse.csr_array(arrays, shape=shape)
        # Compiled code indexes with these arrays unchecked.
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise WeightsError(f"The sparse matrix is malformed: {error}. Build it anew.") from error
    matrix.sum_duplicates()
    return _checked(matrix, pd.RangeIndex(n) if ids is None else ids)


def _checked(matrix: sparse.csr_array, ids: pd.Index) -> sparse.csr_array:
    """Refuse unusable values, and drop stored zeros in place."""

    def rows(faulty: np.ndarray) -> str:
        found = np.searchsorted(matrix.indptr, np.flatnonzero(faulty), side="right") - 1
        return listing(ids[np.unique(found)])

    # NaN carries through min and max, so two passes check everything.
    low, high = matrix.data.min(initial=1.0), matrix.data.max(initial=1.0)
    if not (np.isfinite(low) and np.isfinite(high)):
        raise WeightsError(
            f"The weights are not finite in the rows of {rows(~np.isfinite(matrix.data))}. "
            "Replace NaN and inf, which often come from dividing by a zero distance or row sum."
        )
    if low < 0:
        raise WeightsError(
            f"The weights are negative in the rows of {rows(matrix.data < 0)}. "
            "Use weights of zero or more."
        )
    if low == 0:
        matrix.eliminate_zeros()
    if matrix.nnz <= len(ids) and matrix.nnz == np.count_nonzero(matrix.diagonal()):
        raise WeightsError(
            "The weights have no links between places. "
            "Use a wider distance band, or nearest neighbours."
        )
    return matrix
