import pandas as pd
import pytest
from libpysal.weights import lat2W
from numpy.testing import assert_array_equal

from spatial_zoo.errors import DataError, LimitError, WeightsError
from spatial_zoo.weights import lattice
from tests.weights.helpers import neighbors


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", [(3, 4), (1, 5), (5, 1), (2, 2)])
def test_agrees_with_libpysal(shape, order):
    expected = lat2W(*shape, rook=order == 1).full()[0]
    assert_array_equal(lattice(*shape, order=order).sparse.toarray(), expected)


def test_ids_run_row_by_row():
    assert neighbors(lattice(2, 3, ids=list("fedcba")))["f"] == {"e", "c"}


def test_columns_of_a_table_with_holes():
    data = pd.DataFrame({"row": [0, -1, 5, -1], "col": [8.0, 7, 7, 8]}, index=list("abcd"))
    first, second = (neighbors(lattice(data["row"], data["col"], order=o)) for o in (1, 2))
    assert first == {"a": {"d"}, "b": {"d"}, "c": set(), "d": {"a", "b"}}
    assert second["a"] == {"b", "d"}


@pytest.mark.parametrize(
    ("rows", "columns", "options", "error", "message"),
    [
        (2, 2, {"order": 3}, WeightsError, "order must be"),
        (2, 2, {"ids": [1, 2, 3]}, WeightsError, "Give 4 ids"),
        (1, 2, {"ids": [1, 1]}, WeightsError, "Duplicate"),
        (-2, -2, {}, WeightsError, "at least two cells"),
        (2.5, 2, {}, WeightsError, "whole numbers"),
        (10**6, 10**6, {}, LimitError, "places"),
        (pd.Series([0, 0]), pd.Series([1, 1]), {}, DataError, "0, 1 share a cell"),
        (pd.Series([0, 0.5]), pd.Series([1, 1]), {}, DataError, "whole number.* rows 1"),
        (pd.Series([0, None]), pd.Series([1, 1]), {}, DataError, "whole number.* rows 1"),
        (pd.Series([0, 10]), pd.Series([1, 1]), {}, WeightsError, "no links"),
        (pd.Series([0, 1]), pd.Series([1, 1], [1, 0]), {}, WeightsError, "one data frame"),
    ],
)
def test_impossible_lattices(rows, columns, options, error, message):
    with pytest.raises(error, match=message):
        lattice(rows, columns, **options)
