"""Successes among a known number of trials."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import scipy
from scipy import special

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
    concave = True
    remedy_for_fractions = (
        "If it is a share, multiply it by the trials and round, as in round(share * n) ~ x"
    )

    def with_trials(self, trials: np.ndarray | None) -> Self:
        if not self.option:
            return super().with_trials(trials)
        if trials is None and self.setting is None:
            raise ModelError(
                "likelihood='binomial' needs trials=, the column of the numbers of trials, or "
                "cbind(successes, failures) on the left. For zeros and ones use 'bernoulli'."
            )
        if trials is not None and self.setting is not None:
            raise ModelError("cbind(...) on the left gives the trials already. Leave trials out.")
        return self if trials is None else replace(self, size=trials)

    def check(self, y: np.ndarray, index: pd.Index) -> None:
        refuse_rows((self.size % 1 != 0) | (self.size < 0), index, "trials must be whole numbers")
        super().check(y, index)

    @property
    def most(self) -> np.ndarray:
        return self.size

    def pooled(self, y: np.ndarray) -> float:
        return float(special.logit((y.sum() + 0.5) / (self.size.sum() + 1)) - np.mean(self.offset))

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Binomial.dist(data(self.size).astype("int64"), logit_p=field + self.offset)

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        return scipy.stats.binom(self.size.astype(int), special.expit(field + self.offset))

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        odds = field + self.offset
        ways = -special.betaln(self.size - y + 1, y + 1) - np.log1p(self.size)
        softplus = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))
        return y * odds - self.size * softplus + ways

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        return self.size * special.expit(field + self.offset)
