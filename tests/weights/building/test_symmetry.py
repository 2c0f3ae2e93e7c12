import numpy as np
import pytest
from libpysal.graph import Graph

from spatial_zoo.errors import WeightsError
from spatial_zoo.weights import symmetrize
from tests.weights.helpers import links


def test_either_and_mutual():
    graph = Graph.from_arrays(list("cba"), list("bab"), [1, 2, 3])
    either, mutual = symmetrize(graph), symmetrize(graph, mutual=True)
    assert links(either) == {("c", "b"): 1, ("b", "c"): 1, ("a", "b"): 3, ("b", "a"): 3}
    assert links(mutual) == {("a", "b"): 2, ("b", "a"): 2}
    assert list(mutual.isolates) == ["c"]
    assert list(either.unique_ids) == list("cba")


def test_matrix_stays_a_matrix():
    one_way = np.array([[0, 2], [0, 0]])
    assert symmetrize(one_way).toarray().tolist() == [[0, 2], [2, 0]]
    with pytest.raises(WeightsError, match="No links run both ways"):
        symmetrize(one_way, mutual=True)
