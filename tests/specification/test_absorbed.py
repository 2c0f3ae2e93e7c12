"""Columns that a panel's effects make redundant, against least squares on all the dummies."""

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import DataWarning, FormulaError, IslandWarning
from tests import dense
from tests.panels import DATA, GRAPH, KEYS, PLACES, A, N, T

NUMBER = DATA.place.str[1:].astype(int)
TABLE = DATA.assign(
    treated=1 * (NUMBER < 4),
    post=1 * (DATA.year > 2002),
    region=(NUMBER % 3).map("r{}".format),
    rate=np.sin(DATA.year),
    age=DATA.year - 1950 - NUMBER,
    tenure=DATA.year - 1990 - NUMBER**2,
)
YEARS, AREAS, REGIONS = (
    1.0 * pd.get_dummies(TABLE[x]).to_numpy() for x in ("year", "place", "region")
)
EVENTS = YEARS * TABLE[["treated"]].to_numpy()
DESIGNS = {
    "treated:factor(year)": EVENTS,
    "treated * factor(year)": EVENTS,
    "treated * post": TABLE.treated * TABLE.post,
    "factor(place):year": AREAS * TABLE[["year"]].to_numpy(),
    "region * year": REGIONS * TABLE[["year"]].to_numpy(),
    "region:factor(year)": np.hstack([YEARS * own[:, None] for own in REGIONS.T]),
}


def least_squares(*columns):
    """Return the first column's slope, the sum of squared residuals and the rank."""
    X = np.column_stack(columns)
    X = X / np.linalg.norm(X, axis=0)
    beta, _, rank, _ = np.linalg.lstsq(X, TABLE.y, rcond=1e-10)
    return beta[0] / np.linalg.norm(columns[0]), ((TABLE.y - X @ beta) ** 2).sum(), rank


@pytest.mark.parametrize("terms", DESIGNS)
@pytest.mark.parametrize("dummies", [False, True])
def test_an_ordinary_design_has_the_span_of_all_its_columns(terms, dummies):
    formula = f"y ~ a + {terms}" + " + factor(place) + factor(year)" * dummies
    with pytest.warns(DataWarning, match="redundant, and are left out"):
        model = sz.linear(formula, TABLE, fixed_effects=None if dummies else "both", **KEYS)
    slope, squares, rank = least_squares(TABLE.a, DESIGNS[terms], YEARS, AREAS)
    fit, effects = sz.fit_ml(model), 0 if dummies else N + T - 1
    assert len(model.coords["coef"]) == rank - effects
    assert fit.params["a"] == pytest.approx(slope)
    assert fit.params["sigma"] ** 2 == pytest.approx(squares / (N * T - effects))


def test_an_event_study_is_measured_from_the_year_that_is_named():
    with pytest.warns(DataWarning, match=r"left out: 'treated:factor\(year\)\[2004\]'\."):
        model = sz.linear("y ~ treated:factor(year)", TABLE, fixed_effects="both", **KEYS)
    means = TABLE.pivot_table("y", "year", "treated")
    gaps = means[1] - means[0]
    np.testing.assert_allclose(sz.fit_ml(model).params[:3], (gaps - gaps[2004])[:3])


def test_the_main_effects_of_an_interaction_are_named_as_terms():
    with pytest.warns(DataWarning, match=r"left out: 'treated', 'factor\(year\)'\.$"):
        sz.linear("y ~ treated * factor(year)", TABLE, fixed_effects="both", **KEYS)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + I(2 * a) + treated:factor(year)", "duplicates 'a'"),
        ("a + treated + treated2:post", "absorb 'treated'"),
        ("a + region", r"absorb 'region\[T.r1\]'"),
    ],
)
def test_a_mistake_is_still_refused(terms, message):
    with pytest.raises(FormulaError, match=message):
        sz.linear(f"y ~ {terms}", TABLE.eval("treated2 = treated"), fixed_effects="both", **KEYS)


@pytest.mark.parametrize("term", ["factor(year)", "year", "rate", "poly(year, 2)", "factor(place)"])
def test_a_durbin_panel_does_not_lag_what_is_its_own_lag(term):
    names = sz.sdm(f"y ~ a + {term}", TABLE, A, **KEYS).coords["coef"]
    assert [name for name in names if name.startswith("W_")] == ["W_a"]


def test_a_trend_is_lagged_where_an_island_has_no_lag():
    weights = dense.adjacency(PLACES, island=N - 1)
    with pytest.warns(IslandWarning):
        assert "W_year" in sz.slx("y ~ year", TABLE, weights, **KEYS).coords["coef"]


def test_a_trend_is_lagged_where_the_row_sums_vary():
    assert "W_year" in sz.slx("y ~ year", TABLE, A, standardize=False, **KEYS).coords["coef"]


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
def test_a_durbin_event_study_has_the_span_of_all_the_lags():
    model = sz.slx("y ~ a + treated * factor(year)", TABLE, GRAPH, fixed_effects="both", **KEYS)
    W = np.kron(np.eye(T), A / A.sum(axis=1, keepdims=True))
    slope, _, rank = least_squares(TABLE.a, W @ TABLE.a, EVENTS, W @ EVENTS, YEARS, AREAS)
    assert sz.fit_ml(model).params["a"] == pytest.approx(slope)
    assert len(model.coords["coef"]) == rank - (N + T - 1)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
def test_forecasts_and_subsets_go_without_the_same_columns():
    past, later = TABLE[TABLE.year < 2004], TABLE[TABLE.year == 2004]
    options = KEYS | {"fixed_effects": "area", "priors": "adaptive"}
    whole = sz.sar("y ~ age + tenure + treated * a", past, GRAPH, **options)
    plain = sz.sar("y ~ age + a + treated:a", past, GRAPH, **options)
    trends = [sz.predict(m, sz.fit_ml(m), later, kind="trend") for m in (whole, plain)]
    np.testing.assert_allclose(*trends)
    subset = spec_of(sz.subsets(whole)["sar: a + treated:a"]).design
    assert subset.names == ("a", "treated:a")
    np.testing.assert_allclose(subset.transform(later), np.c_[later.a, later.a * later.treated])
