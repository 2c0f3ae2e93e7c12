"""Posterior mean residuals."""

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.aliases import Fitted
from spatial_zoo.analysis.draws import Draws, Group

KINDS = ("raw", "filtered")


def residuals(model: pm.Model, idata: Fitted) -> pd.DataFrame:
    """Return each place's posterior mean residual, raw and filtered.

    For the model ``L y = Z beta + u``, in which u has precision ``M'M / sigma^2``::

        raw      = y - L^-1 Z beta
        filtered = M (L y - Z beta)

    Raw residuals are what the covariates leave unexplained, and the model expects them to be
    spatially dependent. Filtered residuals are the innovations, in the units of y: if the model
    is right they are independent with scale sigma, also under case weights.

    Parameters
    ----------
    model : pymc.Model
    idata : DataTree or result of `fit_ml`

    Returns
    -------
    pandas.DataFrame
        ``raw`` and ``filtered`` by place, averaged over all draws. An imputed response takes its
        drawn values, and a latent field stands in for y; ``attrs["scale"]`` names the scale.
    """
    draws = Draws.of(model, idata)
    means = sum(_sums(group) for group in draws.groups()) / draws.size
    table = pd.DataFrame(np.transpose(means), draws.spec.index, list(KINDS))
    table.attrs["scale"] = draws.spec.field_name
    return table


def _sums(group: Group) -> np.ndarray:
    """Sum both residuals over draws.

    Each is linear in y and beta, so the draws can be summed first and filtered at a few nodes.
    """
    raw, filtered = _summed_field(group, np.ones(len(group.positions))), 0.0
    nodes, weights = group.nodes(inverse=True, error=False)
    for node, beta in zip(nodes, weights.T @ group.values["beta"], strict=True):
        raw = raw - node.equation.lag.solve(node.rho, node.equation.Z @ beta)
    nodes, weights = group.nodes()
    for node, w in zip(nodes, weights.T, strict=True):
        s = node.equation
        u = s.lag.apply(node.rho, _summed_field(group, w)) - s.Z @ (w @ group.values["beta"])
        filtered = filtered + s.error.apply(node.rho_error, u)
    return np.array([raw, filtered])


def _summed_field(group: Group, weights: np.ndarray) -> np.ndarray:
    """Return ``group.field() @ weights`` without the array of places by draws."""
    y = group.spec.y * weights.sum()
    y[group.spec.unknown] = weights @ group.unknown
    return y
