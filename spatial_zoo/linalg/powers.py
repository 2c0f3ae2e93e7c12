"""(I - rho W)^a v for a = -1, -1/2 or 1/2, at a cost that stays bounded as rho nears an end.

A series in W is the quickest way well inside rho's range, but it grows without limit towards the
ends. There the columns are grouped by their rho, and each group is solved through the factors of
``A = I - r W``, for an r in its middle:

    (I - rho W)^a = (I - (rho - r) A^-1 W)^a A^a.

The first factor has a short binomial series. Dense weights with real eigenvalues are diagonalised.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse, special

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg import series
from spatial_zoo.linalg.logdet import DIRECT_LIMIT
from spatial_zoo.linalg.matrix import Matrix

# The distances from singularity of one group's rhos are within this factor. Its binomial series
# then falls at least five times with each term.
_GROUP_WIDTH = 1.5
_TOLERANCE = 1e-13
# A group's binomial series takes about as long as this many terms of a series in W, for a sparse
# W and for a dense one.
_SPARSE_TERMS, _DENSE_TERMS = 200, 40
# A sparse factorisation takes about this many terms for one column, times the root of the size.
_FACTOR_TERMS = 5
# The rule for a square root needs about this many factorisations.
_ROOT_FACTORS = 25
# Up to this many places, all the eigenvectors take less time than a few such roots.
_FEW_PLACES = 1_500


def _solver(W: Matrix, rho: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that solves with I - rho W."""
    if W.crowded:
        return partial(linalg.lu_solve, linalg.lu_factor(np.eye(W.n) - rho * W.dense))
    return series.factorize((sparse.eye_array(W.n) - rho * W.csr).tocsc()).solve


def _inverse_root(
    W: Matrix, extremes: tuple[float, float], rho: float, V: np.ndarray
) -> np.ndarray:
    """Return (I - rho W)^(-1/2) V, by the rule of Hale, Higham and Trefethen (2008).

    It is the midpoint rule for ``x^(-1/2) = 2 / pi * integral of 1 / (x + t^2) over t > 0``, after
    a change of variable under which the nodes grow only as the log of the condition number.
    """
    least, most = sorted(1 - rho * x for x in extremes)
    count = math.ceil(-math.log(_TOLERANCE) * (math.log(most / least) + 3) / (2 * math.pi**2))
    m = 1 - least / most
    step = special.ellipk(m) / count
    sn, cn, dn, _ = special.ellipj((np.arange(count) + 0.5) * step, m)
    shifts, weights = least * (sn / cn) ** 2, 2 / math.pi * step * math.sqrt(least) * dn / cn**2
    total = np.zeros(V.shape)
    for shift, weight in zip(shifts, weights, strict=True):
        total += weight / (1 + shift) * _solver(W, rho / (1 + shift))(V)
    return total


def _by_factors(
    W: Matrix, extremes: tuple[float, float], rho: Numbers, V: np.ndarray, exponent: float
) -> np.ndarray:
    """Return the power for one group of columns."""
    middle = (np.min(rho) + np.max(rho)) / 2
    solve = _solver(W, middle)
    term = solve(V) if exponent == -1 else _inverse_root(W, extremes, middle, V)
    if exponent > 0:
        term -= middle * (W.operator @ term)
    ratio = np.ptp(rho) / 2 * max(abs(x / (1 - middle * x)) for x in extremes)
    total = term.copy()
    for j in range(series.geometric_terms(ratio, 0, _TOLERANCE)):
        term = solve(W.operator @ term) * ((rho - middle) * (j - exponent) / (j + 1))
        total += term
    return total


def _by_eigenvalues(
    W: Matrix, rho: Numbers, V: np.ndarray, exponent: float, transpose: bool
) -> np.ndarray:
    values, left, right = W.eigen
    if transpose:
        left, right = right.T, left.T
    # At the very end of the range, rounding may leave a factor just below zero.
    factors = np.maximum(1 - values[:, None] * rho, np.finfo(float).eps) ** exponent
    return (left @ (factors * (right @ V.reshape(-1, len(values), V.shape[1])))).reshape(V.shape)


