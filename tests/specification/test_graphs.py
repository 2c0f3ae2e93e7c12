"""Graphs that a model accepts but cannot use as the user expects."""

import warnings
from contextlib import suppress

import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.errors import DataWarning, IslandWarning, ModelError, WeightsError
from tests import dense

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")
DATA = dense.places(48).assign(
    even=np.arange(48) // 6, uneven=np.repeat(np.arange(8), [4, 5, 5, 6, 6, 7, 7, 8])
)
A = dense.adjacency(DATA)
ALL = 1 - np.eye(48)
NEARLY_ALL = ALL.copy()
NEARLY_ALL[[0, 1], [1, 0]] = 0


def linked(column):
    return np.equal.outer(*[DATA[column].to_numpy()] * 2) - np.eye(48)


@pytest.mark.parametrize("name", ["sar", "sem", "mess", "wcar"])
@pytest.mark.parametrize(
    ("terms", "graph"),
    [
        ("a", ALL),
        ("a", NEARLY_ALL),
        ("a + factor(even)", linked("even")),
        ("a + factor(uneven)", linked("uneven")),
    ],
    ids=["all", "nearly all", "even groups", "uneven groups"],
)
def test_a_graph_that_cannot_identify_rho_is_reported_by_every_engine(name, terms, graph):
    model = getattr(sz, name)(f"y ~ {terms}", DATA, graph)
    for call in (sz.fit, sz.fit_ml, lambda m: sz.compare({"m": m}), sz.subsets):
        with warnings.catch_warnings(record=True, action="always") as seen, suppress(ModelError):
            call(model)
        assert "cannot tell rho from sigma" in str(seen[0].message)


def test_group_means_with_self_links_are_reported_too():
    model = sz.sar("y ~ a + factor(even)", DATA, linked("even") + np.eye(48))
    with pytest.raises(DataWarning, match="cannot tell rho"):
        sz.fit_ml(model)


@pytest.mark.parametrize(
    ("terms", "graph"),
    [("a", linked("even")), ("a + factor(even)", A), ("a", dense.decaying(DATA, 24))],
)
def test_groups_without_dummies_and_wide_graphs_are_fine(terms, graph):
    assert np.isfinite(sz.marginal_likelihood(sz.sem(f"y ~ {terms}", DATA, graph)).log_value)


@pytest.mark.parametrize("rounded", [2, 4, 7, "single"])
def test_standardised_weights_that_were_rounded_give_no_lag_of_the_intercept(rounded):
    W = A / A.sum(axis=1, keepdims=True)
    W = W.astype("float32") if rounded == "single" else W.round(rounded)
    assert "W_Intercept" not in sz.slx("y ~ a", DATA, W, standardize=False).coords["coef"]
    W[0] *= 1.2
    assert "W_Intercept" in sz.slx("y ~ a", DATA, W, standardize=False).coords["coef"]


@pytest.mark.parametrize(
    ("name", "says"),
    [
        ("sar", "lag of zero.*decide rho"),
        ("sem", "independent"),
        ("acar", "independent"),
        ("slx", "lag of zero"),
    ],
)
def test_the_warning_of_an_island_suits_the_model(name, says):
    with pytest.warns(IslandWarning, match=says) as seen:
        getattr(sz, name)("y ~ a", DATA, dense.adjacency(DATA, island=2))
    assert ("decide rho" in str(seen[0].message)) == (name in ("sar", "slx"))


def test_a_graph_of_the_new_places_alone_gets_a_request_for_the_joint_one():
    model = sz.sar("y ~ a", DATA[:40], dense.adjacency(DATA[:40]))
    with pytest.raises(
        WeightsError, match="one joint graph, of the 40 fitted places and the 8 new"
    ):
        sz.predict(model, sz.fit_ml(model), DATA[40:], dense.adjacency(DATA[40:]))


def test_a_graph_by_position_is_settled_from_the_map():
    import libpysal

    data = sz.datasets.load("sids").reset_index().sort_values("BIR74")
    by_position = libpysal.weights.Queen.from_dataframe(data, use_index=False)
    with pytest.warns(DataWarning, match="position"):
        model = sz.sem("SIDR74 ~ NWR74", data, by_position)
    expected = sz.fit_ml(sz.sem("SIDR74 ~ NWR74", data, sz.weights.contiguity(data)))
    np.testing.assert_allclose(sz.fit_ml(model).params, expected.params, rtol=1e-6)
