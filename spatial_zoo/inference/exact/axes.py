"""The variables that the exact engine integrates over, each on its unbounded scale t."""

from dataclasses import dataclass
from typing import override

import numpy as np
from scipy.special import logsumexp

from spatial_zoo.aliases import Function
from spatial_zoo.errors import AccuracyWarning, ModelError, warn
from spatial_zoo.linalg.interpolation import from_line, log_slope, to_line
from spatial_zoo.linalg.logdet import REACH
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.processes import Process

# An unbounded rho is searched up to this over the spectral radius, and log sigma this far about
# the least-squares value.
_RHO_LIMIT = 40.0
_SIGMA_LIMIT = 25.0


@dataclass(frozen=True)
class Axis:
    """A parameter, or its log, over `bounds`; `cut` says which of these the prior goes beyond."""

    name: str
    bounds: tuple[float, float]
    log_prior: Function
    start: np.ndarray
    cut: tuple[bool, bool] = (False, False)
    logarithmic: bool = False

    def value(self, t: np.ndarray) -> np.ndarray:
        """Return the parameter at t."""
        x = from_line(t, self.bounds)
        return np.exp(x) if self.logarithmic else x

    def log_weight(self, t: np.ndarray) -> np.ndarray:
        """Return the log prior density of t."""
        value = self.value(t)
        jacobian = log_slope(t, self.bounds) + (np.log(value) if self.logarithmic else 0)
        return self.log_prior(value) + jacobian

    def check_prior(self, t: np.ndarray, mass: np.ndarray) -> None:
        """Warn if the prior has features that fall between the nodes, where the posterior is."""
        shares = np.linspace(0, 1, 2**16 // len(t))
        values = np.maximum(self.log_weight(t[:-1, None] + np.outer(np.diff(t), shares)), -1e4)
        chords = values[:, :1] + (values[:, -1:] - values[:, :1]) * shares
        missed = np.expm1(np.minimum(logsumexp(values, axis=1) - logsumexp(chords, axis=1), 50))
        if np.abs(missed) @ np.minimum(mass[1:], mass[:-1]) > 0.05:
            warn(
                f"The prior for {self.name} has a peak too narrow for the exact engine's grid, so "
                "the results are unreliable. Fit each part of such a prior as a model of its own, "
                "and mix them with sz.compare and sz.average.",
                AccuracyWarning,
            )

    def check(self, t: np.ndarray, mass: np.ndarray) -> None:
        """Refuse a posterior that reaches a limit of the search which is not the prior's."""
        if mass @ ((t < -4) * self.cut[0] + (t > 4) * self.cut[1]) > 1e-4:
            raise ModelError(
                f"The posterior of {self.name} runs off to {self.value(t @ mass):.3g}, so the data "
                f"do not pin it down. Give {self.name} a tighter prior, or use fewer terms."
            )


@dataclass(frozen=True)
class FixedAxis(Axis):
    """A parameter that is fixed at both of its `bounds`: one node, which has all the weight."""

    @override
    def value(self, t: np.ndarray) -> np.ndarray:
        return np.full(np.shape(t), self.bounds[0])

    @override
    def log_weight(self, t: np.ndarray) -> np.ndarray:
        return np.zeros(np.shape(t))


def fixed_axis(name: str, value: float) -> Axis:
    """Return the axis of a parameter that has one value."""
    return FixedAxis(name, (value, value), np.zeros_like, np.zeros(1))


def _on_line(x: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.clip(to_line(np.clip(x, *bounds), bounds), -REACH, REACH)


def _clipped(
    support: np.ndarray, centre: float, limit: float
) -> tuple[tuple[float, float], tuple[bool, bool]]:
    centre = np.clip(centre, *support)
    low, high = max(support[0], centre - limit), min(support[1], centre + limit)
    return (low, high), (low > support[0], high < support[1])


def rho_axis(
    name: str, prior: ScalarPrior, process: Process, search: tuple[float, float], count: int
) -> Axis:
    """Return the axis of a process's parameter, with `count` first nodes in the `search` range."""
    limit = np.inf if process.bounded else _RHO_LIMIT / process.W.radius
    bounds, cut = _clipped(np.array(prior.support), 0.0, limit)
    ends = _on_line(np.array(search), bounds)
    if ends[0] == ends[1]:
        ends = np.array([-1.0, 1.0])
    # Nodes are densest about the middle of the range, where most posteriors are.
    start = np.sinh(np.linspace(np.arcsinh(ends[0]), np.arcsinh(ends[1]), count))
    return Axis(name, bounds, prior.log_density, np.clip(start, *ends), cut)


def decay_axis(prior: ScalarPrior) -> Axis:
    """Return the axis of the learned weights' decay."""
    start = np.array([-REACH, -12, -7, -4, -2, -1, 0, 1, 2, 4, 7, 12, REACH])
    return Axis("decay", prior.support, prior.log_density, start)


def sigma_axis(prior: ScalarPrior, estimate: float) -> Axis:
    """Return the axis of sigma, about a rough `estimate` of it."""
    with np.errstate(divide="ignore"):
        bounds, cut = _clipped(np.log(prior.support), np.log(estimate), _SIGMA_LIMIT)
    offsets = np.sinh(np.linspace(-5.5, 5.5, 41)) / 8
    start = np.unique([*_on_line(np.log(estimate) + offsets, bounds), -REACH, -4, 0, 4, REACH])
    return Axis("sigma", bounds, prior.log_density, start, cut, logarithmic=True)
