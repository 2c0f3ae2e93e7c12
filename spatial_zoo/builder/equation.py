"""A model's equation as PyTensor expressions, and its field as a distribution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import and_
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.ops.distributions import Noise, data, define
from spatial_zoo.ops.internals import asked_pointwise
from spatial_zoo.ops.symbolic import SYMBOLIC, DecayingNeighbors
from spatial_zoo.processes import Process
from spatial_zoo.processes.laplacian import ICAR
from spatial_zoo.specification.spec import Specification

_ROUNDING = 1e-9


def _in_range(process: Process, rho: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return whether rho is within any bounds, and rho with zero in its place if it is not."""
    if not process.bounded:
        return None, rho
    low, high = map(data, map(float, process.bounds))
    inside = (rho > low) & (rho < high)
    return inside, pt.switch(inside, rho, data(0.0))


class SymbolicEquation:
    """field = L^-1 (mean + sigma M^-1 e). Methods take all parameters `p`, fixed or free."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.n = spec.equation.W.n

    def _graph(self, p: Parameters) -> Any:
        if (learned := self.spec.spatial.learned) is None:
            return None
        table = pt.constant(learned.nearest.astype("uint32"))
        return DecayingNeighbors(table, p["neighbors"], p["decay"])

    def processes(self, p: Parameters) -> tuple[Process, Process]:
        """Return the lag and the error process."""
        equation = self.spec.equation
        if (W := self._graph(p)) is None:
            return equation.lag, equation.error
        return replace(equation.lag, W=W), replace(equation.error, W=W)

    def design(self, p: Parameters) -> np.ndarray | Tensor:
        """Return Z: an array, unless it changes with learned weights."""
        spatial = self.spec.spatial
        Z = spatial.typical.Z
        if (W := self._graph(p)) is None or not spatial.lagged:
            return Z
        start = spatial.X.shape[1]
        lags = W.lag(data(spatial.X[:, spatial.lagged]))
        return pt.specify_shape(data(Z)[:, start : start + len(spatial.lagged)].set(lags), Z.shape)

    def rhos(self, p: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """Return whether both rhos are in range, and the two with zero in place of any that is not.

        A density is then -inf, never NaN, at the ends.
        """
        processes = self.spec.equation.lag, self.spec.equation.error
        insides, (rho, rho_error) = zip(*map(_in_range, processes, self.spec.rhos(p)), strict=True)
        checks = [inside for inside in insides if inside is not None]
        return reduce(and_, checks) if checks else data(True), rho, rho_error

    def lag_rho(self, p: Parameters) -> Tensor:
        """Return the lag's rho as `rhos` does, without building the rest."""
        return _in_range(self.spec.equation.lag, self.spec.rhos(p)[0])[1]

    def draw(self, noise: Noise, p: Parameters) -> Tensor:
        """Return a random field, with the offset that makes it the response."""
        lag, error = self.processes(p)
        rho, rho_error = self.spec.rhos(p)
        innovations = partial(self.spec.likelihood.symbolic_innovations, self.n, p, noise)
        u = p["sigma"] * error.noise(rho_error, innovations, SYMBOLIC)
        field = lag.solve(rho, p["mean"] + u, SYMBOLIC)
        if (contrasts := self.spec.spatial.contrasts) is not None:
            # Only the contrasts are random. The means by place and period stay as observed.
            y = contrasts.filled(self.spec.y)
            field = contrasts.within(field, SYMBOLIC) + data(y - contrasts.within(y))
        return field + data(self.spec.likelihood.shift)

    def log_density(self, value: Tensor, p: Parameters) -> Tensor:
        """Return log|L| + log|M| - n log sigma + log p(e), for e = M (L y - Z beta) / sigma."""
        lag, error = self.processes(p)
        valid, rho, rho_error = self.rhos(p)
        if np.ndim(shift := self.spec.likelihood.shift):
            value = value - data(shift)
        if asked_pointwise() and not self.spec.likelihood.latent:
            warn(
                "The log likelihood of a spatial model is one number for all places, so az.loo "
                "would see a single observation. Use sz.loo, which leaves out one place at a time.",
                AccuracyWarning,
            )
        u = (lag.apply(rho, value, SYMBOLIC) - p["mean"]) / p["sigma"]
        total = self.spec.likelihood.symbolic_density(error, rho_error, u, p)
        total += replace(self.spec.equation, lag=lag, error=error).log_jacobian(
            rho, rho_error, SYMBOLIC
        )
        rank = self.spec.equation.size
        total += (self.n - rank) * LOG_2PI / 2 - rank * pt.log(p["sigma"])
        if isinstance(error, ICAR):
            # The density is that on a subspace, and nothing lies off it but by rounding.
            scaled = SYMBOLIC.scale(error.scale, value - p["mean"]) / error.typical_scale
            off = pt.abs(scaled - error.confined(scaled, SYMBOLIC)).max()
            valid &= off < _ROUNDING * (pt.abs(value).max() + p["sigma"])
        return pt.switch(valid & (p["sigma"] > 0) & ~pt.isnan(total), total, -np.inf)

    def variable(
        self,
        p: Parameters,
        start: np.ndarray,
        places: np.ndarray | None = None,
        log_density: Callable[[Tensor, Parameters], Tensor] | None = None,
    ) -> Tensor:
        """Return the field as a random variable; or its `places`, with another density."""
        return define(
            self.spec.model_type.name.upper() + self.spec.likelihood.suffix,
            p,
            start.shape,
            self.draw if places is None else lambda noise, q: self.draw(noise, q)[data(places)],
            log_density or self.log_density,
            lambda q: start,
        )
