"""The variable beta: the stated prior in the user's units, sampled in well-shaped coordinates.

Raw coefficients are strongly correlated with each other and with rho. A transform subtracts their
approximate posterior mean given rho and multiplies by an approximate posterior root precision.
It changes how fast NUTS moves, never what it targets.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from spatial_zoo.models.field import Field
from spatial_zoo.models.priors import CONJUGATE_SD
from spatial_zoo.ops.distributions import Parameters, Whiten, data, define
from spatial_zoo.ops.symbolic import SYMBOLIC


def add_coefficients(field: Field, p: Parameters, Z: Any, y: Any, guess: np.ndarray) -> Any:
    """Add beta to the model in context.

    `y` is the symbolic response, or None over a latent field; `guess` is a rough numeric one.
    """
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
    shape = _geometry(field, p, y, guess, mean, prior_root)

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


def _geometry(
    field: Field, p: Parameters, y: Any, guess: np.ndarray, mean: Any, prior_root: np.ndarray
) -> dict[str, Any]:
    """Return the inputs of `Whiten`, with the root of the posterior precision at rho = 0."""
    spec, structure = field.spec, field.spec.layout.typical
    (U, R), k = structure.orthogonal, len(spec.names)
    (lag, error), (_, rho, rho_error) = field.processes(p), field.rhos(p)
    estimate = structure.least_squares(guess)
    noise = np.sqrt(np.mean(structure.error.apply(0.0, guess - U @ estimate) ** 2))
    noise = max(noise, 1e-9 * np.abs(guess).max()) or 1.0
    stacked, root = np.linalg.qr(np.vstack([R / noise, prior_root]))
    from_data = np.linalg.solve(root, stacked[:k].T) / noise
    from_prior = np.linalg.solve(root, stacked[k:].T) @ prior_root

    if y is not None and lag.dependent:
        filtered = lag.apply(rho, y, SYMBOLIC)
        weighted = filtered if error.scale is None else filtered * error.scale**2
        shift = (data(from_data) * (weighted @ data(U))).sum(axis=1)
    else:
        shift = data(from_data @ estimate)
        if lag.dependent and spec.design.intercept:
            shift = shift[0].inc(data(guess.mean()) * (lag.level(rho, SYMBOLIC) - 1))
    shift = shift + (data(from_prior) * mean).sum(axis=1)

    stretch = pt.ones(k)
    if y is not None and error.dependent:
        # The level is ever less well known as the errors' dependence grows: a funnel, undone here.
        share = data(stacked[0, 0] ** 2)
        information = error.quadratic(rho_error, data(U[:, 0].copy()), SYMBOLIC)
        stretch = stretch[0].set((share * information + 1 - share + 1e-12) ** -0.5)
    return {
        "root": data(root),
        "inverse": data(np.linalg.inv(root)),
        "shift": shift,
        "stretch": stretch,
    }
