"""Agencies' codes and layouts, and the option that says what is missing."""

from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from spatial_zoo.errors import DataError, DataWarning
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")

CENSUS_CODES = [-222222222, -333333333, -555555555, -666666666, -888888888, -999999999]


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_data(tmp_path / "a.csv", **options)

    return read


def column(*cells):
    return ["id,x", *(f"{i},{cell}" for i, cell in enumerate(cells))]


@pytest.fixture(params=["csv", "xlsx", "parquet", "dta", "gpkg", "shp", "geojson"])
def saved(request, tmp_path):
    def save(**columns):
        table, path = pd.DataFrame(columns), tmp_path / f"a.{request.param}"
        points = gpd.points_from_xy(table.index, table.index, crs=3857)
        writers = {
            "csv": table.to_csv,
            "xlsx": table.to_excel,
            "parquet": table.to_parquet,
            "dta": table.to_stata,
        }
        writers.get(request.param, gpd.GeoDataFrame(table, geometry=points).to_file)(path)
        return path

    return save


@pytest.mark.parametrize("dtype", ["int64", "float64", "str"])
def test_census_codes_in_every_format(saved, dtype):
    path = saved(x=pd.Series([-5, *CENSUS_CODES, -666666667]).astype(dtype))
    with pytest.warns(DataWarning, match="-222222222, .*-999999999.* 'x', 6 in all"):
        assert_array_equal(read_data(path)["x"].astype(float), [-5, *[nan] * 6, -666666667])
    assert read_data(path, missing_codes=[])["x"].astype(float).tolist()[1:7] == CENSUS_CODES


@pytest.mark.parametrize("dtype", ["float32", "Int64", "int64[pyarrow]", "category", "decimal"])
def test_census_codes_in_other_types(tmp_path, dtype):
    values = pd.Series([3, -666666666])
    values = values.map(Decimal) if dtype == "decimal" else values.astype(dtype)
    values.to_frame("x").to_parquet(tmp_path / "a.parquet")
    with pytest.warns(DataWarning, match=r"\(-666666666\)"):
        assert read_data(tmp_path / "a.parquet")["x"].isna().tolist() == [False, True]


@pytest.mark.parametrize("codes", [[-999, "none"], ("-999", "none"), np.array(["-999.0", "none"])])
def test_listed_codes_in_every_format(saved, codes):
    path = saved(key=[-999, 2], whole=[-999, 4], real=[0.5, -999], text=["none", "flat"])
    table = read_data(path, id="key", missing_codes=codes)
    assert table.index.tolist() == [-999, 2]
    assert_array_equal(table[["whole", "real"]], [[nan, 0.5], [4, nan]])
    assert table["text"].isna().tolist() == [True, False]


def test_listed_codes_replace_the_usual_ones(read):
    table = read("a;b;c", "NA;k.A.;-9,0", "null;1,5;", "k.A.;2;3", missing_codes=["k.A.", -9])
    assert table["a"].fillna("?").tolist() == ["NA", "null", "?"]
    assert_array_equal(table[["b", "c"]], [[nan, nan], [1.5, nan], [2, 3]])


def test_codes_by_column(read):
    lines = ["zone,age,size", "NA,99,99", "north,40,NA"]
    table = read(*lines, missing_codes={"age": 99, "zone": []})
    assert table["zone"].tolist() == ["NA", "north"]
    assert_array_equal(table[["age", "size"]], [[nan, 99], [40, nan]])
    with pytest.raises(DataError, match="missing_codes option names. Did you mean 'age'"):
        read(*lines, missing_codes={"Age": [99]})


@pytest.mark.parametrize("codes", [True, [None], [[1]], b"NA", {"x": None}])
def test_unusable_codes(read, codes):
    with pytest.raises(DataError, match="missing_codes option must list"):
        read(*column(1), missing_codes=codes)


@pytest.mark.parametrize(
    "symbol", [":", ": c", "(X)", "(D)", "**", "*****", "N", "x", "[c]", "Suppressed", ".a", "…"]
)
def test_symbols_among_numbers(read, symbol):
    with pytest.warns(DataWarning, match="'x', the cells .* were read as missing"):
        assert_array_equal(read(*column(symbol, 12.5, 300))["x"], [nan, 12.5, 300])


def test_a_first_row_of_symbols_is_not_a_header(read):
    with pytest.warns(DataWarning, match="'a', 'b', the cells ':'"):
        assert_array_equal(read("a,b", ":,:", "1,2", "3,4"), [[nan, nan], [1, 2], [3, 4]])


@pytest.mark.parametrize(
    "cells",
    [("N", "N"), ("N", "S", "1"), ("*", "**"), (":", "colon"), ("12 b", "3 c"), ("Missing", "a")],
)
def test_symbols_that_are_data(read, cells):
    assert read(*column(*cells))["x"].tolist() == list(cells)


