"""The variable beta, with its stated prior and in the user's units.

Raw coefficients are strongly correlated with each other and with rho. So the sampler works on beta
minus its approximate mean given the other parameters, times an approximate root of its precision.
That changes how fast NUTS moves and never what it targets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.ops.distributions import Noise, Whiten, data, define
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.priors.coefficients import CONJUGATE_SD
from spatial_zoo.processes import NUMERIC


@dataclass(frozen=True)
class BetaEstimate:
    """The data say roughly that ``root @ beta`` is `target` plus standard Normal noise.

    `level` is the factor by which the other parameters scale the precision of its first entry.
    """

    root: np.ndarray
    target: Tensor
    level: Tensor | None = None

    def with_prior(self, mean: Tensor, prior_root: np.ndarray) -> dict[str, Tensor]:
        """Return the inputs of `Whiten`, given a Normal prior's mean and root precision."""
        k = len(self.root)
        stacked, root = np.linalg.qr(np.vstack([self.root, prior_root]))
        inverse = np.linalg.inv(root)
        shift = (data(inverse @ stacked[:k].T) * self.target).sum(axis=1)
        shift += (data(inverse @ stacked[k:].T @ prior_root) * mean).sum(axis=1)
        stretch = pt.ones(k)
        if self.level is not None:
            share = data(stacked[0, 0] ** 2)
            stretch = stretch[0].set((share * self.level + 1 - share + 1e-12) ** -0.5)
        return {"root": data(root), "inverse": data(inverse), "shift": shift, "stretch": stretch}


def given_field(symbolic: SymbolicEquation, p: Parameters, values: np.ndarray) -> BetaEstimate:
    """Return the estimate when the field is known to be, or to be near, `values`."""
    equation = symbolic.spec.equation
    U, R = equation.orthogonal
    lag, error = symbolic.processes(p)
    _, rho, rho_error = symbolic.rhos(p)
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


def add_coefficients(
    symbolic: SymbolicEquation, p: Parameters, Z: Any, estimate: BetaEstimate
) -> Tensor:
    """Add beta to the model in context, to be sampled in the coordinates of `estimate`."""
    prior = symbolic.spec.priors.beta
    model = pm.modelcontext(None)
    k = len(symbolic.spec.names)
    dist = None
    if prior.user is not None:
        if prior.user.build is not None:
            return prior.user.build()
        dist = change_dist_size(prior.user.dist, (), expand=True)
        if _default_transform(dist.owner.op, dist) is not None:
            return model.register_rv(dist, "beta", dims=("coef",))

    numeric_Z = symbolic.spec.equation.Z
    moments = None if prior.kind == "conjugate" else prior.normal(numeric_Z)
    mean = data(np.zeros(k) if moments is None else moments[0])
    if prior.kind == "default" and symbolic.spec.model_type.lag.dependent:
        mean = mean * symbolic.processes(p)[0].level(symbolic.rhos(p)[1], SYMBOLIC)
    prior_root = np.zeros((k, k)) if moments is None else np.linalg.inv(moments[1])
    shape = estimate.with_prior(mean, prior_root)

    if dist is not None:
        label = dist.owner.op._print_name[0]
        functions = lambda noise, q: q["prior"], lambda x, q: pm.logp(q["prior"], x).sum()
        parameters = {"prior": dist}
    elif prior.kind == "flat":
        label, parameters = "Flat", {}
        functions = lambda noise, q: pm.Flat.dist(size=k, rng=noise.rng), lambda x, q: pt.zeros(())
    else:
        label, functions = "Normal", _normal(k)
        if prior.kind == "conjugate":
            sd, means = p["sigma"] * np.full(k, CONJUGATE_SD), data(np.zeros(k))
        else:
            parts = prior.default_parts(Z)
            sd, means = map(data, parts) if Z is numeric_Z else parts
        parameters = {"mean": mean, "sd": sd, "means": means}
    variable = define(label, parameters | shape, (k,), *functions, lambda q: q["shift"])
    return model.register_rv(variable, "beta", dims=("coef",), default_transform=Whiten())


def _normal(k: int) -> tuple[Callable, Callable]:
    """Draw and score beta with independent slopes and level, beta[0] + means . beta."""

    def draw(noise: Noise, q: Parameters) -> Tensor:
        free = q["mean"] + q["sd"] * noise(pt.random.normal, size=(k,))
        return free[0].inc(-(q["means"] * free).sum())

    def density(beta: Tensor, q: Parameters) -> Tensor:
        free = beta[0].inc((q["means"] * beta).sum())
        return pm.logp(pm.Normal.dist(q["mean"], q["sd"]), free).sum()

    return draw, density
