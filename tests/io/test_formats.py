import json
import subprocess
import sys

import geopandas as gpd
import openpyxl
import pandas as pd
import pytest

from spatial_zoo import limits
from spatial_zoo.errors import DataError, DataWarning, LimitError
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")

ROWS = [["id", "x", "y"], ["01001", 1.234, 50], ["01003", 2.345, 51]]


@pytest.fixture
def places():
    table = pd.DataFrame(ROWS[1:], columns=ROWS[0]).assign(name=["Doña", "Lee"])
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=4326)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "shp.zip", "gml", "parquet", "csv"])
def test_files_with_geometry(tmp_path, places, suffix):
    path = tmp_path / f"data.{suffix}"
    writers = {"parquet": places.to_parquet, "csv": places.to_csv}
    writers.get(suffix, places.to_file)(path)
    files = set(tmp_path.iterdir())
    table = read_data(path, id="id", crs="EPSG:4326")
    assert table["name"].to_dict() == {"01001": "Doña", "01003": "Lee"}
    assert table.geometry.x.tolist() == [1.234, 2.345]
    assert table.crs.to_epsg() == 4326
    assert set(tmp_path.iterdir()) == files


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_points_from_coordinates(tmp_path, places, suffix):
    path, plain = tmp_path / f"data.{suffix}", places.drop(columns="geometry").set_index("id")
    {"csv": plain.to_csv, "xlsx": plain.to_excel, "parquet": plain.to_parquet}[suffix](path)
    table = read_data(path, id="id", coordinates=("x", "y"), crs=4326)
    pd.testing.assert_frame_equal(table, places.set_index("id"))
    assert table.crs.to_epsg() == 4326
    assert not isinstance(read_data(path), gpd.GeoDataFrame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinates": ("up", "east"), "crs": 4326}, "longitude first"),
        ({"coordinates": ("long", "lat")}, "Did you mean 'lon'"),
        ({"coordinates": ("name", "lat")}, "not a number"),
        ({"coordinates": "xy"}, "two columns"),
        ({"coordinates": ("lon", "lat"), "crs": "nowhere"}, "not a known coordinate system"),
        ({"crs": 4326}, "no geometry"),
    ],
)
def test_unusable_coordinates(tmp_path, options, message):
    (tmp_path / "a.csv").write_text("name,lon,lat,east,up\na,-120.5,40,-120.5,40\n")
    with pytest.raises(DataError, match=message):
        read_data(tmp_path / "a.csv", **options)


def test_a_latitude_that_is_named_first_is_still_the_latitude(tmp_path):
    (tmp_path / "a.csv").write_text("lat,east\n40,-120.5\n")
    table = read_data(tmp_path / "a.csv", coordinates=("lat", "east"), crs=4326)
    assert (table.geometry.x[0], table.geometry.y[0]) == (-120.5, 40)


@pytest.mark.parametrize("coordinates", [("lon", "lat"), ("lat", "lon")])
def test_columns_named_as_degrees_are_degrees(tmp_path, coordinates):
    (tmp_path / "a.csv").write_text("name,lon,lat\na,10.5,60\n")
    table = read_data(tmp_path / "a.csv", coordinates=coordinates)
    assert (table.geometry.x[0], table.geometry.y[0], table.crs.to_epsg()) == (10.5, 60, 4326)


