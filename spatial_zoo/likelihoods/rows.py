"""A Normal response in rows that share their place's field."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.aliases import Parameters, Tensor, Values
from spatial_zoo.design.options import check_named, positive_column
from spatial_zoo.latent.hyperparameter import Hyperparameter, Scale
from spatial_zoo.likelihoods.base import Latent, Likelihood
from spatial_zoo.likelihoods.working import LEAST_PRECISION, WorkingResponse
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.ops.distributions import data as constant
from spatial_zoo.priors.coefficients import Scales
from spatial_zoo.priors.scalars import half_normal


@dataclass(frozen=True, eq=False)
class NormalRows(Latent):
    """y ~ Normal(field, sigma_row / sqrt(weights)). It is what "normal" means beside ``area=``."""

    weights: np.ndarray = field(default_factory=lambda: np.ones(0))

    name = "normal"
    option = "case_weights"
    parameters = {"sigma_row": half_normal(1.0)}
    concave = conjugate = True

    @property
    def sketch(self) -> np.ndarray:
        return self.weights + np.abs(self.offset)

    def on(self, data: pd.DataFrame, kept: np.ndarray) -> Self:
        if self.setting is None:
            return replace(self, weights=np.ones(len(kept)))
        return replace(self, weights=positive_column(data, self.setting, self.option, kept))

    def on_new(self, data: pd.DataFrame) -> Self:
        check_named(self.setting, self.option)
        return super().on_new(data)

    def at(self, places: np.ndarray) -> Self:
        return replace(super().at(places), weights=self.weights[places])

    def scales(self, y: np.ndarray, intercept: bool) -> Scales:
        return Scales.of(y - self.offset, intercept)

    @property
    def row_weights(self) -> np.ndarray:
        return self.weights

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        return [Scale.of("sigma_row", half_normal(scales.sigma * np.sqrt(self.weights.mean())))]

    def working_response(self, y: np.ndarray, Z: np.ndarray, level: float) -> WorkingResponse:
        missing = np.isnan(y)
        response = np.where(missing, np.nanmean(y), y) - self.offset
        precision = self.weights * ~missing + LEAST_PRECISION * self.weights.min()
        # The field and the rows' noise are given half of what the columns leave unexplained.
        residuals = response - Z @ np.linalg.lstsq(Z, response)[0]
        return WorkingResponse(response, response, precision, residuals.var() / 2)

    def for_trend(self) -> Likelihood:
        return Likelihood()

    def field_name(self, response: str) -> str:
        return response

    def noise_precisions(self, values: Values) -> np.ndarray:
        return self.weights / values["sigma_row"][:, None] ** 2

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        return pm.Normal.dist(field + self.offset, p["sigma_row"] * constant(self.weights**-0.5))

    def precision(self, rough: Tensor, p: Parameters) -> Tensor:
        return rough / p["sigma_row"] ** 2

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        return self.mean_density_of(y)(field, 0.0, field, values)

    def mean_density_of(self, y: np.ndarray) -> Callable[..., np.ndarray]:
        def density(mean: np.ndarray, sd: np.ndarray, start: object, values: Values) -> np.ndarray:
            variance = 1 / self.noise_precisions(values) + sd**2
            return -((y - self.offset - mean) ** 2 / variance + np.log(variance) + LOG_2PI) / 2

        return density

    def draw(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(field + self.offset, self.noise_precisions(values) ** -0.5)

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        return field + self.offset
