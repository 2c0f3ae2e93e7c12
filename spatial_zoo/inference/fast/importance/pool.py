"""Weighted draws: their check, the marginal likelihood that they give, and resampling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from spatial_zoo.inference.fast.result import CheckError, Report

#: Above this shape of the weights' tail, estimates converge too slowly (Vehtari and others, 2024).
MAX_PARETO_K = 0.7
#: The standard error of a log marginal likelihood that sampling aims for.
TARGET_ERROR = 0.01
# A pool is given up if fewer than this share of its draws are effective.
_LEAST_SHARE = 0.02
# With this share effective the weights are all but equal, and have no tail whatever its shape.
_NEARLY_EQUAL = 0.9
# Resampled draws must be worth this share of as many independent ones.
_LEAST_WORTH = 0.9
# A pool starts with this many draws, which is enough to estimate a tail.
_FIRST_SIZE = 2_000
# It is enlarged at most this often.
_MOST_ENLARGEMENTS = 8
# For a marginal likelihood, each enlargement has between these numbers of draws.
_LEAST_ADDED, _MOST_ADDED = 500, 50_000
# Tempered weights leave at least this share of the draws effective.
_TEMPERED_SHARE = 1 / 8


def effective_size(weights: np.ndarray) -> float:
    """Return the effective size of a sample with these weights or counts."""
    return float(weights.sum() ** 2 / (weights @ weights))


def tempered(log_weights: np.ndarray) -> np.ndarray:
    """Return weights, evened out so far that a few lucky draws of a poor proposal cannot rule."""
    weights, power = softmax(log_weights), 1.0
    while effective_size(weights) < _TEMPERED_SHARE * len(weights) and power > 1e-4:
        power /= 1.5
        weights = softmax(log_weights * power)
    return weights


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Resample systematically, which repeats a draw only if it is due more than once."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(size) + rng.random()) / size)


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

    def __len__(self) -> int:
        return len(self.log_weights)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights, summing to one."""
        if not np.isfinite(self.log_weights.max()):
            raise CheckError("no draw of its importance sampler has any weight")
        return softmax(self.log_weights)

    @property
    def share(self) -> float:
        """The share of the draws that are effective."""
        return effective_size(self.weights) / len(self)

    @property
    def error(self) -> float:
        """The standard error of the log of the weights' mean."""
        return float(np.sqrt(max(1 / self.share - 1, 0) / len(self)))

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
        if not self.bounded and self.share < _NEARLY_EQUAL and self.pareto_k > MAX_PARETO_K:
            raise CheckError(f"its Pareto k is {self.pareto_k:.2f}, above {MAX_PARETO_K}")


#: From a number of draws to a pool of that many.
type Sampler = Callable[[int], Pool]


def log_evidence(sampler: Sampler) -> tuple[float, float]:
    """Return the log of the weights' mean and its error, drawing until that error is small."""
    pool = sampler(_FIRST_SIZE)
    for _ in range(_MOST_ENLARGEMENTS):
        if pool.error <= TARGET_ERROR or pool.share < _LEAST_SHARE:
            break
        # The error falls with the root of the size. A tenth more allows for its own noise.
        needed = len(pool) * (1.1 * (pool.error / TARGET_ERROR) ** 2 - 1)
        pool += sampler(int(np.clip(needed, _LEAST_ADDED, _MOST_ADDED)))
    pool.check()
    return float(logsumexp(pool.log_weights) - np.log(len(pool))), pool.error


def resampled(
    sampler: Sampler, size: int, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], Report]:
    """Return unweighted draws, and the results of their check.

    The pool grows until the draws repeat so seldom that they are worth nine tenths of as many
    independent ones. ArviZ cannot see repeats, and would otherwise overstate their worth.
    """
    # With a good proposal, a pool that is 30% larger than the sample leaves few repeats.
    pool = sampler(max(_FIRST_SIZE, int(1.3 * size)))
    for _ in range(_MOST_ENLARGEMENTS):
        chosen = resample(pool.weights, size, rng)
        worth = effective_size(np.bincount(chosen).astype(float))
        if worth >= _LEAST_WORTH * size or pool.share < _LEAST_SHARE:
            break
        # The aim is one and a half effective draws for each that is wanted.
        needed = 1.5 * size / pool.share - len(pool)
        pool += sampler(int(max(needed, len(pool) / 3)))
    pool.check()
    if worth < _LEAST_WORTH * size:
        raise CheckError(f"its {size:,} draws are worth only {worth:,.0f} independent ones")
    report: Report = {"effective_sample_size": worth}
    if not pool.bounded:
        report["pareto_k"] = pool.pareto_k
    chosen = rng.permutation(chosen)
    return {name: values[chosen] for name, values in pool.values.items()}, report
