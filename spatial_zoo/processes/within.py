"""A panel's errors, once orthonormal contrasts F have removed its fixed effects.

The contrasts' precision is (F' Q^-1 F)^-1. Spread back over the rows, that is Q less its projection
on the effects, so no F is ever formed. The rows go period by period, and Q is the same in each.
Place effects then commute with Q, and take one period's worth of rows. A period's effect leaves
Q - w w' / 1'w, for w = Q 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, override

import numpy as np

from spatial_zoo.aliases import Function, Operand, Scalar
from spatial_zoo.linalg.interpolation import Interpolation, Piecewise, from_line, to_line
from spatial_zoo.linalg.logdet import REACH
from spatial_zoo.linalg.parts import Parts
from spatial_zoo.processes.algebra import NUMERIC, Algebra
from spatial_zoo.processes.base import Process


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Effects of each of the `places`, if `by_area`, and of each period in each of the `classes`.

    `classes` has a column of ones and zeros for each set of places that shares a period's effect.
    """

    places: int
    periods: int
    by_area: bool
    classes: np.ndarray

    @cached_property
    def of_areas(self) -> Parts | None:
        """The rows of each place."""
        labels = np.tile(np.arange(self.places), self.periods)
        return Parts(labels, np.ones(len(labels), dtype=bool)) if self.by_area else None

    @cached_property
    def of_periods(self) -> Parts | None:
        """The rows of each period and class."""
        if not (count := self.classes.shape[1]):
            return None
        labels = np.add.outer(count * np.arange(self.periods), self.classes.argmax(axis=1)).ravel()
        return Parts(labels, np.ones(len(labels), dtype=bool))

    @property
    def free_periods(self) -> int:
        """How many periods' worth of rows the place effects leave."""
        return self.periods - self.by_area

    @property
    def size(self) -> int:
        """The number of contrasts."""
        return self.free_periods * (self.places - self.classes.shape[1])

    @cached_property
    def informative(self) -> np.ndarray | bool:
        """Whether each row enters any contrast. One that is alone in its class does not."""
        return True if self.of_periods is None else self.of_periods.shares < 1

    def within(self, v: Operand, on: Algebra = NUMERIC) -> Operand:
        """Return F F' v: a vector, or each column, less its means by place and by period."""
        for parts in filter(None, (self.of_areas, self.of_periods)):
            v = v - on.means(parts, v)
        return v

    def filled(self, y: np.ndarray) -> np.ndarray:
        """Return y with about the effects' own fit in place of each NaN."""
        absent = np.isnan(y)
        y = np.where(absent, np.nanmean(y), y)
        for _ in range(30 * absent.any()):
            y[absent] -= self.within(y)[absent]
        return y

    def lag_log_det(self, lag: Process, rho: Operand, on: Algebra) -> Operand:
        """Return log|F' L F|. Each row of W sums to the same number, or at an island to zero."""
        each = lag.log_det(rho, on) / self.periods
        if self.of_periods is not None and lag.dependent:
            each = each - on.log(lag.symbol(rho, lag.W.norm, on))
        return self.free_periods * each


