import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from spatial_zoo import limits
from spatial_zoo.errors import DataError, DataWarning, LimitError, WeightsError
from spatial_zoo.weights import distance_band, knn, lattice
from spatial_zoo.weights.alignment.align import align
from tests.weights.helpers import XY, links, neighbors

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.SpatialZooWarning")


def closest(distances, k):
    np.fill_diagonal(distances, np.inf)
    return distances <= np.sort(distances, axis=1)[:, [k - 1]]


@pytest.fixture
def globe():
    """Places all over the world, and the great-circle kilometres between them."""
    lon, lat = np.random.default_rng(0).uniform([-180, -90], [180, 90], (80, 2)).T
    ends = np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat)
    km = pyproj.Geod(a=6371.0088, f=0).inv(*ends)[2]
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(lon, lat), crs=4326), km


def test_knn_on_the_sphere(globe):
    data, km = globe
    assert_array_equal(knn(data, 4).sparse.toarray(), closest(km, 4))


@pytest.mark.parametrize("threshold", [900, 9000, 50_000])
def test_band_on_the_sphere(globe, threshold):
    data, km = globe
    expected = (km > 0) & (km <= threshold)
    assert_array_equal(distance_band(data, threshold).sparse.toarray(), expected)


def test_at_60_north_one_degree_east_is_nearer_than_07_north():
    data = pd.DataFrame({"lon": [10, 11, 10], "lat": [60, 60, 60.7]}, ["home", "east", "north"])
    assert neighbors(knn(data, 1, ("lon", "lat")))["home"] == {"east"}
    assert neighbors(distance_band(data, 60, ("lon", "lat")))["home"] == {"east"}
    with pytest.warns(DataWarning, match="could be longitude and latitude"):
        assert neighbors(knn(data.set_axis(XY, axis=1), 1, XY))["home"] == {"north"}


def test_glasgow_is_plain_seven_nearest_centroids(shared_data):
    data = gpd.read_file(shared_data / "glasgow.gpkg").set_index("area_id")
    xy = data.centroid.get_coordinates()
    assert_array_equal(align(knn(data, 7), data.index).toarray(), closest(cdist(xy, xy), 7))


def test_graphs_behave_like_libpysals_own():
    rng = np.random.default_rng(1)
    ids = [f"p{i}" for i in rng.permutation(40)]
    data = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*rng.random((2, 40))), index=ids)
    y = rng.random(40)
    band = Graph.build_distance_band(data, 0.12)
    assert len(band.isolates)
    for ours, theirs in [
        (knn(data, 3), Graph.build_knn(data, 3)),
        (distance_band(data, 0.12), band),
    ]:
        assert links(ours) == links(theirs)
        assert list(ours.unique_ids) == ids
        assert list(ours.isolates) == list(theirs.isolates)
        assert ours.transform("r").lag(y) == pytest.approx(theirs.transform("r").lag(y))
        assert links(ours.subgraph(ids[5:])) == links(theirs.subgraph(ids[5:]))


def test_several_sales_at_one_address():
    data = pd.DataFrame({"x": [0, 0, 0, 0, 5], "y": 0}, index=[10, 9, 30, 2, 1])
    expected = {10: {2, 9}, 9: {2, 10}, 30: {2, 9}, 2: {9, 10}, 1: {2, 9}}
    assert neighbors(knn(data, 2, XY)) == neighbors(knn(data[::-1], 2, XY)) == expected
    assert neighbors(distance_band(data, 1, XY))[10] == {9, 30, 2}


def test_compound_ids():
    index = pd.MultiIndex.from_tuples([("b", 1), ("a", 2), ("a", 1)])
    graph = knn(pd.DataFrame({"x": [0, 0, 0], "y": 0}, index=index), 1, XY)
    assert align(graph, index[::-1]).toarray().tolist() == [[0, 1, 0], [1, 0, 0], [1, 0, 0]]


def test_band_includes_its_edge_despite_rounding():
    row, column = np.divmod(np.arange(100), 10)
    data = pd.DataFrame({"x": 1000 + 0.1 * column, "y": 0.1 * row})
    assert links(distance_band(data, 0.1, XY)) == links(lattice(10, 10))


def test_band_that_links_nearly_everything_is_refused():
    data = pd.DataFrame(np.random.default_rng(0).random((100_000, 2)), columns=XY)
    with pytest.raises(LimitError, match=r"9,9\d\d,\d+,\d+ links; the limit is 200,000,000"):
        distance_band(data, 1.3, XY)


def test_band_just_past_the_limit_is_counted_exactly(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINKS", 5)
    with pytest.raises(LimitError, match="needs 6 links"):
        distance_band(pd.DataFrame({"x": range(4), "y": 0}), 1, XY)


@pytest.mark.parametrize("threshold", [0, -1, np.nan, np.inf, "3"])
def test_impossible_threshold(threshold):
    with pytest.raises(WeightsError, match="positive, finite"):
        distance_band(pd.DataFrame({"x": [0, 1], "y": 0}), threshold, XY)


def test_band_without_links_gives_the_smallest_gap():
    with pytest.raises(WeightsError, match=r"111\.195 km apart"):
        distance_band(pd.DataFrame({"lon": 0, "lat": [0, 1, 5]}), 1, ("lon", "lat"))


@pytest.mark.parametrize("build", [knn, distance_band])
def test_unusable_tables(build):
    with pytest.raises(WeightsError, match="Duplicate ids in the data: 'a'"):
        build(pd.DataFrame({"x": range(3), "y": 0}, index=list("aba")), 1, XY)
    with pytest.raises(DataError, match="at least two places"):
        build(pd.DataFrame({"x": [], "y": []}), 1, XY)
    with pytest.raises(DataError, match="not ndarray"):
        build(np.eye(3, 2), 1)
