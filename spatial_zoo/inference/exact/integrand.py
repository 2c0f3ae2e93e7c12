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
from spatial_zoo.inference.exact.shortcut import (
    Allowed,
    Evaluate,
    Points,
    allowed_in_density,
    allowed_in_draws,
    interpolated,
)
from spatial_zoo.limits import BATCH
from spatial_zoo.linalg.interpolation import chebyshev_nodes
from spatial_zoo.specification.spec import Specification

_MOST_DRAWS = 16_384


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
        prior = self.spec.priors.hyperparameters.get("decay")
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

    def regression(self, values: Mapping[str, np.ndarray], jacobian: bool = True) -> Regression:
        """Return the regression at parameters that broadcast against each other."""
        on = self.versions if jacobian else None
        fits = [collapse.at(*self.spec.rhos(values), on) for collapse in self.collapses]
        return between(fits, np.asarray(values.get("decay", 1.0)), *self._decay_range)

    def axes(self) -> list[Axis]:
        """Return the axes; those that change Z or M come first, and sigma's last, even if fixed."""
        priors, processes = self.spec.priors.hyperparameters, self.spec.free_processes
        axes = [decay_axis(priors["decay"])] if "decay" in priors else []
        count = 33 if axes else 65
        for name, process in processes.items():
            columns = len(self.spec.names) if name == self.spec.model_type.error_parameter else 1
            start = process.search_range(len(processes) > 1, columns)
            axes.append(rho_axis(name, priors[name], process, start, count))
        if "sigma" not in priors:
            return [*axes, fixed_axis("sigma", self.spec.fixed["sigma"])]
        middle = {axis.name: axis.value(np.median(axis.start)) for axis in axes}
        estimate = np.sqrt(
            self.regression(middle, jacobian=False).sse.item() / self.spec.equation.size
        )
        return [*axes, sigma_axis(priors["sigma"], estimate)]

    def at(self, axes: Sequence[Axis], outer: Points, jacobian: bool = True) -> Regression:
        """Return the regression at points of the axes before sigma's, on their unbounded scale."""
        values = {axis.name: axis.value(t) for axis, t in zip(axes[:-1], outer, strict=True)}
        return self.regression(values, jacobian)

    @property
    def _errors_first(self) -> bool:
        """Whether the first axis is the errors' rho, and no other changes the regression's root."""
        spec = self.spec
        return (
            spec.spatial.learned is None and spec.model_type.error_parameter in spec.free_processes
        )

    def _evaluated(self, evaluate: Evaluate, points: Points, allowed: Allowed) -> np.ndarray:
        """Return ``evaluate(points)``, by interpolation where that saves work."""
        if self._errors_first:
            return interpolated(evaluate, points, allowed, len(self.spec.names))
        return evaluate(points)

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
        sigma, kind = axes[-1].value(t_sigma), self.spec.priors.beta.kind

        def log_likelihood(at: Points) -> np.ndarray:
            return conjugate.log_likelihood(self.at(axes, at), sigma, self.spec.equation.size, kind)

        def allowed(values: np.ndarray, at: Points) -> np.ndarray:
            return allowed_in_density(values + self.log_prior(axes, at, t_sigma))

        return self._evaluated(log_likelihood, outer, allowed) + self.log_prior(
            axes, outer, t_sigma
        )

    def laid(self, axes: Sequence[Axis], coarse: bool = False) -> tuple[Self, grid.Grid]:
        """Return the integrand, ready for use, and its grid; a `coarse` one gives no draws."""

        def on_grid(nodes: Sequence[np.ndarray]) -> np.ndarray:
            return self.log_density(axes, np.ix_(*nodes[:-1]), nodes[-1])

        runs = grid.locate(on_grid, [axis.start for axis in axes], coarse)
        return self, grid.resolve(on_grid, runs, coarse)

    @property
    def _shares_matrices(self) -> bool:
        """Whether draws need no k-by-k matrix each."""
        return self.spec.spatial.learned is None

    @property
    def draws_at_once(self) -> int:
        """How many draws `draw_given` may be asked for."""
        k = len(self.spec.names) + 4
        if self._shares_matrices:
            return max(1, min(BATCH // k, _MOST_DRAWS))
        return max(1, BATCH // (self.decay_nodes * k**2))

    def draw_given(
        self,
        axes: Sequence[Axis],
        nodes: Sequence[np.ndarray],
        t: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Draw what was integrated out, at draws t from a grid with these `nodes`."""
        kind = self.spec.priors.beta.kind

        def beta(points: Points) -> np.ndarray:
            *outer, sigma, z = points
            return conjugate.draw_beta(self.at(axes, outer, jacobian=False), sigma, kind, z)

        z = rng.standard_normal((t.shape[1], len(self.spec.names)))
        return {
            "beta": self._evaluated(beta, [*t[:-1], axes[-1].value(t[-1]), z], allowed_in_draws)
        }