def _by_series(
    W: Matrix, rho: Numbers, v: series.Vectors, exponent: float, transpose: bool, drop: float = 0
) -> series.Vectors:
    csr = (W.transposed if transpose else W).csr
    if W.symmetric is None:
        return series.neumann(csr, W.radius, rho, v, drop)
    return series.power(csr, W.extremes, rho, v, exponent, drop)


def _gaps(W: Matrix, rho: Numbers) -> np.ndarray:
    """Return the least eigenvalue of I - rho W, or a bound on its size."""
    return np.minimum(1 - rho * W.extremes[0], 1 - rho * W.extremes[1])


def _factors_are_quicker(W: Matrix, rho: Numbers, columns: int, exponent: float) -> bool:
    gap, block = float(np.min(_gaps(W, rho))), W.block
    if not gap > 0:
        return False  # The series refuses such a rho, and says why.
    terms = -math.log(series.TOLERANCE) / (gap if W.symmetric is None else math.sqrt(2 * gap))
    factorisations = 1 if exponent == -1 else _ROOT_FACTORS
    factoring = factorisations * _FACTOR_TERMS * math.sqrt(block.n) * block.n / (W.n * columns)
    solving = (_DENSE_TERMS if W.crowded else _SPARSE_TERMS) * (1 if exponent == -1 else 2)
    return terms > solving + factoring


def _in_periods(
    W: Matrix, rho: Numbers, V: np.ndarray, exponent: float, transpose: bool
) -> np.ndarray:
    """Return the power for one group. A panel's periods go side by side, and share the factors."""
    block, periods = W.block, W.n // W.block.n
    if exponent != -1 and block.n <= _FEW_PLACES:
        return _by_eigenvalues(block, rho, V, exponent, transpose)
    wide = np.hstack(np.vsplit(V, periods))
    rho = np.tile(rho, periods) if np.ndim(rho) else rho
    wide = _by_factors(block.transposed if transpose else block, W.extremes, rho, wide, exponent)
    return np.vstack(np.hsplit(wide, periods))


def power(
    W: Matrix, rho: Numbers, v: series.Vectors, exponent: float, transpose: bool, drop: float
) -> series.Vectors:
    """Return (I - rho W)^exponent v, or the same for W'. A dense v may have a rho for each column.

    A series leaves out the entries of a sparse v that are below `drop` times the input.
    """
    if not isinstance(v, np.ndarray):
        return _by_series(W, rho, v, exponent, transpose, drop)
    V = v.reshape(len(v), -1)
    if not (V.size and exponent in (-1, -0.5, 0.5)):
        return _by_series(W, rho, v, exponent, transpose)
    if W.crowded and W.symmetric is not None and np.min(_gaps(W, rho)) > 0:
        return _by_eigenvalues(W.block, rho, V, exponent, transpose).reshape(v.shape)
    if np.ndim(rho) == 0:
        at_once = exponent == -1 and W.block.n <= DIRECT_LIMIT
        by_factors = at_once or _factors_are_quicker(W, rho, V.shape[1], exponent)
        method = _in_periods if by_factors else _by_series
        return method(W, rho, V, exponent, transpose).reshape(v.shape)

    rho, result = np.asarray(rho), np.empty(v.shape)
    log_gaps = np.log(_gaps(W, rho))
    # A series is as long as its worst column needs, so gaps four times apart are kept apart.
    for wide in _groups(np.floor(log_gaps / math.log(4)), np.arange(len(rho))):
        if not _factors_are_quicker(W, rho[wide], len(wide), exponent):
            result[:, wide] = _by_series(W, rho[wide], v.take(wide, axis=1), exponent, transpose)
            continue
        # The sign keeps the two ends of the range apart.
        widths = np.floor(log_gaps[wide] / math.log(_GROUP_WIDTH))
        for own in _groups(2 * widths + (rho[wide] > 0), wide):
            result[:, own] = _in_periods(W, rho[own], v.take(own, axis=1), exponent, transpose)
    return result


def _groups(labels: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    codes = np.unique(labels, return_inverse=True)[1]
    return [members[codes == code] for code in range(codes.max() + 1)]
