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
from spatial_zoo.ops.frames import beside_tensors
from spatial_zoo.ops.settings import graph_work
from spatial_zoo.priors.user import interpreted


@dataclass(frozen=True, eq=False)
class Custom(Latent):
    """The function may create parameters, in the model in context. `frame` is its places' data."""

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)

    #: Whether these are the fitted places.
    whole: bool = True

    name = "custom"
    option = "likelihood"
    open_ended = True

    def on(self, data: pd.DataFrame, kept: np.ndarray) -> Self:
        return replace(self, frame=data.iloc[kept].copy())

    def on_new(self, data: pd.DataFrame) -> Self:
        return replace(super().on_new(data), whole=False)

    def at(self, places: np.ndarray) -> Self:
        frame = self.frame.iloc[places]
        return replace(super().at(places), frame=frame, whole=len(frame) == len(self.frame))

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        model = pm.modelcontext(None)
        before = set(model.named_vars)
        shifted = field if isinstance(self.offset, float) else field + self.offset
        response = self.setting(shifted, beside_tensors(self.frame))
        dims = model.named_vars_to_dims
        by_place = [name for name in dims if name not in before and "area" in dims[name]]
        if by_place and not self.whole:
            raise ModelError(
                f"The likelihood's {listing(by_place)} has the dim 'area', which does not reach "
                "missing responses or new places. Put noise by place into the distribution itself."
            )
        valid = isinstance(response, pt.TensorVariable) and response.owner is not None
        valid = valid and isinstance(response.owner.op, MeasurableOp)
        if not valid or response.name is not None or response.ndim != 1:
            raise ModelError(
                "A likelihood function must return an unnamed distribution with one entry for each "
                "place, as in: lambda field, data: pm.Poisson.dist(pm.math.exp(field))."
            )
        return response

    @graph_work()
    def _traced(self, y: np.ndarray | None, seed: int = 0) -> tuple[Callable, list[Tensor]]:
        """Return y's log density, or a draw, as a function of the field and the parameters."""
        with pm.Model(model=None, coords={"area": range(len(self.frame))}) as trial:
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
