import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from spatial_zoo import limits
from spatial_zoo.errors import DataError, DataWarning, LimitError
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")

CLEAN = "id,name,price,rooms\n01001,Doña Ana,1250.5,4\n01003,Bibb,,3\n01005,Lee,-0.25,7\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {"name": ["Doña Ana", "Bibb", "Lee"], "price": [1250.5, np.nan, -0.25], "rooms": [4, 3, 7]},
    index=pd.Index(["01001", "01003", "01005"], name="id"),
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "european thousands": EUROPEAN.replace("1250", "1.250"),
    "spaced thousands": EUROPEAN.replace("1250", "1\u202f250"),
    "currency": CLEAN.replace("1250.5", "$1250.50").replace("-0.25", "($0.25)"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "full width": CLEAN.replace("1250", "\uff11\uff12\uff15\uff10"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "House prices\n" + CLEAN,
    "padded title": "House prices,,,\n,,,\n" + CLEAN,
    "title with commas": "Prices, by county, in dollars\n" + CLEAN,
    "european title": "Prices, by county\nSource: census, revised\n\n" + EUROPEAN,
    "comments": "# made, by, hand, today\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "dot": CLEAN.replace(",,", ",.,"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "protected zeros": CLEAN.replace("01001", '="01001"'),
    "decomposed": CLEAN.replace("ñ", "n\u0303"),
}


@pytest.mark.parametrize("form", SAME)
def test_resaved_forms_read_the_same(read, form):
    pd.testing.assert_frame_equal(read(SAME[form], id="id"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252, which gives 'Doña Ana'"),
        (CLEAN + "\nSource: census\n", "lines 6.*'Source: census'"),
        (CLEAN + "Total,,1250.25,14\n", "lines 5.*'Total'"),
        (CLEAN.replace("01003", "id,name,price,rooms\n01003"), "lines 3"),
    ],
)
def test_what_is_assumed_or_left_out_is_said(read, content, message):
    with pytest.warns(DataWarning, match=message):
        pd.testing.assert_frame_equal(read(content, id="id"), EXPECTED)


def test_compressed(read, tmp_path):
    table = read(gzip.compress(CLEAN.encode()), "data.csv.gz", id="id")
    pd.testing.assert_frame_equal(table, EXPECTED)
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", EUROPEAN)
    pd.testing.assert_frame_equal(read_data(tmp_path / "data.zip", id="id"), EXPECTED)


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("Wrocław", "cp1250")])
def test_other_code_pages_need_the_option(read, name, encoding):
    content = f"name,x\n{name},1\n".encode(encoding)
    with pytest.raises(DataError, match=r"Line 2 .*encoding option"):
        read(content)
    assert read(content, encoding=encoding)["name"].tolist() == [name]


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [("a;b\n1.234;x\n", 1.234, 1234), ("a;b\n1,234;x\n", 1234, 1.234), ('a\n"1,234"', 1234, 1.234)],
)
def test_an_ambiguous_mark_needs_the_option(read, content, point, comma):
    with pytest.raises(DataError, match=r"'a' has '1.234' on line 2.*decimal option"):
        read(content)
    assert read(content, decimal=".")["a"].tolist() == [point]
    assert read(content, decimal=",")["a"].tolist() == [comma]