@pytest.mark.parametrize("cells", [("1", "2", "X"), ("1", "2", "3+")])
def test_numbered_categories_stay_text(read, cells):
    with pytest.warns(DataWarning, match="read as text"):
        assert read(*column(*cells))["x"].tolist() == list(cells)


def test_a_census_download(read):
    with pytest.warns(DataWarning) as caught:
        table = read(
            '\ufeff"GEO_ID","NAME","S1903_C03_001E","S1903_C03_001M","S1903_C02_001E",',
            '"Geography","Name","Estimate!!Median","Margin of Error!!Median","Estimate!!Share",',
            '"1400000US01","Tract 1, Ohio","N","N","(X)",',
            '"1400000US02","Tract 2, Ohio","250,000+","***","(X)",',
            '"1400000US03","Tract 3, Ohio","2,500-","***","(X)",',
            '"1400000US04","Tract 4, Ohio","-","**","(X)",',
            '"1400000US05","Tract 5, Ohio","41250","730","(X)",',
            id="GEO_ID",
        )
    assert_array_equal(table["S1903_C03_001E"], [nan, 250_000, 2_500, nan, 41_250])
    assert_array_equal(table["S1903_C03_001M"], [nan, nan, nan, nan, 730])
    assert_array_equal(table["S1903_C02_001E"], [nan] * 5)
    labels, symbols, bounds = (str(warning.message) for warning in caught)
    assert "Left out line 2" in labels
    assert "'N', '***', '**', '(X)'" in symbols
    assert "'250,000+', '2,500-' were read as their bounds" in bounds


def test_a_bound_can_be_made_missing(read):
    table = read("GEO_ID,x", 'a,"2,500-"', "b,9000", missing_codes=["2,500-"])
    assert_array_equal(table["x"], [nan, 9000])


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("GEO.id2,HD01_VD01", "Id2,Estimate; Total"),
        ("GISJOIN,AJWME001", "GIS Join Match Code,Total"),
        ("geo_id,b01003_001e", "Geography,Total"),
        ("tract,B01003_001E", "Tract,Estimate!!Total"),
    ],
)
def test_other_rows_of_descriptions(read, names, labels):
    with pytest.warns(DataWarning, match="Left out line 2"):
        assert read(names, labels, "7,10", "8,20").to_numpy().tolist() == [[7, 10], [8, 20]]
    assert len(read(names, "7,10", "8,20")) == 2


def test_a_eurostat_download(read):
    lines = [
        "freq,sex,geo\\TIME_PERIOD\t2021 \t2022 ",
        "A,1,AT11\t4.5 bp\t: u",
        "A,1,BE10\t: \t-0.25 e",
        "A,1,CZ01\t3 \t2.5 ",
    ]
    with pytest.warns(DataWarning) as caught:
        table = read(*lines, id="geo")
    expected = {"freq": "A", "sex": 1, "2021": [4.5, nan, 3], "2022": [nan, -0.25, 2.5]}
    index = pd.Index(["AT11", "BE10", "CZ01"], name="geo")
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected, index=index))
    assert "'4.5 bp', '-0.25 e' were read without" in str(caught[-1].message)


@pytest.mark.parametrize(
    "lines",
    [
        column("ZA", "NA", "BW"),
        column("ZA", "NA", "BW", "EU27"),
        column("EMEA", "NA", "APAC"),
        ["y,x", "NA,EU", "1,NA", "2,AS"],
        ["y,x", 'NA,"MI"', '1,"NA"', '2,"PA"'],
    ],
)
def test_na_as_a_code(read, lines):
    with pytest.warns(DataWarning, match="'x', 'NA' was kept as a code"):
        assert read(*lines)["x"][1] == "NA"
    assert read(*lines, missing_codes=["NA"])["x"].isna().tolist()[:3] == [False, True, False]


def test_quotes_tell_the_code_from_the_missing_value(read):
    with pytest.warns(DataWarning, match="'country', 'NA' was kept"):
        table = read('"country","state"', '"NA",NA', 'NA,"TX"', '"US","OH"')
    assert table.fillna("?").to_numpy().tolist() == [["NA", "?"], ["?", "TX"], ["US", "OH"]]


@pytest.mark.parametrize("lines", [column("TX", "NA", "OH"), ["y,x", "NA,ZA", "1,NA", "2,BW"]])
def test_na_that_is_probably_missing(read, lines):
    with pytest.warns(DataWarning, match="'x', 'NA' was read as missing"):
        assert read(*lines)["x"].isna().tolist() == [False, True, False]
    assert read(*lines, missing_codes={"x": []})["x"][1] == "NA"


@pytest.mark.parametrize("other", ['"ZA"', "Ohio", "USA"])
def test_na_that_is_surely_missing(read, other):
    assert read(*column(other, "NA"))["x"].isna().tolist() == [False, True]
