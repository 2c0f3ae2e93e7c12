"""Zeros and ones."""

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.design.options import refuse_rows
from spatial_zoo.likelihoods.binomial import Binomial


class Bernoulli(Binomial):
    """y ~ Bernoulli(logistic(field)): one trial in each place."""

    name = "bernoulli"
    option = ""

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Bernoulli.dist(logit_p=field + self.offset)

    def check(self, y: np.ndarray, index: pd.Index) -> None:
        bad = (y != 0) & (y != 1) & ~np.isnan(y)
        refuse_rows(bad, index, f"Under likelihood={self.name!r} the response must be 0 or 1")
