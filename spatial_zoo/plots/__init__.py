"""Plots of what is particular to spatial models. ArviZ draws the posteriors themselves.

Every function draws on `ax`, or on a new pyplot figure without one, and returns the axes.
"""

from spatial_zoo.plots.fit_maps import (
    leverage,
    outlier_variances,
    residuals,
    spillover,
    spline_surface,
)
from spatial_zoo.plots.maps import choropleth
from spatial_zoo.plots.reach import correlations, learned_weights
from spatial_zoo.plots.risk_maps import exceedance, relative_risk
from spatial_zoo.plots.summaries import impacts, inclusion, probabilities

__all__ = [
    "choropleth",
    "correlations",
    "exceedance",
    "impacts",
    "inclusion",
    "learned_weights",
    "leverage",
    "outlier_variances",
    "probabilities",
    "relative_risk",
    "residuals",
    "spillover",
    "spline_surface",
]
