import gc
import weakref
from decimal import Decimal

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatial_zoo import limits
from spatial_zoo.design import build_design
from spatial_zoo.errors import DataError, DataWarning, FormulaError, LimitError, ModelError


@pytest.mark.parametrize("missing", ["raise", "impute"])
@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("crime", np.nan),
        ("crime", np.inf),
        ("log(crime)", -1.0),
        ("log(crime)", 0.0),
        ("I(crime > 3)", np.nan),
        ("scale(crime)", np.nan),
        ("scale(log(crime))", -1.0),
        ("poly(crime, 2)", np.inf),
        ("I(crime - mean(crime))", np.inf),
        ("factor(round(crime))", np.nan),
    ],
)
def test_bad_covariates_name_the_term_and_only_their_rows(houses, term, value, missing):
    houses.loc[["h3", "h7"], "crime"] = value
    with pytest.raises(DataError) as caught:
        build_design(f"price ~ age + {term}", houses, missing=missing)
    assert str(caught.value).startswith(repr(term))
    assert "rows 'h3', 'h7'. " in str(caught.value)
    assert 'missing="drop"' in str(caught.value)


def test_a_formula_may_deal_with_missing_values_itself(houses):
    houses.loc["h3", "crime"] = np.nan
    design = build_design("price ~ 0 + ifelse(is.na(crime), 0, crime) + is.na(crime)", houses)
    assert_array_equal(design.X, np.column_stack([houses.crime.fillna(0), houses.crime.isna()]))


def test_drop_learns_from_the_kept_rows(houses):
    houses["units"] = 1.0
    houses.loc["h1", ["price", "type"]] = np.nan, "castle"
    houses.loc["h4", "crime"] = -1
    houses.loc["h6", "type"] = None
    houses.loc["h9", "units"] = np.nan
    formula = "price ~ scale(age) + log(crime) + type"
    with pytest.warns(DataWarning, match="4 of 24 rows.*'h1', 'h4', 'h6', 'h9'") as caught:
        design = build_design(formula, houses, missing="drop", required=["units"])
    rest = houses.drop(["h1", "h4", "h6", "h9"])
    assert len(caught) == 1
    assert design.index.equals(rest.index)
    assert houses.index[design.kept].equals(rest.index)
    assert design.names[3:] == ("type[T.flat]", "type[T.semi]")
    assert_allclose(design.X[:, 1], (rest.age - rest.age.mean()) / rest.age.std())
    assert_array_equal(design.y, rest.price)


@pytest.mark.parametrize("left", ["price", "log(price)", "scale(price)", "I(price > 150)"])
def test_impute_keeps_a_missing_response(houses, left):
    houses.loc["h5", "price"] = np.nan
    design = build_design(f"{left} ~ age", houses, missing="impute")
    assert np.flatnonzero(np.isnan(design.y)).tolist() == [5]
    assert design.index.equals(houses.index)
    with pytest.raises(DataError, match=r"'h5'.*impute"):
        build_design(f"{left} ~ age", houses)


def test_impute_refuses_a_response_that_a_transform_spoiled(houses):
    houses.loc[["h2", "h5"], "price"] = 0, np.nan
    with pytest.raises(DataError, match=r"'log\(price\)' is infinite.* rows 'h2'\. "):
        build_design("log(price) ~ age", houses, missing="impute")


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_boolean_response(houses, dtype):
    design = build_design("old ~ rooms", houses.assign(old=(houses.age > 40).astype(dtype)))
    assert design.y.tolist() == [1.0 if age > 40 else 0.0 for age in houses.age]


@pytest.mark.parametrize(
    "store",
    [
        lambda h: h.convert_dtypes(),
        lambda h: h.convert_dtypes(dtype_backend="pyarrow"),
        lambda h: h.astype(object),
        lambda h: h.assign(age=[Decimal(int(age)) for age in h.age]),
    ],
)
def test_storage_types_do_not_matter(houses, store):
    formula = "log(price) ~ I(age^2) + type + factor(year) + I(type == 'flat'):crime"
    plain, other = build_design(formula, houses), build_design(formula, store(houses))
    assert other.names == plain.names
    assert_array_equal(other.X, plain.X)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda h: h.rename(index={"h1": "h0"}), DataError, "duplicate ids: 'h0'"),
        (lambda h: h.iloc[:0], DataError, "no rows"),
        (lambda h: h.to_dict(), DataError, "DataFrame.*not dict"),
        (lambda h: "houses.csv", DataError, "read_data"),
        (lambda h: h.assign(price=3.0), DataError, "constant"),
        (lambda h: h.assign(price=h.type), DataError, "holds categories"),
        (lambda h: h.astype({"age": str}), DataError, r"numbers held as text.*factor\(age\)"),
        (lambda h: h.assign(age=[f"{a},5" for a in h.age]), DataError, "numbers held as text"),
        (lambda h: h.assign(age=["n/a", *h.age.iloc[1:]]), DataError, "mixed with 'n/a'"),
        (lambda h: h.assign(age=pd.to_datetime(h.age, unit="D")), DataError, "dates"),
        (lambda h: h.assign(age=[f"{r}/2/2020" for r in h.rooms]), DataError, "dates"),
        (lambda h: h.assign(age="old"), FormulaError, "single level 'old'"),
        (lambda h: h.assign(age=h.index), FormulaError, "like an id"),
        (lambda h: h.rename(columns={"rooms": "age"}), DataError, "2 columns called 'age'"),
    ],
)
def test_refused_data(houses, change, error, message):
    with pytest.raises(error, match=message):
        build_design("price ~ age", change(houses))


