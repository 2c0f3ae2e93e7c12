"""Terms that look at other periods, against the same columns made on a wide table."""

import pickle

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import BiasWarning, DataError, DataWarning, FormulaError, ModelError
from tests.panels import GRAPH, KEYS, PLACES, N

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")

YEARS = np.arange(2001, 2011)


def table():
    rng = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([PLACES.index, YEARS], names=["place", "year"])
    data = pd.DataFrame(rng.lognormal(size=(len(cells), 3)), cells, ["x", "z", "y"]).reset_index()
    data["g"] = rng.choice(["low", "high"], len(data))
    return data.assign(k=rng.poisson(5, len(data))).sample(frac=1, random_state=0)


DATA = table()


def by_hand(data, function, column="x"):
    """Apply a function to a table with a row for every year and a column for each place."""
    wide = function(data.pivot(index="year", columns="place", values=column).reindex(YEARS))
    return [wide.loc[year, place] for year, place in zip(data.year, data.place, strict=True)]


def model(formula, data=DATA, factory=sz.sar, **options):
    return factory(formula, data, GRAPH, **KEYS | {"missing": "drop"} | options)


def assert_same_rows_and_columns(one, other):
    one, other = spec_of(one), spec_of(other)
    assert list(one.index) == list(other.index)
    np.testing.assert_allclose(one.y, other.y)
    np.testing.assert_allclose(one.equation.Z, other.equation.Z, atol=1e-12)


TERMS = {
    "lag(x)": lambda x: x.shift(),
    "lag(x, k=2)": lambda x: x.shift(2),
    "lag(x, -1)": lambda x: x.shift(-1),
    "diff(x)": lambda x: x - x.shift(),
    "diff(log(x), 2)": lambda x: np.log(x / x.shift(2)),
    "lag(diff(x))": lambda x: x.shift() - x.shift(2),
    "I(x / lag(x) - 1)": lambda x: x / x.shift() - 1,
    "lag(x > 1)": lambda x: (1.0 * (x > 1)).where(x.notna()).shift(),
    "x.shift()": lambda x: x.shift(),
    "x.shift(fill_value=0)": lambda x: x.shift(fill_value=0),
    "np.log(x).diff(2)": lambda x: np.log(x / x.shift(2)),
    "x.pct_change()": lambda x: x / x.shift() - 1,
    "cumsum(x)": lambda x: x.cumsum(),
    "np.cumsum(x)": lambda x: x.cumsum(),
    "x.cummax()": lambda x: x.cummax(),
    "x.rolling(2).mean()": lambda x: (x + x.shift()) / 2,
    "x.shift().expanding().max()": lambda x: x.shift().cummax().ffill(),
    "x.ewm(alpha=0.5).mean()": lambda x: x.ewm(alpha=0.5).mean(),
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    "data", [DATA, DATA[DATA.year != 2005], DATA.iloc[3:]], ids=["whole", "gap", "absent rows"]
)
def test_a_term_acts_within_each_place_and_by_time(term, data):
    data = data.assign(made=by_hand(data, TERMS[term]))
    assert_same_rows_and_columns(model(f"y ~ z + {term}", data), model("y ~ z + made", data))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y ~ scale(lag(x))", "y ~ scale(before)"),
        ("y ~ z * poly(lag(x), 2)", "y ~ z * poly(before, 2)"),
        ("y ~ z + offset(lag(x))", "y ~ z + offset(before)"),
        ("y ~ lag(g)", "y ~ kind_before"),
        ("y ~ lag(relevel(g, ref='low'))", "y ~ relevel(kind_before, ref='low')"),
        ("diff(x) ~ z", "I(x - before) ~ z"),
        ("y ~ x.groupby(place).shift()", "y ~ before"),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"fixed_effects": "both"}, {"dynamic": True, "fixed_effects": "area"}], ids=str
)
def test_a_lag_serves_wherever_a_column_does(typed, meant, options):
    data = DATA.assign(before=by_hand(DATA, TERMS["lag(x)"]))
    data["kind_before"] = by_hand(DATA, TERMS["lag(x)"], "g")
    conditions_on_first = "dynamic" in options and typed.startswith("y")
    complete = data if conditions_on_first else data[data.year > 2001]
    expected = model(meant, complete, **options, missing="raise")
    assert_same_rows_and_columns(model(typed, **options), expected)
    assert_same_rows_and_columns(model(meant, data, **options), expected)


