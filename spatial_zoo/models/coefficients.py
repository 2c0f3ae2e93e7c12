"""The variable beta, with its stated prior and in the user's units."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from spatial_zoo.models.field import Field
from spatial_zoo.models.geometry import Geometry
from spatial_zoo.models.priors import CONJUGATE_SD
from spatial_zoo.ops.distributions import Parameters, Whiten, data, define
from spatial_zoo.ops.symbolic import SYMBOLIC


def add_coefficients(field: Field, p: Parameters, Z: Any, geometry: Geometry) -> Any:
    """Add beta to the model in context, to be sampled in the coordinates of `geometry`."""
    prior, model, k = field.spec.priors.beta, pm.modelcontext(None), len(field.spec.names)
    dist = None
    if prior.user is not None:
        if prior.user.build is not None:
            return prior.user.build()
        dist = change_dist_size(prior.user.dist, (), expand=True)
        if _default_transform(dist.owner.op, dist) is not None:
            return model.register_rv(dist, "beta", dims=("coef",))

    numeric_Z = field.spec.layout.typical.Z
    moments = None if prior.kind == "conjugate" else prior.normal(numeric_Z)
    mean = data(np.zeros(k) if moments is None else moments[0])
    if prior.kind == "default" and field.spec.family.lag.dependent:
        mean = mean * field.processes(p)[0].level(field.rhos(p)[1], SYMBOLIC)
    prior_root = np.zeros((k, k)) if moments is None else np.linalg.inv(moments[1])
    shape = geometry.with_prior(mean, prior_root)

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
            sd, means = p["sigma"] * np.full(k, CONJUGATE_SD), np.zeros(k)
        else:
            parts = prior.default_parts(Z)
            sd, means = map(data, parts) if Z is numeric_Z else parts
        parameters = {"mean": mean, "sd": sd, "means": means}
    variable = define(label, parameters | shape, (k,), *functions, lambda q: q["shift"])
    return model.register_rv(variable, "beta", dims=("coef",), default_transform=Whiten())


def _normal(k: int) -> tuple[Any, Any]:
    """Draw and score beta with independent slopes and level, beta[0] + means . beta."""

    def draw(noise: Any, q: Parameters) -> Any:
        free = q["mean"] + q["sd"] * noise(pt.random.normal, size=(k,))
        return free[0].inc(-(q["means"] * free).sum())

    def density(beta: Any, q: Parameters) -> Any:
        free = beta[0].inc((q["means"] * beta).sum())
        return pm.logp(pm.Normal.dist(q["mean"], q["sd"]), free).sum()

    return draw, density
