"""The posterior on one graph, or at one number of neighbours: a grid over what beta leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.inference.exact.axes import Axis
from spatial_zoo.inference.exact.collapse import sse_error
from spatial_zoo.inference.exact.grid import Grid
from spatial_zoo.inference.exact.integrand import Integrand
from spatial_zoo.processes import Process

#: With more places than this, the matrices of learned weights are not kept.
MANY_PLACES = 2_000


@dataclass(frozen=True)
class GraphPosterior:
    """The posterior at one number of neighbours, which has prior probability exp(`log_prior`)."""

    integrand: Integrand
    axes: Sequence[Axis]
    grid: Grid
    log_prior: float = 0.0

    @classmethod
    def solve(cls, integrand: Integrand, log_prior: float = 0.0, coarse: bool = False) -> Self:
        """Lay the grid, again if a stochastic log-determinant proves too rough for it."""
        axes = integrand.axes()
        while True:
            integrand, grid = integrand.laid(axes, coarse)
            part = cls(integrand, axes, grid, log_prior)
            versions = integrand.versions.sharpened(part._determinants())
            if versions == integrand.versions:
                return part
            integrand = integrand.replaced(versions=versions)

    def check(self) -> None:
        """Raise or warn if the grid does not stand for the posterior."""
        for i, axis in enumerate(self.axes):
            axis.check(self.grid.nodes[i], self.grid.marginal(i))
            if axis.name in self.integrand.spec.priors.user:
                axis.check_prior(self.grid.nodes[i], self.grid.marginal(i))
        if self.grid.rough:
            warn(
                "The posterior is too narrow or too rough for the exact engine's grid, and its "
                "results may be off by more than 1%. Check them with method='nuts'.",
                AccuracyWarning,
            )

    def _determinants(self) -> list[tuple[Process, float, float]]:
        """Return each process that has a log-determinant and a free rho, with its mean and sd."""
        found = []
        for i, axis in enumerate(self.axes):
            process = self.integrand.spec.processes.get(axis.name)
            if process is not None and process.tabulated:
                rho, mass = axis.value(self.grid.nodes[i]), self.grid.marginal(i)
                found.append((process, rho @ mass, np.sqrt((rho - rho @ mass) ** 2 @ mass)))
        return found

    def determinant_error(self) -> float:
        """Return the evidence's standard error from log-determinants; warn if they move rho."""
        versions, total = replace(self.integrand.versions, errors=True), 0.0
        for process, mean, sd in self._determinants():
            versions.version(process.W).check(mean, sd)
            total += abs(float(process.filter_log_det(np.asarray(mean), versions)))
        spec = self.integrand.spec
        for name, process in spec.processes.items():
            if process.tabulated and name in spec.fixed:
                total += abs(float(process.filter_log_det(np.asarray(spec.fixed[name]), versions)))
        return total

    def decay_error(self) -> float:
        """Estimate how far interpolation over the decay moves the log density at its peak."""
        integrand = self.integrand
        if integrand.decay_nodes == 1:
            return 0.0
        peak = np.unravel_index(self.grid.values.argmax(), self.grid.values.shape)
        at = zip(self.axes, self.grid.nodes, peak, strict=True)
        values = {axis.name: axis.value(nodes[i]) for axis, nodes, i in at}
        fits = [collapse.at(*integrand.spec.rhos(values)) for collapse in integrand.collapses]
        return float(len(integrand.spec.y) / 2 * sse_error(fits) / integrand.regression(values).sse)

    @property
    def log_evidence(self) -> float:
        """The log of this part's share of the marginal likelihood."""
        return self.grid.log_integral + self.log_prior

    def working(self) -> Integrand:
        """Return the integrand; a copy, if its matrices are too large to keep for every part."""
        large = self.integrand.neighbors > 0 and len(self.integrand.spec.y) > MANY_PLACES
        return replace(self.integrand) if large else self.integrand

    def draw(self, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return independent draws of every free parameter."""
        integrand = self.working()
        spec = integrand.spec
        t = np.array(self.grid.draw(size, rng))
        step = integrand.draws_at_once
        batches = [
            integrand.draw_given(self.axes, self.grid.nodes, t[:, start : start + step], rng)
            for start in range(0, size, step)
        ]
        values = {name: np.concatenate([some[name] for some in batches]) for name in batches[0]}
        rows = zip(self.axes, t, strict=True)
        values |= {axis.name: axis.value(row) for axis, row in rows if axis.name not in spec.fixed}
        if "neighbors" in spec.priors.hyperparameters:
            values["neighbors"] = np.full(size, integrand.neighbors)
        return values
