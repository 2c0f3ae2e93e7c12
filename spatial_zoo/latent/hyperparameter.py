"""Hyperparameters: the few numbers on which a model's covariances and likelihood depend."""

import math
from dataclasses import dataclass
from typing import Self, override

import numpy as np

from spatial_zoo.linalg.interpolation import from_line, log_slope, to_line
from spatial_zoo.priors.numbers import Range
from spatial_zoo.priors.scalars import POSITIVE, ScalarPrior, from_user
from spatial_zoo.priors.user import UserPrior
from spatial_zoo.processes import Process

# exp(60) is 1e26, beyond any scale that data have, and its square is still far from overflowing.
_GENERAL_LIMIT = 60.0
# At a logit of 16, rho is within 1e-7 of its bound. Any nearer, the precision cannot be factorised.
_BOUNDED_RHO_LIMIT = 16.0
# At this over the spectral radius, a MESS stretches some directions 5e8 times more than others.
_UNBOUNDED_RHO_LIMIT = 10.0
# The points at which a prior's mode is sought, which are densest about zero.
_SEARCH_GRID = np.sinh(np.linspace(-3.5, 3.5, 141))


@dataclass(frozen=True)
class UnboundedScale:
    """The coordinate t, on the whole real line, in which an engine explores a hyperparameter.

    It is a logit if the `prior` has two ends, the log of the distance from the end if it has one,
    and otherwise the hyperparameter itself. Beyond `limit`, t is given no prior mass.
    """

    prior: ScalarPrior
    limit: float = _GENERAL_LIMIT

    def value(self, t: np.ndarray) -> np.ndarray:
        """Return the hyperparameter at t."""
        t = np.minimum(np.maximum(t, -self.limit), self.limit)
        low, high = self.prior.support
        if math.isfinite(low) and math.isfinite(high):
            return from_line(t, (low, high))
        if math.isfinite(low):
            return low + np.exp(t)
        if math.isfinite(high):
            return high - np.exp(t)
        return t

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        """Return the t of a value of the hyperparameter."""
        low, high = self.prior.support
        if math.isfinite(low) and math.isfinite(high):
            return to_line(value, (low, high))
        if math.isfinite(low):
            return np.log(value - low)
        if math.isfinite(high):
            return np.log(high - value)
        return value

    def log_prior(self, t: np.ndarray) -> np.ndarray:
        """Return the log prior density of t, which includes the Jacobian of `value`."""
        finite_ends = sum(map(math.isfinite, self.prior.support))
        log_jacobian = log_slope(t, self.prior.support) if finite_ends == 2 else t * finite_ends
        with np.errstate(all="ignore"):
            density = self.prior.log_density(self.value(t)) + log_jacobian
        return np.where(np.abs(t) < self.limit, density, -np.inf)

    def start(self, guess: float | None) -> float:
        """Return the t of a `guess`. Without one that the prior allows, return the prior's mode."""
        low, high = self.prior.support
        if guess is not None and low < guess < high:
            return float(self.coordinate(np.asarray(guess)))
        return float(_SEARCH_GRID[self.log_prior(_SEARCH_GRID).argmax()])


@dataclass(frozen=True, eq=False)
class Hyperparameter:
    """A `name`, the `support` on which the model is defined, and a `default` prior.

    The user's prior, or a number that fixes it, is kept in the model's `Priors`.
    """

    name: str
    support: Range
    default: ScalarPrior

    @classmethod
    def with_prior(cls, name: str, default: ScalarPrior) -> Self:
        """Return a hyperparameter whose support is that of its default prior."""
        return cls(name, Range.under(default), default)

    @property
    def fixable(self) -> Range:
        """The values at which a user may fix it."""
        return self.support

    def prior_from(self, given: UserPrior) -> ScalarPrior:
        """Return the user's prior, confined to the support."""
        return from_user(given, (self.support.low, self.support.high))

    def guess(self, spread: float, leading: bool) -> float | None:
        """Return a value from which to search for the posterior mode, if one is known.

        `spread` is the standard deviation of what the covariates leave unexplained. A search is
        run for each process, in which that one is `leading` and the others start at independence.
        """
        return None

    def unbounded(self, prior: ScalarPrior) -> UnboundedScale:
        """Return the coordinate in which to explore it under this prior."""
        return UnboundedScale(prior)


@dataclass(frozen=True, eq=False)
class Scale(Hyperparameter):
    """A standard deviation, by which a GMRF or the errors are multiplied.

    `unit` is the value that would give the product a standard deviation of about one.
    """

    unit: float = 1.0

    @classmethod
    def of(cls, name: str, default: ScalarPrior, unit: float = 1.0) -> Self:
        """Return a scale, which may be any positive number."""
        return cls(name, Range(*POSITIVE), default, unit)

    @override
    def guess(self, spread: float, leading: bool) -> float:
        return spread * self.unit


@dataclass(frozen=True, eq=False)
class Dependence(Hyperparameter):
    """The rho of a spatial `process`."""

    process: Process

    @classmethod
    def of(cls, name: str, default: ScalarPrior, process: Process) -> Self:
        """Return a rho whose support is the range of the process."""
        return cls(name, Range(*process.bounds), default, process)

    @property
    @override
    def fixable(self) -> Range:
        return Range.of_rho(self.process)

    @override
    def guess(self, spread: float, leading: bool) -> float:
        if not leading:
            return 0.0
        # Both are moderate positive dependence, which under MESS is a negative rho.
        if self.process.bounded:
            return self.process.bounds[1] / 2
        return -0.5 / self.process.W.radius

    @override
    def unbounded(self, prior: ScalarPrior) -> UnboundedScale:
        if np.isfinite(prior.support).any():
            return UnboundedScale(prior, _BOUNDED_RHO_LIMIT)
        return UnboundedScale(prior, _UNBOUNDED_RHO_LIMIT / self.process.W.radius)
