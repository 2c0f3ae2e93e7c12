import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spatial_zoo.design import build_design
from spatial_zoo.errors import DataError, FormulaError


def test_columns_follow_the_order_and_spelling_written(houses):
    design = build_design("log(price) ~ rooms:crime + type + log( crime ) + rooms", houses)
    assert design.response == "log(price)"
    assert design.names == (
        *("Intercept", "rooms:crime", "type[T.flat]", "type[T.semi]", "log( crime )", "rooms"),
    )
    h = houses
    expected = [np.ones(24), h.rooms * h.crime, h.type == "flat", h.type == "semi"]
    assert_allclose(design.X, np.column_stack([*expected, np.log(h.crime), h.rooms]))
    assert_allclose(design.y, np.log(h.price))
    assert design.X.flags.f_contiguous
    assert design.X.dtype == design.y.dtype == np.float64


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age^2)", lambda h: h.age * h.age),
        ("I(age**2)", lambda h: h.age * h.age),
        ("I(1 + 2*age^2)", lambda h: 1 + 2 * h.age * h.age),
        ("I(-age^2)", lambda h: -h.age * h.age),
        ("I(age^-1)", lambda h: 1 / h.age),
        ("I(age^12)", lambda h: [float(int(a) ** 12) for a in h.age]),
        ("log(age^2)", lambda h: 2 * np.log(h.age)),
        ("log(age, 10)", lambda h: np.log10(h.age)),
        ("np.log(age)", lambda h: np.log(h.age)),
        ("sqrt(exp(crime))", lambda h: np.exp(h.crime / 2)),
        ("scale(age)", lambda h: (h.age - h.age.mean()) / h.age.std()),
        ("scale(age, scale=FALSE)", lambda h: h.age - h.age.mean()),
        ("I(age > 20 & rooms < 5)", lambda h: (h.age > 20) & (h.rooms < 5)),
        ("I(!age > 20 | rooms == 5)", lambda h: (h.age <= 20) | (h.rooms == 5)),
        ("I((age > 20) + (rooms > 2))", lambda h: 1 * (h.age > 20) + 1 * (h.rooms > 2)),
        ("I(age %% 7)", lambda h: h.age % 7),
        ("I(type %in% c('flat', 'a^b'))", lambda h: h.type == "flat"),
        ("ifelse(age > 40, crime, 0)", lambda h: h.crime * (h.age > 40)),
        ("I(type.str.len())", lambda h: [len(t) for t in h.type]),
    ],
)
def test_expressions_mean_what_they_do_in_r(houses, term, expected):
    design = build_design(f"price ~ {term}", houses)
    assert design.names == ("Intercept", term)
    assert_allclose(design.X[:, 1], np.asarray(expected(houses), float), rtol=1e-12)


def test_small_integer_types_do_not_wrap(houses):
    data = houses.astype({"age": "int8", "rooms": "UInt8"})
    design = build_design("price ~ 0 + I(age^3) + age:rooms + poly(age, 2, raw=TRUE)", data)
    age = houses.age
    assert_array_equal(design.X, np.column_stack([age**3, age * houses.rooms, age, age**2]))


def test_poly_is_orthonormal(houses):
    design = build_design("price ~ poly(age, 2)", houses)
    q, r = np.linalg.qr(np.vander(houses.age.astype(float), 3, increasing=True))
    assert design.names[1:] == ("poly(age, 2)[1]", "poly(age, 2)[2]")
    assert_allclose(design.X[:, 1:], (q * np.sign(np.diag(r)))[:, 1:], atol=1e-12)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("1", "Intercept"),
        ("0 + age", "age"),
        ("age - 1", "age"),
        ("age + 1", "Intercept age"),
        ("0 + type", "type[detached] type[flat] type[semi]"),
        ("(age + rooms)^2", "Intercept age rooms age:rooms"),
        ("(age + rooms)^99", "Intercept age rooms age:rooms"),
        ("age*rooms - rooms", "Intercept age age:rooms"),
        ("age:C(year) + age", "Intercept age:C(year)[T.1994] age"),
        ("factor(year)", "Intercept factor(year)[T.1994]"),
        ("as.factor(year)", "Intercept as.factor(year)[T.1994]"),
        ("factor(year,levels=c(1994,1993))", "Intercept factor(year,levels=c(1994,1993))[T.1993]"),
        ("relevel(year,ref='1994')", "Intercept relevel(year,ref='1994')[T.1993]"),
        ("C(year,Treatment(1994))", "Intercept C(year,Treatment(1994))[T.1993]"),
        (". - type", "Intercept rooms crime age year"),
    ],
)
def test_terms(houses, right, names):
    design = build_design(f"log(price) ~ {right}", houses)
    assert design.names == tuple(names.split())
    assert design.intercept == names.startswith("Intercept")
    assert design.X.shape == (24, len(design.names))


