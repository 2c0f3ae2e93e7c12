"""Overdispersed counts."""

import numpy as np
import pymc as pm
import scipy
from scipy import special

from spatial_zoo.aliases import Frozen, Function, Parameters, Tensor, Values
from spatial_zoo.likelihoods.counts import Counts
from spatial_zoo.priors.scalars import gamma


class NegativeBinomial(Counts):
    """y has mean m = exposure exp(field), and variance m + m^2 / alpha."""

    name = "negative_binomial"
    option = "exposure"
    concave = True
    parameters = {"alpha": gamma(2, 0.1)}

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.NegativeBinomial.dist(mu=self.mean(field), alpha=p["alpha"])

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        alpha = values["alpha"][:, None]
        return scipy.stats.nbinom(alpha, alpha / (alpha + self.size * np.exp(field)))

    def rough_density(self, y: np.ndarray) -> tuple[Function, bool]:
        nearly_poisson = {"alpha": np.array([1e4])}
        return lambda field: self.log_density(y, field[None], nearly_poisson)[0], False

    def precision(self, rough: Tensor, p: Parameters) -> Tensor:
        return 1 / (1 / rough + 1 / p["alpha"])

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        alpha = values["alpha"][:, None]
        ways = -special.betaln(alpha, y + 1) - np.log(alpha + y)
        constant = ways + special.xlogy(y, self.size / alpha)
        return y * field - (alpha + y) * np.log1p(self.size / alpha * np.exp(field)) + constant

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        return self.size * np.exp(field)
