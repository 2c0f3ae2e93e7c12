"""Zeros and ones."""

import pymc as pm

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.likelihoods.binomial import Binomial


class Bernoulli(Binomial):
    """y ~ Bernoulli(logistic(field)): one trial in each place."""

    name = "bernoulli"
    option = ""

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Bernoulli.dist(logit_p=field + self.offset)
