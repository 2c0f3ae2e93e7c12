"""Weighted pools of draws: proposals for the scalar parameters, the check, and resampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from spatial_zoo.inference.fast.coordinates import Mode
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.linalg.stacks import LOG_2PI

MAX_PARETO_K = 0.7
#: The standard error of a log marginal likelihood that sampling aims for.
TARGET = 0.01
# A pool is given up if fewer than this share of its draws are effective.
_LEAST_SHARE = 0.02
_MAX_BATCHES = 8
_CENTRES = 96
_BANDWIDTH = 0.55
_HEAVY = 0.2
_FREEDOM = 4
# A proposal is fitted to the posterior's density to this power, which spreads it along the tails.
_FLATTER = 0.75


def effective(weights: np.ndarray) -> float:
    """Return the effective size of a sample with these weights or counts."""
    return float(weights.sum() ** 2 / (weights @ weights))


def tempered(log_weights: np.ndarray) -> np.ndarray:
    """Return weights, evened out so far that a few lucky draws of a poor proposal cannot rule."""
    weights, power = softmax(log_weights), 1.0
    while effective(weights) < len(weights) / 8 and power > 1e-4:
        power /= 1.5
        weights = softmax(log_weights * power)
    return weights


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Choose at evenly spaced quantiles, which repeats a draw only if it is due more than once."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(size) + rng.random()) / size)


def student_density(squares: np.ndarray, d: int) -> np.ndarray:
    """Return the log density of `student_draws` at these squared lengths."""
    power = (_FREEDOM + d) / 2
    constant = gammaln(power) - gammaln(_FREEDOM / 2) - d / 2 * np.log(_FREEDOM * np.pi)
    return constant - power * np.log1p(squares / _FREEDOM)


def student_draws(size: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from a standard multivariate Student-t with heavy tails."""
    return rng.standard_normal((size, d)) / np.sqrt(rng.chisquare(_FREEDOM, (size, 1)) / _FREEDOM)


