"""The numba code of the Ops. A matrix is the tuple (data, indices, indptr) of its CSR form.

A sampler cannot catch exceptions from compiled code, so a series that would need more than
`MAX_TERMS` terms returns NaN, never a truncated sum.
"""

import numpy as np

from spatial_zoo.linalg import series
from spatial_zoo.linalg.jit import compiled
from spatial_zoo.linalg.series import MAX_TERMS, STEP, TOLERANCE

type CSR = tuple[np.ndarray, np.ndarray, np.ndarray]


_taylor_terms = compiled(series.taylor_terms)
_geometric_terms = compiled(series.geometric_terms)


# Rows are short. The next two loops take links in pairs, which is nearly twice as quick as the
# unrolling that LLVM would choose, and their unsigned counters need no test for a negative index.
_ONE, _TWO = np.uint64(1), np.uint64(2)


@compiled
def _gather(W: CSR, factor: float, x: np.ndarray, out: np.ndarray) -> None:
    data, indices, indptr = W
    for i in range(len(x)):
        link, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        even = odd = 0.0
        while link + _ONE < end:
            even += data[link] * x[indices[link]]
            odd += data[link + _ONE] * x[indices[link + _ONE]]
            link += _TWO
        if link < end:
            even += data[link] * x[indices[link]]
        out[i] = factor * (even + odd)


@compiled
def _scatter(W: CSR, factor: float, x: np.ndarray, out: np.ndarray) -> None:
    data, indices, indptr = W
    out[:] = 0.0
    for i in range(len(x)):
        link, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        scaled = factor * x[i]
        while link + _ONE < end:
            out[indices[link]] += data[link] * scaled
            out[indices[link + _ONE]] += data[link + _ONE] * scaled
            link += _TWO
        if link < end:
            out[indices[link]] += data[link] * scaled


@compiled
def _multiply(W: CSR, transpose: bool, factor: float, x: np.ndarray, out: np.ndarray) -> None:
    """Set out = factor W x, or the same for W'."""
    if transpose:
        _scatter(W, factor, x, out)
    else:
        _gather(W, factor, x, out)


