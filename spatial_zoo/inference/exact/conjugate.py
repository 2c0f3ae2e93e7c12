"""Given rho and sigma, beta is Normal: integrate it out, or draw it."""

import numpy as np

from spatial_zoo.inference.exact.collapse import Regression
from spatial_zoo.linalg.stacks import LOG_2PI, back_solve, cholesky, forward_solve, times


def _diagonalised(fit: Regression) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (s, b, V): with gamma = mean + spread V z, the data observe b = s z + noise."""
    left, s, right = np.linalg.svd(fit.root @ fit.spread)
    return s, times(left.mT, fit.projection - times(fit.root, fit.mean)), right.mT


def log_likelihood(fit: Regression, sigma: np.ndarray, n: int, kind: str) -> np.ndarray:
    """Return log p(y | rho, sigma), with every constant, for each sigma along a new last axis.

    `kind` is that of the prior on beta. The k directions of Z give Normal(b; 0, s^2 + sigma^2),
    or with "conjugate" Normal(b; 0, sigma^2 (s^2 + 1)), or with "flat" 1 / |root R|.
    """
    k, variance = fit.R.shape[-1], sigma**2
    constant, squares, freedom, rest = fit.log_jacobian, fit.sse, n - k, 0.0
    if kind == "flat":
        diagonals = np.linalg.diagonal(fit.root) * np.linalg.diagonal(fit.R)
        constant = constant - np.log(np.abs(diagonals)).sum(axis=-1)
    else:
        s, b, _ = _diagonalised(fit)
        if kind == "conjugate":
            constant = constant - np.log1p(s**2).sum(axis=-1) / 2
            squares, freedom = squares + (b**2 / (1 + s**2)).sum(axis=-1), n
        else:
            spread = s[..., None] ** 2 + variance
            rest = (np.vecmat(b**2, 1 / spread) + np.log(spread).sum(axis=-2) + k * LOG_2PI) / 2
    scale = freedom / 2 * (np.log(variance) + LOG_2PI)
    return constant[..., None] - squares[..., None] / (2 * variance) - scale - rest


def draw_beta(
    fit: Regression, sigma: np.ndarray, kind: str, rng: np.random.Generator
) -> np.ndarray:
    """Return one draw of beta for each sigma and its regression."""
    k, sigma = fit.R.shape[-1], sigma[:, None]
    z = rng.standard_normal((len(sigma), k))
    # The prior's weight against the data's, whose precision is 1 / sigma^2.
    weight = np.ones((1, 1)) if kind == "conjugate" else sigma**2
    if kind == "flat":
        gamma = back_solve(fit.root, fit.projection + sigma * z)
    elif fit.root.size == fit.spread.size == k * k:
        s, b, V = _diagonalised(fit)
        # Rotating the noise too keeps the draws from depending on the signs that the SVD chose.
        precision, z = s**2 + weight, times(V.mT, z)
        gamma = fit.mean + times(
            fit.spread @ V, (s * b + sigma * np.sqrt(precision) * z) / precision
        )
    else:
        prior_root = np.linalg.inv(fit.spread)
        precision = fit.root.mT @ fit.root + weight[..., None] * (prior_root.mT @ prior_root)
        pull = times(fit.root.mT, fit.projection - times(fit.root, fit.mean))
        lower = cholesky(precision)
        gamma = fit.mean + back_solve(lower.mT, forward_solve(lower, pull) + sigma * z)
    return back_solve(fit.R, gamma)
