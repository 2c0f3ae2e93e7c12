"""The adaptive prior as PyMC variables: the widths, and beta given them.

A block that explains little has a funnel: its coefficients shrink with its width. The sampler works
on beta standardised by its approximate posterior given the widths, which has none.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.linalg import cholesky, solve_triangular

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.equation import SymbolicEquation
from spatial_zoo.builder.estimate import BetaEstimate
from spatial_zoo.ops.distributions import Noise, Whiten, data, define


def add_adaptive(
    symbolic: SymbolicEquation, Z: np.ndarray | Tensor, mean: Tensor, estimate: BetaEstimate
) -> Tensor:
    """Add the widths and beta = mean + factor (sd z) to the model in context."""
    spec = symbolic.spec
    prior = spec.priors.beta
    k = len(spec.names)
    model = pm.modelcontext(None)
    model.add_coord("block", list(prior.blocks))
    width = prior.width.create(len(prior.blocks))
    owners = np.repeat(np.arange(len(prior.blocks)), list(prior.blocks.values()))
    sd = pt.ones(k, dtype="float64")[int(prior.intercept) :].set(width[owners])

    typical = prior.factor(spec.equation)
    inverse = data(np.linalg.inv(typical))
    factor, standardise = data(typical), inverse
    if not isinstance(Z, np.ndarray):
        # Learned weights change the lags, and with them the basis. This one is nearly orthonormal.
        scales = data(prior.block_scales(symbolic.n))
        basis = Z @ factor / scales
        standardise = (cholesky(basis.T @ basis).T / scales[:, None] * scales) @ inverse
        factor = solve_triangular(standardise, pt.eye(k), lower=False)

    root, target = estimate.root @ data(typical), estimate.target - estimate.root @ mean
    if estimate.level is not None:
        weights = pt.ones(k, dtype="float64")[0].set(pt.sqrt(estimate.level))
        root, target = root * weights[:, None], target * weights
    root *= sd
    lower = cholesky(root.T @ root + pt.eye(k))
    back = solve_triangular(lower, pt.eye(k), lower=True)
    spread = (data(typical) * sd) @ back.T
    parameters = {
        "mean": mean,
        "sd": sd,
        "factor": factor,
        "standardise": standardise,
        "root": lower.T @ (inverse / sd[:, None]),
        "inverse": spread,
        "shift": mean + spread @ (back @ (target @ root)),
        "stretch": pt.ones(k),
    }

    def draw(noise: Noise, q: Parameters) -> Tensor:
        return q["mean"] + q["factor"] @ (q["sd"] * noise(pt.random.normal, size=(k,)))

    def density(beta: Tensor, q: Parameters) -> Tensor:
        effects = q["standardise"] @ (beta - q["mean"])
        jacobian = pt.log(pt.diagonal(q["standardise"])).sum()
        return pm.logp(pm.Normal.dist(0, q["sd"]), effects).sum() + jacobian

    variable = define("Adaptive", parameters, (k,), draw, density, lambda q: q["shift"])
    return model.register_rv(variable, "beta", dims=("coef",), default_transform=Whiten())
