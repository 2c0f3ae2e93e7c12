"""Simulation of panels, groups and rows in places."""

import numpy as np
import pandas as pd
import pytest

import spatial_zoo as sz
from spatial_zoo.errors import DataWarning, ModelError
from tests.analysis import long_tables as long
from tests.analysis.long_tables import PLACES, N, assert_normal

T = 4
DATA = long.table(range(T)).astype({"place": pd.CategoricalDtype(PLACES.index)})
SHUFFLED = DATA.sample(frac=1, random_state=3)
PANEL = {"area": "place", "time": "year"}
OF_PLACES, OF_YEARS = PLACES.east[::-1], {3: 1.0, 0: -2.0, 1: 0.5, 2: 4.0}


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
@pytest.mark.parametrize("name", ["sdm", "mess"])
@pytest.mark.parametrize("from_factory", [False, True])
def test_a_dynamic_panel_is_rolled_forward_in_the_users_order(name, from_factory):
    one, table = long.one_period(name, island=4), SHUFFLED.set_index("place")
    call = "y ~ a + b + offset(units)", table, one.A
    options = PANEL | {"fixed_effects": "both", "dynamic": True}
    model = getattr(sz, name)(*call, **options)
    p = long.somewhere(one, model, sigma=1e-12, area_effect=OF_PLACES, time_effect=OF_YEARS)
    p["island_time_effect"] = 7
    if from_factory:
        table["new"] = sz.simulate(getattr(sz, name), *call, **options, **p)
    else:
        table["new"] = sz.simulate(model, **p)
    path = [np.zeros(N) if from_factory else DATA.y.to_numpy()[:N]]
    mean = (long.columns(one, DATA, False) @ p["beta"][:-2]).reshape(T, N) + PLACES.east.to_numpy()
    past = p["beta"][-2] * np.eye(N) + p["beta"][-1] * one.W
    for t in range(1, T):
        right = mean[t] + np.where(np.arange(N) == 4, 7, OF_YEARS[t]) + past @ path[-1]
        path.append(np.linalg.solve(one.filters(p)[0], right) + PLACES.units.to_numpy())
    np.testing.assert_allclose(table["new"], np.ravel(path)[SHUFFLED.index], atol=1e-8)


def test_errors_are_whole_under_fixed_effects_and_groups_are_drawn():
    one = long.one_period("sac")
    model = long.build(one, DATA[: 2 * N], "y ~ a + b + (1|kind)", fixed_effects="area")
    p, rng = long.somewhere(one, model, **{"1|kind_sigma": 0.7}), np.random.default_rng(0)
    sample = np.array([sz.simulate(model, random_seed=rng, **p).sort_index() for _ in range(500)])
    L, M = (np.kron(np.eye(2), F) for F in one.filters(p))
    G = pd.get_dummies(DATA.kind[: 2 * N]).to_numpy(dtype=float)
    covariance = p["sigma"] ** 2 * np.linalg.inv(M.T @ M) + 0.7**2 * G @ G.T
    assert_normal(sample @ L.T, long.columns(one, DATA[: 2 * N], False) @ p["beta"], covariance)


def test_rows_share_their_places_field_and_have_noise_of_their_own():
    one, table = long.one_period("leroux"), SHUFFLED[:14].set_index("place")
    model = sz.leroux("y ~ a + (1|kind)", table, one.A, area="place")
    kinds, rng = {"u": 1.0, "v": -2.0, "w": 0.5}, np.random.default_rng(0)
    p = {"beta": [1, 2], "sigma": 0.8, "rho": 0.6, "sigma_row": 0.5, "1|kind": kinds}
    draws = [sz.simulate(model, random_seed=rng, **p) for _ in range(500)]
    assert draws[0].index.equals(table.index)
    M, codes = one.filters(p)[1], table.index.codes
    covariance = 0.8**2 * np.linalg.inv(M.T @ M)[np.ix_(codes, codes)] + 0.5**2 * np.eye(14)
    assert_normal(np.array(draws), (1 + 2 * table.a + table.kind.map(kinds)).to_numpy(), covariance)


@pytest.mark.parametrize(
    ("options", "lost"),
    [({"area": "place"}, [12]), (PANEL, [12]), (PANEL | {"dynamic": True}, [3, 12, 21, 30])],
)
def test_dropped_rows_are_blank_and_the_others_stay_in_place(options, lost):
    table = SHUFFLED.assign(a=SHUFFLED.a.mask(SHUFFLED.index == 12))
    with pytest.warns(DataWarning):
        model = sz.linear("y ~ a", table, missing="drop", **options)
    p = {"beta": [1, 2, 0][: len(model.coords["coef"])], "sigma": 1e-12}
    found = sz.simulate(model, **p, **{} if "time" in options else {"sigma_row": 1e-12})
    expected = (1 + 2 * table.a).mask((table.year == 0) & ("dynamic" in options), table.y)
    np.testing.assert_allclose(found, expected.mask(table.index.isin(lost)), atol=1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, r"give '1\|kind_sigma' too"),
        ({"1|kind_sigma": -1}, "must be one number inside"),
        ({"1|kind": {"u": 1, "v": 2}}, "needs a number for 'w'"),
        ({"1|kind": 0, "area_effect": np.ones(N)}, "Series or dict"),
        ({"1|kind": 0, "area_effects": 1}, "Did you mean 'area_effect'"),
        ({"1|kind": 0, "initial": 1}, "no parameter 'initial'"),
    ],
)
def test_bad_parameters_are_refused(given, message):
    model = sz.linear("y ~ a + (1|kind)", DATA, fixed_effects="area", **PANEL)
    with pytest.raises(ModelError, match=message):
        sz.simulate(model, beta=[1], sigma=1, **given)
