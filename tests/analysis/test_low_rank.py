import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_limits

import spatial_zoo as sz
from spatial_zoo.analysis import low_rank
from spatial_zoo.analysis.diagnostics import autocorrelation
from spatial_zoo.analysis.draws import Draws
from tests import dense
from tests.dense import Dense
from tests.selection.test_criteria import dense_conditionals, pointwise

pytestmark = [
    pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SpatialZooWarning"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
]
DATA = dense.places(60)
A = dense.adjacency(DATA, island=2)


def readings(model, idata):
    moran = sz.moran(model, idata, random_seed=0)
    criteria = sz.information_criteria(model, idata)
    return pointwise(model, idata), criteria, moran["observed"], moran["replicated"]


def assert_same_as_draw_by_draw(model, monkeypatch):
    idata = sz.fit(model, draws=250, method="fast", random_seed=0)
    assert low_rank.Factored.of(next(Draws.of(model, idata).groups())) is not None
    found = readings(model, idata)
    monkeypatch.setattr(low_rank, "_MOST_COLUMNS", 0)
    for ours, expected in zip(found, readings(model, idata), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "level"),
    [("sac", 0), ("mess", 0), ("wcar", 0), ("bym2", 0)]
    + [(name, 1e4) for name in ("linear", "sdm", "mess", "mess_error", "leroux")],
)
def test_a_few_columns_give_what_each_draw_gives(name, level, monkeypatch):
    model = getattr(sz, name)(dense.FORMULA, DATA.assign(y=DATA.y + level), A, case_weights="units")
    assert_same_as_draw_by_draw(model, monkeypatch)


def test_so_they_do_under_heavy_tails(monkeypatch):
    model = sz.sem(dense.FORMULA, DATA, A, likelihood="student_t")
    assert_same_as_draw_by_draw(model, monkeypatch)


@pytest.mark.parametrize(("name", "effects"), [("sar", "both"), ("sem", "both"), ("mess", "area")])
def test_so_they_do_under_fixed_effects(name, effects, monkeypatch):
    rng = np.random.default_rng(0)
    data = DATA.loc[DATA.index.repeat(3)].rename_axis("id").reset_index()
    data["t"], data["a"] = np.tile([1, 2, 3], len(DATA)), rng.normal(size=len(data))
    data["y"] = 1e3 * data.y + data.a + rng.normal(size=len(data))
    graph = sz.weights.knn(DATA, 4, coordinates=("east", "north"))
    model = getattr(sz, name)("y ~ a", data, graph, area="id", time="t", fixed_effects=effects)
    assert_same_as_draw_by_draw(model, monkeypatch)


@pytest.mark.parametrize("name", ["mess", "mess_error"])
def test_one_series_gives_the_precisions_at_every_node(name):
    data = dense.places(250)
    truth = Dense(name, data, dense.adjacency(data, symmetric=False), case_weights="units")
    model, points = truth.build(), [truth.somewhere(x) for x in np.linspace(0.3, 0.9, 20)]
    got = pointwise(model, dense.as_draws(model, points))[7]
    np.testing.assert_allclose(got, dense_conditionals(truth, points[7]), atol=1e-6)


@pytest.mark.parametrize("likelihood", ["normal", "student_t"])
def test_threads_and_parts_change_nothing(likelihood, monkeypatch):
    model = sz.sar(dense.FORMULA, DATA, A, likelihood=likelihood)
    idata = sz.fit(model, draws=100, method="fast", random_seed=0)
    monkeypatch.setattr("spatial_zoo.analysis.draws.BATCH", 60 * 150)
    monkeypatch.setattr("spatial_zoo.selection.smoothing._BLOCK", 400 * 7)
    with threadpool_limits(1):
        expected, weights = readings(model, idata), sz.loo(model, idata).log_weights
    monkeypatch.setattr(autocorrelation, "_PART_VALUES", 0)
    with threadpool_limits(3):
        for ours, alone in zip(readings(model, idata), expected, strict=True):
            np.testing.assert_allclose(ours, alone, rtol=0, atol=1e-10)
        xr.testing.assert_allclose(sz.loo(model, idata).log_weights, weights, rtol=1e-10)
