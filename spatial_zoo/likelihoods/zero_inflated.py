"""Counts with more zeros than their distribution gives."""

import numpy as np
import pymc as pm

from spatial_zoo.aliases import Bounds, Function, Parameters, Tensor, Values
from spatial_zoo.likelihoods.counts import Counts
from spatial_zoo.likelihoods.negative_binomial import NegativeBinomial
from spatial_zoo.likelihoods.poisson import Poisson
from spatial_zoo.priors.scalars import uniform


def _mixed(log_count: np.ndarray, zero: np.ndarray, values: Values) -> np.ndarray:
    """Turn the count's log probabilities into the mixture's, for events that may hold `zero`."""
    extra = values["extra_zeros"][:, None]
    with np.errstate(divide="ignore"):
        result = log_count + np.log1p(-extra)
        result[:, zero] = np.logaddexp(result[:, zero], np.log(extra))
    return result


class ZeroInflated(Counts):
    """y is 0 with probability `extra_zeros`, and otherwise the count of the next base class.

    `frozen` stays that count's. The zeros are mixed in last, on the log scale, since beside their
    share the small probabilities of its lower tail would round away.
    """

    concave = False

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        return _mixed(super().log_density(y, field, values), y == 0, values)

    def log_mass_between(self, bounds: Bounds, field: np.ndarray, values: Values) -> np.ndarray:
        return _mixed(super().log_mass_between(bounds, field, values), bounds[0] <= 0, values)

    def draw(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        counts = super().draw(field, values, rng)
        return counts * (rng.random(field.shape) >= values["extra_zeros"][:, None])

    def impute(
        self, bounds: Bounds, field: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        mass = np.exp(self.log_mass_between(bounds, field, values))
        extra = values["extra_zeros"][:, None] * (bounds[0] <= 0)
        return super().impute(bounds, field, values, rng) * (mass * rng.random(mass.shape) >= extra)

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
