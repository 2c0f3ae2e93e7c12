import csv

import numpy as np
import pandas as pd
import pytest

from spatial_zoo.io import write_csv


def cells(path):
    with path.open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-5", "@A1", "\tx", "\rx", " =1"])
def test_text_stays_text_and_numbers_stay_numbers(tmp_path, text):
    frame = pd.DataFrame(
        {text: [-0.1, 1 / 3], "mixed": [text, -2], "kind": pd.Categorical([text, "<script>"])},
        index=pd.Index([text, "Doña"], name="=id"),
    )
    before = frame.copy()
    write_csv(frame, tmp_path / "out.csv")
    safe = "'" + text
    assert cells(tmp_path / "out.csv") == [
        ["'=id", safe, "mixed", "kind"],
        [safe, -0.1, safe, safe],
        ["Doña", 1 / 3, -2, "<script>"],
    ]
    pd.testing.assert_frame_equal(frame, before)


def test_every_level_of_an_index_is_written(tmp_path):
    index = pd.MultiIndex.from_tuples([("=a", -1)], names=["model", "k"])
    write_csv(pd.DataFrame({"x": np.float32(0.5)}, index=index), tmp_path / "out.csv")
    assert cells(tmp_path / "out.csv") == [["model", "k", "x"], ["'=a", -1, 0.5]]


def test_a_row_count_is_left_out_and_missing_values_are_empty(tmp_path):
    frame = pd.DataFrame({"x": [np.nan, 1.5], "k": pd.array([2, None])})
    write_csv(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == b'"x","k"\n,2\n1.5,\n'