@dataclass(frozen=True)
class Proposal:
    """Small Normals about `centres`, which follow a skewed or curved posterior, and a Student-t.

    The Student-t bounds the weights. Both live on the scale that `mean` and `root` make standard.
    """

    mean: np.ndarray
    root: np.ndarray
    centres: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        """Return a proposal near weighted points."""
        mean = weights @ points / weights.sum()
        covariance = (points - mean).T * (weights / weights.sum()) @ (points - mean)
        root = np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(len(mean))))
        chosen = np.linalg.solve(root, (points[resample(weights, _CENTRES, rng)] - mean).T).T
        # Few centres have a mean and a spread of their own, which are taken out.
        chosen -= chosen.mean(axis=0)
        own = np.linalg.cholesky(chosen.T @ chosen / _CENTRES + 1e-3 * np.eye(len(mean)))
        return cls(mean, root, np.linalg.solve(own, chosen.T).T * np.sqrt(1.05 - _BANDWIDTH**2))

    @classmethod
    def about(cls, modes: Sequence[Mode], rng: np.random.Generator) -> Self:
        """Return a proposal from the curvature at each mode."""
        points = [m.point + rng.standard_normal((500, len(m.point))) @ m.root.T for m in modes]
        masses = softmax([m.height + np.linalg.slogdet(m.root)[1] for m in modes])
        return cls.fitted(np.vstack(points), np.repeat(masses + 0.05, 500), rng)

    def refitted(self, pool: "Pool", rng: np.random.Generator) -> Self:
        """Return a better proposal, given a pool of this one's "points" and their "density"."""
        flatter = _FLATTER * pool.log_weights - (1 - _FLATTER) * pool.values["density"]
        return self.fitted(pool.values["points"], tempered(flatter), rng)

    def standardised(self, points: np.ndarray) -> np.ndarray:
        """Return points on the standard scale."""
        return (points - self.mean) @ np.linalg.inv(self.root).T

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return points and their log densities."""
        d = len(self.mean)
        z = self.centres[rng.integers(_CENTRES, size=size)]
        z = z + _BANDWIDTH * rng.standard_normal((size, d))
        heavy = rng.random(size) < _HEAVY
        z[heavy] = student_draws(int(heavy.sum()), d, rng)
        squares = np.vecdot(z, z)
        rows = np.column_stack([z, np.ones(size), squares])
        columns = [*self.centres.T, -np.vecdot(self.centres, self.centres) / 2, [-0.5] * _CENTRES]
        # Single precision leaves five digits. Where the terms underflow, the Student-t rules.
        terms = rows.astype(np.float32) @ np.array(columns, dtype=np.float32)
        terms *= _BANDWIDTH**-2
        np.exp(np.maximum(terms, -80, out=terms), out=terms)
        near = np.log(terms @ np.ones(_CENTRES, np.float32), dtype=float)
        near += np.log((1 - _HEAVY) / _CENTRES / _BANDWIDTH**d) - d * LOG_2PI / 2
        density = np.logaddexp(near, np.log(_HEAVY) + student_density(squares, d))
        return self.mean + z @ self.root.T, density - np.linalg.slogdet(self.root)[1]


@dataclass(frozen=True)
class Pool:
    """Draws by name, with the logs of weights whose mean is the marginal likelihood.

    Weights that are known to be `bounded` have no tail to check.
    """

    values: dict[str, np.ndarray]
    log_weights: np.ndarray
    bounded: bool = False

    def __add__(self, other: "Pool") -> "Pool":
        values = {name: np.concatenate([x, other.values[name]]) for name, x in self.values.items()}
        return Pool(values, np.concatenate([self.log_weights, other.log_weights]), self.bounded)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights, summing to one."""
        if not np.isfinite(self.log_weights.max()):
            raise CheckError("no draw of its importance sampler has any weight")
        return softmax(self.log_weights)

    @property
    def share(self) -> float:
        """The share of the draws that are effective."""
        return effective(self.weights) / len(self.weights)

    @property
    def error(self) -> float:
        """The standard error of the log of the weights' mean."""
        return float(np.sqrt(max(1 / self.share - 1, 0) / len(self.weights)))

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the weights' tail."""
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            return float(array_stats.pareto_khat(self.weights[None], tail="right", r_eff=1.0))

    def check(self) -> None:
        """Refuse weights that a few draws dominate."""
        if self.share < _LEAST_SHARE:
            raise CheckError(f"only {self.share:.1%} of its importance draws are effective")
        # Weights that are all but equal have no tail to speak of, whatever its shape.
        if not self.bounded and self.share < 0.9 and self.pareto_k > MAX_PARETO_K:
            raise CheckError(f"its Pareto k is {self.pareto_k:.2f}, above {MAX_PARETO_K}")


type Source = Callable[[int], Pool]


def log_evidence(source: Source) -> tuple[float, float]:
    """Return the log of the weights' mean and its error, drawing until that is within `TARGET`."""
    pool = source(2_000)
    for _ in range(_MAX_BATCHES):
        if pool.error <= TARGET or pool.share < _LEAST_SHARE:
            break
        needed = len(pool.weights) * (1.1 * (pool.error / TARGET) ** 2 - 1)
        pool += source(int(np.clip(needed, 500, 50_000)))
    pool.check()
    return float(logsumexp(pool.log_weights) - np.log(len(pool.weights))), pool.error


def resampled(source: Source, size: int, rng: np.random.Generator) -> tuple[dict, dict]:
    """Return unweighted draws and the results of their check.

    The pool grows until the draws repeat so seldom that they are worth nine tenths of as many
    independent ones. ArviZ cannot see repeats, and would otherwise overstate their worth.
    """
    pool = source(max(2_000, int(1.3 * size)))
    for _ in range(_MAX_BATCHES):
        chosen = resample(pool.weights, size, rng)
        worth = effective(np.bincount(chosen).astype(float))
        if worth >= 0.9 * size or pool.share < _LEAST_SHARE:
            break
        needed = 1.5 * size / pool.share - len(pool.weights)
        pool += source(int(max(needed, len(pool.weights) / 3)))
    pool.check()
    if worth < 0.9 * size:
        raise CheckError(f"its {size:,} draws are worth only {worth:,.0f} independent ones")
    chosen = rng.permutation(chosen)
    checks = {"effective_sample_size": worth} | (
        {} if pool.bounded else {"pareto_k": pool.pareto_k}
    )
    return {name: values[chosen] for name, values in pool.values.items()}, checks
