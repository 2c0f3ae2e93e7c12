"""Files that R itself wrote; files/make.R says what is in them."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

from spatial_zoo import limits
from spatial_zoo.errors import DataError, DataWarning, LimitError
from spatial_zoo.io import read_data

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")

FILES = Path(__file__).parent / "files"
FRAME = "POLYGON ((0 0, 9 0, 9 9, 0 9, 0 0), (1 1, 1 8, 8 8, 8 1, 1 1))"
NESTED_FRAMES = (
    "MULTIPOLYGON (((10 0, 19 0, 19 9, 10 9, 10 0), (11 1, 11 8, 18 8, 18 1, 11 1)), "
    "((12 2, 17 2, 17 7, 12 7, 12 2), (13 3, 13 4, 14 4, 14 3, 13 3)))"
)


@pytest.mark.parametrize("name", ["types.rds", "types_version_2.rds"])
def test_every_type_of_column(name):
    times = pd.to_datetime(["2021-01-05 12:30", None, "2021-07-05 01:00"])
    expected = pd.DataFrame(
        {
            "count": [4, np.nan, np.nan],
            "price": [1.5, np.nan, np.nan],
            "sold": pd.array([True, None, False]),
            "town": ["NA", None, "Doña"],
            "latin": ["Århus", "b", "c"],
            "kind": pd.Categorical(["semi", None, "flat"], ["semi", "flat", "hut"]),
            "grade": pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True),
            "day": pd.to_datetime(["2021-03-04", None, "1600-01-02"]),
            "time": times.tz_localize("Europe/Rome"),
            "long": pd.array([2**53 + 1, None, -5]),
            "scaled": [-1.0, 0.0, 1.0],
            "xy.x": [1, 2, 3],
            "xy.y": [4, 5, 6],
            "answer": pd.Categorical(["no", "yes", None], ["yes", "no"]),
            "down": [3, 2, 1],
            "code": ["7", None, "12"],
        },
        index=pd.Index(["north", "south", "west"], name="row_names"),
    )
    with pytest.warns(DataWarning, match="-666666666.*'count'"):
        pd.testing.assert_frame_equal(read_data(FILES / name), expected)


def test_row_names_become_a_column_beside_another_id():
    table = read_data(FILES / "types.rds", id="down", missing_codes=[])
    assert table["row_names"].to_dict() == {3: "north", 2: "south", 1: "west"}


@pytest.mark.parametrize(
    ("layer", "id", "index"),
    [
        ("homes", None, pd.RangeIndex(3)),
        ("homes", "row_names", pd.Index([1, 2, 3], name="row_names")),
        ("homes", "name", pd.Index(["c", "a", "b"], name="name")),
        ("sorted", None, pd.Index([2, 3, 1])),
    ],
)
def test_the_index(layer, id, index):
    table = read_data(FILES / "workspace.RData", layer=layer, id=id)
    pd.testing.assert_index_equal(table.index, index)


@pytest.mark.parametrize(
    ("name", "layer", "message"),
    [
        ("workspace.RData", None, "frames: 'homes', 'sorted', 'nested'. Set the layer option"),
        ("workspace.RData", "home", "Did you mean 'homes'"),
        ("function.rda", None, "no data frame, only 'double'"),
        ("types.rds", "types", "Leave out the layer option"),
    ],
)
def test_choosing_an_object(name, layer, message):
    with pytest.raises(DataError, match=message):
        read_data(FILES / name, layer=layer)


def test_a_column_of_lists_is_reported():
    with pytest.warns(DataWarning, match="Left out the column 'visits'"):
        table = read_data(FILES / "workspace.RData", layer="nested")
    assert table.columns.tolist() == ["name", "rooms"]


@pytest.mark.parametrize(
    ("layer", "shapes", "epsg"),
    [
        ("polygons", [FRAME, NESTED_FRAMES], 27700),
        ("sp_polygons", [FRAME, NESTED_FRAMES], 27700),
        ("points", ["POINT (1 2)", "POINT (3 4)"], 4326),
        ("sp_points", ["POINT (1 2)", "POINT (3 4)"], 4326),
        ("sp_lines", ["LINESTRING (0 0, 1 2)"], None),
        (
            "mixed",
            [
                *("POINT (1 2)", "POINT EMPTY", "MULTIPOINT (1 2, 3 4)"),
                "MULTILINESTRING ((0 0, 1 1))",
                "GEOMETRYCOLLECTION (POINT (1 2), LINESTRING (0 0, 1 1))",
                "POLYGON EMPTY",
            ],
            None,
        ),
    ],
)
def test_geometry(layer, shapes, epsg):
    table = read_data(FILES / "maps.rda", layer=layer)
    expected = [shapely.from_wkt(shape).normalize().wkt for shape in shapes]
    assert [shape.normalize().wkt for shape in table.geometry] == expected
    assert (table.crs and table.crs.to_epsg()) == epsg
    assert table.columns.tolist() == ["value", table.active_geometry_name]


def test_glasgow_agrees_with_its_geopackage(shared_data):
    table = read_data(shared_data / "spatialhousedata.rda")
    expected = read_data(shared_data / "glasgow.gpkg", id="area_id")
    assert table["price"].to_dict() == expected["price"].to_dict()
    # One zone has a second part in R's file, which the GeoPackage lacks.
    outlines = expected.geometry[table.index].to_numpy()
    assert shapely.covers(table.geometry.to_numpy(), outlines).all()
    assert shapely.equals(table.geometry.to_numpy(), outlines).sum() >= 269


def test_a_file_cut_short(tmp_path):
    whole = gzip.decompress((FILES / "types.rds").read_bytes())
    for size in range(0, len(whole), 97):
        (tmp_path / "cut.rds").write_bytes(whole[:size])
        with pytest.raises(DataError, match="not a whole R data file"):
            read_data(tmp_path / "cut.rds")


def test_limits(monkeypatch):
    with pytest.raises(LimitError, match="2,000,000,000 places"):
        read_data(FILES / "long.rds")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", (FILES / "types.rds").stat().st_size)
    with pytest.raises(LimitError, match="bytes"):
        read_data(FILES / "types.rds")


def serialised(form, *parts):
    """Write whole numbers, names and raw bytes as R's `save` does in one of its three forms."""

    def write(part):
        if isinstance(part, str):
            return write(0x40009) + write(len(part)) + part.encode() + b"\n" * (form == "A")
        if isinstance(part, bytes):
            return b"".join(b"%02x\n" % byte for byte in part) if form == "A" else part
        order = "big" if form == "X" else "little"
        return b"%d\n" % part if form == "A" else part.to_bytes(4, order, signed=True)

    return f"RD{form}2\n{form}\n".encode() + b"".join(map(write, (2, 0x40300, 0x20300, *parts)))


@pytest.mark.parametrize("form", "XBA")
@pytest.mark.parametrize("kind", ["raw", "raw with a class", "weak reference", "base", "package"])
def test_other_objects_in_a_workspace_leave_its_tables_readable(tmp_path, form, kind):
    def entry(name):
        return 0x402, 1, name

    other = {
        "raw": (24, 3, b"\x00\xff\n"),
        "raw with a class": (0x318, 1, b"a", *entry("class"), 16, 1, "blob", 254),
        "weak reference": (23,),
        "base": (250,),
        "package": (248, 0, 1, "package:stats"),
    }[kind]
    table = (0x313, 1, 13, 2, 7, 9, *entry("names"), 16, 1, "k")
    table += (*entry("row.names"), 13, 2, 1, 2, *entry("class"), 16, 1, "data.frame", 254)
    content = serialised(form, *entry("other"), *other, *entry("table"), *table, 254)
    (tmp_path / "a.RData").write_bytes(content)
    assert read_data(tmp_path / "a.RData")["k"].tolist() == [7, 9]
