import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import W
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from spatial_zoo import datasets, weights
from spatial_zoo.errors import DataWarning
from spatial_zoo.weights.alignment.align import align
from tests.weights.helpers import XY

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.SpatialZooWarning")

N = 80
RNG = np.random.default_rng(4)
SITES = RNG.uniform(0, 1000, (N, 2))
PLACES = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*SITES.T))
SHUFFLED = PLACES.iloc[RNG.permutation(N)]


def five_nearest(data):
    xy = data.get_coordinates()
    ranks = cdist(xy, xy).argsort().argsort()
    return ((ranks > 0) & (ranks <= 5)).astype(float)


def numbered(matrix, start=0):
    return {i + start: list(np.flatnonzero(row) + start) for i, row in enumerate(matrix)}


def matched(given, data):
    return align(given, data.index, data).toarray()


KINDS = {
    "W": lambda rows: W(rows, silence_warnings=True),
    "Graph": Graph.from_dicts,
    "dict": dict,
    "text": lambda rows: {str(i): list(map(str, js)) for i, js in rows.items()},
}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_the_map_decides_between_ids_and_positions(kind, start):
    data, right = SHUFFLED.set_axis(SHUFFLED.index + start), five_nearest(SHUFFLED)
    by_id = KINDS[kind](numbered(five_nearest(PLACES), start))
    assert_array_equal(matched(by_id, data), right)
    with pytest.warns(DataWarning, match="are matched by position"):
        assert_array_equal(matched(KINDS[kind](numbered(right, start)), data), right)


def test_a_few_moved_rows_are_enough_to_decide():
    order = np.arange(N)
    order[[3, 40, 77]] = 40, 77, 3
    data = PLACES.iloc[order]
    with pytest.warns(DataWarning, match="are matched by position"):
        assert_array_equal(matched(numbered(five_nearest(data)), data), five_nearest(data))


def test_without_geometry_ids_win_with_a_warning():
    with pytest.warns(DataWarning, match="no geometry to tell.*matched by id"):
        found = matched(numbered(five_nearest(PLACES)), pd.DataFrame(SHUFFLED))
    assert_array_equal(found, five_nearest(SHUFFLED))


def test_a_map_that_suits_neither_reading_decides_nothing():
    with pytest.warns(DataWarning, match="the map does not show"):
        matched(numbered(five_nearest(PLACES.sample(frac=1, random_state=1))), SHUFFLED)


def test_readings_that_agree_need_no_decision():
    grid = weights.lattice(4, 5)
    found = align(dict(grid.neighbors), pd.RangeIndex(20)[::-1])
    assert_array_equal(found.toarray(), grid.sparse.toarray())


@pytest.mark.parametrize(
    "carry", [lambda g: g, lambda g: pickle.loads(pickle.dumps(g)), weights.symmetrize]
)
def test_our_own_graphs_go_by_id(carry):
    graph = carry(weights.knn(PLACES, 5))
    expected = graph.sparse.toarray()[np.ix_(SHUFFLED.index, SHUFFLED.index)]
    assert_array_equal(align(graph, SHUFFLED.index).toarray(), expected)
    assert_array_equal(matched(graph, SHUFFLED), expected)


def test_numbers_out_of_order_are_ids():
    graph = Graph.build_knn(SHUFFLED, 5)
    assert_array_equal(align(graph, SHUFFLED.index).toarray(), five_nearest(SHUFFLED))


def test_a_graph_of_other_columns_may_ignore_the_map():
    data = PLACES.assign(x=SITES[SHUFFLED.index, 0], y=SITES[SHUFFLED.index, 1])
    assert_array_equal(matched(weights.knn(data, 5, XY), data), five_nearest(SHUFFLED))


@pytest.mark.parametrize("dense", [False, True])
def test_matrix_in_another_order(dense):
    matrix = 1 / (cdist(SITES, SITES) + 1) if dense else five_nearest(PLACES)
    assert_array_equal(matched(matrix, PLACES), matrix)
    with pytest.warns(DataWarning, match="do not follow the map.*matched by position"):
        assert_array_equal(matched(matrix, SHUFFLED), matrix)


def test_ids_that_moved_when_the_index_was_reset():
    with pytest.warns(DataWarning, match="do not follow the map.*reset_index"):
        matched(weights.knn(PLACES, 5), SHUFFLED.reset_index(drop=True))


def test_equal_links_to_everyone_say_nothing_of_order():
    assert matched(1 - np.eye(N), PLACES).sum() == N * (N - 1)


def test_rows_without_a_shape_are_passed_over():
    data = SHUFFLED.copy()
    data.loc[data.index[:8], "geometry"] = None
    assert_array_equal(matched(numbered(five_nearest(PLACES)), data), five_nearest(SHUFFLED))


@pytest.mark.parametrize("name", ["baltimore", "boston", "boston_zones", "columbus", "sids"])
def test_shuffled_examples_match_in_silence(name):
    data, graph = datasets.load(name), datasets.weights(name)
    order = np.random.default_rng(0).permutation(len(data))
    assert_array_equal(matched(graph, data.iloc[order]), matched(graph, data)[np.ix_(order, order)])
