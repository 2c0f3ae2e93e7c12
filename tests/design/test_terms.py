"""The algebra of terms, offsets, cbind, and the limits on expansion."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatial_zoo.design import build_design
from spatial_zoo.errors import DataError, DataWarning, FormulaError, LimitError


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(age + rooms) %in% (crime + year)", "Intercept age:crime:year rooms:crime:year"),
        ("age * rooms %in% crime", "Intercept age rooms:crime age:rooms:crime"),
        ("(age + rooms) / crime", "Intercept age rooms age:rooms:crime"),
        ("(0 + age + rooms)^2", "age rooms age:rooms"),
        ("age:(rooms - 1)", "age:rooms"),
        ("age:(1 + rooms)", "Intercept age:rooms"),
        ("0 + age + rooms - (rooms - 1)", "Intercept age"),
    ],
)
def test_nesting_and_the_intercept(houses, right, names):
    assert build_design(f"price ~ {right}", houses).names == tuple(names.split())


def test_a_margin_that_r_takes_for_granted_is_reported(houses):
    with pytest.warns(DataWarning, match="lacks 'age'"):
        design = build_design("price ~ age:rooms + age:type", houses)
    assert design.names[2:] == ("age:type[T.flat]", "age:type[T.semi]")


def test_a_margin_goes_to_the_term_that_has_it_in_r(houses):
    design = build_design("price ~ age:rooms + age:type + age:C(year):C(rooms > 3)", houses)
    assert [len(columns) for columns in design.terms.values()] == [1, 2, 4]


def test_offsets_add_up_and_take_no_column(houses):
    design = build_design("price ~ offset(log(rooms)) + age + offset(crime - mean(crime))", houses)
    expected = (np.log(houses.rooms) + houses.crime - houses.crime.mean()).to_numpy()
    assert design.names == ("Intercept", "age")
    assert design.terms == {"age": (1,)}
    assert_array_equal(design.y, houses.price)
    assert_allclose(design.offset, expected)
    assert_allclose(design.offset_at(houses[["rooms", "crime"]].iloc[[5, 2]]), expected[[5, 2]])
    assert_array_equal(design.transform(houses[["age"]]), design.X)
    with pytest.raises(DataError, match=r"no column 'rooms', which offset\(log\(rooms\)\) names"):
        design.offset_at(houses[["crime"]])


def test_a_plain_formula_has_no_offset_and_no_trials(houses):
    design = build_design("price ~ age", houses)
    found = design.offset, design.trials, design.offset_at(houses), design.trials_at(houses)
    assert found == (None,) * 4


def test_an_offset_may_be_minus_infinity_and_nothing_else_that_is_not_finite(houses):
    houses.loc[["h1", "h2", "h3", "h4"], "crime"] = 0, np.inf, np.nan, -1
    with pytest.raises(DataError, match=r"missing in rows 'h3'; .* rows 'h2', 'h4'\. "):
        build_design("price ~ offset(log(crime))", houses)
    with pytest.warns(DataWarning, match="Dropped 3"):
        design = build_design("price ~ offset(log(crime))", houses, missing="drop")
    assert design.offset[1] == -np.inf
    assert_allclose(design.offset[2:], np.log(houses.crime.iloc[5:]))


COUNTS = pd.DataFrame({"k": [1, 0, 4, 2], "n": [3, 5, 4, 9], "x": [0.1, 0.7, 0.2, 0.4]})


@pytest.mark.parametrize(
    ("left", "trials", "needs"),
    [
        ("cbind(k, n - k)", [3, 5, 4, 9], ["n"]),
        ("cbind(yes = k, no = n)", [4, 5, 8, 11], ["k", "n"]),
        ("cbind(k, 6 - k)", [6, 6, 6, 6], []),
        ("cbind(k, 2 * n - 1 - k)", [5, 9, 7, 17], ["n"]),
    ],
)
def test_cbind_gives_successes_and_trials(left, trials, needs):
    design = build_design(f"{left} ~ x", COUNTS)
    assert design.response == left
    assert design.y.tolist() == [1, 0, 4, 2]
    assert design.trials.tolist() == trials
    assert design.trials_at(COUNTS[needs].iloc[2:]).tolist() == trials[2:]


def test_trials_where_the_response_is_missing():
    data = COUNTS.assign(k=[1, np.nan, 4, 2])
    design = build_design("cbind(k, n - k) ~ .", data, missing="impute")
    assert design.names == ("Intercept", "x")
    assert_array_equal(design.y, data.k)
    assert_array_equal(design.trials, data.n)
    with pytest.raises(DataError, match=r"no column 'n', which cbind\(k, n - k\) names"):
        design.trials_at(data[["x"]])
    # Successes and failures give no trials where the successes are missing.
    trials = build_design("cbind(k, n) ~ x", data, missing="impute").trials
    assert_array_equal(trials, data.k + data.n)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price ~ age * offset(crime)", "a term of its own"),
        ("price ~ age - offset(crime)", "a term of its own"),
        ("price ~ I(age + offset(crime))", "a term of its own"),
        ("price ~ offset(age, crime)", "one argument"),
        ("price ~ offset(type)", "must hold numbers"),
        ("price ~ offset(poly(age, 2))", "2 offsets"),
        ("cbind(rooms) ~ age", "successes, failures"),
        ("price ~ cbind(rooms, age)", "whole left side"),
        ("price ~ age + rooms + -age", "removes nothing"),
        ("price ~ (age - age):rooms", "leaves no term"),
    ],
)
def test_refusals(houses, formula, message):
    with pytest.raises((FormulaError, DataError), match=message):
        build_design(formula, houses)


MANY = [f"I(age > {i})" for i in range(20, 60)]
CATEGORIES = [f"factor(age > {i})" for i in range(20, 60)]
UNBOUNDED = {
    "product": "*".join(MANY),
    "power": f"({'+'.join(MANY)})^40",
    "products that add nothing": ":".join([f"({'*'.join(MANY[:12])})"] * 2),
    "dummies": ":".join(CATEGORIES),
    "dummies over many terms": f"({'+'.join(CATEGORIES[:14])})^2:poly(crime, 23, raw=TRUE)",
    "crossed bases": "poly(age, 50, raw=TRUE):poly(crime, 50, raw=TRUE)",
    "degree": "poly(age, 1e8, raw=TRUE)",
    "spline degree": "bs(age, degree=1500)",
    "df": "ns(age, 1e8)",
    "knots": "cr(age, knots=seq(20, 60, length.out=5e4))",
    "intervals": "cut(age, 1e10)",
    "sequence": "I(age %in% 1:1e10)",
    "brackets": "(" * 3000 + "age" + ")" * 3000,
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_work_without_bound_is_refused(houses, name):
    with pytest.raises(LimitError):
        build_design(f"price ~ {UNBOUNDED[name]}", houses)


def test_nesting_past_the_interpreters_own_limit_is_refused(houses):
    # PyTensor raises this limit when it is imported.
    signs = "-" * sys.getrecursionlimit()
    with pytest.raises(LimitError, match="nests too deeply"):
        build_design(f"price ~ I({signs}age)", houses)


def test_a_tower_of_powers_overflows_at_once(houses):
    with pytest.raises(DataError, match="infinite"):
        build_design("price ~ I(age * 9^9^9^9)", houses)