def test_nothing_left(houses):
    with pytest.raises(DataError, match=r"No rows are left.*'age'"):
        build_design("price ~ age", houses.assign(age=np.nan), missing="drop")
    with pytest.raises(DataError, match="missing in every row"):
        build_design("price ~ age", houses.assign(price=np.nan), missing="impute")


def test_mistyped_option(houses):
    with pytest.raises(ModelError, match="Did you mean 'drop'"):
        build_design("price ~ age", houses, missing="dorp")


def test_levels_that_look_alike(houses):
    houses.loc["h1", "type"] = "Flat "
    with pytest.warns(DataWarning, match="'Flat ', 'flat'"):
        build_design("price ~ type", houses)


def test_size_limit(houses, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DESIGN_VALUES", 90)
    with pytest.raises(LimitError, match="widest term is 'type'"):
        build_design("price ~ age + type", houses)


def test_the_frame_is_neither_changed_nor_kept(houses):
    data = houses.assign(unused=[[]] * 24)
    before = data.copy()
    design = build_design("price ~ 0 + crime + scale(age) + type", data)
    pd.testing.assert_frame_equal(data, before)
    assert not np.shares_memory(design.y, data["price"].to_numpy())
    assert not np.shares_memory(design.X, data["crime"].to_numpy())
    reference = weakref.ref(data)
    del data
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "type * crime + factor(year)",
        "poly(age, 3) + bs(crime, df=4)",
        "I(scale(age) * scale(age))",
        "I(age - mean(age)) + I(crime / crime.std()) + I(rooms - np.median(rooms))",
        "C(type, contr.sum)",
    ],
)
def test_transform_reuses_what_was_learned(houses, right):
    design = cloudpickle.loads(cloudpickle.dumps(build_design(f"price ~ {right}", houses)))
    new = houses.drop(columns="price").iloc[[9, 3]].astype({"year": float})
    assert_allclose(design.transform(new), design.X[[9, 3]], rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.assign(type=["flat", "castle"]), "not seen: 'castle', in rows 'h1'"),
        (lambda h: h.assign(age=[np.nan, 1]), "'age' is missing in rows 'h0'"),
        (lambda h: h.assign(age=["old", "new"]), "held numbers"),
        (lambda h: h.rename(columns={"age": "Age"}), "no column 'age'.*Did you mean 'Age'"),
    ],
)
def test_transform_refuses(houses, change, message):
    with pytest.raises(DataError, match=message):
        build_design("price ~ age + type", houses).transform(change(houses.iloc[:2]))


def test_columns_of(houses):
    design = build_design("price ~ I(age ^ 2) + type + rooms:log(crime)", houses)
    assert design.columns_of(["type", "I(age**2)"]) == [1, 2, 3]
    assert design.columns_of(["type[T.semi]", "Intercept"]) == [0, 3]
    assert design.columns_of(["log( crime ) : rooms"]) == [4]
    assert design.columns_of(["type", "type[T.flat]"]) == [2, 3]
    with pytest.raises(FormulaError, match="Did you mean 'type'"):
        design.columns_of(["typ"])


@pytest.mark.parametrize("seed", range(5))
def test_order_of_rows_and_terms_does_not_matter(houses, seed):
    rng = np.random.default_rng(seed)
    terms = ["type", "scale(age)", "crime:type", "crime", "poly(rooms, 2)"]
    designs = (
        build_design("price ~ " + " + ".join(terms), houses),
        build_design(
            "price ~ " + " + ".join(rng.permutation(terms)), houses.iloc[rng.permutation(24)]
        ),
    )
    first, second = (pd.DataFrame(d.X, d.index, list(d.names)) for d in designs)
    pd.testing.assert_frame_equal(first, second, check_like=True, rtol=1e-10)