@compiled
def _add(total: np.ndarray, term: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += term[i]


@compiled
def _schedule(norm: float, rho: float) -> tuple[int, int]:
    """Return the number of Taylor steps, zero if there would be too many, and their degree."""
    size = abs(rho) * norm
    if not size <= MAX_TERMS / 100:
        return 0, 0
    steps = max(1, int(np.ceil(size / STEP)))
    return steps, _taylor_terms(size / steps, TOLERANCE)


@compiled
def _shortened(degree: int, tolerance: float) -> int:
    """Return the degree at which a geometric series that is exact at `degree` nears `tolerance`."""
    if not tolerance > TOLERANCE:
        return degree
    return int(np.ceil(degree * (np.log(tolerance) / np.log(TOLERANCE))))


@compiled
def product(W: CSR, transpose: bool, v: np.ndarray) -> np.ndarray:
    """Return W v, or W' v."""
    out = np.empty(len(v))
    _multiply(W, transpose, 1.0, v, out)
    return out


@compiled
def substitute(W: CSR, transpose: bool, v: np.ndarray) -> np.ndarray:
    """Return (I + W)^-1 v for a strictly upper triangular W, or the same for W'."""
    data, indices, indptr = W
    out = v.copy()
    for step in range(len(v)):
        i = step if transpose else len(v) - 1 - step
        for link in range(indptr[i], indptr[i + 1]):
            if transpose:
                out[indices[link]] -= data[link] * out[i]
            else:
                out[i] -= data[link] * out[indices[link]]
    return out


@compiled
def exponential(W: CSR, transpose: bool, v: np.ndarray, rho: float, norm: float) -> np.ndarray:
    """Return exp(rho W) v, as `series.exponential` does."""
    steps, degree = _schedule(norm, rho)
    if steps == 0:
        return np.full(len(v), np.nan)
    total, ahead = v.copy(), np.empty(len(v))
    for _ in range(steps):
        term = total.copy()
        for j in range(1, degree + 1):
            _multiply(W, transpose, rho / (steps * j), term, ahead)
            term, ahead = ahead, term
            _add(total, term)
    return total


@compiled
def expanded(W: CSR, rows: np.ndarray, rho: float, norm: float) -> np.ndarray:
    """Return exp(rho W) v, given the rows (W / norm)^j v."""
    total, coefficient = rows[0].copy(), 1.0
    if not abs(rho) * norm <= STEP:
        return exponential(W, False, total, rho, norm)
    for j in range(1, _taylor_terms(abs(rho) * norm, TOLERANCE) + 1):
        coefficient *= rho * norm / j
        for i in range(len(total)):
            total[i] += coefficient * rows[j, i]
    return total


@compiled
def exponential_by_links(
    W: CSR, v: np.ndarray, cotangent: np.ndarray, rho: float, norm: float
) -> np.ndarray:
    """Return the gradient of cotangent . exp(rho W) v in the stored entries of W."""
    data, indices, indptr = W
    steps, degree = _schedule(norm, rho)
    if steps == 0:
        return np.full(len(data), np.nan)
    starts = np.empty((steps, len(v)))
    starts[0] = v
    for step in range(1, steps):
        starts[step] = exponential(W, False, starts[step - 1], rho / steps, norm)
    gradient, terms = np.zeros(len(data)), np.empty((degree + 1, len(v)))
    outer = cotangent.copy()
    for step in range(steps - 1, -1, -1):
        terms[0] = starts[step]
        for j in range(1, degree):
            _multiply(W, False, rho / (steps * j), terms[j - 1], terms[j])
        inner, ahead = outer.copy(), np.empty(len(v))
        for j in range(degree, 0, -1):
            factor = rho / (steps * j)
            for i in range(len(v)):
                for link in range(indptr[i], indptr[i + 1]):
                    gradient[link] += factor * inner[i] * terms[j - 1, indices[link]]
            _multiply(W, True, factor, inner, ahead)
            inner, ahead = ahead, inner
            _add(inner, outer)
        outer = inner
    return gradient


@compiled
def power(
    W: CSR,
    transpose: bool,
    v: np.ndarray,
    rho: float,
    exponent: float,
    low: float,
    high: float,
    tolerance: float,
) -> np.ndarray:
    """Return (I - rho W)^exponent v for a real spectrum, as `series.power` does."""
    centre, half = (high + low) / 2, (high - low) / 2
    slope = rho * half / (1 - rho * centre)
    q, a = slope / (1 + np.sqrt(1 - slope**2)), -exponent
    degree = _geometric_terms(abs(q), max(2 * a - 1, 0.0))
    if degree > MAX_TERMS:
        return np.full(len(v), np.nan)
    before, term, total, ahead = np.zeros(len(v)), v.copy(), v.copy(), np.empty(len(v))
    for j in range(1, _shortened(degree, tolerance) + 1):
        grow, shrink = 2 * q * (j + a - 1) / (j * half), q * q * (j + 2 * a - 2) / j
        _multiply(W, transpose, grow, term, ahead)
        for i in range(len(v)):
            ahead[i] -= grow * centre * term[i] + shrink * before[i]
            total[i] += ahead[i]
        before, term, ahead = term, ahead, before
    return total * ((1 - rho * centre) / (1 + q * q)) ** exponent


@compiled
def neumann(
    W: CSR, transpose: bool, v: np.ndarray, rho: float, radius: float, tolerance: float
) -> np.ndarray:
    """Return (I - rho W)^-1 v for any spectrum, as `series.neumann` does."""
    degree = _geometric_terms(abs(rho) * radius, 1.0)
    if degree > MAX_TERMS:
        return np.full(len(v), np.nan)
    term, total, ahead = v.copy(), v.copy(), np.empty(len(v))
    for _ in range(_shortened(degree, tolerance)):
        _multiply(W, transpose, rho, term, ahead)
        term, ahead = ahead, term
        _add(total, term)
    return total
