"""Poisson counts."""

import numpy as np
import pymc as pm
from scipy import stats

from spatial_zoo.aliases import Frozen, Parameters, Tensor, Values
from spatial_zoo.likelihoods.counts import Counts


class Poisson(Counts):
    """y ~ Poisson(exposure exp(field))."""

    name = "poisson"
    option = "exposure"

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Poisson.dist(self.mean(field))

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        return stats.poisson(self.size * np.exp(field))
