"""What happens inside a term: operators, arguments, missing values, dates and learning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatial_zoo.design import build_design
from spatial_zoo.errors import DataError, DataWarning, FormulaError

SMALL = pd.DataFrame(
    {
        "y": [1.0, 4, 2, 8, 5],
        "k": [1, 4, 5, 8, 9],
        "u": [np.nan, np.nan, 1, -1, 2],
        "w": [1.0, -1, 1, -1, np.nan],
        "g": ["a", None, "b", "a", "b"],
        "day": ["1970-01-03", "1970-02-01", "1969-12-31", "1971-01-01", "1970-01-01"],
    }
)


def column(term, data=SMALL):
    return build_design(f"y ~ {term}", data).X[:, 1]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(3 * k %% 4)", [3, 0, 3, 0, 3]),
        ("I(3 * k %/% 4)", [0, 3, 3, 6, 6]),
        ("I(2 * k % 4)", [2, 0, 2, 0, 2]),
        ("I(-k %% 4)", [3, 0, 3, 0, 3]),
        ("I(1 + k %in% 4:5)", [1, 2, 2, 1, 1]),
        ("I(k %in% (c(2, 4) * 2))", [0, 1, 0, 1, 0]),
        ("I(1 + !k - 4)", [1, 2, 1, 1, 1]),
        ("I(k * 2^-1^2)", [0.5, 2, 2.5, 4, 4.5]),
        ("I(k == '4')", [0, 1, 0, 0, 0]),
        ("pmax(k, y, 3, 10 - k)", [9, 6, 5, 8, 9]),
        ("pmin(u, w, na.rm=TRUE)", [1, -1, 1, -1, 2]),
        ("round(k * 0 + 0.15, 1)", [0.1] * 5),
        ("I(g %in% 'a')", [1, 0, 0, 1, 0]),
        ("ifelse(k < 5, w, u)", [1, -1, 1, -1, 2]),
        ("I(k - mean(u, na.rm=TRUE) * 3)", [-1, 2, 3, 6, 7]),
        ("ifelse(is.na(u), max(u), u)", [2, 2, 1, -1, 2]),
        ("np.where(np.isnan(u), 0, u)", [0, 0, 1, -1, 2]),
        ("u.fillna(u.min())", [-1, -1, 1, -1, 2]),
        ("np.add(k > 1, k > 4)", [0, 1, 2, 2, 2]),
    ],
)
def test_values(term, expected):
    assert_array_equal(column(term), expected)


@pytest.mark.parametrize(
    ("term", "rows"),
    [
        ("I(u > 0 | w > 0)", "1"),
        ("I(u > 0 & w > 0)", "0, 4"),
        ("I(!u)", "0, 1"),
        ("I(g != 'a')", "1"),
        ("I(log(k - 2) > 0)", "0"),
        ("ifelse(is.na(u), 0, w > 0)", "4"),
        ("ifelse(is.na(u), mean(w), u)", "4"),
        ("ifelse(k > 1, 'old', NA)", "0"),
        ("I(k - mean(u))", "0, 1"),
        ("np.where(u > 0, 1, 0)", "0, 1"),
        ("np.digitize(u.fillna(0) + w, [0])", "4"),
        ("g.str.startswith('a')", "1"),
        ("cut(k, c(1, 5, 8))", "0, 4"),
    ],
)
def test_exactly_the_rows_without_a_value_are_named(term, rows):
    with pytest.raises(DataError, match=rf"^[^;]* in rows {rows}\. "):
        column(term)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("sqrt(k, y)", "too many arguments"),
        ("mean(k, y)", "too many arguments"),
        ("np.minimum(k, y, u)", "overwrite"),
        ("np.clip(k, 0, 1, y)", "overwrite"),
        ("poly(k, 2, 3)", "one variable"),
        ("poly(k, y, degree=2)", "one column"),
        ("poly(k, 5)", "5 distinct values"),
        ("bs(k, knots=20)", "between 1 and 9"),
        ("I(1 < k < 5)", "with &"),
        ("I(k %*% y)", "no operator"),
        ("I(k:y)", "'\\*' multiplies"),
        ("I(k - k[1])", "counts positions"),
        ("I(k == 'four')", "numbers with the text"),
        ("I(factor(k) + 1)", "needs numbers"),
        ("as.numeric(factor(k))", "as.character"),
        ("cut(k, c(0, 5, 5))", "must all differ"),
        ("cut(k, 2, labels='low')", "as many labels"),
        ("C(k > 4, contr.sum(3))", "2 levels, not 3"),
    ],
)
def test_refusals_name_the_cause(term, message):
    with pytest.raises(FormulaError, match=message):
        column(term)


@pytest.mark.parametrize(
    "store",
    [
        lambda d: d.astype("datetime64[ns]"),
        lambda d: d.astype("datetime64[s]"),
        lambda d: d.dt.date,
        lambda d: d.astype("date32[pyarrow]"),
        lambda d: d.dt.tz_localize("Asia/Tokyo"),
    ],
)
def test_dates_count_days_however_they_are_stored(store):
    data = SMALL.assign(day=store(pd.to_datetime(SMALL.day)))
    assert_array_equal(column("as.numeric(day)", data), [2, 31, -1, 365, 0])
    assert_array_equal(column("as.numeric(day + 1 - min(day))", data), [4, 33, 1, 367, 2])
    assert_array_equal(column("I(day > '1970-01-01')", data), [1, 1, 0, 1, 0])


def test_times_of_day_need_a_unit():
    data = SMALL.assign(at=pd.to_datetime(SMALL.k * 6, unit="h"))
    with pytest.raises(FormulaError, match="times of day"):
        column("as.numeric(at)", data)
    assert_array_equal(column("as.numeric(as.Date(at))", data), [0, 1, 1, 2, 2])
    assert_allclose(column("as.numeric(at - min(at), units='hours')", data), [0, 18, 24, 42, 48])


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("cut(k, 2)", ["(0.992,5]", "(5,9.01]"]),
        ("cut(k, c(9, 1, 4), include.lowest=TRUE)", ["[1,4]", "(4,9]"]),
        ("cut(k, c(-Inf, 4, 1e5), right=FALSE)", ["[-Inf,4)", "[4,1e+05)"]),
        ("cut(k, c(0, 4, 9), labels=c('low', 'high'))", ["low", "high"]),
        ("factor(ifelse(k < 4, 0.1 + 0.2, ifelse(k < 8, 1, 0.3)))", ["0.3", "1.0"]),
        ("relevel(factor(k %% 3 + 1), 3)", ["3", "2"]),
    ],
)
def test_levels_are_named_and_ordered_as_in_r(term, levels):
    data = SMALL[SMALL.k != 9] if term.startswith("relevel") else SMALL
    assert build_design(f"y ~ 0 + {term}", data).names == tuple(f"{term}[{x}]" for x in levels)


@pytest.mark.parametrize(
    "term",
    [
        "cut(crime, 3)",
        "cut(crime, quantile(crime), include.lowest=TRUE)",
        "np.searchsorted(np.percentile(crime, [20, 80]), crime)",
        "I(crime - mean(crime[type == 'flat']))",
        "type.map(crime.groupby(type).mean())",
        "I(crime / crime.rank().max())",
        "as.numeric(factor(type))",
        "np.array([crime, rooms]).max(axis=0)",
    ],
)
def test_summaries_and_breaks_come_from_the_fitted_rows(houses, term):
    design = build_design(f"price ~ {term}", houses)
    for rows in ([7], [2, 20], list(range(24))[::-1]):
        assert_allclose(design.transform(houses.iloc[rows]), design.X[rows])


@pytest.mark.parametrize(
    "term",
    [
        *("rank(crime)", "cumsum(crime)", "np.cumsum(crime)", "np.sort(crime)", "crime.ffill()"),
        *("I(crime.rank() > 23)", "crime.groupby(type).transform('mean')", "I(age %in% rooms)"),
        *("rooms.duplicated()", "type.astype('category').cat.codes"),
    ],
)
def test_a_term_that_looks_at_other_rows_fits_but_does_not_predict(houses, term):
    design = build_design(f"price ~ {term}", houses)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        design.transform(houses)


@pytest.mark.parametrize("term", ["log(k - min(k))", "k.diff()", "cut(k, quantile(k, 0:2 / 2))"])
def test_dropping_does_not_feed_on_itself(term):
    with pytest.warns(DataWarning, match="Dropped 1 of 5"):
        design = build_design(f"y ~ {term}", SMALL, missing="drop")
    assert design.kept.tolist() == [1, 2, 3, 4]
