"""LeSage's spatial probit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import scipy
from scipy import special

from spatial_zoo.aliases import Bounds, Frozen, Function, Parameters, Tensor, Values
from spatial_zoo.errors import ModelError
from spatial_zoo.likelihoods.bernoulli import Bernoulli


class Probit(Bernoulli):
    """y is 1 where the field is positive. Only its sign is seen, so sigma is fixed at 1."""

    name = "probit"
    noiseless = True

    @property
    def fixed(self) -> dict[str, float]:
        return {"sigma": 1.0}

    def pooled(self, y: np.ndarray) -> float:
        return float(special.ndtri((y.sum() + 0.5) / (len(y) + 1)) - np.mean(self.offset))

    def field_name(self, response: str) -> str:
        return "latent field"

    def checked_bounds(self, lower: np.ndarray, upper: np.ndarray, index: pd.Index) -> Bounds:
        raise ModelError(
            "Under likelihood='probit' a response is 0, 1 or unknown, which leaves nothing to "
            "censor. Use missing='impute' in place of censored=."
        )

    def field_bounds(self, y: np.ndarray) -> Bounds:
        return np.where(y == 1, -self.offset, -np.inf), np.where(y == 0, -self.offset, np.inf)

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Bernoulli.dist((field + self.offset > 0).astype("float64"))

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        return scipy.stats.bernoulli((field + self.offset > 0) * 1.0)

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        return np.where((field + self.offset > 0) == y, 0.0, -np.inf)

    def mean_density_of(self, y: np.ndarray) -> Callable[..., np.ndarray]:
        return lambda mean, sd, *_: special.log_ndtr((2 * y - 1) * (mean + self.offset) / sd)

    def rough_density(self, y: np.ndarray) -> tuple[Function, bool]:
        return lambda field: special.log_ndtr((2 * y - 1) * (field + self.offset) * 2), False

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        return special.ndtr((field + self.offset) / spread)

    def slope(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        z = (field + self.offset) / spread
        return np.exp(z * z / -2) / (np.sqrt(2 * np.pi) * spread)
