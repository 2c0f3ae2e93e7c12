import numpy as np
import pytest

from spatial_zoo.design import build_design, check_rank
from spatial_zoo.errors import FormulaError


def check(**columns):
    check_rank(np.column_stack(list(columns.values())), list(columns))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (
            "age + I(year == 1993) + I(year == 1994)",
            "'I(year == 1994)' is a combination of 'Intercept', 'I(year == 1993)'.",
        ),
        ("age + seven", "'seven' is constant, so it duplicates 'Intercept'."),
        ("age + crime + I(age/1000)", "'I(age/1000)' duplicates 'age'."),
        ("I(0*age)", "'I(0*age)' is zero in every row"),
        ("0 + type + seven", "of 'type[detached]', 'type[flat]', 'type[semi]'."),
    ],
)
def test_redundant_columns_are_named(houses, right, message):
    design = build_design(f"price ~ {right}", houses.assign(seven=0.7))
    with pytest.raises(FormulaError) as caught:
        check_rank(design.X, design.names)
    assert message in str(caught.value)


def test_a_dummy_for_a_component_and_its_lag():
    weights = np.kron(np.eye(2), (1 - np.eye(4)) / 3)
    north = np.repeat([1.0, 0.0], 4)
    with pytest.raises(FormulaError, match=r"'W_north' duplicates 'north'.*durbin"):
        check(Intercept=np.ones(8), north=north, W_north=weights @ north)


@pytest.mark.parametrize(("rows", "message"), [(2, "more columns than rows"), (3, "as many")])
def test_too_few_rows(rows, message):
    with pytest.raises(FormulaError, match=message):
        check_rank(np.eye(3)[:rows], list("abc"))


@pytest.mark.parametrize("unit", [1e-170, 1e-9, 1.0, 1e12, 1e170])
def test_units_do_not_matter(unit):
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    check(one=np.ones(50), a=a * unit, b=b)
    with pytest.raises(FormulaError, match=r"'c' is a combination of 'a', 'b'\."):
        check(one=np.ones(50), a=a * unit, b=b, c=a - b)


@pytest.mark.parametrize("n", [60, 10_000])
def test_offsets_do_not_matter(n):
    rng = np.random.default_rng(1)
    one, year = np.ones(n), rng.integers(1993, 1999, n).astype(float)
    north = 5e6 + rng.uniform(0, 1000, n)
    check(one=one, year=year, year2=year**2, year3=year**3, north=north, north2=north**2)
    check(one=one, stamp=1.7e9 + rng.normal(size=n))
    check(stamp=1.7e9 + rng.normal(size=n), other=1.7e9 + rng.normal(size=n))
    with pytest.raises(FormulaError, match=r"'km' is a combination of 'one', 'north'\."):
        check(one=one, north=north, year=year, km=north / 1000 - 5000)


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_the_singular_values(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(0, 2, (7, 6)).astype(float)
    scaled = matrix * 10.0 ** rng.integers(-8, 8, 6)
    if np.linalg.matrix_rank(matrix) == 6:
        check_rank(scaled, list("abcdef"))
    else:
        with pytest.raises(FormulaError, match="redundant"):
            check_rank(scaled, list("abcdef"))
