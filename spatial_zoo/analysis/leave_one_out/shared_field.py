"""Leave one row out, where rows share their place's field.

The prior's g and h, of `conditionals`, give a place's field given the other places'. Normal rows
update that in closed form. Any other row is scored given the field, unless it has its place to
itself.
"""

import numpy as np
from scipy import sparse

from spatial_zoo.analysis.draws import Group
from spatial_zoo.likelihoods import Latent
from spatial_zoo.likelihoods.rows import NormalRows
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.processes.laplacian import ICAR
from spatial_zoo.specification.nest import Nest


def row_densities(
    batch: Group, likelihood: Latent, nest: Nest, g: np.ndarray, h: np.ndarray
) -> np.ndarray:
    """Return each row's log density, rows by draws. Only those that are scored mean anything."""
    if isinstance(likelihood, NormalRows):
        return _normal(batch, likelihood, nest, g, h)
    spec, field = batch.spec, batch.unknown
    # No place of a field that sums to zero can move alone.
    alone = (nest.counts[nest.codes] == 1) & (not isinstance(spec.equation.error, ICAR))
    result = np.full(field.shape, np.nan)
    if len(rows := np.flatnonzero(spec.scored & ~alone)):
        result[:, rows] = likelihood.at(rows).log_density(
            spec.y[rows], field[:, rows], batch.values
        )
    if len(rows := np.flatnonzero(spec.scored & alone)):
        g, h, sigma = g[nest.codes[rows]].T, h[nest.codes[rows]].T, batch.values["sigma"][:, None]
        result[:, rows] = likelihood.at(rows).mean_density_of(spec.y[rows])(
            field[:, rows] - sigma * g / h, sigma / np.sqrt(h), field[:, rows], batch.values
        )
    return result.T


def _normal(
    batch: Group, likelihood: NormalRows, nest: Nest, g: np.ndarray, h: np.ndarray
) -> np.ndarray:
    """Integrate over a step t that adds t (1 - s) to a place, and -t s to the rest of its part.

    s is zero unless the field sums to zero. The log density of t is pull t - curvature t^2 / 2.
    """
    spec, codes, sigma = batch.spec, nest.codes, batch.values["sigma"]
    precision = likelihood.precisions(batch.values).T
    counted = precision * spec.scored[:, None]
    r = np.nan_to_num((spec.y - likelihood.offset - batch.unknown).T)
    members = sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), shape=(len(g), len(codes))
    )
    pull, curvature, step = members @ (counted * r), members @ counted, np.ones((len(g), 1))
    if isinstance(error := spec.equation.error, ICAR):
        parts = error.laplacian.parts
        s = parts.shares[:, None]
        pull = pull - s * parts.totals(pull)
        curvature, step = (1 - 2 * s) * curvature + s**2 * parts.totals(curvature), 1 - s
    step = step[codes]
    pull = (pull - g / sigma)[codes] - step * counted * r
    curvature = (curvature + h / sigma**2)[codes] - step**2 * counted
    variance = 1 / precision + step**2 / curvature
    return -((r - step * pull / curvature) ** 2 / variance + np.log(variance) + LOG_2PI) / 2
