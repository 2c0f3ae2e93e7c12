"""The posterior on one graph, or at one number of neighbours: a grid over what beta leaves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spatial_zoo.errors import AccuracyWarning, warn
from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.inference.exact import conjugate
from spatial_zoo.inference.exact.axes import Axis, decay_axis, rho_axis, sigma_axis
from spatial_zoo.inference.exact.collapse import Collapse, Regression, between, sse_error
from spatial_zoo.inference.exact.grid import Grid, adapt
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.interpolation import chebyshev_nodes
from spatial_zoo.processes import Process
from spatial_zoo.specification.spec import Specification

#: With more places than this, the matrices of learned weights are not kept.
MANY_PLACES = 2_000


@dataclass(frozen=True)
class Integrand:
    """The joint density of y and the continuous parameters, at one number of neighbours."""

    spec: Specification
    neighbors: int = 0
    decay_nodes: int = 1
    versions: Determinants = field(default_factory=Determinants)

    @property
    def _decay_range(self) -> tuple[float, float]:
        prior = self.spec.priors.scalars.get("decay")
        return prior.support if prior else (self.spec.fixed.get("decay", 1.0),) * 2

    @cached_property
    def collapses(self) -> list[Collapse]:
        """One for a fixed graph, or one for each node of the decay."""
        prior, decays = self.spec.priors.beta, chebyshev_nodes(*self._decay_range, self.decay_nodes)
        equations = (
            self.spec.spatial.at({"neighbors": self.neighbors, "decay": x}) for x in decays
        )
        return [
            Collapse(s, self.spec.y, prior.normal(s.Z), prior.kind == "default") for s in equations
        ]

    def regression(self, values: Mapping[str, np.ndarray]) -> Regression:
        """Return the regression at parameters that broadcast against each other."""
        fits = [collapse.at(*self.spec.rhos(values), self.versions) for collapse in self.collapses]
        return between(fits, np.asarray(values.get("decay", 1.0)), *self._decay_range)

    def axes(self) -> list[Axis]:
        """Return the axes; those that change Z or M come first, and sigma's last."""
        priors, processes = self.spec.priors.scalars, self.spec.processes
        axes = [decay_axis(priors["decay"])] if "decay" in priors else []
        wide = len(processes) > 1
        count = 33 if axes else 65
        axes += [rho_axis(name, priors[name], p, wide, count) for name, p in processes.items()]
        middle = {axis.name: axis.value(np.median(axis.start)) for axis in axes}
        estimate = np.sqrt(self.regression(middle).sse.item() / len(self.spec.y))
        return [*axes, sigma_axis(priors["sigma"], estimate)]

    def log_density(
        self, axes: Sequence[Axis], outer: Sequence[np.ndarray], t_sigma: np.ndarray
    ) -> np.ndarray:
        """Return the log density at `outer` points that broadcast, by sigma along a last axis."""
        pairs = list(zip(axes[:-1], outer, strict=True))
        fit = self.regression({axis.name: axis.value(t) for axis, t in pairs})
        n, kind = len(self.spec.y), self.spec.priors.beta.kind
        values = conjugate.log_likelihood(fit, axes[-1].value(t_sigma), n, kind)
        prior = np.asarray(sum(axis.log_weight(t) for axis, t in pairs))
        return values + prior[..., None] + axes[-1].log_weight(t_sigma)


@dataclass(frozen=True)
class GraphPosterior:
    """The posterior at one number of neighbours, which has prior probability exp(`log_prior`)."""

    integrand: Integrand
    axes: Sequence[Axis]
    grid: Grid
    log_prior: float = 0.0

    @classmethod
    def solve(cls, integrand: Integrand, log_prior: float = 0.0) -> "GraphPosterior":
        """Lay the grid, again if a stochastic log-determinant proves too rough for it."""
        axes = integrand.axes()

        def on_grid(nodes: Sequence[np.ndarray]) -> np.ndarray:
            return integrand.log_density(axes, np.ix_(*nodes[:-1]), nodes[-1])

        while True:
            part = cls(integrand, axes, adapt(on_grid, [axis.start for axis in axes]), log_prior)
            versions = integrand.versions.sharpened(part._determinants())
            if versions == integrand.versions:
                return part
            collapses = integrand.collapses
            integrand = replace(integrand, versions=versions)
            vars(integrand)["collapses"] = collapses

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
        """Return each process that has a log-determinant, with the mean and sd of its rho."""
        found = []
        for i, axis in enumerate(self.axes):
            process = self.integrand.spec.processes.get(axis.name)
            if process is not None and process.bounded:
                rho, mass = axis.value(self.grid.nodes[i]), self.grid.marginal(i)
                found.append((process, rho @ mass, np.sqrt((rho - rho @ mass) ** 2 @ mass)))
        return found

    def determinant_error(self) -> float:
        """Return the evidence's standard error from log-determinants; warn if they move rho."""
        versions, total = replace(self.integrand.versions, errors=True), 0.0
        for process, mean, sd in self._determinants():
            versions.version(process.W).check(mean, sd)
            total += abs(float(process.filter_log_det(np.asarray(mean), versions)))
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
        """Return independent draws of every parameter."""
        integrand, spec = self.working(), self.integrand.spec
        draws = zip(self.axes, self.grid.draw(size, rng), strict=True)
        values = {axis.name: axis.value(t) for axis, t in draws}
        step, beta = max(1, BATCH // (integrand.decay_nodes * (len(spec.names) + 4) ** 2)), []
        for start in range(0, size, step):
            some = {name: value[start : start + step] for name, value in values.items()}
            fit = integrand.regression(some)
            beta.append(conjugate.draw_beta(fit, some["sigma"], spec.priors.beta.kind, rng))
        if "neighbors" in spec.priors.scalars:
            values["neighbors"] = np.full(size, integrand.neighbors)
        return {"beta": np.concatenate(beta)} | values