@pytest.mark.parametrize(
    ("content", "value"),
    [("a;b\n1.234;0,5\n", 1234), ("a;b\n1.234;0.5\n", 1.234), ("a,b\n1.234,2\n", 1.234)],
)
def test_the_rest_of_the_file_settles_a_mark(read, content, value):
    assert read(content)["a"].tolist() == [value]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no rows"),
        ("1,2.5\n3,4.5\n", {}, "Line 1 should name the columns"),
        ("a,b\nkm,kg\n1,2\n3,4\n", {}, "Lines 1 and 2 both look like column names"),
        ("a,b,c\n,kg,\n1,2,3\n3,4,5\n", {}, "Lines 1 and 2 both look like column names"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "Lines 3 have more values"),
        ('a,b\n1,"x\n2,y\n', {}, "opened on line 2"),
        ('a,b,c\n1,"x,1\n2,y,2\n3,z",3\n', {}, "opened on line 2"),
        ("a,b\n1,2\n1,3\n", {"id": "a"}, r"duplicates: 1 \(lines 2, 3\)"),
        ("a,b\n1,2\n,3\n", {"id": "a"}, "blank in lines 3"),
        (CLEAN, {"id": "ID"}, "Did you mean 'id'"),
        (EUROPEAN, {"decimal": "."}, "'1250,5' on line 2"),
        (CLEAN, {"decimal": "x"}, "decimal option must be"),
        (CLEAN, {"separator": ";;"}, "one character"),
        (CLEAN, {"encoding": "klingon"}, "no text encoding"),
        (CLEAN, {"sheet": "one"}, "sheet option does not apply"),
        (b"\x01\x02\x00" + b"x" * 40, {}, "not a text file"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_short_rows(read):
    with pytest.warns(DataWarning, match="Lines 3 have fewer than 3"):
        table = read("a,b,c\n1,2,3\n4,5\n6,7,8\n")
    np.testing.assert_array_equal(table, [[1, 2, 3], [4, 5, np.nan], [6, 7, 8]])


def test_dashes_under_the_header(read):
    with pytest.warns(DataWarning, match="Line 2 holds only dashes"):
        assert read("name,x\n,-\nOhio,1\n")["x"].isna().tolist() == [True, False]


def test_duplicate_headers(read):
    with pytest.warns(DataWarning, match="renamed 'x_1', 'x_2'"):
        assert read("x,y,x\n1,2,3\n").iloc[0].to_dict() == {"x_1": 1, "y": 2, "x_2": 3}


@pytest.mark.parametrize("odd", ["<5", "2,5", "12%"])
def test_a_number_that_cannot_be_read_is_never_made_missing(read, odd):
    with pytest.warns(DataWarning, match=f"'{odd}' on line 2"):
        table = read(f"a;b\n{odd};x\n1.5;y\n3.5;z\n")
    assert table["a"].tolist() == [odd, "1.5", "3.5"]


def test_types(read):
    table = read(
        'zip,flag,day,note,2020\n02134,TRUE,2020-01-31,None,1\n10001,FALSE,2021-02-01,"a,\nb",2\n'
    )
    assert table.to_dict("list") == {
        "zip": ["02134", "10001"],
        "flag": [True, False],
        "day": [pd.Timestamp("2020-01-31"), pd.Timestamp("2021-02-01")],
        "note": ["None", "a,\nb"],
        "2020": [1, 2],
    }
    assert table.index.tolist() == [0, 1]


@pytest.mark.parametrize("ids", [[7, 12], ["NA", "ZA"], ["1.10", "1.1"], ["1e5", "2e5"]])
def test_ids_keep_their_spelling(read, ids):
    assert read(f"id,x\n{ids[0]},1\n{ids[1]},2\n", id="id").index.tolist() == ids


def test_a_blank_heading_over_row_names(read):
    assert read(",x\na,1\nb,2\n", id="column_1")["x"].to_dict() == {"a": 1, "b": 2}


def test_a_last_row_of_missing_values_is_data(read):
    assert read("name,x\nOhio,1\nNew York,\n")["name"].tolist() == ["Ohio", "New York"]


def test_r_tables_with_row_names(read):
    table = read('"x" "the name"\n"1" 0.5 "a b"\n"2"  1.5 NA\n', "data.txt", id="column_1")
    assert table["x"].to_dict() == {1: 0.5, 2: 1.5}
    assert table.loc[1, "the name"] == "a b"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), ("\t", ","), (",", ",")])
def test_numbers_come_back_exactly(read, seed, sep, decimal):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(30, 3)) * 10.0 ** rng.integers(-20, 20, (30, 3)))
    table = table.mask(rng.random((30, 3)) < 0.2).add_prefix("x").assign(k=np.arange(30) - 2**55)
    result = read(table.to_csv(index=False, sep=sep, decimal=decimal))
    pd.testing.assert_frame_equal(result, table, check_exact=True)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PLACES", 2)
    with pytest.raises(LimitError, match="3 places"):
        read(CLEAN)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 500)
    with pytest.raises(LimitError, match="limit is 500"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 1000), "data.csv.gz")