@dataclass(frozen=True, eq=False)
class Within(Process):
    """The process `whole`, on every period, seen through `contrasts`. `single` is one period's."""

    whole: Process = field(kw_only=True)
    single: Process = field(kw_only=True)
    contrasts: Contrasts = field(kw_only=True)

    proper = False

    @classmethod
    def of(cls, whole: Process, single: Process, contrasts: Contrasts) -> Self:
        """Return the process, of the same kind in all that a kind says of rho."""
        made = cls(whole.W, whole.scale, whole=whole, single=single, contrasts=contrasts)
        flags = "dependent", "bounded", "spatial", "tabulated", "flattens"
        vars(made).update({flag: getattr(whole, flag) for flag in flags})
        return made

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_period_log_det"}

    @property
    @override
    def bounds(self) -> tuple[float, float]:
        return self.whole.bounds

    @property
    @override
    def markov(self) -> bool:
        return False

    @property
    @override
    def rank(self) -> int:
        return self.contrasts.size

    @override
    def confined(self, e: Operand, on: Algebra = NUMERIC) -> Operand:
        return self.contrasts.within(e, on)

    @override
    def search_range(self, wide: bool, columns: int = 1) -> tuple[float, float]:
        return self.whole.search_range(wide, columns)

    @override
    def interpolation(self, rho: np.ndarray, inverse: bool = False) -> Interpolation:
        return self.whole.interpolation(rho, inverse or self.contrasts.of_periods is not None)

    def _ones(self, rho: Any, v: Any, on: Algebra) -> Any:
        """Return ones that go with v: a column for each rho, if v has one."""
        n = self.W.n
        return on.ones(n) if v.ndim == 1 else np.ones((n, np.size(rho)))

    @override
    def apply(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        e = self.whole.apply(rho, self.confined(v, on), on)
        if (parts := self.contrasts.of_periods) is None:
            return e
        level = self.whole.apply(rho, self._ones(rho, v, on), on)
        return e - level * on.totals(parts, level * e) / on.totals(parts, level * level)

    @override
    def precision(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        q = self.whole.precision(rho, self.confined(v, on), on)
        if (parts := self.contrasts.of_periods) is None:
            return q
        w = self.whole.precision(rho, self._ones(rho, v, on), on)
        return q - w * on.totals(parts, q) / on.totals(parts, w)

    @override
    def quadratic(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return (self.confined(v, on) * self.precision(rho, v, on)).sum(axis=0)

    @override
    def solve(self, rho: Scalar, v: Operand, on: Algebra = NUMERIC) -> Operand:
        return self.confined(self.whole.solve(rho, v, on), on)

    @override
    def noise(self, rho: Scalar, innovations: Callable[[], Operand], on: Algebra) -> Operand:
        return self.confined(self.whole.noise(rho, innovations, on), on)

    def _smooth(self, function: Function) -> Function:
        """Turn a function of w, which has a column for each rho, into a cheap function of rho."""
        single = self.single

        def at(t: np.ndarray) -> np.ndarray:
            rho = from_line(t, self.bounds) if self.bounded else t / (single.W.norm or 1)
            return function(single.precision(rho, np.ones((single.W.n, len(t)))))

        def on_line(rho: np.ndarray) -> np.ndarray:
            if not self.bounded:
                return rho * single.W.norm
            with np.errstate(divide="ignore"):
                return np.clip(to_line(rho, self.bounds), -REACH, REACH - 1e-9)

        pieces = Piecewise(at)
        return lambda rho: pieces(on_line(np.asarray(rho)))

    @cached_property
    def _period_log_det(self) -> Function:
        shares = self.contrasts.classes / self.contrasts.classes.sum(axis=0)
        return self._smooth(lambda w: np.log(w.T @ shares).sum(axis=1))

    @override
    def filter_log_det(self, rho: Operand, on: Algebra) -> Operand:
        return (
            self.whole.filter_log_det(rho, on)
            * self.contrasts.free_periods
            / self.contrasts.periods
        )

    @override
    def log_det(self, rho: Operand, on: Algebra = NUMERIC) -> Operand:
        contrasts = self.contrasts
        each = self.whole.log_det(rho, on) / contrasts.periods
        if contrasts.of_periods is None:
            return contrasts.free_periods * each
        if isinstance(rho, np.ndarray | float):
            return contrasts.free_periods * (each - self._period_log_det(np.asarray(rho)) / 2)
        w = self.single.precision(rho, on.ones(contrasts.places), on)
        shares = contrasts.classes / contrasts.classes.sum(axis=0)
        return contrasts.free_periods * (each - on.log(w @ shares).sum() / 2)

    @override
    def gram(self, V: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        V = self.confined(V)
        whole, classes = self.whole.gram(V), self.contrasts.classes
        if self.contrasts.of_periods is None:
            return whole
        by_period = V.reshape(self.contrasts.periods, len(classes), -1)

        def along_levels(w: np.ndarray) -> np.ndarray:
            """Return V'w / sqrt(1'w), by rho, then period and class, then column."""
            units = (w * own[:, None] / np.sqrt(own @ w) for own in classes.T)
            return np.concatenate([unit.T @ by_period for unit in units]).swapaxes(0, 1)

        levels = self._smooth(along_levels)

        def at(rho: np.ndarray) -> np.ndarray:
            taken = levels(rho)
            return whole(rho) - taken.mT @ taken

        return at
