"""Posterior mean residuals."""

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.aliases import Scalar
from spatial_zoo.analysis.draws import Draws, Group, Node
from spatial_zoo.inference.ml.result import Fitted
from spatial_zoo.processes import Process
from spatial_zoo.processes.within import Within

KINDS = ("raw", "filtered")


def residuals(model: pm.Model, idata: Fitted) -> pd.DataFrame:
    """Return each place's posterior mean residual, raw and filtered.

    For the model ``L y = Z beta + u``, in which u has precision ``M'M / sigma^2``::

        raw      = y - L^-1 Z beta
        filtered = M (L y - Z beta)

    Raw residuals are what the covariates leave unexplained, and the model expects them to be
    spatially dependent. Filtered residuals are the innovations, in the units of y: if the model
    is right they are independent with scale sigma, also under case weights.

    ``Z beta`` includes the intercepts of groups and the fixed effects. Where rows share places,
    the residuals are those of the places' field, ``u`` and ``M u``; a row's own is y less `fitted`.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`

    Returns
    -------
    pandas.DataFrame
        ``raw`` and ``filtered`` by place, and in a panel by period, averaged over all draws. An
        imputed response takes its drawn values, and a latent field stands in for y;
        ``attrs["scale"]`` names the scale.
    """
    draws = Draws.of(model, idata)
    spec = draws.spec
    means = sum(_sums(group) for group in draws.groups()) / draws.size
    table = pd.DataFrame(np.transpose(means), spec.field_index, list(KINDS))
    table.attrs["scale"] = spec.field_name
    return table


def less_effects(error: Process, rho: Scalar, u: np.ndarray) -> np.ndarray:
    """Return errors, a column for each rho, less the best fit to them of any fixed effects."""
    if not isinstance(error, Within):
        return u
    u = error.confined(u)
    if (parts := error.contrasts.of_periods) is None:
        return u
    w = error.whole.precision(rho, np.ones(u.shape))
    return u - parts.totals(w * u) / parts.totals(w)


def _sums(group: Group) -> np.ndarray:
    """Sum both residuals over draws.

    Each is linear in y and beta, so the draws can be summed first and filtered at a few nodes.
    """
    raw = filtered = 0.0
    # The fit of period effects depends on the errors' precision.
    contrasts = group.spec.spatial.contrasts
    timed = contrasts is not None and contrasts.of_periods is not None
    nodes, weights = group.nodes(inverse=True, error=timed)
    for node, w in zip(nodes, weights.T, strict=True):
        u = less_effects(node.equation.error, node.rho_error, _summed_errors(group, node, w))
        raw = raw + node.equation.lag.solve(node.rho, u)
    nodes, weights = group.nodes()
    for node, w in zip(nodes, weights.T, strict=True):
        u = _summed_errors(group, node, w)
        filtered = filtered + node.equation.error.apply(node.rho_error, u)
    return np.array([raw, filtered])


def _summed_errors(group: Group, node: Node, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum over draws of L y - Z beta, at one node."""
    equation = node.equation
    summed = {name: weights @ group.values[name] for name in ("beta", *equation.projectors)}
    return equation.spatial_errors(node.rho, _summed_field(group, weights), summed)


def _summed_field(group: Group, weights: np.ndarray) -> np.ndarray:
    """Return ``group.field() @ weights`` without the array of places by draws."""
    y = group.spec.y * weights.sum()
    y[group.spec.unknown] = weights @ group.unknown
    return y
