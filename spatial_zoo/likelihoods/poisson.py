"""Poisson counts."""

import numpy as np
import pymc as pm
import scipy
from scipy import special

from spatial_zoo.aliases import Frozen, Parameters, Tensor, Values
from spatial_zoo.likelihoods.counts import Counts


class Poisson(Counts):
    """y ~ Poisson(exposure exp(field))."""

    name = "poisson"
    option = "exposure"
    concave = True

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Poisson.dist(self.mean(field))

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        return scipy.stats.poisson(self.size * np.exp(field))

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        constant = special.xlogy(y, self.size) - special.gammaln(y + 1)
        return y * field - self.size * np.exp(field) + constant

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        return self.size * np.exp(field)
