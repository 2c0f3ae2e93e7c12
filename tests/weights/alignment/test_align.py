import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import W
from numpy.testing import assert_array_equal
from scipy import sparse

from spatial_zoo import limits
from spatial_zoo.errors import LimitError, WeightsError
from spatial_zoo.weights.alignment.align import align, as_matrix

# Asymmetric, with distinct weights, a diagonal entry and an island, so that any mix-up shows.
DENSE = np.array([[0, 1, 2, 0], [3, 0, 0, 0], [0, 4, 5, 0], [0, 0, 0, 0]], dtype=float)
IDS = [1003, 1001, 20005, 7]
ORDER = [2, 0, 3, 1]
SPELLINGS = {"int": int, "float": float, "text": str, "padded": "{:05d}".format}
SPELLINGS["decimal text"] = "{:.1f}".format


def dicts(ids):
    rows = dict(zip(ids, DENSE, strict=True))
    neighbors = {i: [ids[j] for j in np.flatnonzero(row)] for i, row in rows.items()}
    return neighbors, {i: list(row[row != 0]) for i, row in rows.items()}


def graph(ids=IDS):
    return Graph.from_dicts(*dicts(ids))


def legacy(ids=IDS):
    return W(*dicts(ids), silence_warnings=True)


def assert_canonical(matrix, expected):
    reference = sparse.csr_array(expected)
    assert type(matrix) is sparse.csr_array
    assert matrix.dtype == np.float64
    assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
    for part in ("data", "indices", "indptr"):
        assert_array_equal(getattr(matrix, part), getattr(reference, part))


@pytest.mark.filterwarnings("error::spatial_zoo.errors.SpatialZooWarning")
@pytest.mark.parametrize("build", [graph, legacy])
@pytest.mark.parametrize("in_graph", SPELLINGS)
@pytest.mark.parametrize("in_data", SPELLINGS)
def test_ids_match_in_any_order_and_spelling(build, in_graph, in_data):
    weights = build([SPELLINGS[in_graph](i) for i in IDS])
    index = pd.Index([SPELLINGS[in_data](IDS[i]) for i in ORDER])
    assert_canonical(align(weights, index), DENSE[np.ix_(ORDER, ORDER)])


@pytest.mark.parametrize("dtype", ["category", "Int64", "uint16", "object", "string"])
def test_index_dtypes(dtype):
    assert_canonical(align(graph(), pd.Index(IDS[::-1]).astype(dtype)), DENSE[::-1, ::-1])


def test_ids_too_long_for_a_float_stay_apart():
    ids = [2**60 + i for i in range(4)]
    assert_canonical(align(graph(ids), pd.Index(ids[::-1]).astype(str)), DENSE[::-1, ::-1])


def test_own_order():
    assert_canonical(as_matrix(graph()), DENSE)
    assert_canonical(as_matrix(legacy()), legacy().full()[0])


def test_subgraph_forgets_the_places_left_out():
    assert_canonical(align(graph().subgraph(IDS[:2]), pd.Index(IDS[:2])), DENSE[:2, :2])


def test_place_named_only_as_a_neighbour_has_an_empty_row():
    one_way = Graph.from_arrays(["a"], ["b"], [2], is_sorted=True)
    assert_canonical(align(one_way, pd.Index(["b", "a"])), np.array([[0, 0], [2, 0]]))


def test_near_twins_are_fine_when_spelled_alike_and_otherwise_ambiguous():
    ids = ["01", "1", "2", "3"]
    assert_canonical(align(graph(ids), pd.Index(ids[::-1])), DENSE[::-1, ::-1])
    with pytest.raises(WeightsError, match="Ambiguous ids in the weights: '01', '1'"):
        align(graph(ids), pd.Index([1, 2, 3, 4]))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (IDS[:3], "In the weights but not the data: 7. .*subgraph"),
        ([*IDS, 8], "In the data but not the weights: 8"),
        ([*IDS[:3], 7.5], "not the weights: 7.5. In the weights but not the data: 7"),
        (range(4), "not the weights: 0, 1, 2, 3.*set_index"),
        ([*IDS[:3], 1001], "Duplicate ids in the data: 1001"),
        ([*IDS[:3], None], "missing in the data, at positions 3"),
        ([*IDS[:3], "01001"], "Ambiguous ids in the data: 1001, '01001'"),
    ],
)
def test_ids_that_do_not_match(index, message):
    with pytest.raises(WeightsError, match=message):
        align(graph(), pd.Index(index))


def test_repeated_link_is_not_summed():
    twice = Graph.from_arrays([1, 1, 2], [2, 2, 1], [1, 1, 1], is_sorted=True)
    with pytest.raises(WeightsError, match=r"more than once: \(1, 2\)"):
        as_matrix(twice)


@pytest.mark.parametrize(
    "convert",
    [np.array, sparse.csr_array, sparse.csr_matrix, sparse.csc_array, sparse.coo_array],
)
@pytest.mark.parametrize("dtype", [float, np.float32, int, bool])
def test_matrices_match_by_position(convert, dtype):
    dense = DENSE.astype(dtype)
    assert_canonical(align(convert(dense), pd.Index([3, 2, 1, 0])), dense)


def test_untidy_matrix_is_tidied_in_a_copy():
    arrays = ([2.0, 0.0, 1.0, 3.0], [1, 0, 1, 0], [0, 3, 4])
    given = sparse.csr_array(arrays)
    result = as_matrix(given)
    assert_canonical(result, np.array([[0, 3], [3, 0]]))
    result.data[:] = result.indices[:] = result.indptr[:] = 9
    assert (list(given.data), list(given.indices), list(given.indptr)) == arrays


def test_graph_is_left_alone():
    given = graph()
    attributes = set(vars(given))
    align(given, pd.Index(IDS)).data[:] = 9
    assert set(vars(given)) == attributes
    assert given.equals(graph())


@pytest.mark.parametrize("convert", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1], [-1, 0]], "negative in the rows of 'b'"),
        ([[0, np.nan], [1, 0]], "not finite in the rows of 'a'"),
        ([[0, 1], [np.inf, 0]], "not finite in the rows of 'b'"),
        ([[0, 1, 1], [1, 0, 1]], r"not square: its shape is \(2, 3\)"),
        ([0, 1], "not square"),
        (np.ones((3, 3)), "3 by 3 but the data have 2 rows"),
        (np.zeros((2, 2)), "no links"),
        (np.eye(2), "no links"),
        ([[0, 1j], [1, 0]], "real numbers"),
    ],
)
def test_unusable_matrices(convert, matrix, message):
    with pytest.raises(WeightsError, match=message):
        align(convert(np.array(matrix)), pd.Index(["a", "b"]))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (Graph.from_arrays(["a", "b"], ["b", "a"], [1, -1]), "negative in the rows of 'b'"),
        (Graph.from_dicts({"a": [], "b": []}), "no links"),
        (sparse.csr_array(([1.0], [5], [0, 1, 1]), shape=(2, 2)), "malformed"),
        (pd.DataFrame(np.ones((2, 2))), "different ids.*pass them as a matrix"),
        ("queen", "not str"),
    ],
)
def test_unusable_objects(weights, message):
    with pytest.raises(WeightsError, match=message):
        align(weights, pd.Index(["b", "a"]))


@pytest.mark.parametrize("weights", [DENSE, sparse.csr_array(DENSE), graph(), legacy()])
def test_limit_on_links(weights, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINKS", 4)
    with pytest.raises(LimitError):
        as_matrix(weights)
