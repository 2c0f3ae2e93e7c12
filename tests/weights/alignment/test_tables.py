import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spatial_zoo.errors import DataWarning, WeightsError
from spatial_zoo.weights import symmetrize
from spatial_zoo.weights.alignment.align import align
from tests.weights.helpers import links

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.SpatialZooWarning")

IDS = pd.Index([30, 10, 20])
DENSE = np.array([[0, 1, 2], [3, 0, 0], [0, 4, 0]])
MATRIX = pd.DataFrame(DENSE, IDS, IDS)
NESTED = {10: {30: 3}, 20: {10: 4}, 30: {20: 2, 10: 1}}
TABLE = pd.DataFrame({"from": [10, 20, 30, 30], "to": [30, 10, 20, 10], "weight": [3, 4, 2, 1]})
WEIGHTED = {
    "matrix": MATRIX,
    "axes in different orders": MATRIX.iloc[[2, 0, 1], [1, 0, 2]],
    "header read as text": MATRIX.rename(columns=str),
    "header only": MATRIX.reset_index(drop=True),
    "sparse columns": MATRIX.astype(pd.SparseDtype(float, 0)),
    "nullable columns": MATRIX.astype("Int64"),
    "table": TABLE,
    "table backwards": TABLE.iloc[:, ::-1],
    "table with other names": TABLE.set_axis(["county", "adjacent", "W"], axis=1),
    "table indexed by pairs": TABLE.set_index(["from", "to"]),
    "dict": NESTED,
    "dict from JSON": json.loads(json.dumps(NESTED)),
}


@pytest.mark.parametrize("form", WEIGHTED)
def test_weights_keep_their_direction_and_value(form):
    assert_array_equal(align(WEIGHTED[form], IDS).toarray(), DENSE)


@pytest.mark.parametrize(
    "given",
    [
        TABLE[["from", "to"]],
        MATRIX > 0,
        {10: (30,), 20: np.array([10]), 30: {10, 20}},
        {"10": [30], "20": [10], "30": [10, 20]},
    ],
)
def test_links_without_values_weigh_one(given):
    assert_array_equal(align(given, IDS).toarray(), DENSE > 0)


def test_table_with_as_many_links_as_columns():
    table = pd.DataFrame({"i": ["a", "b"], "j": ["b", "a"]})
    assert_array_equal(align(table, pd.Index(["a", "b"])).toarray(), [[0, 1], [1, 0]])


def test_pairs_listed_once():
    table = pd.DataFrame({"node1": [10, 10], "node2": [20, 30]})
    with pytest.warns(DataWarning, match="symmetrize"):
        align(table, IDS)
    assert set(links(symmetrize(table))) == {(10, 20), (20, 10), (10, 30), (30, 10)}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MATRIX.rename(columns={10: 11}), "same ids on its rows and its columns"),
        (MATRIX.where(MATRIX > 0), "not finite"),
        (MATRIX.map(lambda w: "yes" if w else "no"), "real numbers"),
        (TABLE.rename(columns={"weight": "km"}), "one named 'weight'"),
        (TABLE.assign(to=[30, None, 20, 10]), "lacks an id in rows 1"),
        (pd.concat([TABLE, TABLE[:1]]), r"more than once: \(10, 30\)"),
        (NESTED | {20: [40]}, "no entry: 40"),
        (NESTED | {20: "10"}, "neighbours of 20 must be a list"),
        (NESTED | {20: {10: "near"}}, "real numbers"),
        ({}, "different ids"),
        (pd.DataFrame(), "different ids"),
    ],
)
def test_unusable_tables(given, message):
    with pytest.raises(WeightsError, match=message):
        align(given, IDS)
