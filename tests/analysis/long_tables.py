"""Small panels, and their equations in dense algebra. Rows go period by period."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import spatial_zoo as sz
from tests import dense

N = 9
PLACES = dense.places(N)


def table(periods, seed=0):
    rng, size = np.random.default_rng(seed), N * len(periods)
    data = pd.DataFrame(rng.normal(size=(size, 3)) + np.array([3, -1, 2]), columns=["a", "b", "y"])
    data["place"], data["year"] = np.tile(PLACES.index, len(periods)), np.repeat(periods, N)
    data["units"] = np.tile(PLACES.units, len(periods))
    return data.assign(count=rng.poisson(3, size), kind=rng.choice(list("uvw"), size))


def one_period(name, symmetric=True, island=None, **options):
    return dense.Dense(name, PLACES, dense.adjacency(PLACES, symmetric, island), **options)


def build(one, data, formula="y ~ a + b", **options):
    """Build the panel from shuffled rows."""
    rows = data.sample(frac=1, random_state=0)
    rows["place"] = pd.Categorical(rows["place"], PLACES.index)
    options = {"standardize": one.standardize, "case_weights": one.case_weights} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.errors.IslandWarning)
        return getattr(sz, one.name)(formula, rows, one.A, area="place", time="year", **options)


def somewhere(one, model, share=0.6, **others):
    beta = np.linspace(0.5, -0.3, len(model.coords["coef"]))
    return one.somewhere(share) | {"beta": beta} | others


def columns(one, data, intercept):
    X = data[["a", "b"]].to_numpy()
    lags = [np.kron(np.eye(len(data) // N), one.W) @ X] if one.name in dense.DURBIN else []
    return np.hstack([np.ones((len(X), int(intercept))), X, *lags])


def as_draws(model, points, repeats=1):
    """Return a posterior with each point `repeats` times in a row."""
    variables = {}
    for name in points[0]:
        values = np.repeat([point[name] for point in points], repeats, axis=0)[None]
        dims = model.named_vars_to_dims.get(name, ()) if values.ndim > 2 else ()
        variables[name] = ("chain", "draw", *dims), values
    coords = {dim: list(model.coords[dim]) for own, _ in variables.values() for dim in own[2:]}
    coords |= {"chain": [0], "draw": np.arange(len(points) * repeats)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords)})


def assert_normal(sample, mean, covariance):
    """Hold the rows' mean and covariance to five standard errors."""
    count, variances = len(sample), np.diag(covariance)
    np.testing.assert_array_less(abs(sample.mean(0) - mean), 5 * np.sqrt(variances / count) + 1e-8)
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    np.testing.assert_array_less(abs(np.cov(sample.T) - covariance), 5 * errors + 1e-8)
