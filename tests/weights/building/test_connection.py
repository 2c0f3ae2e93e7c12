"""Linking islands and parts, against Kruskal's algorithm on all pairs."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import spatial_zoo as sz
from spatial_zoo.errors import DataError, IslandWarning, WeightsError
from spatial_zoo.weights import connect, contiguity, distance_band, read
from tests.weights.helpers import XY, frame, links, square

SPHERE = Geod(a=6371.0088, f=0)


def kruskal(A, distance, xy):
    """Return the length of each new pair of positions; ties go by x, y and position."""
    parts, added = connected_components(A, directed=False)[1], {}
    order = np.lexsort(xy.T[::-1])
    first, second = order[np.array(np.triu_indices(len(order), 1))]
    for at in np.argsort(distance[first, second].round(11), kind="stable"):
        i, j = first[at], second[at]
        if parts[i] != parts[j]:
            parts[parts == parts[j]] = parts[i]
            added[frozenset((i, j))] = distance[i, j]
    return added


def lengths(table):
    return {frozenset((i, j)): distance for i, j, distance in table.itertuples(index=False)}


def some_links(n, rng, share=0.5):
    A = np.zeros((n, n))
    A[tuple(rng.integers(n, size=(2, int(share * n))))] = 1
    np.fill_diagonal(A, 0)
    return np.maximum(A, A.T)


def as_dict(A):
    return {i: list(np.flatnonzero(row)) for i, row in enumerate(A)}


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["scattered", "tied", "globe"])
def test_points_get_the_shortest_links_in_any_order_of_the_rows(kind, seed):
    rng, n = np.random.default_rng(seed), 120
    xy = rng.integers(12, size=(n, 2)) * 1.0 if kind == "tied" else rng.uniform(-1, 1, (n, 2))
    columns, distance = XY, cdist(xy, xy)
    if kind == "globe":
        columns, xy = ("lon", "lat"), xy * (180, 89)
        distance = SPHERE.inv(*np.repeat(xy, n, axis=0).T, *np.tile(xy, (n, 1)).T)[2].reshape(n, n)
    A, data = some_links(n, rng, 0.1 + 0.2 * seed), pd.DataFrame(xy, columns=columns)
    expected = kruskal(A, distance, xy)
    old = dict.fromkeys(zip(*np.nonzero(A), strict=True), 1)
    for rows in (data, data.sample(frac=1, random_state=seed)):
        graph, added = connect(as_dict(A), rows, columns, return_links=True)
        assert lengths(added) == pytest.approx(expected)
        assert added.distance.is_monotonic_increasing
        assert links(graph) == old | {p: 1 for i, j in expected for p in ((i, j), (j, i))}

    order = np.lexsort(xy.T[::-1])
    np.fill_diagonal(distance, np.inf)
    nearest = {frozenset((i, order[distance[i, order].argmin()])) for i in np.where(~A.any(1))[0]}
    _, added = connect(A, data, columns, islands_only=True, return_links=True)
    assert set(lengths(added)) == nearest
    assert len(added) == len(nearest)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
@pytest.mark.parametrize("kind", ["squares", "mixed"])
@pytest.mark.parametrize("seed", range(3))
def test_shapes_are_as_far_apart_as_shapely_says(kind, seed):
    rng, n = np.random.default_rng(seed), 70
    if kind == "squares":
        shapes = square(*np.divmod(rng.permutation(400)[:n], 20))
    else:
        corners = rng.uniform(0, 100, (n, 1, 2)) + rng.normal(size=(n, 5, 2)) * rng.exponential(
            2, (n, 1, 1)
        )
        shapes = shapely.convex_hull(shapely.multipoints(corners))
        shapes[:5], shapes[5:9] = shapely.points(corners[:5, 0]), shapely.linestrings(corners[5:9])
        shapes[9] = shapely.union(shapes[9], square(105, 50))
        shapes[10] = shapely.box(-20, -20, 120, 120) - shapely.box(-4, -4, 110, 110)
    A, data = some_links(n, rng), gpd.GeoDataFrame(geometry=shapes)
    xy = shapely.get_coordinates(shapely.centroid(shapes))
    expected = kruskal(A, shapely.distance(shapes[:, None].copy(), shapes), xy)
    _, added = connect(A, data, return_links=True)
    assert lengths(added) == pytest.approx(expected)
    named = {f"p{i}": [f"p{j}" for j in row] for i, row in as_dict(A).items()}
    shuffled = data.rename(index="p{}".format).sample(frac=1, random_state=seed)
    _, again = connect(named, shuffled, return_links=True)
    assert set(lengths(again)) == {frozenset(f"p{i}" for i in pair) for pair in expected}


COAST = frame({"long": shapely.box(0, 0, 40, 1), "small": square(0, 1), "isle": square(3, 1.5)})


def test_the_nearest_border_beats_the_nearest_centroid():
    graph = contiguity(COAST)
    assert connect(graph, COAST).neighbors["isle"] == ("long",)
    centres = COAST.assign(x=COAST.centroid.x, y=COAST.centroid.y)
    assert connect(graph, centres, XY).neighbors["isle"] == ("small",)


def test_borders_on_the_globe_are_measured_along_great_circles_and_across_the_meridian():
    shapes = {
        "isle": shapely.box(178.5, 59.9, 179.5, 60.1),
        "east": shapely.box(-179.5, 50, -170, 70),
        "north": shapely.box(178, 60.8, 179.5, 62),
    }
    _, added = connect(
        {"isle": [], "east": ["north"], "north": ["east"]},
        frame(shapes, crs=4326),
        return_links=True,
    )
    to_meridian = SPHERE.a * np.arcsin(np.cos(np.radians(60.1)) * np.sin(np.radians(1)))
    assert lengths(added) == pytest.approx({frozenset(("isle", "east")): to_meridian}, abs=0.01)


LINE = pd.DataFrame({"x": [0.0, 1, 2, 4, 9, 10], "y": 0.0})
PATH = np.diag([1.0, 1, 0, 0, 1], 1) + np.diag([1.0, 1, 0, 0, 1], -1)
WHOLE = np.eye(6, k=1) + np.eye(6, k=-1)


def scaled(A):
    return A / np.maximum(A.sum(axis=1, keepdims=True), 1e-300)


def test_new_weights_suit_the_graph():
    def connected(A):
        given = sparse.csr_array(A)
        result = connect(given, LINE, XY).toarray()
        np.testing.assert_array_equal(given.toarray(), A)
        return result

    np.testing.assert_array_equal(connected(PATH), WHOLE)
    np.testing.assert_allclose(connected(scaled(PATH)), scaled(WHOLE))
    upper = np.diag([0.9, 0.3, 0, 0, 0.5], 1)
    kernel = upper + upper.T
    # The places' weakest links weigh 0.9, 0.3, 0.3, 0.5 and 0.5.
    expected = kernel + 0.5 * (WHOLE - PATH) + np.eye(6)
    np.testing.assert_allclose(connected(kernel + np.eye(6)), expected)


def test_a_place_that_is_named_but_names_none_is_an_island():
    one_way = WHOLE.copy()
    one_way[3] = 0
    expected = one_way.copy()
    expected[3, 2] = 1
    np.testing.assert_array_equal(connect(one_way, LINE, XY).toarray(), expected)


def test_a_connected_graph_is_returned_as_it_is():
    graph, added = connect(scaled(WHOLE), LINE, XY, return_links=True)
    np.testing.assert_array_equal(graph.toarray(), scaled(WHOLE))
    assert list(added) == ["focal", "neighbor", "distance"]
    assert added.empty


def test_every_form_of_weights_is_matched_by_id():
    data = LINE.set_axis([1001, 1002, 1003, 1004, 1005, 1006])
    graph = distance_band(data.rename(index="0{}".format), 1, XY)
    expected = {(1001 + i, 1001 + j): 1 for i, j in zip(*np.nonzero(WHOLE), strict=True)}
    for form in (graph, graph.to_W(), graph.neighbors, graph.adjacency.reset_index()):
        assert links(connect(form, data[::-1], XY)) == expected
    with pytest.raises(WeightsError, match="In the weights but not the data: '01006'"):
        connect(graph, data[:-1], XY)
    with pytest.raises(DataError, match="no geometry.*coordinates="):
        connect(graph, data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factory", [sz.sar, sz.wcar])
def test_the_island_warning_names_the_call_that_ends_it(factory):
    data = LINE.assign(z=[1.0, 3, 2, 5, 4, 7])
    with pytest.warns(IslandWarning, match=r"sz\.weights\.connect\(weights, data\)"):
        factory("z ~ 1", data, PATH)
    factory("z ~ 1", data, connect(PATH, data, XY))


def test_many_islands_at_one_address_all_link_to_the_first():
    n = 50_000
    data = pd.DataFrame({"x": np.zeros(n), "y": 0.0})
    pair = sparse.coo_array(([1, 1], ([0, 1], [1, 0])), shape=(n, n))
    np.testing.assert_array_equal(connect(pair, data, XY).sum(axis=1), [n - 1] + [1] * (n - 1))


def test_the_lucas_sales_become_one_graph(shared_data):
    data = pd.read_csv(shared_data / "lucas_houses.csv.gz", index_col="sale_id")
    graph, added = connect(read(shared_data / "lucas_soi.gal"), data, XY, return_links=True)
    assert (graph.n_components, len(added)) == (1, 1480)
