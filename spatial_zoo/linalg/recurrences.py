"""Sum a series in W for many columns at once, each with coefficients of its own."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg.jit import compiled_on_use

# With fewer rows or terms, SciPy's products are done before the compiled loop would have loaded.
_ROWS, _TERMS = 1_000, 12
# So many columns keep their terms in the processor's cache.
_WIDTH = 32


def is_large(rho: Numbers, v: object) -> bool:
    """Say whether v is a tall dense matrix with a rho for each column."""
    return np.ndim(rho) == 1 and isinstance(v, np.ndarray) and len(v) >= _ROWS


def suits(rho: Numbers, v: object, degree: int) -> bool:
    """Say whether `summed` is the quicker way to a series of this degree."""
    return is_large(rho, v) and degree >= _TERMS


def summed(
    W: sparse.csr_array, v: np.ndarray, forth: np.ndarray, back: np.ndarray, centre: float = 0.0
) -> np.ndarray:
    """Return the sum of T_0 = v and every T_j = forth_j (W - centre) T_j-1 - back_j T_j-2.

    The coefficients run by j and then by column.
    """
    # In this order a place's neighbours are near it in memory.
    order = reverse_cuthill_mckee(W, symmetric_mode=False)
    W = W[order][:, order]
    links = W.data, W.indices.astype(np.uint32), W.indptr.astype(np.uint32)
    total = np.empty(v.shape)
    for start in range(0, v.shape[1], _WIDTH):
        cut = slice(start, start + _WIDTH)
        parts = v[order, cut], forth[:, cut], back[:, cut]
        term, *steps = (np.array(x, float, order="C") for x in parts)
        part = term.copy()
        _add_terms(*links, float(centre), *steps, term, np.zeros(term.shape), part)
        total[order, cut] = part
    return total


@compiled_on_use
def _add_terms(
    data: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    centre: float,
    forth: np.ndarray,
    back: np.ndarray,
    term: np.ndarray,
    before: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add the terms to `total`. Each overwrites the last but one."""
    lag = np.zeros(term.shape[1])
    for j in range(len(forth)):
        a, b = forth[j], back[j]
        for i in range(len(term)):
            for entry in range(starts[i], starts[i + 1]):
                neighbor, weight = term[columns[entry]], data[entry]
                for c in range(len(lag)):
                    lag[c] += weight * neighbor[c]
            own, ahead, whole = term[i], before[i], total[i]
            for c in range(len(lag)):
                value = a[c] * (lag[c] - centre * own[c]) - b[c] * ahead[c]
                ahead[c], lag[c] = value, 0.0
                whole[c] += value
        term, before = before, term
