import geopandas as gpd
import numpy as np
import pytest
import shapely

from spatial_zoo.errors import DataWarning, WeightsError
from spatial_zoo.weights import contiguity, lattice
from spatial_zoo.weights.locations.points import locate
from tests.weights.helpers import frame, links, neighbors, square

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.SpatialZooWarning")


def untidy_grid(noise, angle=0):
    """Return 5 by 6 cells whose every side is misplaced by up to `noise`."""
    row, column = np.divmod(np.arange(30), 6)
    sides = np.array([column, row, column + 1, row + 1], dtype=float)
    sides += np.random.default_rng(2).uniform(-noise, noise, sides.shape)
    return gpd.GeoSeries(shapely.box(*sides)).rotate(angle, origin=(0, 0)).to_frame("geometry")


@pytest.mark.parametrize("rook", [False, True])
@pytest.mark.parametrize("angle", [0, 25])
@pytest.mark.parametrize("noise", [1e-15, 1e-11, 1e-7])
def test_rounding_changes_no_link(noise, angle, rook):
    graph = contiguity(untidy_grid(noise, angle), rook)
    assert links(graph) == links(lattice(5, 6, order=1 if rook else 2))


def test_overlapping_corners_are_no_edge():
    data = untidy_grid(0).buffer(1e-4).to_frame("geometry")
    assert links(contiguity(data, rook=True)) == links(lattice(5, 6))


def test_a_border_that_touches_only_at_its_end_is_an_edge():
    leaning = shapely.Polygon([(1, 0), (2, 0), (2, 1), (1.0001, 1)])
    assert neighbors(contiguity(frame({1: square(0, 0), 2: leaning}), rook=True))[1] == {2}


def test_parts_that_nearly_touch():
    data = frame({"a": square(0, 0), "b": square(1, 0), "c": square(2.004, 0), "d": square(5, 0)})
    with pytest.warns(DataWarning, match=r"3 parts.*0\.004 map units lie between \('b', 'c'\)\."):
        assert neighbors(contiguity(data))["b"] == {"a"}
    assert neighbors(contiguity(data.set_geometry(data.buffer(0.004))))["b"] == {"a", "c"}


def test_a_sliver_within_one_part():
    data = frame({"a": square(0, 0), "b": square(1.0002, 0), "top": shapely.box(0, 1, 2, 2)})
    with pytest.warns(DataWarning, match=r"nearly share a border.*\('a', 'b'\)"):
        contiguity(data)


def test_gaps_everywhere():
    with pytest.raises(WeightsError, match=r"no links.*buffer\(0\.002\)"):
        contiguity(untidy_grid(0).buffer(-0.001).to_frame("geometry")[:2])


@pytest.mark.parametrize(
    ("west", "crs"), [(-180, 4326), (0, 4326), (-200, 4807), (-180, 3857)], ids=str
)
def test_a_grid_round_the_globe(west, crs):
    step = 50 if crs == 4807 else 45
    cells = {
        (i, j): shapely.box(west + step * i, 10 * j, west + step * (i + 1), 10 * (j + 1))
        for i in range(8)
        for j in range(2)
    }
    data = frame({f"{i}{j}": cell for (i, j), cell in cells.items()}, crs=crs)
    if crs == 3857:
        data = data.set_crs(4326, allow_override=True).to_crs(crs)
    assert neighbors(contiguity(data))["00"] == {"01", "10", "11", "70", "71"}
    assert neighbors(contiguity(data, rook=True))["00"] == {"01", "10", "70"}


@pytest.mark.parametrize(
    ("edges", "middle"), [((150, 170, -170, -150, -130), 180), ((330, 350, 10, 30, 50), 0)]
)
def test_a_cell_across_the_edge_of_the_map(edges, middle):
    data = frame({i: shapely.box(edges[i], 0, edges[i + 1], 9) for i in range(4)}, crs=4326)
    assert neighbors(contiguity(data, rook=True)) == {0: {1}, 1: {0, 2}, 2: {1, 3}, 3: {2}}
    assert locate(data).xy[1] == pytest.approx([middle, 4.5])


def test_shapes_that_really_are_wide():
    shapes = {
        "band": shapely.box(-180, -10, 180, 0),
        "wide": shapely.box(-180, 0, 60, 10),
        "rest": shapely.box(60, 0, 180, 10),
        "small": shapely.box(0, 10, 5, 15),
    }
    data = frame(shapes, crs=4326)
    assert neighbors(contiguity(data))["wide"] == {"band", "rest", "small"}
    assert locate(data).xy[:2].tolist() == [[0, -5], [-60, 5]]


def test_a_world_without_a_crs():
    data = frame({x: shapely.box(x, 0, x + 90, 10) for x in (-180, -90, 0, 90)})
    with pytest.warns(DataWarning, match="edges of the map are not joined"):
        assert neighbors(contiguity(data))[90] == {0}
