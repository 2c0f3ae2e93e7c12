"""What the data say roughly of beta, from which the sampler's coordinates are made.

Raw coefficients are strongly correlated with each other and with rho. So the sampler works on beta
minus its approximate mean given the other parameters, times an approximate root of its precision.
That changes how fast NUTS moves and never what it targets.
"""

from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.linalg.interpolation import from_line
from spatial_zoo.linalg.stacks import cholesky
from spatial_zoo.ops.actions import Deferred
from spatial_zoo.ops.distributions import data
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.processes import NUMERIC
from spatial_zoo.specification.equation import Equation


@dataclass(frozen=True)
class BetaEstimate:
    """The data say roughly that ``root @ beta`` is `target` plus standard Normal noise.

    `level` is the factor by which the other parameters scale the precision of its first entry.
    """

    root: Any
    target: Tensor
    level: Tensor | None = None

    def with_prior(
        self, mean: np.ndarray, factor: Tensor | None, prior_root: np.ndarray
    ) -> dict[str, Tensor]:
        """Return the inputs of `Whiten`, given a Normal prior's root precision.

        The prior's mean is `mean`, times any `factor`.
        """
        k = len(self.root)
        stacked, root = np.linalg.qr(np.vstack([self.root, prior_root]))
        inverse = np.linalg.inv(root)
        pull = data(inverse @ (stacked[k:].T @ (prior_root @ mean)))
        shift = (data(inverse @ stacked[:k].T) * self.target).sum(axis=1)
        shift += pull if factor is None else pull * factor
        stretch = data(np.ones(k))
        if self.level is not None:
            share = np.eye(k)[0] * stacked[0, 0] ** 2
            stretch = (data(share) * self.level + data(1 - share + 1e-12 * (share > 0))) ** -0.5
        return {"root": data(root), "inverse": data(inverse), "shift": shift, "stretch": stretch}


def given_field(symbolic: SymbolicEquation, p: Parameters, values: np.ndarray) -> BetaEstimate:
    """Return the estimate when the field is known to be, or to be near, `values`."""
    equation = symbolic.spec.equation
    if symbolic.spec.priors.beta.adaptive and equation.error.dependent:
        return _generalised(symbolic, p, values)
    U, R = equation.orthogonal
    lag, error = symbolic.processes(p)
    _, rho, rho_error = symbolic.rhos(p)
    values = equation.error.confined(values)
    noise = np.sqrt(np.mean(NUMERIC.scale(error.scale, equation.residuals(values)) ** 2))
    noise = max(noise, 1e-9 * np.abs(values).max()) or 1.0
    target = data(equation.least_squares(values))
    level = None
    if lag.dependent:
        filtered = lag.apply(rho, data(values), SYMBOLIC)
        target = (filtered if error.scale is None else filtered * error.scale**2) @ data(U)
    if error.dependent:
        # The level is ever less well known as the errors' dependence grows: a funnel.
        level = error.quadratic(rho_error, data(U[:, 0].copy()), SYMBOLIC)
    return BetaEstimate(R / noise, target / data(noise), level)


def _generalised(symbolic: SymbolicEquation, p: Parameters, values: np.ndarray) -> BetaEstimate:
    """Return the estimate by generalised least squares, at a likely rho of the errors.

    Beside a prior whose width varies, the estimate's centre and scale must both be about right.
    """
    equation = symbolic.spec.equation
    n, k = equation.Z.shape
    key = uuid4().hex
    found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def pilot() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # `functools.cache` would keep the model from being pickled.
        found[:] = found or [_pilot(equation, values)]
        return found[0]

    root = Deferred(f"{key} root", lambda: pilot()[0], "float64", (k, k))()
    weights = Deferred(f"{key} weights", lambda: pilot()[1], "float64", (n, k))()
    usual = Deferred(f"{key} level", lambda: pilot()[2], "float64", ())()
    lag, error = symbolic.processes(p)
    _, rho, rho_error = symbolic.rhos(p)
    level = error.quadratic(rho_error, data(equation.orthogonal[0][:, 0].copy()), SYMBOLIC)
    return BetaEstimate(root, lag.apply(rho, data(values), SYMBOLIC) @ weights, level / usual)


def _pilot(equation: Equation, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the estimate's root, the weights that give its target, and the level's precision."""
    U, R = equation.orthogonal
    error = equation.error
    # The lag of y stands in for a lag process.
    lagged = [equation.W.csr @ y] * equation.lag.dependent
    gram = error.gram(np.column_stack([U, *map(equation.residuals, [*lagged, y])]))
    if error.bounded:
        rho = from_line(np.linspace(-5, 7, 61), error.bounds)
    else:
        rho = np.linspace(-4, 4, 41) / error.W.radius
    lower = cholesky(gram(rho))
    noise = lower[:, -1, -1] / np.sqrt(equation.size)
    best = np.argmax(error.log_det(rho) - equation.size * np.log(noise))
    root = lower[best, : len(R), : len(R)].T
    weights = error.precision(rho[best], U) @ np.linalg.inv(root)
    return root @ R / noise[best], weights / noise[best], root[0, 0] ** 2
