"""What every likelihood provides, and its three kinds.

The processes describe a field with innovations e. Under a plain `Likelihood` the response is that
field and e is Normal. A `ScaleMixture` changes e, and a `Latent` observes the field through noise.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from spatial_zoo.aliases import (
    Bounds,
    Density,
    Frozen,
    Function,
    Parameters,
    Scalar,
    Tensor,
    Values,
)
from spatial_zoo.design.options import refuse_rows
from spatial_zoo.errors import DataError, ModelError
from spatial_zoo.latent import Hyperparameter
from spatial_zoo.likelihoods.working import WorkingResponse
from spatial_zoo.linalg.quadrature import log_mean
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.ops.distributions import Noise
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.priors.coefficients import Scales
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.processes import Process


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`setting` is the value of the factory's keyword `option`. `on` ties it to the data's rows.

    The formula's `offset` is added to the field, outside the processes.
    """

    setting: Any = None
    offset: np.ndarray | float = field(default=0.0, kw_only=True)

    name: ClassVar[str]
    option: ClassVar[str] = ""
    #: Its own parameters, with their default priors.
    parameters: ClassVar[Mapping[str, ScalarPrior]] = {}
    #: Whether the response is the field itself, and so is Normal given the other parameters.
    gaussian: ClassVar[bool] = False
    #: Whether it is Normal given those, if perhaps through noise of its own.
    conjugate: ClassVar[bool] = False
    latent: ClassVar[bool] = False
    #: Whether the response is a function of a latent field, and so says only which side of a
    #: bound the field is on. `expected` and `slope` then take the field's mean and `spread`.
    noiseless: ClassVar[bool] = False
    #: How many copies of the rows' values its leave-one-out densities hold for each draw.
    copies: ClassVar[int] = 1
    #: The acceptance rate that NUTS aims for.
    target_accept: ClassVar[float] = 0.9
    censorable: ClassVar[bool] = True
    #: The variable that holds the field where the data do not give it.
    unknown: ClassVar[str] = "y_missing"
    #: Whether it may have parameters that `parameters` does not list.
    open_ended: ClassVar[bool] = False
    #: What PyMC prints after the name of the field's distribution.
    suffix: ClassVar[str] = ""

    @property
    def fixed(self) -> dict[str, float]:
        """The `parameters` that the setting fixes."""
        return {}

    @property
    def noisy(self) -> bool:
        """Whether it adds noise of its own to a latent field."""
        return self.latent and not self.noiseless

    @property
    def discrete(self) -> bool:
        """Whether it gives the response a probability, and not a density."""
        return False

    @property
    def sketch(self) -> np.ndarray | None:
        """A number for each place that tells its data from those of another model."""
        return None if isinstance(self.offset, float) else np.abs(self.offset)

    @property
    def shift(self) -> np.ndarray | float:
        """The response less the field, where the response gives the field."""
        return self.offset

    @property
    def informative(self) -> np.ndarray | bool:
        """Whether each place's response can take more than one value."""
        return True

    @property
    def row_weights(self) -> np.ndarray | float:
        """The case weights of any noise that it adds to each row."""
        return 1.0

    def on(self, data: pd.DataFrame, kept: np.ndarray) -> Self:
        """Return the likelihood of the `kept` rows of the data."""
        return self

    def on_new(self, data: pd.DataFrame) -> Self:
        """Return the likelihood of places that were not fitted."""
        return replace(self, offset=0.0).on(data, np.arange(len(data)))

    def with_trials(self, trials: np.ndarray | None) -> Self:
        """Take the numbers of trials, if the formula's left side gives them."""
        if trials is not None:
            raise ModelError(
                "cbind(successes, failures) on the left needs likelihood='binomial'. Set that, or "
                "put one response there."
            )
        return self

    def with_offset(self, offset: np.ndarray | None) -> Self:
        """Take the formula's offset, if it has one."""
        if offset is None:
            return self
        if not np.isfinite(offset).all():
            raise DataError(
                f"The offset is infinite in {np.isinf(offset).sum():,} rows, as log(0) is. Only a "
                "count with a log link can have no exposure; correct or remove those rows."
            )
        return replace(self, offset=offset)

    def at(self, places: np.ndarray) -> Self:
        """Return the likelihood of some of its places."""
        return self if isinstance(self.offset, float) else replace(self, offset=self.offset[places])

    def check(self, y: np.ndarray, index: pd.Index) -> None:
        """Refuse responses that it cannot have produced; missing ones are NaN."""

    def checked_bounds(self, lower: np.ndarray, upper: np.ndarray, index: pd.Index) -> Bounds:
        """Return the bounds of censored responses, refusing those that hold no value."""
        refuse_rows(lower >= upper, index, "The lower bound must be below the upper")
        return lower, upper

    def open_ends(self, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        """Flag the responses, given as bounds, that a field of -inf makes certain; and of +inf."""
        never = np.zeros(len(bounds[0]), dtype=bool)
        return never, never

    def scales(self, y: np.ndarray, intercept: bool) -> Scales:
        """Return what the default prior knows of the field."""
        return Scales.of(y, intercept)

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        """Return its `parameters`, with default priors for a response of these scales."""
        return [Hyperparameter.with_prior(*pair) for pair in self.parameters.items()]

    def own_priors(self) -> Mapping[str, ScalarPrior] | None:
        """Return the priors of parameters beyond `parameters`; None unless they are one at most."""
        return {}

    def noise_precisions(self, values: Values) -> np.ndarray:
        """Return the precision of any Normal noise that it adds, draws by rows."""
        raise NotImplementedError

    def field_name(self, response: str) -> str:
        """Say what the processes describe."""
        return response

    def innovations(self, shape: tuple, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw e; the parameters' draws run along the last axis."""
        return rng.standard_normal(shape)

    def innovation_density(self, e: np.ndarray, values: Values) -> np.ndarray:
        """Return log p(e) for each entry."""
        return -(e * e + LOG_2PI) / 2

    def tail_index(self, values: Values) -> np.ndarray | None:
        """Return the power by which the innovations' tail probability falls, if it is one."""
        return None

    def information(self, values: Values) -> np.ndarray | float:
        """Return the mean curvature of that log density."""
        return 1.0

    def symbolic_innovations(self, n: int, p: Parameters, noise: Noise) -> Tensor:
        """Draw e in a graph."""
        return noise(pt.random.normal, size=(n,))

    def symbolic_density(self, error: Process, rho: Scalar, u: Tensor, p: Parameters) -> Tensor:
        """Return log p(e) for e = M(rho) u."""
        return -(error.quadratic(rho, u, SYMBOLIC) + u.size * LOG_2PI) / 2

    def draw(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw a response for each entry of `field`, draws by places."""
        return field + self.offset

    def expected(self, field: np.ndarray, values: Values) -> np.ndarray:
        """Return the response's mean at each entry of `field`, draws by places."""
        return field + self.offset

    def slope(self, field: np.ndarray, values: Values) -> np.ndarray:
        """Return the derivative of `expected` in each entry of `field`."""
        # Near the cube root of the rounding error, a central difference keeps nine digits.
        step = 1e-5 * np.maximum(np.abs(field), 1)
        rise = self.expected(field + step, values) - self.expected(field - step, values)
        return rise / (2 * step)

    def for_trend(self) -> "Likelihood | None":
        """Return what turns a trend into a response, or None if it stays on the link's scale."""
        return self

    def per_unit(self) -> Self:
        """Return the likelihood of one unit of exposure, or of one trial, in each place."""
        return self


class ScaleMixture(Likelihood):
    """Each innovation is Normal with a precision w of its own, which its density integrates out."""

    def precision_prior(self, values: Values) -> Frozen:
        """Return the distribution of w."""
        raise NotImplementedError

    def precisions(self, e: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Draw w given e."""
        raise NotImplementedError


class Latent(Likelihood):
    """Each place's response depends on the field there, to which it must add the `offset`."""

    latent = True
    censorable = False
    unknown = "field"
    # Integrating over the field holds a copy of it for each of several nodes.
    copies = 16
    # A latent field's coordinates are only roughly standard, so NUTS needs shorter steps.
    target_accept = 0.95
    #: Whether its log density is known to be concave in the field, which spares some checks.
    concave: ClassVar[bool] = False

    @property
    def shift(self) -> float:
        return 0.0

    def scales(self, y: np.ndarray, intercept: bool) -> Scales:
        return Scales(0.0, 10.0, 2.5, 1.0)

    def field_name(self, response: str) -> str:
        return "latent field"

    def for_trend(self) -> Likelihood | None:
        return None

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Return the response's mean; only a `noiseless` likelihood reads the field's sd."""
        raise NotImplementedError

    def field_bounds(self, y: np.ndarray) -> Bounds:
        """Return the interval in which each place's field can give its response."""
        return np.full(len(y), -np.inf), np.full(len(y), np.inf)

    def distribution(self, field: Tensor, p: Parameters) -> Tensor:
        """Return the response as an unnamed PyMC distribution."""
        raise NotImplementedError

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        """Return log p(y_i | field_i), draws by places."""
        raise NotImplementedError

    def density_of(self, y: np.ndarray) -> Density:
        """Return `log_density` for these responses, ready to be called many times."""
        return partial(self.log_density, y)

    def density_of_all(self, y: np.ndarray, bounds: Bounds) -> Density:
        """Return the same for every place: a missing response counts by its `bounds`, if any."""
        seen = np.flatnonzero(~np.isnan(y) & self.informative)
        of_seen = self.at(seen).density_of(y[seen])
        if len(seen) == len(y):
            return of_seen
        bounded = np.isfinite(bounds).any(axis=0)
        censored = np.flatnonzero(np.isnan(y))[bounded]
        within = partial(
            self.at(censored).log_mass_between, (bounds[0][bounded], bounds[1][bounded])
        )

        def density(field: np.ndarray, values: Values) -> np.ndarray:
            result = np.zeros(field.shape)
            result[:, seen] = of_seen(field[:, seen], values)
            if len(censored):
                result[:, censored] = within(field[:, censored], values)
            return result

        return density

    def density_in(self, rows: np.ndarray, y: np.ndarray, bounds: Bounds) -> Density:
        """Return `density_of_all` for some of the rows, which may repeat."""
        missing = np.isnan(y)
        among_missing = (np.cumsum(missing) - 1)[rows[missing[rows]]]
        own_bounds = bounds[0][among_missing], bounds[1][among_missing]
        return self.at(rows).density_of_all(y[rows], own_bounds)

    def mean_density_of(self, y: np.ndarray) -> Callable[..., np.ndarray]:
        """Return (mean, sd, start, values) -> the log of the density's mean over a Normal field."""
        density = self.density_of(y)
        return lambda mean, sd, start, values: log_mean(
            lambda x: density(x, values), mean, sd, start
        )

    def log_mass_between(self, bounds: Bounds, field: np.ndarray, values: Values) -> np.ndarray:
        """Return `log_probability` for arrays, draws by places."""
        raise NotImplementedError

    def working_response(self, y: np.ndarray, Z: np.ndarray, level: float) -> WorkingResponse:
        """Return a Normal stand-in for the likelihood of y, whose field is near this `level`."""
        seen = np.flatnonzero(~np.isnan(y))
        log_density, spread_is_a_guess = self.at(seen).rough_density(y[seen])
        working = WorkingResponse.by_newton(log_density, seen, Z, level)
        return working.halved(Z) if spread_is_a_guess else working

    def rough_density(self, y: np.ndarray) -> tuple[Function, bool]:
        """Return `log_density` as a function of one field, and whether its spread is a guess."""
        ones = {name: np.ones(1) for name in self.parameters}
        return lambda field: self.log_density(y, field[None], ones)[0], bool(ones)

    def precision(self, rough: Tensor, p: Parameters) -> Tensor:
        """Turn the curvature of `rough_density` into that at the parameters p."""
        return rough

    def log_probability(self, bounds: Bounds, field: Tensor, p: Parameters) -> Tensor:
        """Return the log probability of each response's bounds, if it is `censorable`."""
        raise NotImplementedError

    def impute(
        self, bounds: Bounds, field: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw responses within their bounds."""
        return self.draw(field, values, rng)
