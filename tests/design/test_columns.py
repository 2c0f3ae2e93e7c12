import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spatial_zoo.design import numeric_column
from spatial_zoo.errors import DataError


@pytest.mark.parametrize(
    "give",
    [
        lambda h: "crime",
        lambda h: h.crime.iloc[::-1],
        lambda h: h.crime.astype("Float64"),
        lambda h: h.crime.to_numpy(),
        lambda h: [None if np.isnan(value) else value for value in h.crime],
    ],
)
def test_every_form_gives_a_copy_in_row_order(houses, give):
    houses.loc["h2", "crime"] = np.nan
    values = numeric_column(houses, give(houses), "case_weights")
    assert_array_equal(values, houses.crime)
    assert values.dtype == np.float64
    assert not np.shares_memory(values, houses.crime.to_numpy())


@pytest.mark.parametrize(
    ("give", "message"),
    [
        (lambda h: "crim", "Did you mean 'crime'"),
        (lambda h: "type", "must hold numbers"),
        (lambda h: h.crime.astype(str), "numbers held as text"),
        (lambda h: h.crime.iloc[1:], "lacks 'h0'"),
        (lambda h: h.crime.reset_index(drop=True), "matched by id"),
        (lambda h: h.crime.iloc[[0, 0]], "duplicate ids"),
        (lambda h: [1, 2], r"shape \(2,\).* 24 rows"),
    ],
)
def test_errors_mention_the_role(houses, give, message):
    with pytest.raises(DataError, match=message) as caught:
        numeric_column(houses, give(houses), "case_weights")
    assert "case_weights" in str(caught.value)
