"""A number in place of a prior, which fixes the parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np

from spatial_zoo.aliases import Prior
from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.processes import Process
from spatial_zoo.weights import LearnedKNN

# An unbounded rho may be this over the spectral radius; exp(40) is beyond double precision.
_RHO_LIMIT = 40.0
_VECTORS = {
    "beta": (
        "A number fixes one scalar parameter, and beta has an entry for each column. To fix a "
        "coefficient, put its term in the formula as an offset, such as offset(2 * x)."
    ),
    "width": (
        "A number cannot fix width, since the adaptive prior is there to learn it. For a known "
        "spread give beta a prior, such as {'beta': pm.Normal.dist(0, 1)}."
    ),
}


def numbers_in(priors: Mapping[str, Prior]) -> dict[str, float]:
    """Return the entries of a dict of priors that are numbers."""
    numbers: dict[str, float] = {}
    for name, given in priors.items():
        value = (
            given.item() if isinstance(given, np.ndarray | np.generic) and not given.ndim else given
        )
        if not isinstance(value, Real):
            continue
        if name in _VECTORS:
            raise ModelError(_VECTORS[name])
        if isinstance(value, bool):
            raise ModelError(f"The prior for {name} is {value}. Give a distribution, or a number.")
        numbers[name] = float(value)
    return numbers


@dataclass(frozen=True)
class Range:
    """The values between `low` and `high`, and `low` itself if the range is `closed` there."""

    low: float
    high: float
    closed: bool = False

    @classmethod
    def under(cls, prior: ScalarPrior) -> Self:
        """Return a default prior's range. A share may be zero, which switches its part off."""
        return cls(*prior.support, closed=prior.support == (0, 1))

    @classmethod
    def of_rho(cls, process: Process) -> Self:
        """Return the range in which a process is not singular, and can be computed."""
        if not process.bounded:
            return cls(-_RHO_LIMIT / process.W.radius, _RHO_LIMIT / process.W.radius)
        # The ends are computed, so one that is 1 may lie a rounding error beyond it.
        low, high = process.bounds
        return cls(low + 1e-12 * abs(low), high - 1e-12 * abs(high))

    def __contains__(self, value: float) -> bool:
        return bool(self.low < value < self.high or (self.closed and value == self.low))

    def __str__(self) -> str:
        return f"{'[' if self.closed else '('}{self.low:.6g}, {self.high:.6g})"


def check_numbers(numbers: Mapping[str, float], ranges: Mapping[str, Range]) -> None:
    """Refuse a number outside its range, or for a parameter that has none of the `ranges`."""
    for name, value in numbers.items():
        if name not in ranges:
            hint = suggestion(name, ranges) if ranges else "Take it out of priors."
            raise ModelError(f"This model has no free parameter {name!r} to fix. {hint}")
        allowed = ranges[name]
        if value not in allowed:
            raise ModelError(
                f"{name} cannot be fixed at {value:.12g}: its range is {allowed}. Choose a number "
                "inside it."
            )


def narrowed(weights: LearnedKNN, numbers: Mapping[str, float]) -> LearnedKNN:
    """Return the learned weights with any number for neighbors or decay in place of its range."""
    counts, (low, high) = weights.neighbors, weights.decay
    k, decay = numbers.get("neighbors"), numbers.get("decay")
    if k is not None and k not in counts:
        raise ModelError(
            f"neighbors cannot be fixed at {k:g}: LearnedKNN allows {listing(counts)}. Choose one "
            "of them, or give the number to LearnedKNN itself."
        )
    if decay is not None and not low <= decay <= high:
        raise ModelError(
            f"decay cannot be fixed at {decay:g}: LearnedKNN's range is [{low:g}, {high:g}]. "
            "Choose a number inside it, or give the number to LearnedKNN itself."
        )
    return LearnedKNN(counts if k is None else int(k), (low, high) if decay is None else decay)
