"""Measure the bias of a dynamic panel with place effects: ``python -m tests.short_panels``.

The data come from dense algebra, on a 7 by 7 grid, after a burn-in.
"""

import warnings

import numpy as np
import pandas as pd

import spatial_zoo as sz
from spatial_zoo.inference.short_panels import likely_bias
from tests import dense

A = dense.grid(7)
TRUTH = pd.Series({"lag_y": 0.5, "W_lag_y": 0.1, "rho": 0.2})
BURN_IN = 50


def panel(periods, slope, rng):
    """Return a model of `periods` periods after the first, with sigma and x's sd both 1."""
    N, W = len(A), A / A.sum(axis=1, keepdims=True)
    back = np.linalg.inv(np.eye(N) - TRUTH.rho * W)
    x, effects = rng.normal(size=(BURN_IN + periods + 1, N)), rng.normal(size=N)
    y = np.zeros(x.shape)
    for t in range(1, len(y)):
        past = TRUTH.lag_y * y[t - 1] + TRUTH.W_lag_y * W @ y[t - 1]
        y[t] = back @ (past + slope * x[t] + effects + rng.normal(size=N))
    year, place = np.divmod(np.arange((periods + 1) * N), N)
    data = pd.DataFrame({"y": y[BURN_IN:].ravel(), "x": x[BURN_IN:].ravel(), "t": year, "i": place})
    return sz.sar("y ~ x", data, A, area="i", time="t", fixed_effects="area", dynamic=True)


def errors(periods, slope, fits, seed=0):
    """Return each fit's errors, the bias that its warning would state, and whether it warned."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(fits):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sz.errors.BiasWarning)
            result = sz.fit_ml(panel(periods, slope, rng))
        variance = result.standard_errors["lag_y"] ** 2
        stated = likely_bias(result.params["lag_y"], variance, len(A), periods)
        warned = any(w.category is sz.errors.BiasWarning for w in caught)
        rows.append({**(result.params[TRUTH.index] - TRUTH), "stated": stated, "warned": warned})
    return pd.DataFrame(rows, dtype=float)


def table(fits=200):
    """Return the means of `errors`, and the largest standard error among them."""
    rows = {}
    for slope in (0, 1):
        for periods in (5, 10, 30):
            found = errors(periods, slope, fits)
            rows[slope, periods] = {**found.mean(), "se": found[TRUTH.index].sem().max()}
    return pd.DataFrame(rows).T.rename_axis(["slope", "periods"])


if __name__ == "__main__":
    print(table().round(3).to_string())
