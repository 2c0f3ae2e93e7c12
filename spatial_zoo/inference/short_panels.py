"""Warn of the bias that place effects give lag_y in a short panel (Nickell, 1981).

Demeaning ties a place's past to its errors, so that over T periods the score of lag_y has the mean
-N h, for h = sum over t < T of (T - t) lag_y^(t - 1) / T. To first order, the estimate is off by
that times its variance, which is small where the covariates explain much of the past.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spatial_zoo.errors import BiasWarning, listing, warn
from spatial_zoo.specification.spec import Specification

if TYPE_CHECKING:  # That module loads scipy.stats, which takes longer than an exact fit.
    from spatial_zoo.inference.ml.result import Fitted

# A bias of this many standard errors leaves a 95% interval a coverage of 92%.
_NOTABLE = 0.5
_ITERATIONS = 5


def likely_bias(estimate: float, variance: float, places: int, periods: int) -> float:
    """Return the bias of an estimate of lag_y, with h taken at the estimate less that bias."""
    t, bias = np.arange(1, periods), 0.0
    for _ in range(_ITERATIONS):
        tau = np.clip(estimate - bias, -1, 1)
        bias = -variance * places * ((periods - t) @ tau ** (t - 1)) / periods
    return float(bias)


def warn_of_short_panel(spec: Specification, fitted: "Fitted") -> None:
    """Warn if a dynamic panel with place effects has a bias that its interval does not cover."""
    contrasts = spec.spatial.contrasts
    if contrasts is None or not contrasts.by_area:
        return
    if not spec.spatial.past_names:
        if terms := spec.design.past_responses:
            warn(
                f"Place effects bias the coefficient of {listing(terms)} in a short panel, by an "
                f"amount of the order of 1 / {contrasts.periods} here, and it is not corrected. "
                "With dynamic=True in its place, the likely size of the bias is stated.",
                BiasWarning,
            )
        return
    if not isinstance(fitted, xr.DataTree):
        estimate, sd = fitted.params["lag_y"], fitted.standard_errors["lag_y"]
    elif "beta" in fitted["posterior"]:
        draws = fitted["posterior"]["beta"].sel(coef="lag_y")
        estimate, sd = float(draws.mean()), float(draws.std())
    else:
        return
    places = contrasts.size // contrasts.free_periods
    bias = likely_bias(estimate, sd**2, places, contrasts.periods)
    if abs(bias) > _NOTABLE * sd:
        warn(
            f"Place effects bias lag_y in a panel of {contrasts.periods} periods after the first. "
            f"Its estimate, {estimate:.3f}, is likely too low by about {-bias:.2g}, or "
            f"{-bias / sd:.1f} standard errors, and is not corrected. W_lag_y, long-run impacts, "
            "stability and forecasts are affected too. More periods reduce the bias; more places "
            "do not.",
            BiasWarning,
        )
