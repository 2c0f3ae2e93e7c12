"""The spatial field L^-1 (Z beta + sigma M^-1 e) as PyTensor expressions and a distribution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatial_zoo.models.spec import Spec
from spatial_zoo.ops.distributions import Noise, Parameters, data, define
from spatial_zoo.ops.symbolic import SYMBOLIC, DecayingNeighbors
from spatial_zoo.processes import Process


class Field:
    """The field of one model. Methods take the parameters `p` by name, "mean" being Z beta."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.n = spec, len(spec.y)
        self.robust = spec.likelihood == "student_t"

    def _graph(self, p: Parameters) -> Any:
        nearest = self.spec.layout.nearest
        if nearest is None:
            return None
        values = {name: np.asarray(value) for name, value in self.spec.fixed.items()} | dict(p)
        table = pt.constant(nearest.astype("uint32"))
        return DecayingNeighbors(table, values["neighbors"], values["decay"])

    def processes(self, p: Parameters) -> tuple[Process, Process]:
        """Return the lag and the error process."""
        structure = self.spec.layout.typical
        if (W := self._graph(p)) is None:
            return structure.lag, structure.error
        return replace(structure.lag, W=W), replace(structure.error, W=W)

    def design(self, p: Parameters) -> Any:
        """Return Z: an array, unless it changes with learned weights."""
        layout = self.spec.layout
        Z = layout.typical.Z
        if (W := self._graph(p)) is None or not layout.lagged:
            return Z
        start, lags = layout.X.shape[1], W.lag(data(layout.X[:, layout.lagged]))
        return pt.specify_shape(data(Z)[:, start : start + len(layout.lagged)].set(lags), Z.shape)

    def rhos(self, p: Parameters) -> tuple[Any, Any, Any]:
        """Return whether both rhos are in range, and the two with zero in place of any that is not.

        A density is then -inf, never NaN, at the ends.
        """
        valid, safe, structure = pt.as_tensor(np.array(True)), [], self.spec.layout.typical
        for process, rho in zip((structure.lag, structure.error), self.spec.rhos(p), strict=True):
            if process.bounded:
                low, high = map(np.float64, process.bounds)
                inside = (rho > low) & (rho < high)
                valid, rho = valid & inside, pt.switch(inside, rho, np.float64(0))
            safe.append(rho)
        return valid, safe[0], safe[1]

    def _nu(self, p: Parameters) -> Any:
        return p["nu"] if "nu" in p else np.float64(self.spec.fixed["nu"])

    def draw(self, noise: Noise, p: Parameters) -> Any:
        """Return a random field."""
        e = noise(pt.random.normal, size=(self.n,))
        if self.robust:
            nu = self._nu(p)
            e /= pt.sqrt(noise(pt.random.gamma, nu / 2, scale=2 / nu, size=(self.n,)))
        (lag, error), (rho, rho_error) = self.processes(p), self.spec.rhos(p)
        return lag.solve(
            rho, p["mean"] + p["sigma"] * error.solve(rho_error, e, SYMBOLIC), SYMBOLIC
        )

    def log_density(self, value: Any, p: Parameters) -> Any:
        """Return log|L| + log|M| - n log sigma + log p(e), for e = M (L y - Z beta) / sigma."""
        (lag, error), (valid, rho, rho_error) = self.processes(p), self.rhos(p)
        u = (lag.apply(rho, value, SYMBOLIC) - p["mean"]) / p["sigma"]
        if self.robust:
            e = error.apply(rho_error, u, SYMBOLIC)
            total = pm.logp(pm.StudentT.dist(nu=self._nu(p)), e).sum()
        else:
            total = -(error.quadratic(rho_error, u, SYMBOLIC) + self.n * np.log(2 * np.pi)) / 2
        total += lag.log_det(rho, SYMBOLIC) + error.log_det(rho_error, SYMBOLIC)
        total -= self.n * pt.log(p["sigma"])
        return pt.switch(valid & (p["sigma"] > 0) & ~pt.isnan(total), total, -np.inf)

    def variable(
        self,
        p: Parameters,
        start: np.ndarray,
        places: np.ndarray | None = None,
        log_density: Callable[[Any, Parameters], Any] | None = None,
    ) -> Any:
        """Return the field as a random variable; or its `places`, with another density."""
        return define(
            self.spec.family.name.upper() + "-t" * self.robust,
            p,
            start.shape,
            self.draw if places is None else lambda noise, q: self.draw(noise, q)[places],
            log_density or self.log_density,
            lambda q: start,
        )
