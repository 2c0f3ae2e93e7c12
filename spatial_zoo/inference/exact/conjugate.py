"""Given rho and sigma, beta is Normal: integrate it out, or draw it."""

import numpy as np

from spatial_zoo.inference.exact.collapse import Regression
from spatial_zoo.linalg.stacks import LOG_2PI, back_solve, cholesky, forward_solve, times

# Eigenvalues of A A' take half the time of A's singular values, and are as good down to this ratio.
_CONDITION = 1e-7


def _squared_values(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the squares of A's singular values, and its left singular vectors."""
    squares, left = np.linalg.eigh(A @ A.mT)
    if (poor := squares[..., 0] <= _CONDITION * squares[..., -1]).any():
        left[poor], s, _ = np.linalg.svd(A[poor])
        squares[poor] = s**2
    return squares, left


def _surprise(fit: Regression) -> np.ndarray:
    """Return what the prior's mean leaves of the projection."""
    return fit.projection - times(fit.root, fit.mean)


def log_likelihood(fit: Regression, sigma: np.ndarray, n: int, kind: str) -> np.ndarray:
    """Return log p(y | rho, sigma), with every constant, for each sigma along a new last axis.

    `kind` is that of the prior on beta. Along each singular vector of root spread, of value s, the
    data observe b. That gives Normal(b; 0, s^2 + sigma^2), or with "conjugate"
    Normal(b; 0, sigma^2 (s^2 + 1)). With "flat" they give 1 / |root R| together.
    """
    k, variance = fit.R.shape[-1], sigma**2
    constant, squares, freedom, rest = fit.log_jacobian, fit.sse, n - k, 0.0
    if kind == "flat":
        diagonals = np.linalg.diagonal(fit.root) * np.linalg.diagonal(fit.R)
        constant = constant - np.log(np.abs(diagonals)).sum(axis=-1)
    else:
        s2, left = _squared_values(fit.root @ fit.spread)
        b = times(left.mT, _surprise(fit))
        if kind == "conjugate":
            constant = constant - np.log1p(s2).sum(axis=-1) / 2
            squares, freedom = squares + (b**2 / (1 + s2)).sum(axis=-1), n
        else:
            spread = s2[..., None] + variance
            rest = (times(1 / spread.mT, b**2) + np.log(spread).sum(axis=-2) + k * LOG_2PI) / 2
    scale = freedom / 2 * (np.log(variance) + LOG_2PI)
    return constant[..., None] - squares[..., None] / (2 * variance) - scale - rest


def draw_beta(fit: Regression, sigma: np.ndarray, kind: str, z: np.ndarray) -> np.ndarray:
    """Turn a row of standard Normal z into a draw of beta, for each sigma and its regression.

    At given z and sigma the draw is a smooth function of a regression that all rows share.
    """
    k, sigma = fit.R.shape[-1], sigma[:, None]
    if kind == "flat":
        return back_solve(fit.R, back_solve(fit.root, fit.projection + sigma * z))
    # The prior's weight against the data's, whose precision is 1 / sigma^2.
    weight = np.ones((1, 1)) if kind == "conjugate" else sigma**2
    if fit.root.size == fit.spread.size == fit.R.size == k * k:
        root, spread, R = (x.reshape(k, k) for x in (fit.root, fit.spread, fit.R))
        A = root @ spread
        s2, V = _squared_values(A.T)
        # Draws run along the last axis here, where NumPy's loops are quick.
        precision = s2[:, None] + weight.T
        # Rotating the noise too keeps the draws from depending on the signs and the order of V.
        u = V.T @ z.T
        u *= sigma.T
        u *= np.sqrt(precision)
        u += (A @ V).T @ np.atleast_2d(_surprise(fit)).T
        u /= precision
        beta = (np.linalg.solve(R, spread @ V) @ u).T
        beta += back_solve(R, fit.mean)
        return beta
    prior_root = np.linalg.inv(fit.spread)
    precision = fit.root.mT @ fit.root + weight[..., None] * (prior_root.mT @ prior_root)
    pull = times(fit.root.mT, _surprise(fit))
    lower = cholesky(precision)
    return back_solve(
        fit.R, fit.mean + back_solve(lower.mT, forward_solve(lower, pull) + sigma * z)
    )
