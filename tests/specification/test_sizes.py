"""Exposures, offsets and trials as people give them, and counts that are suppressed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import DataError, DataWarning, ModelError

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")

N, RATE = 40, 1e-3
PATH = np.eye(N, k=1) + np.eye(N, k=-1)
POISSON = {"likelihood": "poisson", "exposure": "n"}


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    n = np.geomspace(600, 30_000, N).round()
    table = pd.DataFrame({"n": n, "k": rng.poisson(RATE * n) * 1.0, "years": rng.integers(1, 5, N)})
    return table.assign(expected=RATE * n * rng.uniform(0.9, 1.1, N), log_n=np.log(n).round(3))


def model_of(formula, data, **options):
    return sz.leroux(formula, data, PATH, **options)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("k ~ offset(log(n))", POISSON, ModelError, "count twice"),
        ("k ~ offset(log(n / 1000))", POISSON, ModelError, "count twice"),
        ("k ~ offset(log_n)", POISSON, ModelError, "count twice"),
        ("k ~ offset(n)", {"likelihood": "negative_binomial"}, DataError, r"offset\(log"),
        ("k ~ offset(n)", {"likelihood": "binomial", "trials": "n"}, DataError, "30,000"),
        ("I(k > 5) ~ offset(n)", {"likelihood": "probit"}, DataError, "scale of the link"),
        ("I(1e5 * k / n) ~ 1", {"likelihood": "poisson"}, DataError, "rate.*exposure="),
        ("I(k / n) ~ 1", {"likelihood": "binomial", "trials": "n"}, DataError, "share"),
    ],
)
def test_slips_that_are_refused(data, formula, options, error, message):
    with pytest.raises(error, match=message):
        model_of(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("k ~ offset(log(expected))", POISSON, "counts twice"),
        ("k ~ offset(log(n))", {"likelihood": "binomial", "trials": "n"}, "counts twice"),
        ("k ~ offset(expected)", {"likelihood": "poisson"}, "the offset itself"),
        ("I(30 * k + round(n / 3)) ~ 1", POISSON | {"exposure": "log_n"}, "looks like a logarithm"),
    ],
)
def test_slips_that_are_likely(data, formula, options, message):
    with pytest.warns(DataWarning, match=message):
        model_of(formula, data, **options)


def test_an_offset_of_something_else_multiplies_the_exposure(data):
    size = spec_of(model_of("k ~ offset(log(years))", data, **POISSON)).likelihood.size
    np.testing.assert_allclose(size, data.n * data.years)


def test_counts_and_trials_that_rounding_has_moved(data):
    blurred = data.assign(k=data.k * (1 - 1e-13) - 1e-15, n=data.n * (1 + 1e-13))
    spec = spec_of(model_of("k ~ 1", blurred, likelihood="binomial", trials="n"))
    assert_array_equal([spec.y, spec.likelihood.size], [data.k, data.n])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("k ~ 1", POISSON),
        ("k ~ offset(log(n))", {"likelihood": "poisson"}),
        ("k ~ 1", {"likelihood": "binomial", "trials": "n"}),
        ("cbind(k, n - k) ~ 1", {"likelihood": "binomial"}),
    ],
)
def test_a_place_with_neither_count_nor_population(data, formula, options):
    data.loc[4, "n"] = np.nan
    with pytest.raises(DataError, match="missing.* rows 4.*drop"):
        model_of(formula, data, missing="impute", **options)
    data.loc[4, "k"] = np.nan
    with pytest.warns(DataWarning, match="Rows 4 have neither"):
        spec = spec_of(model_of(formula, data, missing="impute", **options))
    np.testing.assert_allclose(spec.likelihood.size, data.n.fillna(0))


def test_a_normal_response_needs_its_offset(data):
    data.loc[4, ["k", "n"]] = np.nan
    with pytest.raises(DataError, match="offset is missing in rows 4"):
        model_of("k ~ offset(log(n))", data, missing="impute")


def test_only_the_small_counts_are_missing(data):
    with pytest.warns(DataWarning, match=r"censored=\(0, 4\)"):
        model_of("k ~ 1", data.assign(k=data.k.where(data.k >= 5)), missing="impute", **POISSON)
    at_random = data.assign(k=data.k.where(data.index % 3 > 0) + 3)
    model_of("k ~ 1", at_random, missing="impute", **POISSON)


def test_numbers_as_bounds_in_a_panel(data):
    long = pd.concat([data.assign(t=1), data.assign(t=2)]).reset_index(names="place")
    long["k"] = long.k.where(long.k >= 5)
    spec = spec_of(model_of("k ~ 1", long, area="place", time="t", censored=(0, 4), **POISSON))
    assert_array_equal(spec.bounds, np.tile([[0], [4]], long.k.isna().sum()))


def test_the_overall_rate_keeps_suppressed_counts_within_their_bounds(data):
    hidden = (data.k < 10).to_numpy()
    data["k"] = data.k.mask(hidden)
    model = model_of("k ~ 1", data, censored=(0, 9), **POISSON)
    idata = sz.fit(model, method="fast", draws=200, chains=1, random_seed=0)
    means = np.exp(idata.posterior["field"].to_numpy()[0]) * data.n.to_numpy()
    counts = np.arange(10)
    chances = stats.poisson.pmf(counts, means[:, hidden, None])
    chances /= chances.sum(axis=-1, keepdims=True)
    first, second = chances @ counts, chances @ counts**2
    error = np.sqrt((second - first**2).sum()) / 200
    total = sz.exceedance(model, idata).attrs["overall"] * data.n.sum()
    assert total == pytest.approx(data.k.sum() + first.sum() / 200, abs=4 * error)


def test_the_overall_mean_keeps_a_normal_response_within_its_bounds(data):
    data["y"] = np.log1p(data.k).where(data.k < 20)
    model = sz.linear("y ~ offset(years / 10)", data, censored=(np.log(21), None))
    idata = sz.fit(model, method="fast", draws=100, chains=1, random_seed=0)
    total = data.y.sum() + idata.posterior["y_missing"].mean(("chain", "draw")).sum().item()
    assert sz.exceedance(model, idata).attrs["overall"] == pytest.approx(total / N)
