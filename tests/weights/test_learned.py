import pickle

import numpy as np
import pytest

from spatial_zoo.errors import WeightsError
from spatial_zoo.weights import LearnedKNN


@pytest.mark.parametrize(
    ("given", "neighbors", "decay"),
    [
        ((), tuple(range(1, 31)), (0.5, 1.0)),
        ((6, 1), (6,), (1.0, 1.0)),
        ((np.array([8, 2]), [0.2, 0.9]), (2, 8), (0.2, 0.9)),
        ((np.int64(3), np.float64(0.5)), (3,), (0.5, 0.5)),
    ],
)
def test_normal_form(given, neighbors, decay):
    learned = LearnedKNN(*given)
    assert repr(learned) == f"LearnedKNN(neighbors={neighbors}, decay={decay})"
    assert {pickle.loads(pickle.dumps(learned))} == {LearnedKNN(neighbors, decay)}


@pytest.mark.parametrize("neighbors", [0, [], range(5), 2.5, "5", True, [3, 3], range(1, 10**12)])
def test_impossible_neighbors(neighbors):
    with pytest.raises(WeightsError, match="neighbors"):
        LearnedKNN(neighbors=neighbors)


@pytest.mark.parametrize("decay", [0, 1.1, (0.9, 0.5), (0, 1), (0.1, 0.2, 0.3), np.nan, "1", None])
def test_impossible_decay(decay):
    with pytest.raises(WeightsError, match="decay"):
        LearnedKNN(decay=decay)
