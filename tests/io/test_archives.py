"""Archives and paths as they come from a download."""

import json
import shutil
import zipfile
from functools import partial
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

from spatial_zoo import limits
from spatial_zoo.errors import DataError, DataWarning, LimitError
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")


def wards(value):
    points = gpd.points_from_xy([3, 4], [50, 51])
    return gpd.GeoDataFrame({"value": [value, 0.5]}, geometry=points, crs=4326)


def save(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(value, str):
        path.write_text(value)
        return
    table = pd.DataFrame({"value": [value, 0.5], "other": [1, 2]})
    writers = {
        ".csv": table.to_csv,
        ".gz": table.to_csv,
        ".xlsx": table.to_excel,
        ".dta": table.to_stata,
        ".parquet": wards(value).to_parquet,
        ".gdb": partial(wards(value).to_file, driver="OpenFileGDB"),
    }
    writers.get(path.suffix, wards(value).to_file)(path)


@pytest.fixture
def archive(tmp_path):
    """Zip files that each hold the given text, or a table that starts with the given number."""

    def build(files):
        for name, value in files.items():
            save(tmp_path / "content" / name, value)
        return Path(shutil.make_archive(tmp_path / "download", "zip", tmp_path / "content"))

    return build


DEBRIS = {
    "__MACOSX/city/._wards.shp": "junk",
    "city/._wards.csv": "junk",
    "city/.DS_Store": "junk",
    "city/README.txt": "About the wards",
    "city/wards.html": "<p>About</p>",
    "city/wards_queen.gal": "2\n1 1\n2\n2 1\n1\n",
}
MAPS = ["shp", "gpkg", "geojson", "fgb", "gdb", "sqlite", "tab", "gml", "kml", "parquet"]


@pytest.mark.parametrize("suffix", [*MAPS, "csv", "csv.gz", "xlsx", "dta"])
def test_one_table_among_debris(archive, suffix):
    table = read_data(archive({f"city/data/wards.{suffix}": 7.5} | DEBRIS))
    assert sorted(table["value"]) == [0.5, 7.5]
    assert isinstance(table, gpd.GeoDataFrame) == (suffix in MAPS)


def test_an_r_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
        packed.write(Path(__file__).parent / "r" / "files" / "maps.rda", "data/maps.rda")
    assert read_data(tmp_path / "a.zip", layer="points").geometry.x.tolist() == [1, 3]


def test_one_layer_in_several_formats(archive):
    formats = {"shp": 1.0, "gpkg": 2.0, "geojson": 3.0, "csv": 4.0, "xlsx": 5.0}
    path = archive({f"city/wards.{suffix}": value for suffix, value in formats.items()} | DEBRIS)
    assert read_data(path).crs.to_epsg() == 4326
    assert read_data(path, layer="wards")["value"][0] == 1
    assert {s: read_data(path, layer=f"wards.{s}")["value"][0] for s in formats} == formats


def test_several_layers(archive):
    path = archive({"2010/wards.shp": 1.0, "2020/wards.shp": 2.0, "2020/parks.geojson": 3.0})
    with pytest.raises(DataError, match="'2010/wards.shp', '2020/parks.geojson', '2020/wards.shp'"):
        read_data(path)
    with pytest.raises(DataError, match="'2010/wards.shp', '2020/wards.shp'. Set the layer"):
        read_data(path, layer="wards")
    with pytest.raises(DataError, match="Did you mean '2020/parks.geojson'"):
        read_data(path, layer="2020/park.geojson")
    found = [read_data(path, layer=name) for name in ("2010/wards", "2020/wards.shp", "parks")]
    assert [table["value"][0] for table in found] == [1, 2, 3]


def test_layers_within_a_member(archive, tmp_path):
    (tmp_path / "content").mkdir()
    for value, name in enumerate(["city", "parks"]):
        wards(value).to_file(tmp_path / "content" / "city.gpkg", layer=name)
    path = archive({})
    assert [read_data(path, layer=name)["value"][0] for name in ("city", "parks")] == [0, 1]
    path = archive({"county.gpkg": 5.0})
    with pytest.raises(DataError, match="'city.gpkg/city', 'city.gpkg/parks'"):
        read_data(path, layer="city")
    assert read_data(path, layer="city.gpkg/parks")["value"][0] == 1


@pytest.mark.parametrize(
    ("read", "other"),
    [("a/wards.shp", "a/rents.csv"), ("wards.shp", "old/wards.shp"), ("a.csv", "a.geojson")],
)
def test_other_data_are_not_passed_over_silently(archive, read, other):
    with pytest.warns(DataWarning, match=f"Read '{read}'.*also holds '{other}'"):
        assert read_data(archive({read: 1.0, other: 2.0}))["value"][0] == 1


def test_tables_that_describe_the_data(archive):
    files = {"ACS-Data.csv": 1.0, "ACS-Column-Metadata.csv": 2.0, "ACS-Table-Notes.txt": "Notes"}
    path = archive(files)
    assert read_data(path)["value"][0] == 1
    assert read_data(path, layer="ACS-Column-Metadata")["value"][0] == 2


def test_no_table(archive):
    with pytest.raises(DataError, match="No table was found.*README.txt"):
        read_data(archive(DEBRIS))


def test_backslashes_and_another_extension(tmp_path):
    wards(1.0).to_file(tmp_path / "wards.shp")
    with zipfile.ZipFile(tmp_path / "download", "w") as packed:
        for part in tmp_path.glob("wards.*"):
            packed.writestr(f"Köln\\{part.name.upper()}", part.read_bytes())
    assert read_data(tmp_path / "download").geometry.x.tolist() == [3, 4]


def test_a_member_that_points_elsewhere_is_refused(archive):
    with pytest.raises(DataError, match="not run"):
        read_data(archive({"a/wards.geojson": "<OGRVRTDataSource></OGRVRTDataSource>"}))


def test_a_member_is_measured_before_it_is_unpacked(archive, monkeypatch):
    path = archive({"a/wards.csv": "a,b\n" + "1,2\n" * 1000})
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(LimitError, match="4,004 bytes"):
        read_data(path)


@pytest.mark.parametrize("sign", ["!", "#", "?", ";", "%20", "{", " é"])
@pytest.mark.parametrize("suffix", ["shp", "gpkg", "gdb", "shp.zip", "parquet"])
def test_signs_in_a_path(tmp_path, sign, suffix):
    save(tmp_path / "plain" / f"wards.{suffix}", 2.0)
    folder = (tmp_path / "plain").rename(tmp_path / f"my{sign}maps")
    for part in list(folder.iterdir()):
        part.rename(folder / f"new{sign}{part.name}")
    table = read_data(folder / f"new{sign}wards.{suffix}")
    assert (table["value"][0], table.crs.to_epsg()) == (2, 4326)


def test_an_exclamation_mark_where_links_are_not_allowed(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    save(tmp_path / "wards.shp", 2.0)
    for part in list(tmp_path.iterdir()):
        part.rename(tmp_path / f"!{part.name}")
    monkeypatch.setattr(Path, "symlink_to", refuse)
    assert read_data(tmp_path / "!wards.shp")["value"][0] == 2


@pytest.mark.parametrize(
    ("driver", "key"), [("GPKG", "fid"), ("GPKG", "ward"), ("OpenFileGDB", "OBJECTID")]
)
def test_a_primary_key_as_the_id(tmp_path, driver, key):
    path = tmp_path / ("wards.gpkg" if driver == "GPKG" else "wards.gdb")
    wards(2.0).assign(**{key: pd.array([4, 9], dtype="int32")}).to_file(path, driver, FID=key)
    assert read_data(path, id=key)["value"].to_dict() == {4: 2.0, 9: 0.5}
    assert key not in read_data(path).columns


def test_numbered_features_in_geojson(tmp_path):
    path, content = tmp_path / "a.geojson", wards(2.0).to_geo_dict(drop_id=True)
    path.write_text(json.dumps(content))
    with pytest.raises(DataError, match="no column 'id'"):
        read_data(path, id="id")
    for feature, number in zip(content["features"], (9, 4), strict=True):
        feature["id"] = number
    path.write_text(json.dumps(content))
    assert read_data(path, id="id")["value"].to_dict() == {9: 2.0, 4: 0.5}
