import datetime

import numpy as np
import pandas as pd
import pytest
import xlwt

from spatial_zoo.errors import DataError
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")


def add_sheet(book, title, rows, formats=()):
    sheet = book.add_sheet(title)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value, xlwt.easyxf(num_format_str=dict(formats).get(j)))
    return sheet


@pytest.mark.parametrize("from_1904", [False, True])
def test_types(tmp_path, from_1904):
    book = xlwt.Workbook()
    book.dates_1904 = from_1904
    rows = [
        ["Sales by county"],
        [],
        ["fips", "day", "new", "rooms", "price"],
        [1001, datetime.date(2003, 2, 1), True, 4, 1.234],
        [48001, datetime.date(1999, 12, 31), False, "5"],
    ]
    add_sheet(book, "sales", rows, {0: "00000", 1: "dd/mm/yyyy"}).row(4).set_cell_error(4, 7)
    book.save(tmp_path / "a.xls")
    expected = pd.DataFrame(
        {
            "day": pd.to_datetime(["2003-02-01", "1999-12-31"]),
            "new": [True, False],
            "rooms": [4, 5],
            "price": [1.234, np.nan],
        },
        index=pd.Index(["01001", "48001"], name="fips"),
    )
    pd.testing.assert_frame_equal(read_data(tmp_path / "a.xls", id="fips"), expected)
    coded = read_data(tmp_path / "a.xls", missing_codes=[4])
    np.testing.assert_array_equal(coded[["rooms", "price"]], [[np.nan, 1.234], [5, np.nan]])


def test_sheets(tmp_path):
    book = xlwt.Workbook()
    add_sheet(book, "about", [["Source"], ["A survey"]])
    add_sheet(book, "draft", [["a", "b"], [0, 0]]).visibility = 1
    add_sheet(book, "first", [["a", "b"], [1, 2]])
    book.save(tmp_path / "one.xls")
    add_sheet(book, "second", [["a", "b"], [3, 4]])
    book.save(tmp_path / "two.xls")
    assert read_data(tmp_path / "one.xls")["a"].tolist() == [1]
    with pytest.raises(DataError, match="data: 'first', 'second'.*sheet option"):
        read_data(tmp_path / "two.xls")
    assert read_data(tmp_path / "two.xls", sheet="second")["a"].tolist() == [3]


def test_text_under_the_name_xls(tmp_path):
    (tmp_path / "a.xls").write_text("a\tb\n1\t2\n")
    assert read_data(tmp_path / "a.xls").to_dict("list") == {"a": [1], "b": [2]}


def test_an_office_file_with_no_workbook(tmp_path):
    book = xlwt.Workbook()
    add_sheet(book, "a", [["a"], [1]])
    book.save(tmp_path / "a.xlsx")
    names = ["Workbook".encode("utf-16-le"), "Encrypte".encode("utf-16-le")]
    (tmp_path / "a.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes().replace(*names))
    with pytest.raises(DataError, match="password-protected"):
        read_data(tmp_path / "a.xlsx")
