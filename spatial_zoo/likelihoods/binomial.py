"""Successes among a known number of trials."""

from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

from spatial_zoo.aliases import Frozen, Parameters, Tensor, Values
from spatial_zoo.design.options import refuse_rows
from spatial_zoo.errors import ModelError
from spatial_zoo.likelihoods.counts import Counts
from spatial_zoo.ops.distributions import data


class Binomial(Counts):
    """y ~ Binomial(trials, logistic(field))."""

    name = "binomial"
    option = "trials"
    link = "logit"

    def on(self, data: pd.DataFrame, kept: np.ndarray) -> Self:
        if self.option and self.setting is None:
            raise ModelError(
                "likelihood='binomial' needs trials=, the column of the numbers of trials. For a "
                "response of zeros and ones use 'bernoulli'."
            )
        tied = super().on(data, kept)
        refuse_rows(tied.size % 1 != 0, data.index[kept], "trials must be whole numbers")
        return tied

    @property
    def most(self) -> np.ndarray:
        return self.size

    def pooled(self, y: np.ndarray) -> float:
        return float(special.logit((y.sum() + 0.5) / (self.size.sum() + 1)))

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Binomial.dist(data(self.size).astype("int64"), logit_p=field)

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        return stats.binom(self.size.astype(int), special.expit(field))
