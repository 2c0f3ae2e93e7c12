"""Counts with more zeros than their distribution gives."""

from dataclasses import dataclass

import numpy as np
import pymc as pm

from spatial_zoo.aliases import Frozen, Function, Parameters, Tensor, Values
from spatial_zoo.likelihoods.counts import Counts
from spatial_zoo.likelihoods.negative_binomial import NegativeBinomial
from spatial_zoo.likelihoods.poisson import Poisson
from spatial_zoo.priors.scalars import uniform


@dataclass(frozen=True)
class _Inflated:
    """What `Counts` asks of a SciPy distribution, for a `count` that is `kept` or else zero."""

    count: Frozen
    kept: np.ndarray

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (1 - self.kept) * (y >= 0) + self.kept * self.count.cdf(y)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return (1 - self.kept) * (y < 0) + self.kept * self.count.sf(y)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        return np.maximum(self.count.ppf(np.maximum(1 - (1 - q) / self.kept, 0)), 0)

    def rvs(self, size: tuple, random_state: np.random.Generator) -> np.ndarray:
        return self.count.rvs(size, random_state) * (random_state.random(size) < self.kept)


class ZeroInflated(Counts):
    """y is 0 with probability `extra_zeros`, and otherwise the count of the next base class."""

    concave = False

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        return _Inflated(super().frozen(field, values), 1 - values["extra_zeros"][:, None])

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        extra, zero = values["extra_zeros"][:, None], y == 0
        result = super().log_density(y, field, values) + np.log1p(-extra)
        result[:, zero] = np.log(np.exp(result[:, zero]) + extra)
        return result

    def rough_density(self, y: np.ndarray) -> tuple[Function, bool]:
        values = {"alpha": np.array([1e4]), "extra_zeros": np.array([(y == 0).mean() / 2 + 1e-9])}
        return lambda field: self.log_density(y, field[None], values)[0], False

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        return (1 - values["extra_zeros"][:, None]) * super().expected(field, values)


class ZeroInflatedPoisson(ZeroInflated, Poisson):
    """Extra zeros among Poisson counts."""

    name = "zero_inflated_poisson"
    parameters = {"extra_zeros": uniform(0, 1)}

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.ZeroInflatedPoisson.dist(1 - p["extra_zeros"], self.mean(field))


class ZeroInflatedNegativeBinomial(ZeroInflated, NegativeBinomial):
    """Extra zeros among negative binomial counts."""

    name = "zero_inflated_negative_binomial"
    parameters = NegativeBinomial.parameters | ZeroInflatedPoisson.parameters

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        kept = 1 - p["extra_zeros"]
        return pm.ZeroInflatedNegativeBinomial.dist(kept, self.mean(field), p["alpha"])