def test_dot_leaves_out_geometry_and_reads_columns_not_properties(houses):
    data = houses[["price", "type"]].assign(area=houses.crime)
    data = gpd.GeoDataFrame(data, geometry=gpd.points_from_xy(houses.age, houses.crime))
    design = build_design("price ~ .", data.rename_geometry("shape"))
    assert design.names == ("Intercept", "type[T.flat]", "type[T.semi]", "area")
    assert_array_equal(design.X[:, 3], houses.crime)
    with pytest.raises(DataError, match="'geometry' holds values of type geometry"):
        build_design("price ~ geometry", data)


@pytest.mark.parametrize(
    "typed",
    [
        *("median.value", "`house price`", "area", "yield", "C", "I", "log", "T", "in", "np"),
        *("größe", "`2020`", "`a^b`", "`x:y`", "`it's`", "v0", "`<script>`", "age.max"),
    ],
)
def test_awkward_names(houses, typed):
    name = typed.strip("`")
    data = houses.rename(columns={"crime": name})
    design = build_design(f"price ~ {typed} + log({typed}) + I({typed}^2) + C(year)", data)
    crime = houses.crime
    assert_allclose(design.X[:, 1:4], np.column_stack([crime, np.log(crime), crime * crime]))
    assert design.names[1] == name
    assert design.columns_of([name]) == design.columns_of([typed]) == [1]
    assert_array_equal(build_design(f"{typed} ~ age", data).y, crime)


@pytest.mark.parametrize("name", ["house price", "pop-2010", "2020", "rate (%)"])
@pytest.mark.parametrize("formula", ["price ~ {}", "price ~ age + {}", "log({} + age) ~ age"])
def test_unreadable_names_show_their_spelling(houses, name, formula):
    if name == "2020" and "log" in formula:
        formula = "{} ~ age"
    with pytest.raises(FormulaError) as caught:
        build_design(formula.format(name), houses.rename(columns={"crime": name}))
    assert f"`{name}`" in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price ~ age + age^2", "Write I(age^2)"),
        ("price ~ age**3", "Write I(age**3)"),
        ("price ~ log(age)^2", "Write I(log(age)^2)"),
        ("price ~ (age - 5)^2", "Write I((age - 5)^2)"),
        ("price ~ age^0.5", "Write I(age^0.5)"),
        ("price ~ age*age", "Write I(age*age)"),
        ("price ~ 1/age", "Write I(1/age)"),
        ("price ~ age/100", "Write I(age/100)"),
        ("price ~ age - rooms", "removes 'rooms', which is not among its terms"),
        ("price ~ age > 5", "inside I(...)"),
        ("price ~ roms", "Did you mean 'rooms'?"),
        ("price ~ log(Crime)", "Did you mean 'crime'?"),
        ("prise ~ age", "Did you mean 'price'?"),
        ("price ~ sqr(age)", "Did you mean 'sqrt'?"),
        ("price ~ lag(age)", "durbin"),
        ("price ~ 1 | type", "with its brackets"),
        ("price + crime ~ age", "more than one response"),
        ("cbind(price, crime, rooms) ~ age", "one response"),
        ("poly(price, 2) ~ age", "2 responses"),
        ("~ age", "no left side"),
        ("age + rooms", "no left side"),
        ("price ~", "no right side"),
        ("price ~ 0", "no terms"),
        ("price ~ age ~ rooms", "more than one '~'"),
        ("price ~ price + age", "also a term"),
        ("price ~ log(age", "never closed"),
        ("price ~ age +", "cannot be read"),
        ("price ~ age rooms", "cannot be read"),
        ("price ~ mean(age)", "one value for each row"),
        ("price ~ relevel(type, ref='flats')", "Did you mean 'flat'?"),
        (None, "must be text"),
    ],
)
def test_refused_formulas(houses, formula, message):
    with pytest.raises(FormulaError) as caught:
        build_design(formula, houses)
    assert message in str(caught.value)


def test_left_side_is_arithmetic(houses):
    assert_allclose(build_design("price/rooms^2 ~ age", houses).y, houses.price / houses.rooms**2)


def test_categorical_order_is_kept_and_unused_levels_are_not(houses):
    houses["type"] = pd.Categorical(houses.type, ["castle", "semi", "flat", "detached"])
    design = build_design("price ~ type", houses)
    assert design.names == ("Intercept", "type[T.flat]", "type[T.detached]")
    assert_array_equal(design.X[:, 2], houses.type == "detached")


def test_long_codes_stay_distinct(houses):
    design = build_design("price ~ factor(cell)", houses.assign(cell=2**60 + houses.year))
    assert_array_equal(design.X[:, 1], houses.year == 1994)
