"""The user's own likelihood: a function (field, data) -> distribution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean as symbolic_mean
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import vectorize_graph

from spatial_zoo.aliases import Function, Parameters, Tensor, Values
from spatial_zoo.errors import ModelError, listing
from spatial_zoo.likelihoods.base import Latent
from spatial_zoo.ops.frames import beside_tensors
from spatial_zoo.ops.internals import default_transform
from spatial_zoo.ops.settings import graph_work
from spatial_zoo.priors.scalars import ScalarPrior, from_user
from spatial_zoo.priors.user import UserPrior, interpreted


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

    @cached_property
    def _trial(self) -> tuple[pm.Model, Tensor, Tensor]:
        """A model of the function alone, with the field that it was given and its result."""
        coords = {"area": range(len(self.frame))}
        with graph_work(), pm.Model(model=None, coords=coords) as trial:
            latent = pt.vector("field", shape=(len(self.frame),))
            return trial, latent, self.distribution(latent, {})

    def __getstate__(self) -> dict:
        return {name: x for name, x in vars(self).items() if name not in ("_trial", "_mean")}

    @property
    def discrete(self) -> bool:
        return not self._trial[2].dtype.startswith("float")

    def own_priors(self) -> Mapping[str, ScalarPrior] | None:
        trial = self._trial[0]
        if not trial.named_vars:
            return {}
        own, *others = trial.named_vars.values()
        if others or own not in trial.free_RVs or own.ndim or not own.dtype.startswith("float"):
            return None
        unnamed = own.owner.clone().outputs[own.index]
        unnamed.name = None
        try:
            prior = UserPrior.read(own.name, unnamed)
        except ModelError:
            return None
        constrained = type(trial.rvs_to_transforms[own]) is not type(default_transform(own))
        if constrained or not prior.normalised:
            return None
        return {own.name: from_user(prior, (-np.inf, np.inf))}

    def _values(self, values: Values, size: int) -> list[np.ndarray]:
        """Return the draws of the function's own parameters, `size` of each."""
        own = self._trial[0].free_RVs
        if absent := [rv.name for rv in own if rv.name not in values]:
            raise ModelError(f"The likelihood needs values of {listing(absent)}. Supply them.")
        arrays = (values[rv.name].astype(rv.dtype) for rv in own)
        return [np.broadcast_to(x, (size, *x.shape[1:])) for x in arrays]

    def _rows(self) -> dict:
        """Pair the field and each parameter with an input that holds many draws of it."""
        trial, latent, _ = self._trial
        inputs = (latent, *trial.free_RVs)
        return {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs}

    def density_of(self, y: np.ndarray) -> Callable[[np.ndarray, Values], np.ndarray]:
        response = self._trial[2]
        with graph_work():
            rows = self._rows()
            density = pm.logp(response, y.astype(response.dtype), warn_rvs=False)
            function = interpreted(list(rows.values()), vectorize_graph(density, rows))

        def log_density(field: np.ndarray, values: Values) -> np.ndarray:
            return function(field, *self._values(values, len(field)))

        return log_density

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        return self.density_of(y)(field, values)

    def draw(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        trial, latent, response = self._trial
        function = interpreted([latent, *trial.free_RVs], response, int(rng.integers(2**31)))
        rows = zip(field, *self._values(values, len(field)), strict=True)
        return np.array([function(*row) for row in rows])

    @cached_property
    def _mean(self) -> Callable[..., np.ndarray]:
        """The mean as a function of the field and the parameters, with draws along a first axis."""
        with graph_work():
            try:
                mean = symbolic_mean(self._trial[2])
            except (NotImplementedError, UndefinedMomentException):
                raise ModelError(
                    "PyMC has no formula for the mean of the likelihood's distribution, or it has "
                    "no mean. Compute what you need from idata.posterior['field'], or from the "
                    "draws of pm.sample_posterior_predictive."
                ) from None
            rows = self._rows()
            return interpreted(list(rows.values()), vectorize_graph(mean, rows))

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        mean = self._mean(field, *self._values(values, len(field)))
        if np.isnan(mean).any():
            raise ModelError(
                "The likelihood's distribution has no mean at some of these draws. Summarise "
                "idata.posterior['field'], or the draws of pm.sample_posterior_predictive."
            )
        return np.broadcast_to(mean, field.shape)

    def rough_density(self, y: np.ndarray) -> tuple[Function, bool]:
        own = self._trial[0].free_RVs
        starts: list[np.ndarray] = []
        for rv in own:
            starts.append(interpreted(own[: len(starts)], support_point(rv))(*starts))
        values = {rv.name: start[None] for rv, start in zip(own, starts, strict=True)}
        density = self.density_of(y)
        return lambda field: density(field[None], values)[0], bool(own)