def test_blank_periods_are_named_and_their_places_stay():
    with pytest.raises(DataError, match=r"'lag\(x, 2\)' is missing in rows.*missing=\"drop\""):
        model("y ~ lag(x, 2)", missing="raise")
    for options in ({"fixed_effects": "area"}, {"missing": "impute"}):
        with pytest.warns(DataWarning, match="in 2001, 2002, so those periods are left out"):
            assert spec_of(model("y ~ lag(x, 2)", **options)).spatial.panel.shape == (8, N)
    with pytest.warns(DataWarning, match="in 2001, so that period is left out"):
        dynamic = spec_of(model("y ~ lag(x, 2)", dynamic=True))
    assert list(dynamic.spatial.panel.periods) == list(YEARS[2:])
    with pytest.raises(DataError, match="too few periods"):
        model("y ~ lag(x, 10)")
    with pytest.raises(DataError, match="in 2005, which leaves a gap"):
        model("y ~ x", DATA.assign(x=DATA.x.mask(DATA.year == 2005)), dynamic=True)


def test_a_row_that_is_dropped_is_still_the_past_of_the_next():
    data = DATA.assign(y=DATA.y.mask((DATA.place == "p3") & (DATA.year == 2004)))
    assert ("p3", 2005) in spec_of(model("y ~ lag(x)", data)).index


@pytest.mark.parametrize("term", ["rank(x)", "x.groupby(year).transform('mean')"])
def test_a_term_that_ignores_the_order_of_rows_still_sees_them_all(term):
    made = DATA.x.rank() if term == "rank(x)" else DATA.groupby("year").x.transform("mean")
    assert_same_rows_and_columns(model(f"y ~ {term}"), model("y ~ made", DATA.assign(made=made)))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x.iloc[::-1]", "values from other places"),
        ("np.sort(x)", "values from other places"),
        ("lag(np.flip(x))", "values from other places"),
        ("x.groupby(g).shift()", "values from other places"),
        ("np.diff(x)", "one value for each period"),
        ("lag(x, 1:2)", "a term for each"),
        ("lag(x, 0.5)", "one whole number"),
        ("lag(x, z)", "a column and a number"),
        ("lag(x, default=0)", "no argument 'default'"),
        ("lag(poly(x, 2))", r"poly\(lag\(x\), 2\)"),
        ("lead(x)", r"lag\(x, -1\)"),
    ],
)
def test_what_cannot_act_within_a_place_is_refused(term, message):
    with pytest.raises(FormulaError, match=message):
        model(f"y ~ {term}")


def test_outside_a_panel_a_lag_asks_for_one_and_a_column_keeps_its_name():
    with pytest.raises(FormulaError, match="with area= and time="):
        sz.linear("y ~ diff(x)", DATA, area="place")
    with pytest.warns(DataWarning, match="runs across places"):
        sz.linear("y ~ cumsum(x)", DATA, area="place")
    data = DATA[["place", "year", "y", "x"]].assign(lag=DATA.z)
    names = spec_of(model("y ~ . - place - year + lag(lag)", data)).names
    assert names == ("Intercept", "x", "lag", "lag(lag)")


@pytest.mark.parametrize(
    "term", ["lag(x, k=2)", "lag(diff(x))", "cumsum(x)", "x.rolling(2).mean()"]
)
@pytest.mark.parametrize("options", [{}, {"dynamic": True, "fixed_effects": "area"}], ids=str)
@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BiasWarning")
def test_a_forecast_continues_from_the_fitted_periods(term, options):
    data = DATA.assign(made=by_hand(DATA, TERMS[term]), quarter=DATA.year)
    data["year"] = data.year.map(lambda year: f"Q{year % 4 + 1} {1500 + year // 4}")
    past, later = data[data.quarter <= 2007], data[data.quarter > 2007].drop(columns="y")
    forecasts = []
    for name in (term, "made"):
        fitted = model(f"y ~ scale({name}) + offset({name})", past, **options)
        fit = sz.fit_ml(fitted)
        forecasts.append(sz.predict(fitted, fit, later, kind="trend", random_seed=0))
    assert forecasts[0].time.values.tolist() == ["Q1 2002", "Q2 2002", "Q3 2002"]
    np.testing.assert_allclose(*forecasts, rtol=1e-6)


