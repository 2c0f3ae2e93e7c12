"""The intercepts of groups as PyMC variables, and what the data say of beta beside them.

A group with few rows has a funnel between its intercept and their sd, and one with many ties its
intercept to beta. So the sampler works on each intercept standardised by its approximate posterior
given the variables before it, and on beta as it is with all of them integrated out.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, sparse

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.estimate import BetaEstimate
from spatial_zoo.design.groups import Grouping
from spatial_zoo.linalg.series import factorize
from spatial_zoo.linalg.stacks import cholesky
from spatial_zoo.ops.distributions import Affine, data, define
from spatial_zoo.specification.spec import Specification


@dataclass(frozen=True)
class Working:
    """The data say roughly that each row's mean is `target`, with this `precision`."""

    target: Tensor
    precision: Tensor

    def by_level(self, codes: np.ndarray, levels: int, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Return each level's total precision, and its weighted sum of the target less `mean`."""
        precision = pt.broadcast_to(self.precision, (len(codes),))
        zeros = pt.zeros(levels)[data(codes)]
        return zeros.inc(precision), zeros.inc(precision * (self.target - mean))


def pooled_estimate(
    spec: Specification, values: np.ndarray, variances: np.ndarray | None, target: Tensor
) -> BetaEstimate:
    """Return the estimate by generalised least squares, with rough sds for the groups and places.

    `values` are near the `target`, and have noise of these `variances`, or else of one unknown.
    """
    Z, nest = spec.equation.Z, spec.spatial.nest
    every = [g.codes for g in spec.design.groupings] + ([] if nest is None else [nest.codes])
    left = spec.equation.residuals(values)
    whole, spreads, blocks = left.var(), [], []
    for codes in sorted(every, key=np.max):
        means = np.bincount(codes, left) / np.maximum(np.bincount(codes), 1)
        left = left - means[codes]
        spreads.append(np.full(len(means), max(means[codes].var(), whole / 100)))
        blocks.append(sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes))))
    noise = np.full(len(Z), max(left.var(), whole / 100)) if variances is None else variances
    G, weighted = sparse.hstack(blocks, format="csr"), Z / noise[:, None]
    K = G.T @ sparse.diags_array(1 / noise) @ G + sparse.diags_array(1 / np.concatenate(spreads))
    weighted -= G @ factorize(K.tocsc()).solve(G.T @ weighted) / noise[:, None]
    lower = cholesky(Z.T @ weighted)
    return BetaEstimate(
        lower.T, target @ data(linalg.solve_triangular(lower, weighted.T, lower=True).T)
    )


def add_group(grouping: Grouping, sd: Tensor, mean: Tensor, working: Working) -> Tensor:
    """Add a group's intercepts to the model in context, and return the `mean` with them."""
    size = len(grouping.levels)
    precision, total = working.by_level(grouping.codes, size, mean)
    variance = 1 / (precision + sd**-2)

    def density(value: Tensor, q: Parameters) -> Tensor:
        return pm.logp(pm.Normal.dist(0, q["sd"]), value).sum()

    variable = define(
        "Normal",
        {"sd": sd, "shift": total * variance, "spread": pt.sqrt(variance)},
        (size,),
        lambda noise, q: q["sd"] * noise(pt.random.normal, size=(size,)),
        density,
        lambda q: q["shift"],
    )
    model = pm.modelcontext(None)
    own = model.register_rv(
        variable, grouping.name, dims=(grouping.dim,), default_transform=Affine()
    )
    return mean + own[data(grouping.codes)]
