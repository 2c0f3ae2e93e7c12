"""Find every local maximum of the likelihood in rho, on one graph.

With two parameters, the likelihood has one peak in the lag's rho at each value of the error's
whenever W has real eigenvalues: |L|^(1/n) is concave and the root of the sum of squares is convex.
So the local maxima are those of a profile in one variable, which a scan finds however narrow the
ridge between the two parameters is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from spatial_zoo.errors import ModelError
from spatial_zoo.inference.exact.collapse import Collapse
from spatial_zoo.inference.ml.likelihood import NOTHING, Held, log_likelihood
from spatial_zoo.inference.ml.polynomial import RHO_LIMIT, ClosedForm
from spatial_zoo.linalg.interpolation import from_line, to_line
from spatial_zoo.linalg.logdet import REACH, WIDTH
from spatial_zoo.linalg.series import STEP
from spatial_zoo.processes import NUMERIC, Algebra, Exponential, Independent, Process
from spatial_zoo.specification.equation import Equation

_SCAN_SPACING = 0.05
_ZOOM = np.linspace(0, 1, 17)
_PRECISION = 1e-8
# A peak must rise by this much log-likelihood to be told from the log-determinant's rounding.
_PROMINENCE = 1e-3
#: A rho within this share of its range from an end is at the end.
AT_END = 1e-6


class Optimum(NamedTuple):
    """A local maximum, at the lag's and the error's parameter; zero for a process without one."""

    rho: float
    rho_error: float
    log_likelihood: float


def has_closed_form(equation: Equation) -> bool:
    """Whether this is the MESS lag model."""
    return isinstance(equation.lag, Exponential) and type(equation.error) is Independent


def search_bounds(process: Process) -> tuple[float, float]:
    """Return the range of rho, cut to what can be computed if it is unbounded."""
    if process.bounded:
        return process.bounds
    return -RHO_LIMIT / process.W.radius, RHO_LIMIT / process.W.radius


def at_end(process: Process, rho: float) -> bool:
    """Whether rho is at an end of `search_bounds`."""
    low, high = search_bounds(process)
    return min(rho - low, high - rho) < AT_END * (high - low)


@dataclass(frozen=True)
class _Window:
    """The part of rho's range in use, on a scale t where `WIDTH` more costs one more expansion."""

    process: Process
    low: float
    high: float
    limit: float

    @classmethod
    def first(cls, process: Process, wide: bool) -> "_Window":
        if process.bounded:
            with np.errstate(divide="ignore"):
                ends, limit = to_line(np.array(process.search_range(wide)), process.bounds), REACH
        else:
            per_rho = process.W.norm * WIDTH / (2 * STEP)
            ends = np.array(process.search_range(wide)) * per_rho
            limit = search_bounds(process)[1] * per_rho
        low, high = np.clip(ends, -limit, limit)
        return cls(process, low, high, limit)

    def rho(self, t: np.ndarray) -> np.ndarray:
        if self.process.bounded:
            return from_line(t, self.process.bounds)
        return t * (2 * STEP / (self.process.W.norm * WIDTH))

    def widened(self, peaks: np.ndarray) -> "_Window":
        """Return the window, one step wider on each side that a peak presses against."""
        low = max(self.low - WIDTH * (peaks.min() < self.low + 1e-3), -self.limit)
        high = min(self.high + WIDTH * (peaks.max() > self.high - 1e-3), self.limit)
        return _Window(self.process, low, high, self.limit)


