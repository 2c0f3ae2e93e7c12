"""The joint density that the exact engine integrates, with beta in closed form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from spatial_zoo.inference.determinants import Determinants
from spatial_zoo.inference.exact import conjugate, grid
from spatial_zoo.inference.exact.axes import Axis, decay_axis, fixed_axis, rho_axis, sigma_axis
from spatial_zoo.inference.exact.collapse import Collapse, Regression, between
from spatial_zoo.linalg.interpolation import chebyshev_nodes
from spatial_zoo.specification.spec import Specification


def collapse_of(spec: Specification) -> Collapse:
    """Return the regressions on a fixed graph, which models that differ in priors can share."""
    if "collapse" not in spec.cache:
        spec.cache["collapse"] = Collapse(spec.equation, spec.y)
    return spec.cache["collapse"]


@dataclass(frozen=True)
class Integrand:
    """The joint density of y and the continuous parameters, at one number of neighbours."""

    spec: Specification
    neighbors: int = 0
    decay_nodes: int = 1
    versions: Determinants = field(default_factory=Determinants)

    #: How many points importance sampling takes at a time.
    batch: ClassVar[int] = 1_024

    @property
    def _decay_range(self) -> tuple[float, float]:
        prior = self.spec.priors.scalars.get("decay")
        return prior.support if prior else (self.spec.fixed.get("decay", 1.0),) * 2

    @cached_property
    def collapses(self) -> list[Collapse]:
        """One for a fixed graph, or one for each node of the decay."""
        spec = self.spec
        if spec.spatial.learned is None:
            return [collapse_of(spec).under(spec.priors.beta)]
        decays = chebyshev_nodes(*self._decay_range, self.decay_nodes)
        equations = (spec.spatial.at({"neighbors": self.neighbors, "decay": x}) for x in decays)
        return [Collapse(equation, spec.y).under(spec.priors.beta) for equation in equations]

    def replaced(self, **changes: Any) -> Self:
        """Return a changed copy that keeps the `collapses`."""
        other = replace(self, **changes)
        vars(other)["collapses"] = self.collapses
        return other

    def regression(self, values: Mapping[str, np.ndarray]) -> Regression:
        """Return the regression at parameters that broadcast against each other."""
        fits = [collapse.at(*self.spec.rhos(values), self.versions) for collapse in self.collapses]
        return between(fits, np.asarray(values.get("decay", 1.0)), *self._decay_range)

    def axes(self) -> list[Axis]:
        """Return the axes; those that change Z or M come first, and sigma's last, even if fixed."""
        priors, processes = self.spec.priors.scalars, self.spec.free_processes
        axes = [decay_axis(priors["decay"])] if "decay" in priors else []
        wide = len(processes) > 1
        count = 33 if axes else 65
        axes += [rho_axis(name, priors[name], p, wide, count) for name, p in processes.items()]
        if "sigma" not in priors:
            return [*axes, fixed_axis("sigma", self.spec.fixed["sigma"])]
        middle = {axis.name: axis.value(np.median(axis.start)) for axis in axes}
        estimate = np.sqrt(self.regression(middle).sse.item() / self.spec.equation.size)
        return [*axes, sigma_axis(priors["sigma"], estimate)]

    def at(self, axes: Sequence[Axis], outer: Sequence[np.ndarray]) -> Regression:
        """Return the regression at points of the axes before sigma's, on their unbounded scale."""
        return self.regression({a.name: a.value(t) for a, t in zip(axes[:-1], outer, strict=True)})

    def log_prior(
        self, axes: Sequence[Axis], outer: Sequence[np.ndarray], t_sigma: np.ndarray
    ) -> np.ndarray:
        """Return the log prior density, laid out as `log_density` is."""
        total = sum(axis.log_weight(t) for axis, t in zip(axes[:-1], outer, strict=True))
        return np.asarray(total)[..., None] + axes[-1].log_weight(t_sigma)

    def log_density(
        self, axes: Sequence[Axis], outer: Sequence[np.ndarray], t_sigma: np.ndarray
    ) -> np.ndarray:
        """Return the log density at `outer` points that broadcast, by sigma along a last axis."""
        sigma = axes[-1].value(t_sigma)
        kind = self.spec.priors.beta.kind
        values = conjugate.log_likelihood(
            self.at(axes, outer), sigma, self.spec.equation.size, kind
        )
        return values + self.log_prior(axes, outer, t_sigma)

    def laid(self, axes: Sequence[Axis], coarse: bool = False) -> tuple[Self, grid.Grid]:
        """Return the integrand, ready for use, and its grid; a `coarse` one gives no draws."""

        def on_grid(nodes: Sequence[np.ndarray]) -> np.ndarray:
            return self.log_density(axes, np.ix_(*nodes[:-1]), nodes[-1])

        runs = grid.locate(on_grid, [axis.start for axis in axes], coarse)
        return self, grid.resolve(on_grid, runs, coarse)

    def draw_given(
        self,
        axes: Sequence[Axis],
        nodes: Sequence[np.ndarray],
        t: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Draw what was integrated out, at draws t from a grid with these `nodes`."""
        fit = self.at(axes, list(t[:-1]))
        kind = self.spec.priors.beta.kind
        return {"beta": conjugate.draw_beta(fit, axes[-1].value(t[-1]), kind, rng)}
