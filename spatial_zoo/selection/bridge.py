"""Bridge sampling: the marginal likelihood of any model with a few dozen parameters.

The estimator is Meng and Wong's (1996) and its error Fruehwirth-Schnatter's (2004), as reviewed by
Gronau and others (2017), between the posterior and a Normal on the sampler's unbounded scale.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from arviz_stats.base import array_stats
from pytensor.graph import clone_replace
from scipy.special import expit

from spatial_zoo.aliases import Function
from spatial_zoo.errors import AccuracyWarning, ModelError, listing, warn
from spatial_zoo.inference.nuts import flattened
from spatial_zoo.linalg.stacks import LOG_2PI
from spatial_zoo.ops.settings import graph_work

TOLERANCE = 0.1
_PROPOSALS = 20_000


def _unbounded_draws(model: pm.Model, posterior: xr.Dataset) -> list[np.ndarray]:
    """Return the draws of each free variable on the scale that the sampler works on."""
    if absent := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ModelError(f"The draws lack {listing(absent)}. Fit again, keeping every variable.")
    outputs = [
        rv if (t := model.rvs_to_transforms[rv]) is None else t.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    inputs = [rv.type() for rv in model.free_RVs]
    outputs = clone_replace(outputs, dict(zip(model.free_RVs, inputs, strict=True)))
    forward, values = pm.compile(inputs, outputs), flattened(posterior)
    rows = zip(*(values[rv.name].astype(rv.dtype) for rv in model.free_RVs), strict=True)
    return [np.array(column) for column in zip(*(forward(*row) for row in rows), strict=True)]


def _log_density(model: pm.Model, shapes: list[tuple]) -> Function:
    """Return the joint log density of rows of numbers. A count is spread evenly about its value."""
    x, start, parts = pt.vector(), 0, {}
    for rv, shape in zip(model.free_RVs, shapes, strict=True):
        value, size = model.rvs_to_values[rv], int(np.prod(shape))
        part = x[start : start + size].reshape(shape)
        part = part if value.dtype.startswith("float") else pt.round(part)
        parts[value], start = value.type.filter_variable(part.astype(value.dtype)), start + size
    function = pm.compile([x], clone_replace(model.logp(), parts))
    return lambda rows: np.nan_to_num([function(row) for row in rows], nan=-np.inf, neginf=-np.inf)


@graph_work()
def bridge_sample(
    model: pm.Model, posterior: xr.Dataset, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log marginal likelihood and its standard error."""
    columns, chains = _unbounded_draws(model, posterior), posterior.sizes["chain"]
    log_density = _log_density(model, [column.shape[1:] for column in columns])
    columns = [c + rng.uniform(-0.5, 0.5, c.shape) * (c.dtype.kind != "f") for c in columns]
    draws = np.hstack([column.reshape(len(column), -1) for column in columns])
    d = draws.shape[1]
    # The first half of each chain shapes the proposal; using it again would bias the estimate.
    first, second = (
        h.reshape(-1, d) for h in np.array_split(draws.reshape(chains, -1, d), 2, axis=1)
    )
    if len(first) < 10 * d:
        raise ModelError(f"Bridge sampling of {d} parameters needs {20 * d:,} draws or more.")
    mean, root = first.mean(axis=0), np.linalg.cholesky(np.cov(first.T))

    def log_ratio(points: np.ndarray) -> np.ndarray:
        z = np.linalg.solve(root, (points - mean).T)
        proposal = -((z**2).sum(axis=0) + d * LOG_2PI) / 2 - np.log(np.diag(root)).sum()
        return log_density(points) - proposal

    own, other = log_ratio(second), log_ratio(mean + rng.standard_normal((_PROPOSALS, d)) @ root.T)

    def effective(values: np.ndarray) -> float:
        return min(float(array_stats.ess(values.reshape(chains, -1), method="mean")), len(values))

    odds, estimate = np.log(effective(own) / _PROPOSALS), float(np.median(own))
    for _ in range(1_000):
        from_own, from_other = expit(estimate - own - odds), expit(other + odds - estimate)
        step = np.log(from_other.mean() / from_own.mean()) - odds
        estimate += step
        if abs(step) < 1e-10:
            break
    variance = from_other.var() / from_other.mean() ** 2 / _PROPOSALS
    variance += from_own.var() / from_own.mean() ** 2 / effective(from_own)
    if not variance <= TOLERANCE**2:
        warn(
            f"Bridge sampling has an error of {variance**0.5:.2g}, above {TOLERANCE}. Pass idata= "
            "with more draws.",
            AccuracyWarning,
        )
    return float(estimate), float(np.sqrt(variance))
