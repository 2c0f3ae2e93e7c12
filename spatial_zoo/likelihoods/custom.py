"""The user's own likelihood: a function (field, data) -> distribution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp

from spatial_zoo.aliases import Function, Parameters, Tensor, Values
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.likelihoods.base import Latent
from spatial_zoo.priors.user import interpreted


@dataclass(frozen=True, eq=False)
class Custom(Latent):
    """The function may create parameters, in the model in context. `frame` is its places' data."""

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)

    name = "custom"
    option = "likelihood"
    open_ended = True

    def on(self, data: pd.DataFrame, kept: np.ndarray) -> Self:
        return replace(self, frame=data.iloc[kept].copy())

    def at(self, places: np.ndarray) -> Self:
        return replace(self, frame=self.frame.iloc[places])

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        response = self.setting(field, self.frame)
        valid = isinstance(response, pt.TensorVariable) and response.owner is not None
        valid = valid and isinstance(response.owner.op, MeasurableOp)
        if not valid or response.name is not None or response.ndim != 1:
            raise ModelError(
                "A likelihood function must return an unnamed distribution with one entry for each "
                "place, as in: lambda field, data: pm.Poisson.dist(pm.math.exp(field))."
            )
        return response

    def _traced(self, y: np.ndarray | None, seed: int = 0) -> tuple[Callable, list[Tensor]]:
        """Return y's log density, or a draw, as a function of the field and the parameters."""
        with pm.Model(model=None) as trial:
            latent = pt.vector("field", shape=(len(self.frame),))
            response = self.distribution(latent, {})
        output = response if y is None else pm.logp(response, y.astype(response.dtype))
        return interpreted([latent, *trial.free_RVs], output, seed), trial.free_RVs

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        return _each_draw(*self._traced(y), field, values)

    def draw(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        return _each_draw(*self._traced(None, int(rng.integers(2**31))), field, values)

    def rough_density(self, y: np.ndarray) -> tuple[Function, bool]:
        function, own = self._traced(y)
        starts: list[np.ndarray] = []
        for rv in own:
            starts.append(interpreted(own[: len(starts)], support_point(rv))(*starts))
        return lambda field: function(field, *starts), bool(own)


def _each_draw(function: Callable, own: list, field: np.ndarray, values: Values) -> np.ndarray:
    if absent := [rv.name for rv in own if rv.name not in values]:
        raise ModelError(f"The likelihood needs values of {listing(absent)}. Supply them.")
    columns = [values[rv.name].astype(rv.dtype) for rv in own]
    return np.array([function(*row) for row in zip(field, *columns, strict=True)])
