"""Traces of polynomials in W: exact at low degree, from random probes beyond."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import sparse

from spatial_zoo.linalg.patterns import is_crowded
from spatial_zoo.linalg.spectrum import banded
from spatial_zoo.progress import track

PROBES = 32
_BLOCK = 8
_THREADS = 4
_EXACT_UP_TO = 1_500
_DEPTH = 4
# Multiplications for each place that the exact powers may cost.
_WORK_PER_PLACE = 1_000


def _in_threads[T](function: Callable[[int], T], items: range, description: str) -> list[T]:
    """Map over a few threads, which SciPy's sparse products let run side by side."""
    pool = ThreadPoolExecutor(min(_THREADS, os.cpu_count() or 1))
    try:
        return list(track(pool.map(function, items), description, len(items)))
    finally:
        pool.shutdown(cancel_futures=True)


def low_traces(W: sparse.csr_array, symmetric: bool = False) -> np.ndarray:
    """Return tr(W^j) for j = 0, 1, ... as far as is cheap: to 8 on a map, and at least to 2."""
    n = W.shape[0]
    rows, depth, work = W[:: max(1, n // 200)], 1, 0.0
    while depth < _DEPTH:
        work += rows.nnz / rows.shape[0] * W.nnz / n
        if work > _WORK_PER_PLACE:
            break
        rows, depth = rows @ W, depth + 1

    transposed = W if symmetric else W.T.tocsr()
    size = max(1, int(2e6 * rows.shape[0] / max(rows.nnz, 1)))

    def of_rows(start: int) -> list[float]:
        # tr(W^(a + b)) sums the elementwise product of the rows of W^a and of (W')^b.
        left, right, sums = W[start : start + size], transposed[start : start + size], []
        for j in range(depth):
            if j:
                left = left @ W
                sums.append(left.multiply(right).data.sum())
                right = left if symmetric else right @ transposed
            sums.append((left.data**2 if symmetric else left.multiply(right).data).sum())
        return sums

    higher = np.sum(_in_threads(of_rows, range(0, n, size), "Exact traces"), axis=0)
    return np.array([n, W.diagonal().sum(), *higher])


@dataclass(frozen=True)
class Traces:
    """Estimates of the traces of a basis of polynomials; `noise` has their errors' covariance."""

    values: np.ndarray
    noise: np.ndarray

    def error(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the standard error of ``coefficients @ values``."""
        return np.linalg.norm(coefficients @ self.noise.T, axis=-1)


def probe(
    W: sparse.csr_array,
    exact: np.ndarray,
    degree: int,
    probes: int = PROBES,
    extremes: tuple[float, float] | None = None,
) -> Traces:
    """Estimate tr(W^j), or for symmetric W the Chebyshev traces over `extremes`, to `degree`.

    Each probe z of random signs gives z' p(W) z, whose mean is the trace (Hutchinson). The
    traces known `exact`ly serve as control variates, which removes most of the variance. The
    probes are seeded, so that the result depends on the matrix alone.
    """
    n = W.shape[0]
    if extremes is not None:
        known = [Chebyshev.basis(j, extremes).convert(kind=Polynomial) for j in range(len(exact))]
        exact = np.array([p.coef @ exact[: len(p.coef)] for p in known])
        low, high = extremes
        W = (W * 4 - sparse.eye_array(n, format="csr") * (2 * (high + low))) / (high - low)

    def moments(block: int) -> np.ndarray:
        z = np.random.default_rng(block).integers(2, size=(n, _BLOCK), dtype=np.int8) * 2.0 - 1
        return (_power_moments if extremes is None else _chebyshev_moments)(W, z, degree)

    samples = np.hstack(_in_threads(moments, range(probes // _BLOCK), "Stochastic traces")).T

    controls = np.column_stack(
        [np.ones(probes), (samples[:, : len(exact)] - exact)[:, 1:] / n**0.5]
    )
    inverse = np.linalg.pinv(controls, rcond=1e-8)
    fitted = inverse @ samples
    freedom = probes - round(np.trace(inverse @ controls))
    noise = (samples - controls @ fitted) * np.linalg.norm(inverse[0]) / np.sqrt(freedom)
    values = fitted[0]
    values[: len(exact)], noise[:, : len(exact)] = exact, 0
    return Traces(values, noise)


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


def _power_moments(W: sparse.csr_array, z: np.ndarray, degree: int) -> np.ndarray:
    term, moments = z, [_dots(z, z)]
    for _ in range(degree):
        term = W @ term
        moments.append(_dots(z, term))
    return np.array(moments)


def _chebyshev_moments(twice: sparse.csr_array, z: np.ndarray, degree: int) -> np.ndarray:
    """Use 2 T_a T_b = T_(a+b) + T_(a-b), so that each product with the matrix gives two moments."""
    before, term = z, twice @ z / 2
    moments = [_dots(z, z), _dots(z, term)]
    while len(moments) <= degree:
        moments.append(2 * _dots(term, term) - moments[0])
        if len(moments) <= degree:
            ahead = twice @ term
            ahead -= before
            before, term = term, ahead
            moments.append(2 * _dots(before, term) - moments[1])
    return np.array(moments)


def power_traces(W: sparse.csr_array, degree: int) -> Traces:
    """Return tr(W^j) for j = 0..degree, exactly for small W."""
    n = W.shape[0]
    if n > _EXACT_UP_TO:
        W = banded(W)
        exact = low_traces(W)
        if degree >= len(exact):
            return probe(W, exact, degree)
    else:
        traces, term = [float(n)], np.eye(n)
        operator = W.toarray() if is_crowded(W.nnz, n) else W
        while len(traces) <= degree:
            before, term = term, operator @ term
            traces += [(before * term.T).sum(), (term * term.T).sum()]
        exact = np.array(traces)
    return Traces(exact[: degree + 1], np.zeros((1, degree + 1)))
