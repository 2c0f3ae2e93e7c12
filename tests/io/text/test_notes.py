"""Notes, totals and the signs for zero, in and under published tables."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from spatial_zoo.errors import DataWarning
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")

HEADER = ["district", "cases", "people"]
ROWS = [["Ash", 4, 1200], ["Birch", 9, 3100], ["Cedar", 2, 800], ["Elm", 15, 5050]]
TABLE = pd.DataFrame(ROWS, columns=HEADER)
SENTENCES = [[f"Rule {k} of the registry applies to these figures"] for k in range(30)]


@pytest.fixture(params=[",", "\t", ";", "workbook"])
def read(request, tmp_path):
    def read(*lines, **options):
        if request.param == "workbook":
            path = tmp_path / "a.xlsx"
            book = openpyxl.Workbook()
            for line in lines:
                book.active.append(line)
            book.save(path)
        else:
            path = tmp_path / "a.txt"
            text = "\n".join(request.param.join(map(str, line)) for line in lines)
            path.write_text(text, encoding="utf-8")
        return read_data(path, **options)

    return read


UNDER = {
    "more notes than rows": SENTENCES,
    "a sentence that wraps": [["The counts were revised in the spring of"], [2021], ["again"]],
    "a date": [[], ["Source: the registry"], ["4 June 2021"]],
    "a source in two cells": [["Source:", "The registry"], ["Extracted"]],
    "a source with a year": [["Source: the registry", 2021]],
    "a heading": [["Notes"], ["Provisional"]],
    "footnotes": [["1", "Cases are counted by place of residence"], ["2", "Revised"]],
    "a legend": [[], ["Flags"], ["p", "provisional"]],
    "a total and a source": [["Total", 30, 10150], ["\N{COPYRIGHT SIGN} The registry"]],
    "a total with a name": [["All districts", 30, 10150]],
}


@pytest.mark.parametrize("kind", UNDER)
def test_what_stands_under_the_table_is_left_out(read, kind):
    with pytest.warns(DataWarning, match="Left out lines"):
        pd.testing.assert_frame_equal(read(HEADER, *ROWS, *UNDER[kind]), TABLE)


def test_titles_may_outnumber_the_rows(read):
    pd.testing.assert_frame_equal(read(*SENTENCES, HEADER, *ROWS), TABLE)
    with pytest.warns(DataWarning, match="Left out lines"):
        pd.testing.assert_frame_equal(read(["Cases"], HEADER, *ROWS, *SENTENCES), TABLE)


def test_commas_in_a_few_values_do_not_separate(tmp_path):
    lines = ["code;name", *["a;Ash"] * 9, "b,1,2;Birch", "c,3,4;Cedar"]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    assert read_data(tmp_path / "a.csv").shape == (11, 2)


BETWEEN = {
    "a note": [*ROWS[:2], ["Note: Cedar was merged"], *ROWS[2:]],
    "subtotals": [*ROWS[:2], ["Subtotal", 13, 4300], *ROWS[2:], ["Subtotal", 17, 5850]],
    "named subtotals": [
        *ROWS[:2],
        ["East Total", 13, 4300],
        *ROWS[2:],
        ["West Total", 17, 5850],
        ["Grand Total", 30, 10150],
    ],
    "totals first": [["Total east", 13, 4300], *ROWS[:2], ["Total west", 17, 5850], *ROWS[2:]],
    "one total first": [["Total", 30, 10150], *ROWS],
}


@pytest.mark.parametrize("kind", BETWEEN)
def test_what_stands_between_the_rows_is_left_out(read, kind):
    with pytest.warns(DataWarning, match="Left out lines"):
        pd.testing.assert_frame_equal(read(HEADER, *BETWEEN[kind]), TABLE)


@pytest.mark.parametrize("total", [["Total", "{}", ""], ["", "{}", "Total"]])
def test_subtotals_over_the_years_need_not_add_up(read, total):
    lines = [["remark", "district", "year", "cases"]]
    for name in ("Ash", "Elm"):
        lines += [
            ["", name, 2020, 11],
            ["", name, 2021, 12],
            [*(x.format(name) for x in total), 40],
        ]
    with pytest.warns(DataWarning, match="Left out lines 4, 7"):
        table = read(*lines)
    assert table[["year", "cases"]].to_numpy().tolist() == [[2020, 11], [2021, 12]] * 2


def test_a_total_that_is_a_category_is_kept_and_reported(read):
    sexes = {"F": 1, "M": 2, "Total": 3}
    lines = [[name, sex, k] for name in ("Ash", "Elm") for sex, k in sexes.items()]
    with pytest.warns(DataWarning, match="Lines 4, 7 have 'Total' in the column 'sex'.* kept"):
        assert len(read(["district", "sex", "cases"], *lines)) == 6


def test_the_whole_country_is_pointed_out(read):
    rows = [[f"d{k}", 10 * k] for k in range(1, 7)]
    with pytest.warns(DataWarning, match="On line 2, 'cases' is the sum"):
        assert len(read(HEADER[:2], ["Wales", 210], *rows)) == 7


@pytest.mark.parametrize(
    "last", [[["All Saints", 3, 900]], [["Total Wine", 3, 900]], [["Fir", "", ""], ["Oak", "", ""]]]
)
def test_places_are_not_taken_for_notes(read, last):
    assert read(HEADER, *ROWS, *last)["district"].tolist()[4:] == [row[0] for row in last]


DASHED = [["Ash", "-", 2], ["Birch", 5, "\N{EN DASH}"], ["Cedar", 1, 3]]
YEARS = ["district", "early", "late"]


@pytest.mark.parametrize(
    "lines",
    [
        [[*YEARS, "Total"], *([*row, k] for row, k in zip(DASHED, [2, 5, 4], strict=True))],
        [YEARS, *DASHED, ["Total", 6, 5]],
        [YEARS, *DASHED, ["Note: - = nil"]],
        [YEARS, *DASHED, ["A dash represents zero in this table."]],
        [YEARS, ["Ash", "nil", 2], ["Birch", 5, "Nil"], DASHED[2]],
    ],
)
def test_signs_for_zero(read, lines):
    with pytest.warns(DataWarning) as caught:
        assert read(*lines)[YEARS[1:]].to_numpy().tolist() == [[0, 2], [5, 0], [1, 3]]
    assert "were read as 0" in str(caught[-1].message)


@pytest.mark.parametrize("under", [[], [["Total", 9, 5]], [["Note: - = not collected"]]])
def test_dashes_that_may_be_zero_are_reported(read, under):
    with pytest.warns(DataWarning) as caught:
        assert_array_equal(read(YEARS, *DASHED, *under)["early"], [nan, 5, 1])
    assert "dashes were read as missing" in str(caught[-1].message)


def test_dashes_that_are_surely_missing(read):
    assert_array_equal(
        read(YEARS, *DASHED, missing_codes=["-", "\N{EN DASH}"])["late"], [2, nan, 3]
    )
    assert_array_equal(read(YEARS[:2], ["a", "-"], ["b", 0], ["c", 4])["early"], [nan, 0, 4])


@pytest.mark.parametrize("word", ["No Data", "not reported", "UNKNOWN", "Data not available"])
def test_words_for_no_data(read, word):
    with pytest.warns(DataWarning, match="read as missing") as caught:
        assert_array_equal(read(HEADER, ["Fir", word, 10], *ROWS)["cases"][:2], [np.nan, 4])
    assert "censored" not in str(caught[0].message)


@pytest.mark.parametrize("word", ["Suppressed", "withheld", "*", "[c]", "<5"])
def test_suppressed_counts_point_to_censoring(read, word):
    with pytest.warns(DataWarning, match="censored="):
        read(HEADER, *ROWS, ["Fir", word, 10])
