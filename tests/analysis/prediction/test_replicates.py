"""Posterior predictive checks: PyMC replicates the response from our draws, and ArviZ plots it."""

import arviz as az
import matplotlib
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import spatial_zoo as sz
from tests import dense
from tests.checks import PYTHON, assert_mean, flat
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SpatialZooWarning")
DATA = dense.places().assign(trials=40)
A = dense.adjacency(DATA)
SEEN = np.arange(24) != 5
# The counts vary far more than a Poisson's, so a field drawn afresh would show.
COUNTS = DATA.assign(y=np.where(SEEN, np.arange(24) % 6 * 7, np.nan))
BINARY = DATA.assign(y=np.arange(24) // 3 % 2)
EXPOSED = {"exposure": "units"}


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.fixture
def pyplot():
    matplotlib.use("Agg")
    from matplotlib import pyplot

    yield
    pyplot.close("all")


def replicated(model, idata, **options):
    options |= {"random_seed": 0, "progressbar": False, "compile_kwargs": {"mode": PYTHON}}
    pm.sample_posterior_predictive(idata, model, extend_inferencedata=True, **options)
    return flat(idata.posterior_predictive["y"])


@pytest.mark.parametrize(
    ("likelihood", "data", "options"),
    [
        ("poisson", COUNTS, EXPOSED),
        slow("negative_binomial", COUNTS, EXPOSED),
        slow("zero_inflated_poisson", COUNTS, EXPOSED),
        slow("zero_inflated_negative_binomial", COUNTS, EXPOSED),
        slow("binomial", COUNTS, {"trials": "trials"}),
        slow("bernoulli", BINARY, {}),
    ],
)
def test_counts_are_replicated_given_the_drawn_field(likelihood, data, options, pyplot):
    model = sz.wcar("y ~ a", data, A, likelihood=likelihood, missing="impute", **options)
    idata = sz.fit(model, method="fast", draws=250, random_seed=0)
    means = flat(sz.fitted(model, idata))[:, data.y.notna()]
    errors = replicated(model, idata) - means
    assert_mean(errors, 0)
    # Errors about the mean of some other field would fall as this one's mean rises.
    assert_mean((errors * (stats.rankdata(means, axis=0) / len(means) - 0.5)).sum(axis=1), 0)
    (az.plot_ppc_pava if data is BINARY else az.plot_ppc_rootogram)(idata)


@pytest.mark.parametrize(
    ("method", "missing", "options"),
    [
        slow("exact", False, {}),
        ("fast", True, {}),
        slow("fast", False, {"likelihood": "student_t", "nu": 8}),
        slow("fast", True, {"likelihood": "student_t", "nu": 8}),
    ],
)
def test_a_continuous_response_is_replicated_about_its_trend(method, missing, options, pyplot):
    seen = SEEN | (not missing)
    truth = Dense("sar", DATA.assign(y=DATA.y.where(seen)), A)
    model = truth.build(missing="impute", **options)
    idata = sz.fit(model, method=method, draws=150, random_seed=0)
    means, covariances = zip(*map(truth.moments, dense.each_draw(idata)), strict=True)
    variances = np.diagonal(covariances, axis1=1, axis2=2) * (8 / 6 if options else 1)
    z = (replicated(model, idata) - np.array(means)[:, seen]) / np.sqrt(variances[:, seen])
    assert_mean(z, 0)
    assert_mean((z**2).mean(axis=1), 1)
    az.plot_ppc_dist(idata, num_samples=5)


def test_a_probit_is_replicated_with_a_new_field():
    truth = Dense("sar", BINARY, A)
    model = truth.build(likelihood="probit")
    point = {"beta": np.array([-0.5, 0.3, 0.2]), "rho": 0.5, "field": 2.0 * BINARY.y.to_numpy() - 1}
    points = [point] * 300
    assert (replicated(model, dense.as_draws(model, points[:5])) == truth.y).all()
    idata = dense.as_draws(model, points)
    y = replicated(model, idata, sample_vars=["field", "y"])
    assert_mean(y, flat(sz.fitted(model, idata))[0])
