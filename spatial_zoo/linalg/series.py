"""Functions of W applied to vectors, by sparse products alone.

In each function `v` is a vector, a dense matrix or a sparse matrix, and `rho` is a number or, for
a dense matrix, one number for each column. Entries of sparse terms below `drop` times the input
are left out, to keep them local. The term counts are shared with the numba kernels.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from spatial_zoo.aliases import Numbers
from spatial_zoo.errors import LimitError
from spatial_zoo.linalg import recurrences
from spatial_zoo.linalg.dense_blocks import DenseBlocks

#: A vector, or the columns of a dense or a sparse matrix.
type Vectors = np.ndarray | sparse.csr_array

TOLERANCE = 1e-15
# For many draws on a large map. What else is read from draws is interpolated to 1e-9.
_DRAWS_TOLERANCE = 1e-10
# Taylor steps cover at most this much of |rho| norm(W), which bounds cancellation by e^4.
STEP = 2.0
MAX_TERMS = 2_000_000


def taylor_terms(size: float, tolerance: float) -> int:
    """Return the degree at which the series of exp(x), |x| <= size, is within `tolerance`."""
    degree, term = 0, size
    while term > tolerance or degree < size:
        degree += 1
        term *= size / (degree + 1)
    return degree


def geometric_terms(ratio: float, order: float, tolerance: float = TOLERANCE) -> int:
    """Return a degree J for which the sum of ratio^j j^order over j > J is within `tolerance`."""
    if ratio == 0:
        return 0
    if not ratio < 1:
        return MAX_TERMS + 1
    target = math.log(tolerance * (1 - ratio))
    degree = max(target / math.log(ratio), 1.0)
    return int(min((target - order * math.log(2 * degree)) / math.log(ratio), MAX_TERMS)) + 1


def _tolerance(rho: Numbers, v: Vectors) -> float:
    return _DRAWS_TOLERANCE if recurrences.is_large(rho, v) else TOLERANCE


def _pruned(term: Vectors, floor: float) -> Vectors:
    if not isinstance(term, np.ndarray):
        term.data[np.abs(term.data) < floor] = 0
        term.eliminate_zeros()
    return term


def _floor(v: Vectors, drop: float) -> float:
    return drop * np.abs(v.data).max(initial=0.0) if sparse.issparse(v) else 0.0


def _checked(terms: float) -> int:
    if not terms <= MAX_TERMS:
        raise LimitError(
            f"A series in W would need more than {MAX_TERMS:,} terms, because rho is extreme or "
            "at the very end of its range. Use a value of rho well inside the range."
        )
    return int(terms)


def exponential(
    W: sparse.csr_array | DenseBlocks, norm: float, rho: Numbers, v: Vectors, drop: float = 0
) -> Vectors:
    """Return exp(rho W) v, by equal Taylor steps; `norm` is an operator norm of W."""
    size = float(np.max(np.abs(rho))) * norm
    steps = max(1, _checked(np.ceil(size / STEP)))
    degree, floor = taylor_terms(size / steps, TOLERANCE), _floor(v, drop)
    for _ in range(steps):
        term, v = v, v.copy()
        for j in range(1, degree + 1):
            term = _pruned((W @ term) * (rho / (steps * j)), floor)
            v += term
    return v


def power(
    W: sparse.csr_array,
    extremes: tuple[float, float],
    rho: Numbers,
    v: Vectors,
    exponent: float,
    drop: float = 0,
) -> Vectors:
    """Return (I - rho W)^exponent v, for W with real eigenvalues between `extremes`.

    With W mapped to x in [-1, 1], I - rho W is a multiple of 1 - 2 q x + q^2, whose power -a is
    the generating function sum_j q^j C_j(x) of the Gegenbauer polynomials of order a.
    """
    centre, half = (extremes[1] + extremes[0]) / 2, (extremes[1] - extremes[0]) / 2
    slope = rho * half / (1 - rho * centre)
    q, a = slope / (1 + np.sqrt(1 - slope**2)), -exponent
    ratio = float(np.max(np.abs(q)))
    degree = _checked(geometric_terms(ratio, max(2 * a - 1, 0), _tolerance(rho, v)))
    scale = ((1 - rho * centre) / (1 + q * q)) ** exponent

    def steps(j: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * q * (j + a - 1) / (j * half), q * q * (j + 2 * a - 2) / j

    if recurrences.suits(rho, v, degree):
        return recurrences.summed(W, v, *steps(np.arange(1, degree + 1)[:, None]), centre) * scale
    before, term, total, floor = v * 0.0, v, v.copy(), _floor(v, drop)
    for forth, back in map(steps, range(1, degree + 1)):
        before, term = term, _pruned((W @ term - term * centre) * forth - before * back, floor)
        total += term
    return total * scale


def neumann(
    W: sparse.csr_array, radius: float, rho: Numbers, v: Vectors, drop: float = 0
) -> Vectors:
    """Return (I - rho W)^-1 v = sum_j (rho W)^j v, for |rho| below 1 / radius."""
    degree = _checked(geometric_terms(float(np.max(np.abs(rho))) * radius, 1, _tolerance(rho, v)))
    if recurrences.suits(rho, v, degree):
        shape = degree, np.size(rho)
        return recurrences.summed(W, v, np.broadcast_to(rho, shape), np.broadcast_to(0.0, shape))
    term, total, floor = v, v.copy(), _floor(v, drop)
    for _ in range(degree):
        term = _pruned((W @ term) * rho, floor)
        total += term
    return total


def factorize(A: sparse.csc_array, ordering: str = "MMD_AT_PLUS_A") -> SuperLU:
    """Return the LU factors of I - rho W, which inside the range of rho needs no pivoting."""
    return splu(
        A, ordering, diag_pivot_thresh=0, relax=1, panel_size=4, options={"SymmetricMode": True}
    )