def test_a_missing_coordinate_keeps_its_row(tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y\na,1,2\nb,,3\n")
    with pytest.warns(DataWarning, match="'b' lack a coordinate"):
        table = read_data(tmp_path / "a.csv", id="id", coordinates=["x", "y"])
    assert table.geometry.isna().tolist() == [False, True]


def test_layers(tmp_path, places):
    path = tmp_path / "data.gpkg"
    places.to_file(path, layer="tracts")
    places.iloc[:1].assign(id=7.0).to_file(path, layer="zones")
    with pytest.raises(DataError, match=r"'tracts', 'zones'.*layer option"):
        read_data(path)
    with pytest.raises(DataError, match="Did you mean 'zones'"):
        read_data(path, layer="zone")
    with pytest.raises(DataError, match="does not reproject"):
        read_data(path, layer="zones", crs=27700)
    pd.testing.assert_index_equal(
        read_data(path, layer="zones", id="id").index, pd.Index([7], name="id")
    )


def test_sheets(tmp_path):
    path = workbook(tmp_path, notes=[["About"]], old=ROWS[:2], new=[["Title"], [], *ROWS])
    with pytest.raises(DataError, match=r"data: 'old', 'new'.*sheet option"):
        read_data(path)
    with pytest.raises(DataError, match="Did you mean 'new'"):
        read_data(path, sheet="New")
    assert read_data(path, sheet="new").to_numpy().tolist() == ROWS[1:]


def test_numbers_typed_as_text_beside_stored_ones(tmp_path):
    path = workbook(tmp_path, data=[["a", "b"], [1.234, 1], ["2,5", " 2 "], ["#DIV/0!", 3]])
    expected = pd.DataFrame({"a": [1.234, 2.5, None], "b": [1, 2, 3]})
    pd.testing.assert_frame_equal(read_data(path), expected)


def test_zeros_held_in_a_cell_format(tmp_path):
    path = workbook(tmp_path, data=[["id", "x"], [1001, 1], [48001, 2]])
    book = openpyxl.load_workbook(path)
    for cell in book["data"]["A"]:
        cell.number_format = "00000"
    book.save(path)
    assert read_data(path, id="id").index.tolist() == ["01001", "48001"]


def test_formulas_are_not_evaluated(tmp_path):
    path = workbook(tmp_path, data=[["a", "b"], [1, 2], [3, "=1+1"]])
    with pytest.warns(DataWarning, match="'B3' hold formulas"):
        assert read_data(path)["b"].isna().tolist() == [False, True]


@pytest.mark.parametrize("name", ["data.vrt", "data.geojson"])
def test_files_that_point_to_other_files_are_refused(tmp_path, places, name):
    places.to_file(tmp_path / "real.gpkg")
    (tmp_path / name).write_text(
        '<OGRVRTDataSource><OGRVRTLayer name="real"><SrcDataSource relativeToVRT="1">real.gpkg'
        "</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    with pytest.raises(DataError, match="not run"):
        read_data(tmp_path / name)


def test_a_linked_coordinate_system_is_refused(tmp_path, places):
    link = {"properties": {"href": (tmp_path / "crs.wkt").as_uri()}, "type": "link"}
    (tmp_path / "a.geojson").write_text(json.dumps({**places.to_geo_dict(), "crs": link}))
    with pytest.raises(DataError, match="links are not followed"):
        read_data(tmp_path / "a.geojson")


def test_paths(tmp_path):
    (tmp_path / "houses.csv").write_text("a\n1\n")
    with pytest.raises(DataError, match="not a local file"):
        read_data((tmp_path / "houses.csv").as_uri())
    with pytest.raises(DataError, match=r"Did you mean 'houses\.csv'"):
        read_data(tmp_path / "house.csv")


@pytest.mark.parametrize(
    "suffix", ["gpkg", "xlsx", "parquet", "shp", "csv.gz", "docx", "zip", "dta", "rds"]
)
@pytest.mark.parametrize("start", [b"", b"PK\x03\x04", b"PAR1"])
def test_damaged_files(tmp_path, suffix, start):
    (tmp_path / f"bad.{suffix}").write_bytes(start + bytes(range(50)))
    with pytest.raises(DataError, match=f"^bad.{suffix}"):
        read_data(tmp_path / f"bad.{suffix}")


@pytest.mark.parametrize("suffix", ["gpkg", "parquet"])
def test_the_limit_is_checked_before_reading(tmp_path, places, monkeypatch, suffix):
    path = tmp_path / f"data.{suffix}"
    (places.to_file if suffix == "gpkg" else places.to_parquet)(path)
    monkeypatch.setattr(limits, "MAX_PLACES", 1)
    monkeypatch.delattr(gpd, "read_file")
    monkeypatch.delattr(gpd, "read_parquet")
    with pytest.raises(LimitError, match="2 places"):
        read_data(path)


def test_import_is_light():
    heavy = {"pymc", "geopandas", "openpyxl", "rdata", "xlrd"}
    code = f"import sys, spatial_zoo.io; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
