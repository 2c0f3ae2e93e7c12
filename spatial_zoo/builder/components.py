"""Components as PyMC variables, and what the data say of beta beside them.

A level with few rows has a funnel between its value and the component's sigma, and one with many
ties its value to beta. So the sampler works on each value standardised by its approximate posterior
given the variables before it, and on beta as it is with all the components integrated out.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import linalg, sparse

from spatial_zoo.aliases import Parameters, Tensor
from spatial_zoo.builder.estimate import BetaEstimate
from spatial_zoo.latent import GMRF, Component
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.linalg.series import factorize
from spatial_zoo.linalg.stacks import LOG_2PI, cholesky
from spatial_zoo.ops.actions import InPython
from spatial_zoo.ops.distributions import Affine, ConstrainedAffine, Noise, data, define
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.specification.spec import Specification

# A rough variance is never taken to be less than this share of the whole.
_LEAST_SHARE = 0.01
# A value obeys a constraint if it misses it by less than this share of its size.
_ROUNDING = 1e-9


def _picks_one_value(projector: sparse.csr_array) -> bool:
    return bool((np.diff(projector.indptr) == 1).all() and (projector.data == 1).all())


def project(projector: sparse.csr_array, values: Tensor) -> Tensor:
    """Return the `projector` times a vector."""
    picked = values[data(projector.indices.astype(np.int64))]
    if _picks_one_value(projector):
        return picked
    rows = data(projector.tocoo().row.astype(np.int64))
    return pt.zeros(projector.shape[0])[rows].inc(data(projector.data) * picked)


def _project_back(projector: sparse.csr_array, values: Tensor) -> Tensor:
    """Return the transpose of the `projector` times a vector."""
    if _picks_one_value(projector):
        return pt.zeros(projector.shape[1])[data(projector.indices.astype(np.int64))].inc(values)
    return project(projector.T.tocsr(), values)


@dataclass(frozen=True)
class RowGuesses:
    """The data say roughly that each row's predictor is `target`, with this `precision`."""

    target: Tensor
    precision: Tensor

    def by_level(self, projector: sparse.csr_array, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Return each level's total precision, and its weighted sum of the target less `mean`."""
        precision = pt.broadcast_to(self.precision, (projector.shape[0],))
        total_precision = _project_back(projector.power(2), precision)
        return total_precision, _project_back(projector, precision * (self.target - mean))


def pooled_estimate(
    spec: Specification, values: np.ndarray, variances: np.ndarray | None, target: Tensor
) -> BetaEstimate:
    """Return the estimate by generalised least squares, as if each component were independent.

    `values` are near the `target`, and have noise of these `variances`, or else of one unknown.
    """
    Z = spec.equation.Z
    projectors = sorted(spec.equation.projectors.values(), key=lambda B: B.shape[1])
    left = spec.equation.residuals(values)
    least_variance = _LEAST_SHARE * left.var()
    level_variances = []
    for B in projectors:
        sizes = B.power(2).sum(axis=0)
        fitted = B @ (left @ B / np.where(sizes > 0, sizes, 1))
        left = left - fitted
        level_variances.append(np.full(B.shape[1], max(fitted.var(), least_variance)))
    noise = np.full(len(Z), max(left.var(), least_variance)) if variances is None else variances

    # By Woodbury's identity, `weighted` becomes the inverse of the rows' covariance times Z.
    B, weighted = sparse.hstack(projectors, format="csr"), Z / noise[:, None]
    K = B.T @ sparse.diags_array(1 / noise) @ B
    K += sparse.diags_array(1 / np.concatenate(level_variances))
    weighted -= B @ factorize(K.tocsc()).solve(B.T @ weighted) / noise[:, None]
    lower = cholesky(Z.T @ weighted)
    weights = linalg.solve_triangular(lower, weighted.T, lower=True).T
    return BetaEstimate(lower.T, target @ data(weights))


def _log_density(gmrf: GMRF, value: Tensor, p: Parameters) -> Tensor:
    """Return the normalised log density of sigma times a GMRF, on the subspace where it lives."""
    sigma = p["sigma"]
    if gmrf.independent:
        return pm.logp(pm.Normal.dist(0, sigma), value).sum()
    products = (SYMBOLIC.product(Matrix(sparse.csr_array(Q)), value) for Q in gmrf.terms())
    pairs = zip(gmrf.coefficients(p), products, strict=True)
    squares = sum(c * (value * product).sum() for c, product in pairs) / sigma**2
    total = (gmrf.log_det(p, SYMBOLIC) - squares - gmrf.rank * LOG_2PI) / 2
    total -= gmrf.rank * pt.log(sigma)
    valid = (sigma > 0) & ~pt.isnan(total)
    if gmrf.constraints.count:
        missed = pt.abs(project(gmrf.constraints.C, value)).max()
        valid &= missed < _ROUNDING * (pt.abs(value).max() + sigma)
    return pt.switch(valid, total, -np.inf)


def _correlated(gmrf: GMRF, noise: np.ndarray, *values: np.ndarray) -> np.ndarray:
    return gmrf.correlate(dict(zip(gmrf.parameters, map(float, values), strict=True)), noise)


def _draw(gmrf: GMRF, noise: Noise, p: Parameters) -> Tensor:
    standard = noise(pt.random.normal, size=(gmrf.size,))
    if gmrf.independent:
        return p["sigma"] * standard
    correlate = InPython(partial(_correlated, gmrf))
    return p["sigma"] * correlate(standard, *(p[name] for name in gmrf.parameters))


def _prior_precisions(gmrf: GMRF, p: Parameters) -> Tensor:
    """Return the precision of each value given the others, under the prior."""
    pairs = zip(gmrf.coefficients(p), gmrf.terms(), strict=True)
    return sum(c * data(Q.diagonal()) for c, Q in pairs) / p["sigma"] ** 2


def add_component(component: Component, p: Parameters, mean: Tensor, rows: RowGuesses) -> Tensor:
    """Add a component's variable to the model in context, and return its term in each row.

    `mean` is the sum of the terms that have been added before it.
    """
    gmrf, own = component.gmrf, component.own(p)
    inputs = {name: own[name] for name in ("sigma", *gmrf.parameters)}
    precision, total = rows.by_level(component.projector, mean)
    variance = 1 / (precision + _prior_precisions(gmrf, inputs))
    shift = total * variance
    transform: Transform = Affine()
    if gmrf.constraints.count:
        transform = ConstrainedAffine(gmrf.constraints.dense)
        shift = transform.projected(shift)
    inputs |= {"shift": shift, "spread": pt.sqrt(variance)}
    functions = partial(_draw, gmrf), partial(_log_density, gmrf), lambda q: q["shift"]
    variable = define(gmrf.label, inputs, (gmrf.size,), *functions)
    values = pm.modelcontext(None).register_rv(
        variable, component.name, dims=(component.dim,), default_transform=transform
    )
    return project(component.projector, values)
