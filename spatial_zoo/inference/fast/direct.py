"""Importance sampling for a response that follows the processes itself.

It serves Student-t errors, any fixed prior on beta, and a few responses that are censored or
missing. Given the scalar parameters, the coefficients and those responses are nearly Normal. So a
draw is made of scalar parameters and standard scores z, which a regression turns into the rest. The
proposal for both is fitted to the posterior in a few rounds.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from spatial_zoo.inference.fast import importance
from spatial_zoo.inference.fast.coordinates import Coordinates, Mode, find_modes
from spatial_zoo.inference.fast.importance import Pool, Proposal, Source, effective
from spatial_zoo.inference.fast.regression import WorkingRegression
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.linalg.threads import one_blas_thread
from spatial_zoo.specification.spec import Specification

_HEAVY = 0.15
_MAX_ROUNDS = 14
_LARGE_POOL = 30_000


def _shrunk(change: np.ndarray, noise: float) -> np.ndarray:
    """Keep as much of an estimated change as stands out from its expected squared `noise`."""
    return change * max(0.0, 1 - noise / max((change**2).sum(), 1e-300))


def _growth(X: np.ndarray, squares: np.ndarray, weights: np.ndarray, d: int) -> np.ndarray:
    """Return a step of Fisher scoring for a log scale, from weighted sums of d `squares`."""
    triangle = np.linalg.qr(X * np.sqrt(weights)[:, None], mode="r")
    score = np.linalg.solve(triangle.T, (squares / squares.sum() - weights) @ X) / 2
    return np.linalg.solve(triangle, _shrunk(score, X.shape[1] / (2 * d * effective(weights))))


@dataclass(frozen=True)
class Scores:
    """z = (1, point) slopes + scale root noise; the noise is Normal, or now and then Student-t.

    The log of the scale is (1, point) growth. Under heavy tails a small sigma makes outliers of
    more places, and leaves the coefficients less well known than the regression says.
    """

    slopes: np.ndarray
    root: np.ndarray
    growth: np.ndarray

    def _scales(self, points: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.growth[0] + points @ self.growth[1:], -0.5, 1.5))[:, None]

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return z at each point, and its log density."""
        size, d = len(points), len(self.root)
        noise = rng.standard_normal((size, d))
        heavy = rng.random(size) < _HEAVY
        noise[heavy] = importance.student_draws(int(heavy.sum()), d, rng)
        squares = np.vecdot(noise, noise)
        normal = np.log(1 - _HEAVY) - (squares + d * LOG_2PI) / 2
        density = np.logaddexp(normal, np.log(_HEAVY) + importance.student_density(squares, d))
        scales = self._scales(points)
        z = self.slopes[0] + points @ self.slopes[1:] + scales * noise @ self.root.T
        return z, density - np.linalg.slogdet(self.root)[1] - d * np.log(scales[:, 0])

    def fitted(self, points: np.ndarray, z: np.ndarray, weights: np.ndarray) -> "Scores":
        """Return scores nearer to weighted draws."""
        d, count = len(self.root), effective(weights)
        X = np.column_stack([np.ones(len(points)), points])
        scales, root_weights = self._scales(points), np.sqrt(weights)[:, None]
        noise = np.linalg.solve(self.root, (z - X @ self.slopes).T).T / scales
        basis, triangle = np.linalg.qr(X * root_weights / scales)
        change = _shrunk(basis.T @ (noise * root_weights), X.shape[1] * d / count)
        left = noise * root_weights - basis @ change
        covariance = np.eye(d) + _shrunk(left.T @ left - np.eye(d), d * (d + 1) / count)
        slopes = self.slopes + np.linalg.solve(triangle, change) @ self.root.T
        root = self.root @ np.linalg.cholesky(covariance + 1e-6 * np.eye(d))
        return Scores(slopes, root, self.growth + _growth(X, np.vecdot(left, left), weights, d))


class DirectPosterior:
    """See the module."""

    @one_blas_thread()
    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self._regression = regression = WorkingRegression(spec)
        self._coordinates = Coordinates(spec, regression.width_priors)
        # The proposal is part of the estimator, not of the answer, so its seed is fixed.
        rng = np.random.default_rng(0)
        self._proposal = Proposal.about(self._modes(), rng)
        d, terms = regression.size, 1 + len(self._proposal.mean)
        self._scores = Scores(np.zeros((terms, d)), np.eye(d), np.zeros(terms))
        size, before = max(1_000, 60 * d), 0.0
        for _ in range(_MAX_ROUNDS):
            pool = self._pool(size, rng)
            self._adapt(pool, rng)
            if pool.share > 0.5 or 1 / 8 < pool.share < 1.15 * before:
                break
            before = pool.share
        if len(spec.processes) > 1 or pool.pareto_k > 0.5:
            # A small pool may miss a long tail, or the less likely way round of two processes.
            for _ in range(2):
                self._adapt(self._pool(6 * size, rng), rng)

    def _adapt(self, pool: Pool, rng: np.random.Generator) -> None:
        self._proposal = self._proposal.refitted(pool, rng)
        weights = importance.tempered(pool.log_weights)
        self._scores = self._scores.fitted(pool.values["points"], pool.values["z"], weights)

    def _modes(self) -> list[Mode]:
        coordinates, regression = self._coordinates, self._regression

        def nearby(points: np.ndarray) -> np.ndarray:
            z = np.zeros((len(points), regression.size))
            total = regression.log_density(coordinates.values(points), z, rough=True)[1]
            return total + coordinates.log_prior(points)

        def settle(point: np.ndarray) -> float:
            regression.linearise(coordinates.values(point[None]))
            return float(nearby(point[None])[0])

        return find_modes(settle, nearby, coordinates.starts(regression.guesses()))

    def _pool(self, size: int, rng: np.random.Generator) -> Pool:
        points, density = self._proposal.draw(size, rng)
        log_weights = self._coordinates.log_prior(points) - density
        # The far tail would stretch the interpolation in rho, for weights below 1e-6 of the rest.
        far = np.abs(self._proposal.standardised(points)).max(axis=1) > 15
        dropped = far | ~np.isfinite(log_weights)
        points[dropped] = self._proposal.mean
        log_weights[dropped] = -np.inf
        z, given = self._scores.draw(points, rng)
        values, target = self._regression.log_density(self._coordinates.values(points), z)
        values |= self._coordinates.variables(points)
        log_weights = np.nan_to_num(log_weights + target - given, nan=-np.inf, neginf=-np.inf)
        return Pool(values | {"points": points, "density": density, "z": z}, log_weights)

    def _checked[T](self, job: Callable[[Source], T], rng: np.random.Generator) -> T:
        """Do a job; if it fails its check, once more with a proposal fitted to a larger pool."""
        try:
            return job(partial(self._pool, rng=rng))
        except CheckError:
            # A copy leaves the next call, with the same seed, the same draws.
            other = copy(self)
            other._adapt(self._pool(_LARGE_POOL, rng), rng)
            return job(partial(other._pool, rng=rng))

    @one_blas_thread()
    def draw(self, size: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict]:
        """Return draws by name, and the method with the results of its check."""
        values, checks = self._checked(partial(importance.resampled, size=size, rng=rng), rng)
        del values["points"], values["density"], values["z"]
        return values, {"method": "importance"} | checks

    @one_blas_thread()
    def evidence(self, rng: np.random.Generator) -> tuple[float, float, str]:
        """Return the log marginal likelihood, its error and the method."""
        return *self._checked(importance.log_evidence, rng), "importance"
