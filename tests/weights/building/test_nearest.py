import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from spatial_zoo.errors import LimitError, WeightsError
from spatial_zoo.weights.building import nearest as module
from spatial_zoo.weights.building.nearest import nearest
from spatial_zoo.weights.locations.points import Points


def by_the_rule(xy, ids):
    """Rank all other places by distance, x, y and id, in exact integers."""

    def ranking(i):
        def key(j):
            return ((xy[i] - xy[j]) ** 2).sum(), *xy[j], ids[j]

        return sorted((j for j in range(len(xy)) if j != i), key=key)

    return np.array([ranking(i) for i in range(len(xy))])


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    n=st.integers(2, 40),
    side=st.integers(1, 8),
    seed=st.integers(0, 1000),
    spell=st.sampled_from([int, float, str, "{:04d}".format]),
)
def test_ties_follow_the_rule_for_every_k_and_id_type(n, side, seed, spell):
    rng = np.random.default_rng(seed)
    xy, ids = rng.integers(side, size=(n, 2)), rng.permutation(120)[:n]
    expected = by_the_rule(xy, ids)
    for k in {1, min(3, n - 1), n // 2, n - 1}:
        found = nearest(Points(xy.astype(float), False), k, pd.Index([spell(i) for i in ids]))
        assert found.dtype == np.int32
        assert_array_equal(found, expected[:, :k])


def test_small_batches_and_text_ids(monkeypatch):
    monkeypatch.setattr(module, "_BATCH", 20)
    rng = np.random.default_rng(0)
    xy, ids = rng.integers(6, size=(60, 2)), [f"sale {i}" for i in rng.permutation(60)]
    found = nearest(Points(xy.astype(float), False), 5, pd.Index(ids))
    assert_array_equal(found, by_the_rule(xy, ids)[:, :5])


def test_one_address_for_everyone_needs_no_pairwise_table():
    n = 100_000
    found = nearest(Points(np.zeros((n, 2)), False), 2, pd.RangeIndex(n))
    assert found[:3].tolist() == [[1, 2], [0, 2], [0, 1]]
    assert (found[3:] == [0, 1]).all()


@pytest.mark.parametrize("k", [0, -1, 2.5, "2", True, 3])
def test_impossible_k(k):
    with pytest.raises(WeightsError, match="neighbours"):
        nearest(Points(np.eye(3, 2), False), k, pd.RangeIndex(3))


def test_limit_on_links():
    with pytest.raises(LimitError, match="5,000,000,000 links"):
        nearest(Points(np.zeros((100_000, 2)), False), 50_000, pd.RangeIndex(100_000))
