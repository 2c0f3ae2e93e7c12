"""The variable beta, with its stated prior and in the user's units."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.adaptive import add_adaptive
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.builder.estimate import BetaEstimate
from spatial_zoo.ops.distributions import Noise, Whiten, data, define
from spatial_zoo.ops.internals import default_transform, label_of
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.priors.coefficients import CONJUGATE_SD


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
        if default_transform(dist) is not None:
            return model.register_rv(dist, "beta", dims=("coef",))

    numeric_Z = symbolic.spec.equation.Z
    moments = None if prior.kind == "conjugate" else prior.normal(symbolic.spec.equation)
    centre, level = np.zeros(k) if moments is None else moments[0], None
    if prior.levelled and symbolic.spec.model_type.lag.dependent:
        level = symbolic.processes(p)[0].level(symbolic.lag_rho(p), SYMBOLIC)
    mean = data(centre) if level is None else data(centre) * level
    if prior.adaptive:
        return add_adaptive(symbolic, Z, mean, estimate)
    prior_root = np.zeros((k, k)) if moments is None else np.linalg.inv(moments[1])
    shape = estimate.with_prior(centre, level, prior_root)

    if dist is not None:
        label = label_of(dist.owner.op)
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
    reuse = functions is _normal(k)
    variable = define(label, parameters | shape, (k,), *functions, _start, reuse)
    return model.register_rv(variable, "beta", dims=("coef",), default_transform=Whiten())


def _start(q: Parameters) -> Tensor:
    return q["shift"]


@lru_cache(maxsize=64)
def _normal(k: int) -> tuple[Callable, Callable]:
    """Draw and score beta with independent slopes and level, beta[0] + means . beta."""

    def draw(noise: Noise, q: Parameters) -> Tensor:
        free = q["mean"] + q["sd"] * noise(pt.random.normal, size=(k,))
        return free[0].inc(-(q["means"] * free).sum())

    def density(beta: Tensor, q: Parameters) -> Tensor:
        free = beta[0].inc((q["means"] * beta).sum())
        return pm.logp(pm.Normal.dist(q["mean"], q["sd"]), free).sum()

    return draw, density
