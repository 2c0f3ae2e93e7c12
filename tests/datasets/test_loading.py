import subprocess
import sys

import formulaic
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from spatial_zoo import datasets
from spatial_zoo.errors import DataError
from spatial_zoo.weights import contiguity, read
from spatial_zoo.weights.alignment.align import align
from spatial_zoo.weights.summary import summarize
from tests.weights.helpers import links

ROWS = {"baltimore": 211, "boston": 506, "boston_zones": 94, "columbus": 49}
ROWS |= {"lucas": 25_357, "sids": 100, "tokyo": 262, "wheat": 500}


def test_listing():
    listed, downloads = datasets.available(), {"glasgow": 270, "south": 1412}
    assert listed["rows"].to_dict() == ROWS | downloads | {"us_income": 48 * 81}
    assert list(listed.query("downloaded").index) == list(downloads)


@pytest.mark.parametrize("name", ROWS)
def test_table_weights_and_formula_go_together(name):
    data, graph = datasets.load(name), datasets.weights(name)
    assert isinstance(data, gpd.GeoDataFrame)
    assert sorted(graph.unique_ids) == sorted(data.index)
    summary = summarize(align(graph, data.index), data.index)
    assert (summary.places, summary.symmetric, summary.islands) == (ROWS[name], True, ())
    assert summary.components == (1481 if name == "lucas" else 1)
    for side in formulaic.model_matrix(datasets.available().loc[name, "formula"], data):
        assert np.isfinite(side).all(axis=1).sum() == ROWS[name]


@pytest.mark.parametrize(
    ("name", "rook"),
    [("boston", 0), ("boston_zones", 0), ("columbus", 0), ("sids", 1), ("wheat", 1)],
)
def test_weights_belong_to_the_right_polygons(name, rook):
    assert links(datasets.weights(name)) == links(contiguity(datasets.load(name), rook=rook))


@pytest.mark.parametrize(
    ("name", "table", "graph"),
    [
        ("boston", "boston_506.gpkg", "boston_506.gal"),
        ("boston_zones", "boston_94.gpkg", "boston_94.gal"),
        ("lucas", "lucas_houses.csv.gz", "lucas_soi.gal"),
        ("wheat", "wheat.csv", None),
    ],
)
def test_bundled_copies_equal_their_sources(shared_data, name, table, graph):
    source = (gpd.read_file if table.endswith("gpkg") else pd.read_csv)(shared_data / table)
    bundled = datasets.load(name).reset_index()[source.columns]
    pd.testing.assert_frame_equal(bundled, source, check_dtype=False, rtol=1e-15, atol=0)
    if graph:
        assert links(datasets.weights(name)) == links(read(shared_data / graph))


@pytest.mark.parametrize(
    ("name", "lon", "lat"),
    [
        ("lucas", -83.6, 41.6),
        ("sids", -79.9, 35.2),
        ("boston", -71.1, 42.3),
        ("tokyo", 139.7, 35.7),
    ],
)
def test_crs_puts_the_data_where_they_belong(name, lon, lat):
    centre = datasets.load(name).to_crs(4326).total_bounds.reshape(2, 2).mean(axis=0)
    assert centre == pytest.approx([lon, lat], abs=0.1)


def test_the_first_row_of_wheat_is_in_the_north():
    plots = datasets.load("wheat")
    assert (plots.centroid.x == plots["col"]).all()
    assert (plots.centroid.y == 21 - plots["row"]).all()


def test_tokyos_deaths_belong_to_the_right_polygons():
    data = datasets.load("tokyo")
    stated = data[["X_CENTROID", "Y_CENTROID"]]
    np.testing.assert_allclose(data.centroid.get_coordinates(), stated, rtol=0, atol=0.01)


def test_the_panel_is_long_and_its_graph_is_keyed_by_state():
    data = datasets.load("us_income")
    assert list(data) == ["state", "year", "income", "geometry"]
    income = data.set_index(["state", "year"])["income"].unstack()
    assert (income.shape, list(income)) == ((48, 81), list(range(1929, 2010)))
    assert income.loc["Alabama", [1929, 2009]].tolist() == [323, 32_274]
    assert income.loc["Arizona", 1930] == 520
    states = data[data["year"] == 1970].set_index("state")
    assert states.geometry["Colorado"].contains(gpd.points_from_xy([-105], [39.7])[0])
    assert links(datasets.weights("us_income")) == links(contiguity(states))


@pytest.mark.parametrize("call", [datasets.load, datasets.weights])
def test_mistyped_name(call):
    with pytest.raises(DataError, match="Did you mean 'columbus'"):
        call("colombus")


def test_import_is_light_and_loading_is_offline():
    script = """
import sys

attempts = []

def forbid_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        attempts.append(arguments)
        raise OSError("offline")

sys.addaudithook(forbid_network)
from spatial_zoo import datasets
assert not {"numpy", "pandas", "geopandas", "libpysal", "pymc"} & set(sys.modules)
for name in datasets.available().query("not downloaded").index:
    datasets.load(name), datasets.weights(name)
assert not attempts, attempts
"""
    subprocess.run([sys.executable, "-c", script], check=True)
