"""Diagonals of the inverse or the exponential of a sparse matrix, found without the rest of it."""

import numpy as np
from scipy import linalg, sparse

from spatial_zoo.linalg.factors import Pattern
from spatial_zoo.linalg.jit import compiled_on_use
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.patterns import pattern_of
from spatial_zoo.linalg.series import taylor_terms

# Entries of a Taylor term that are smaller than this are not followed further.
_DROP = 1e-13


def sparse_identity(n: int) -> sparse.csr_array:
    """Return I, to which a filter is applied to get its matrix."""
    return sparse.eye_array(n, format="csr")


def inverse_diagonal(K: sparse.sparray) -> np.ndarray:
    """Return the diagonal of K^-1, for a positive definite K."""
    pattern = pattern_of(K)
    return pattern.factors(pattern.entries(K), np.zeros(K.shape[0])).variances()


def _inverse_on(pattern: Pattern, entries: np.ndarray, diagonal: float) -> sparse.csr_array:
    """Return the inverse of the matrix with these entries where the pattern has any."""
    inverse = pattern.factors(entries, diagonal).inverse_on_pattern()
    upper = sparse.csr_array((inverse, pattern.cells))
    return sparse.csr_array(upper + sparse.triu(upper, k=1).T)


def filter_diagonals(filters: list[sparse.csr_array], W: sparse.csr_array) -> np.ndarray:
    """Return the diagonals of S = L^-1 and of W S, each by filter L and place.

    L need not be symmetric. S = (L'L)^-1 L', and these diagonals read (L'L)^-1 only at pairs of
    places that share a row of L or W, where Takahashi's recursion gives it.
    """
    n = W.shape[0]
    links = sum(map(abs, filters), abs(W) + sparse_identity(n))
    pairs = sparse.csr_array(links.T @ links).astype(bool).astype(float)
    pattern, result = Pattern(pairs), np.empty((2, len(filters), n))
    for i, L in enumerate(filters):
        inverse = _inverse_on(pattern, pattern.entries(L.T @ L), 0.0)
        result[:, i] = [L.multiply(left).sum(axis=1) for left in (inverse, W @ inverse)]
    return result


def symmetric_diagonals(W: sparse.csr_array, rho: np.ndarray) -> np.ndarray:
    """Return the same for L = I - rho W with W symmetric, whose factors are far sparser."""
    pattern = Pattern(W)
    entries = pattern.entries(W)
    inverses = (_inverse_on(pattern, -node * entries, 1.0) for node in rho)
    return np.stack([(S.diagonal(), W.multiply(S).sum(axis=1)) for S in inverses], axis=1)


def _dense_exponential(block: Matrix, rho: float, variances: np.ndarray) -> np.ndarray:
    """Return `exponential_diagonals` at one rho, for copies of a `block` along the diagonal."""
    S, by_period = linalg.expm(rho * block.dense), variances.reshape(-1, block.n)
    own = np.tile([S.diagonal(), np.vecdot(S, block.dense.T)], len(by_period))
    return np.vstack([own, (by_period @ S.T**2).ravel()])


def exponential_diagonals(
    W: Matrix, rho: np.ndarray, variances: np.ndarray, drop: float = _DROP
) -> np.ndarray:
    """Return the diagonals of S, S W and S diag(variances) S' for S = exp(rho W), by rho."""
    if W.crowded:
        return np.stack([_dense_exponential(W.block, x, variances) for x in rho], axis=1)
    reach = float(np.abs(rho).max()) or 1.0
    degree = taylor_terms(reach * W.norm, drop)
    shares = (rho / reach) ** np.arange(degree + 1)[:, None]
    forth, back = ((A.data, A.indices, A.indptr) for A in (W.csr, W.transposed.csr))
    return _taylor_rows(forth, back, reach, shares, variances, drop)


@compiled_on_use
def _taylor_rows(
    forth: tuple, back: tuple, reach: float, shares: np.ndarray, variances: np.ndarray, drop: float
) -> np.ndarray:
    """Sum each row of S = sum_j shares_j (reach W)^j / j! in turn, over the places it reaches."""
    (data, columns, starts), n, count = forth, len(variances), shares.shape[1]
    result, row = np.zeros((3, count, n)), np.zeros((n, count))
    term, ahead = np.zeros(n), np.zeros(n)
    reached, seen_from = np.empty(n, np.int64), np.full(n, -1)
    for i in range(n):
        reached[0], seen_from[i], term[i], size = i, i, 1.0, 1
        for j in range(len(shares)):
            for k in reached[:size]:
                value, term[k] = term[k], 0.0
                if abs(value) < drop:
                    continue
                for c in range(count):
                    row[k, c] += shares[j, c] * value
                value *= reach / (j + 1)
                for entry in range(starts[k], starts[k + 1]):
                    m = columns[entry]
                    ahead[m] += value * data[entry]
                    if seen_from[m] != i:
                        reached[size], seen_from[m] = m, i
                        size += 1
            term, ahead = ahead, term
        for c in range(count):
            result[0, c, i] = row[i, c]
            for entry in range(back[2][i], back[2][i + 1]):
                result[1, c, i] += row[back[1][entry], c] * back[0][entry]
        for k in reached[:size]:
            term[k] = 0.0
            for c in range(count):
                result[2, c, i] += row[k, c] ** 2 * variances[k]
                row[k, c] = 0.0
    return result
