"""What the likelihoods of counts share."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from spatial_zoo.aliases import Bounds, Frozen, Parameters, Tensor, Values
from spatial_zoo.design import numeric_column
from spatial_zoo.design.options import check_named, refuse_rows
from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.likelihoods.base import Latent
from spatial_zoo.ops.distributions import data as constant
from spatial_zoo.priors.coefficients import Scales

# NumPy draws no count beyond 9e18. A field that the data do not hold, as on an island, can pass it.
_LARGEST_MEAN = 1e15


@dataclass(frozen=True, eq=False)
class Counts(Latent):
    """A count with mean ``size * inverse_link(field)``; the option gives each place's size.

    A subclass gives one distribution twice: PyMC's `distribution`, and SciPy's `frozen`. Writing
    out `log_density` too makes the fast engine several times as quick.
    """

    size: np.ndarray = field(default_factory=lambda: np.ones(0))

    link: ClassVar[str] = "log"
    censorable = True
    remedy_for_fractions: ClassVar[str] = (
        "If it is a rate, give the counts, with the population as exposure= beside them. If the "
        "counts were worked back from rounded rates, round them"
    )

    def frozen(self, field: np.ndarray, values: Values) -> Frozen:
        """Return the distribution at each entry of `field`, draws by places."""
        raise NotImplementedError

    @property
    def most(self) -> np.ndarray | float:
        """The largest possible count."""
        return np.inf

    def pooled(self, y: np.ndarray) -> float:
        """Return the field's value if it were the same everywhere."""
        return float(np.log((y.sum() + 0.5) / self.size.sum()))

    @property
    def sketch(self) -> np.ndarray:
        return self.size + np.abs(self.offset)

    @property
    def discrete(self) -> bool:
        return True

    @property
    def informative(self) -> np.ndarray:
        return self.size > 0

    def mean(self, field: Tensor) -> Tensor:
        """Return the mean under a log link, kept just above zero, where gradients are NaN."""
        mean = constant(self.size) * pt.exp(field)
        return mean if self.informative.all() else mean + np.where(self.informative, 0, 1e-10)

    def on(self, data: pd.DataFrame, kept: np.ndarray) -> Self:
        if self.setting is None:
            return replace(self, size=np.ones(len(kept)))
        size = numeric_column(data, self.setting, self.option)[kept]
        index, requirement = data.index[kept], f"{self.option} must be finite, and zero or positive"
        blank = "Fill them in, or leave those rows out, as missing='drop' does in a fit"
        refuse_rows(np.isnan(size), index, f"{requirement}, and never missing", blank)
        logged = "Correct them; if they are logarithms, give the numbers themselves"
        refuse_rows(np.isinf(size) | (size < 0), index, requirement, logged)
        return replace(self, size=size)

    def with_offset(self, offset: np.ndarray | None) -> Self:
        if offset is None or self.link != "log":
            return super().with_offset(offset)
        return replace(self, size=self.size * np.exp(offset))

    def on_new(self, data: pd.DataFrame) -> Self:
        check_named(self.setting, self.option)
        return super().on_new(data)

    def at(self, places: np.ndarray) -> Self:
        return replace(super().at(places), size=self.size[places])

    def check(self, y: np.ndarray, index: pd.Index) -> None:
        start = f"Under likelihood={self.name!r} the response must"
        whole = f"{start} be a whole number, zero or more"
        refuse_rows(y < 0, index, whole)
        refuse_rows(y % 1 > 0, index, whole, self.remedy_for_fractions)
        refuse_rows(y > self.most, index, f"{start} not exceed the number of trials")
        refuse_rows((y > 0) & ~self.informative, index, f"{start} be zero without any exposure")

    def checked_bounds(self, lower: np.ndarray, upper: np.ndarray, index: pd.Index) -> Bounds:
        first, last = np.ceil(lower), np.floor(upper)
        empty = np.maximum(first, 0) > np.minimum(last, np.where(self.informative, self.most, 0))
        refuse_rows(empty, index, "The bounds must include a possible count")
        return first, last

    def open_ends(self, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        return bounds[0] <= 0, (bounds[1] >= self.most) | ~self.informative

    def scales(self, y: np.ndarray, intercept: bool) -> Scales:
        return Scales(self.pooled(y), 2.5, 2.5, 1.0)

    def field_name(self, response: str) -> str:
        return f"{self.link} of the mean"

    def log_density(self, y: np.ndarray, field: np.ndarray, values: Values) -> np.ndarray:
        return self.frozen(field, values).logpmf(y)

    def log_mass_between(self, bounds: Bounds, field: np.ndarray, values: Values) -> np.ndarray:
        count = self.frozen(field, values)
        # Each difference keeps its digits in one tail.
        below = count.cdf(bounds[1]) - count.cdf(bounds[0] - 1)
        above = count.sf(bounds[0] - 1) - count.sf(bounds[1])
        return np.log(np.maximum(np.where(count.cdf(bounds[1]) < 0.5, below, above), 1e-300))

    def expected(
        self, field: np.ndarray, values: Values, spread: np.ndarray | float = 1.0
    ) -> np.ndarray:
        return self.frozen(field, values).mean()

    def per_unit(self) -> Self:
        return replace(self, size=np.ones(len(self.size)))

    def draw(self, field: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        highest = np.log(_LARGEST_MEAN) - np.log(np.maximum(self.size, 1e-100))
        if self.link == "log" and (beyond := field > highest).any():
            warn(
                f"{beyond.sum():,} of {field.size:,} counts have a mean above {_LARGEST_MEAN:g}, "
                "and are drawn at that mean. Summarise them by quantiles, not by means.",
                AccuracyWarning,
            )
            field = np.minimum(field, highest)
        return self.frozen(field, values).rvs(size=field.shape, random_state=rng)

    def impute(
        self, bounds: Bounds, field: np.ndarray, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        count = self.frozen(field, values)
        start, end = count.cdf(bounds[0] - 1), count.cdf(bounds[1])
        quantiles = np.clip(start + (end - start) * rng.random(field.shape), 1e-300, 1 - 1e-16)
        return np.clip(count.ppf(quantiles), *bounds).astype(int)

    def log_probability(self, bounds: Bounds, field: Tensor, p: Parameters) -> Tensor:
        count = self.distribution(field, p)
        first, last = np.maximum(bounds[0], 0), np.minimum(bounds[1], self.most)

        def cdf(bound: np.ndarray) -> Tensor:
            # Outside the support the answer is known, and the gradient of the formula is NaN.
            known = (bound < 0) | (bound >= self.most)
            formula = pt.exp(pm.logcdf(count, np.where(known, 0, bound).astype(int)))
            return pt.switch(known, (bound >= 0).astype(float), formula)

        # Far in a tail the difference rounds to zero, and the counts next to a bound hold the mass.
        end = np.where(np.isfinite(last), last, first)
        steps = np.arange(int(50 + 5 * np.sqrt(min(end.max(), 1e6))))[:, None]
        inside = np.vstack([first + steps <= last, end - steps >= first + len(steps)])
        near = np.where(inside, np.vstack([first + steps, end - steps]), first).astype(int)
        tail = pt.logsumexp(pm.logp(count, near) + np.where(inside, 0, -np.inf), axis=0)
        difference = cdf(last) - cdf(first - 1)
        return pt.switch(difference > 1e-8, pt.log(pt.clip(difference, 1e-8, 1)), tail)
