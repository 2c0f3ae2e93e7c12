"""Algebra on stacks of small dense matrices, whose leading axes broadcast."""

import numpy as np

#: Sums of squares are trusted down to this share of the terms that cancel in them.
ROUNDING = 1e-13
LOG_2PI = np.log(2 * np.pi)
_QR_ROWS = 16_384


def _is_single(matrix: np.ndarray, vector: np.ndarray) -> bool:
    """Whether one matrix serves all the vectors, and adds no axis to them."""
    return matrix.size == matrix.shape[-2] * matrix.shape[-1] and vector.ndim >= matrix.ndim - 1


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Multiply matrices and vectors."""
    if _is_single(matrix, vector):
        return vector @ matrix.reshape(matrix.shape[-2:]).T
    return np.matvec(matrix, vector)


def triangular(tall: np.ndarray) -> np.ndarray:
    """Return R of one matrix's QR factorisation, with a positive diagonal."""
    # Factoring block by block keeps the work in the processor's cache.
    blocks = range(0, len(tall), _QR_ROWS)
    R, *more = (np.linalg.qr(tall[i : i + _QR_ROWS], mode="r") for i in blocks)
    R = np.linalg.qr(np.vstack([R, *more]), mode="r") if more else R
    return R * np.sign(np.diag(R))[:, None]


def cholesky(gram: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factors of matrices that rounding may have made indefinite."""
    try:
        return np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        ridge = np.eye(gram.shape[-1]) * (np.abs(gram) + np.finfo(float).tiny)
    for jitter in (ROUNDING, 1e-10, 1e-6):
        try:
            return np.linalg.cholesky(gram + jitter * ridge)
        except np.linalg.LinAlgError:
            continue
    # Only at the very ends of a range, where the density is negligible.
    return np.linalg.cholesky(gram + 1e-3 * ridge + 1e-12 * np.abs(gram).max() * (ridge > 0))


def forward_solve(lower: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve lower-triangular systems, a row at a time over the whole stack.

    NumPy has no triangular solver, and SciPy's loops over the stack in Python.
    """
    if _is_single(lower, vector) and lower.size and np.linalg.diagonal(lower).all():
        # Of an upper triangle, LU leaves every row in place and merely substitutes.
        upper = np.triu(lower.reshape(lower.shape[-2:])[::-1, ::-1])
        solved = np.linalg.solve(upper, vector.reshape(-1, len(upper)).T[::-1])
        return solved[::-1].T.reshape(vector.shape)
    x = np.empty(np.broadcast_shapes(lower.shape[:-1], vector.shape))
    for i in range(x.shape[-1]):
        known = np.einsum("...j,...j->...", lower[..., i, :i], x[..., :i])
        x[..., i] = (vector[..., i] - known) / lower[..., i, i]
    return x


def back_solve(upper: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve upper-triangular systems."""
    return forward_solve(upper[..., ::-1, ::-1], vector[..., ::-1])[..., ::-1]
