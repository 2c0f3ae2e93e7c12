"""The proposal for the standard scores z, given the hyperparameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spatial_zoo.inference.fast.importance.pool import effective_size
from spatial_zoo.inference.fast.importance.proposal import student_draws, student_log_density
from spatial_zoo.linalg.stacks import LOG_2PI

# This share of the scores come from a Student-t, which bounds the weights.
_HEAVY_SHARE = 0.15
# The log of the scores' scale stays in this range, however far out the hyperparameters are.
_LOG_SCALE_RANGE = -0.5, 1.5


def _shrunk(change: np.ndarray, noise: float) -> np.ndarray:
    """Keep as much of an estimated change as stands out from its expected squared `noise`.

    This is James and Stein's shrinkage.
    """
    return change * max(0.0, 1 - noise / max((change**2).sum(), 1e-300))


def _log_scale_step(X: np.ndarray, squares: np.ndarray, weights: np.ndarray, d: int) -> np.ndarray:
    """Return a step of Fisher scoring for a log scale X b, from weighted sums of d `squares`."""
    triangle = np.linalg.qr(X * np.sqrt(weights)[:, None], mode="r")
    score = np.linalg.solve(triangle.T, (squares / squares.sum() - weights) @ X) / 2
    noise = X.shape[1] / (2 * d * effective_size(weights))
    return np.linalg.solve(triangle, _shrunk(score, noise))


@dataclass(frozen=True)
class ScoreProposal:
    """z = x slopes + exp(x log_scale) root noise, where x is 1 followed by the hyperparameters.

    The noise is Normal, or now and then Student-t. The scale varies because, under heavy tails, a
    small sigma makes outliers of more places, and so leaves the coefficients less well known.
    """

    slopes: np.ndarray
    root: np.ndarray
    log_scale: np.ndarray

    @classmethod
    def standard(cls, scores: int, hyperparameters: int) -> Self:
        """Return independent standard scores."""
        terms = 1 + hyperparameters
        return cls(np.zeros((terms, scores)), np.eye(scores), np.zeros(terms))

    def _scales(self, points: np.ndarray) -> np.ndarray:
        log_scales = self.log_scale[0] + points @ self.log_scale[1:]
        return np.exp(np.clip(log_scales, *_LOG_SCALE_RANGE))[:, None]

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return z at each point, and its log density."""
        size, d = len(points), len(self.root)
        noise = rng.standard_normal((size, d))
        heavy = rng.random(size) < _HEAVY_SHARE
        noise[heavy] = student_draws(int(heavy.sum()), d, rng)
        squares = np.vecdot(noise, noise)
        of_normal = np.log(1 - _HEAVY_SHARE) - (squares + d * LOG_2PI) / 2
        of_student = np.log(_HEAVY_SHARE) + student_log_density(squares, d)
        scales = self._scales(points)
        z = self.slopes[0] + points @ self.slopes[1:] + scales * noise @ self.root.T
        log_jacobian = np.linalg.slogdet(self.root)[1] + d * np.log(scales[:, 0])
        return z, np.logaddexp(of_normal, of_student) - log_jacobian

    def refitted(self, points: np.ndarray, z: np.ndarray, weights: np.ndarray) -> Self:
        """Return a proposal nearer to weighted draws, by regressing their noise on the points."""
        d, count = len(self.root), effective_size(weights)
        X = np.column_stack([np.ones(len(points)), points])
        scales, root_weights = self._scales(points), np.sqrt(weights)[:, None]
        noise = np.linalg.solve(self.root, (z - X @ self.slopes).T).T / scales

        basis, triangle = np.linalg.qr(X * root_weights / scales)
        change = _shrunk(basis.T @ (noise * root_weights), X.shape[1] * d / count)
        slopes = self.slopes + np.linalg.solve(triangle, change) @ self.root.T

        residuals = noise * root_weights - basis @ change
        excess = _shrunk(residuals.T @ residuals - np.eye(d), d * (d + 1) / count)
        root = self.root @ np.linalg.cholesky(np.eye(d) + excess + 1e-6 * np.eye(d))

        step = _log_scale_step(X, np.vecdot(residuals, residuals), weights, d)
        return type(self)(slopes, root, self.log_scale + step)
