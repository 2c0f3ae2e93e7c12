import geopandas as gpd
import pytest
import shapely
from libpysal.graph import Graph

from spatial_zoo import datasets, limits
from spatial_zoo.errors import DataError, LimitError, WeightsError
from spatial_zoo.weights import contiguity, read
from spatial_zoo.weights.building import polygons
from tests.weights.helpers import frame, links, neighbors, square


@pytest.mark.parametrize("rook", [False, True])
@pytest.mark.parametrize("name", ["columbus", "sids", "boston"])
def test_agrees_with_libpysal_in_any_row_order(name, rook, monkeypatch):
    monkeypatch.setattr(polygons, "_BATCH", 1000)
    data = datasets.load(name)
    ours = contiguity(data.sample(frac=1, random_state=0), rook=rook)
    assert links(ours) == links(Graph.build_contiguity(data, rook=rook))


def test_south_matches_its_published_graph(shared_data):
    data = gpd.read_file(shared_data / "south.gpkg").set_index("FIPSNO")
    assert links(contiguity(data)) == links(read(shared_data / "south_queen.gal"))


def test_grid_with_a_detached_cell():
    cells = {3 * i + j: square(i, j) for i in range(3) for j in range(3)}
    data = frame(cells | {9: square(7, 7)})
    queen, rook = contiguity(data), contiguity(data, rook=True)
    assert list(queen.isolates) == list(rook.isolates) == [9]
    assert neighbors(queen)[0] == {1, 3, 4}
    assert neighbors(rook)[4] == {1, 3, 5, 7}


@pytest.mark.parametrize("rook", [False, True])
@pytest.mark.parametrize(
    "shape",
    [
        square(1, 0.5),
        square(0.999, 0.2),
        shapely.Polygon([(1, 0), (3, 1), (3, 0), (1, 1)]),
        shapely.GeometryCollection([square(1, 0), shapely.LineString([(2, 0), (9, 9)])]),
    ],
    ids=["no common vertex", "sliver of overlap", "bow tie", "stray line"],
)
def test_untidy_borders(shape, rook):
    data = frame({"a": square(0, 0), "b": shape, "c": square(9, 9)})
    assert neighbors(contiguity(data, rook=rook)) == {"a": {"b"}, "b": {"a"}, "c": set()}
    assert data.geometry["b"] is shape


@pytest.mark.parametrize(
    "shape",
    [None, shapely.Polygon(), shapely.Point(1, 1), shapely.Polygon([(0, 0), (1, 0), (2, 0)])],
)
def test_rows_without_an_area_are_named(shape):
    with pytest.raises(DataError, match="rows 'c'"):
        contiguity(frame({"a": square(0, 0), "b": square(1, 0), "c": shape}))


def test_no_links():
    with pytest.raises(WeightsError, match="no two polygons share an edge"):
        contiguity(frame({"a": square(0, 0), "b": square(1, 1)}), rook=True)


def test_limit_on_links(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINKS", 10)
    with pytest.raises(LimitError, match="on top of each other"):
        contiguity(frame(dict.fromkeys(range(5), square(0, 0))))