def test_a_forecast_needs_the_periods_that_follow():
    fitted = model("y ~ cumsum(x)", DATA[DATA.year <= 2007])
    with pytest.raises(DataError, match="continues from the last period of the data, 2007"):
        sz.predict(fitted, sz.fit_ml(fitted), DATA[DATA.year == 2009])


@pytest.mark.parametrize("term", ["lag(rank(x))", "I((x - mean(x)).groupby(place).shift())"])
def test_a_forecast_is_refused_where_nothing_was_learned(term):
    fitted = model(f"y ~ {term}", DATA[DATA.year < 2010])
    with pytest.raises(FormulaError, match="depends on the other rows"):
        sz.predict(fitted, sz.fit_ml(fitted), DATA[DATA.year == 2010])


def test_periods_without_a_response_can_be_forecast_after_they_are_dropped():
    blank = DATA.assign(y=DATA.y.mask(DATA.year > 2008))
    forecasts = []
    for data in (blank, blank.dropna()):
        fitted = model("y ~ lag(x)", data, dynamic=True)
        forecasts.append(
            sz.predict(fitted, sz.fit_ml(fitted), DATA[DATA.year > 2008], kind="trend")
        )
    np.testing.assert_allclose(*forecasts)


def test_a_lag_of_the_response_is_read_as_dynamics():
    past, later = DATA[DATA.year <= 2008], DATA[DATA.year > 2008]
    lagged = sz.linear("y ~ x + lag(y)", past, missing="drop", **KEYS)
    dynamic = sz.linear("y ~ x", past, dynamic=True, **KEYS)
    ahead = [
        sz.predict(m, sz.fit_ml(m), later[later.year == 2009], kind="trend")
        for m in (lagged, dynamic)
    ]
    np.testing.assert_allclose(*ahead)
    with pytest.raises(DataError, match="responses that were not fitted.*2010"):
        sz.predict(lagged, sz.fit_ml(lagged), later)
    with pytest.raises(ModelError, match="no row can be left out alone"):
        sz.loo(lagged, sz.fit(lagged, 50, random_seed=0))
    with pytest.raises(ModelError, match="dynamic=True"):
        sz.simulate(lagged, beta=[0, 1, 0.5], sigma=1)
    with pytest.raises(ModelError, match="dynamic=True"):
        sz.simulate(sz.linear, "y ~ lag(y)", past, missing="drop", beta=[0, 1], sigma=1, **KEYS)
    with pytest.warns(BiasWarning, match=r"'lag\(y\)'"):
        sz.fit_ml(model("y ~ lag(y)", fixed_effects="area"))


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_simulated_response_lies_in_the_rows_of_the_table(dynamic):
    options = KEYS | {"missing": "drop", "dynamic": dynamic, "sigma": 1e-9}
    y = sz.simulate(sz.linear, "~ lag(x, 2)", DATA, beta=[1, 3] + [0] * dynamic, **options)
    expected = 1 + 3 * pd.Series(by_hand(DATA, TERMS["lag(x, k=2)"]), DATA.index)
    if dynamic:
        expected[DATA.year == 2002] = 0
    pd.testing.assert_series_equal(y, expected, check_names=False)


def test_a_model_with_lags_can_be_pickled_and_cut_into_subsets():
    whole = model("y ~ z + lag(x)", DATA[DATA.year < 2010], priors="adaptive")
    design = pickle.loads(pickle.dumps(spec_of(sz.subsets(whole)["sar: lag(x)"]).design))
    rows = DATA[DATA.year == 2010].set_index(["place", "year"]).sort_index()
    last = DATA[DATA.year == 2009].sort_values("place").x
    np.testing.assert_array_equal(design.transform(rows[["x"]])[:, 1], last)
