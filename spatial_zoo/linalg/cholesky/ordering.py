"""Orders of elimination that keep a factor sparse. Each takes the upper triangle of a pattern."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

# Among n rows, one is dense if it has more than this times sqrt(n) entries, as in AMD.
_DENSE_ROW = 10
# So is one with this many times the mean, such as a group's intercept,
_LONG_ROW = 3
# if it is among this times sqrt(n) longest. Their own block then costs less than a map's factor.
_MOST_LONG_ROWS = 4


def _degrees(upper: sparse.csc_array) -> np.ndarray:
    return np.diff(upper.indptr) + np.bincount(upper.indices, minlength=upper.shape[0])


def _dense_rows(degrees: np.ndarray) -> np.ndarray:
    root = np.sqrt(len(degrees))
    next_longest = np.sort(degrees)[-min(int(_MOST_LONG_ROWS * root) + 1, len(degrees))]
    return degrees > min(_DENSE_ROW * root, max(_LONG_ROW * degrees.mean(), next_longest))


def has_many_dense_rows(upper: sparse.csc_array) -> bool:
    """Whether `minimum_degree` leaves so many rows to the end that its order may be poor."""
    return _dense_rows(_degrees(upper)).sum() ** 2 > upper.shape[0]


def minimum_degree(upper: sparse.csc_array) -> np.ndarray:
    """Return SuperLU's multiple minimum degree order, with the dense rows last.

    Dense rows would make the search take quadratic time. SciPy gives the order only with a factor,
    so we ask for an incomplete one of the identity, stored on this pattern, which costs little.
    """
    degrees = _degrees(upper)
    dense = _dense_rows(degrees)
    rest = np.flatnonzero(~dense)
    if not len(rest):
        return np.argsort(degrees, kind="stable")
    if dense.any():
        upper = upper[rest][:, rest].sorted_indices()
    values = np.zeros(upper.nnz)
    values[upper.indptr[1:] - 1] = 1
    indices = upper.indices.astype(np.int32), upper.indptr.astype(np.int32)
    incomplete = spilu(
        sparse.csc_array((values, *indices), upper.shape),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    last = np.flatnonzero(dense)
    last = last[np.argsort(degrees[last], kind="stable")]
    return np.concatenate([rest[np.argsort(incomplete.perm_c)], last])


def nested_dissection(upper: sparse.csc_array) -> np.ndarray | None:
    """Return METIS's order, or None where it is not installed, as on Windows."""
    try:
        import pymetis
    except ImportError:
        return None
    links = sparse.triu(upper, k=1, format="csr")
    links = links + links.T
    integer = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(links.indptr.astype(integer), links.indices.astype(integer))
    return np.asarray(pymetis.nested_dissection(graph)[0], dtype=np.int64)
