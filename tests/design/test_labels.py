"""Labels of groups, and names of columns, with unusual spellings."""

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.design.groups import labels_of
from spatial_zoo.errors import DataError, DataWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")

BRIEF = {"draws": 20, "chains": 1, "random_seed": 0}


def table(*labels, column="g"):
    rng = np.random.default_rng(0)
    y = 10.0 * np.tile(np.arange(len(labels)), 6) + rng.normal(size=6 * len(labels))
    return pd.DataFrame({"y": y, column: list(labels) * 6})


def test_new_rows_whose_group_is_spelled_otherwise():
    model = sz.linear("y ~ (1|g)", table("Upper Vale", "Moor", "NY"))
    idata = sz.fit(model, **BRIEF)

    def predicted(*labels):
        rows = pd.DataFrame({"g": labels}, index=100 + np.arange(len(labels)))
        return sz.predict(model, idata, rows, random_seed=1).to_numpy()

    with pytest.warns(DataWarning, match="taken for the fitted groups 'Moor', 'Upper Vale'"):
        found = predicted("MOOR", "upper  vale", "Fen")
    np.testing.assert_array_equal(found, predicted("Moor", "Upper Vale", "Fen"))
    with pytest.warns(DataWarning, match="'ny' of 'g' are predicted as new"):
        predicted("ny")


def test_fitted_groups_that_look_alike():
    with pytest.warns(DataWarning, match="'Moor', 'moor '"):
        sz.linear("y ~ (1|g)", table("Moor", "moor ", "Fen"))


def test_labels_may_hold_colons_unless_two_groups_would_share_a_name():
    rows = pd.DataFrame({"g": ["1:2", "1:2", "1"], "h": ["3", "3", "2:4"]})
    assert list(labels_of(("g", "h"), rows)) == ["1:2:3", "1:2:3", "1:2:4"]
    with pytest.raises(DataError, match="two of them would be '1:2:3'"):
        labels_of(("g", "h"), rows.replace("2:4", "2:3"))


@pytest.mark.parametrize("column", ["in/out", "size [m]", "a:b", "a::b", "a::", "(x)", "a|b"])
def test_any_name_of_a_column_is_fitted_saved_and_read(tmp_path, column):
    data = table("p/q", "[r]", "s:t", column=column).assign(**{f"x {column}": np.arange(18) % 4})
    model = sz.linear(f"y ~ `x {column}` + (1|`{column}`)", data)
    sz.save_draws(sz.fit(model, **BRIEF), tmp_path / "a.nc")
    means = sz.fitted(model, sz.load_draws(tmp_path / "a.nc")).mean(("chain", "draw"))
    assert np.corrcoef(means, data.y)[0, 1] > 0.95


@pytest.mark.parametrize("other", ["a_b", "a_b_sigma"])
def test_groups_whose_variables_would_share_a_name(other):
    data = table("p", "q", column="a/b").assign(**{other: np.arange(12) % 3})
    with pytest.raises(FormulaError, match="Rename one"):
        sz.linear(f"y ~ (1|`a/b`) + (1|{other})", data)