def _climb(
    function: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the position and height of the one peak in each interval, which may be at an end.

    A call costs nearly the same for one point as for hundreds, so a shrinking grid, laid along a
    new last axis, serves many intervals in fewer calls than Brent's method needs for one.
    """
    while True:
        width = high - low
        values = function(low[..., None] + width[..., None] * _ZOOM)
        t, step = low + width * _ZOOM[values.argmax(axis=-1)], width * _ZOOM[1]
        if step.max() < _PRECISION:
            return t, values.max(axis=-1)
        low, high = np.maximum(t - step, low), np.minimum(t + step, high)


def _peaks(
    function: Callable[[np.ndarray], np.ndarray], window: _Window
) -> tuple[np.ndarray, np.ndarray]:
    """Return the position and height of every peak in the window."""
    ends = np.arcsinh([window.low, window.high])
    t = np.sinh(np.linspace(ends[0], ends[1], 3 + int(np.ptp(ends) / _SCAN_SPACING)))
    padded = np.pad(function(t), 1, constant_values=-np.inf)
    found = find_peaks(padded, prominence=_PROMINENCE)[0] - 1
    return _climb(function, t.take(found - 1, mode="clip"), t.take(found + 1, mode="clip"))


def _one_parameter(collapse: Collapse, on: Algebra, held: Held) -> list[Optimum]:
    in_lag = held.rho is None
    window = _Window.first(collapse.equation.lag if in_lag else collapse.equation.error, wide=False)

    def rhos(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pair = window.rho(t), np.asarray(held.rho_error if in_lag else held.rho)
        return pair if in_lag else pair[::-1]

    while True:
        t, heights = _peaks(lambda t: log_likelihood(collapse, *rhos(t), on, held.sigma), window)
        if (wider := window.widened(t)) == window:
            return list(map(Optimum, *np.broadcast_arrays(*rhos(t), heights)))
        window = wider


def _two_parameters(collapse: Collapse, on: Algebra, held: Held) -> list[Optimum]:
    inner = _Window.first(collapse.equation.lag, wide=True)
    outer = _Window.first(collapse.equation.error, wide=True)

    def ridge(t_error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rho_error = outer.rho(t_error)[..., None]
        ends = np.full(t_error.shape, inner.low), np.full(t_error.shape, inner.high)
        return _climb(
            lambda t: log_likelihood(collapse, inner.rho(t), rho_error, on, held.sigma), *ends
        )

    while True:
        t_error = _peaks(lambda t: ridge(t)[1], outer)[0]
        t, heights = ridge(t_error)
        if (wider := (inner.widened(t), outer.widened(t_error))) == (inner, outer):
            return list(map(Optimum, inner.rho(t), outer.rho(t_error), heights))
        inner, outer = wider


def _without_spike(found: list[Optimum], error: Process) -> list[Optimum]:
    """Leave out the rise to infinity at the top of the range, which says nothing of rho.

    There the errors lose their variance in some direction, in which the columns can fit exactly.
    """
    if kept := [x for x in found if x.rho_error < error.bounds[1] - AT_END]:
        return kept
    raise ModelError(
        "The likelihood has no maximum: it rises without bound as rho nears 1, where the errors' "
        "mean has no variance and the coefficients fit it exactly. Use sz.fit, whose posterior is "
        "proper; or sz.leroux; or fix rho, as in priors={'rho': 0.9}."
    )


def local_maxima(collapse: Collapse, on: Algebra = NUMERIC, held: Held = NOTHING) -> list[Optimum]:
    """Return the local maxima over what is not `held`, the highest first."""
    equation = collapse.equation
    if has_closed_form(equation) and held == NOTHING:
        (rho,), (height,) = ClosedForm(equation, collapse.y).maximize()
        return [Optimum(rho, 0.0, height)]
    rho = held.rho if equation.lag.dependent else 0.0
    rho_error = held.rho_error if equation.error.dependent else 0.0
    if rho is not None and rho_error is not None:
        height = log_likelihood(collapse, rho, rho_error, on, held.sigma)
        return [Optimum(rho, rho_error, float(height))]
    search = _two_parameters if rho is None and rho_error is None else _one_parameter
    found = search(collapse, on, Held(rho, rho_error, held.sigma))
    if equation.error.flattens:
        found = _without_spike(found, equation.error)
    return sorted(found, key=lambda optimum: -optimum.log_likelihood)
