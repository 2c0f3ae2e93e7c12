import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from spatial_zoo.inference.ml import deletion
from tests.dense import FORMULA, Dense, adjacency, decaying, places

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")

DATA = places(30).assign(kind=list("uvw") * 10)
A = adjacency(DATA)
OPTIONS = {
    "plain": {"weights": A},
    "weighted_island": {"weights": adjacency(DATA, island=2), "case_weights": "units"},
    "self_links": {"weights": A + np.eye(30)},
    "binary": {"weights": A, "standardize": False},
}
each_graph = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


@each_graph
def test_drop_terms_matches_refits(options):
    def model(without=None):
        terms = [term for term in ("a", "b", "kind") if term != without]
        return sz.mess(
            f"y ~ {' + '.join(terms)}",
            DATA,
            durbin=[term for term in terms if term != "b"],
            splines=None if without == "(splines)" else 2,
            coordinates=("east", "north"),
            **options,
        )

    table, full = sz.drop_terms(model()), sz.fit_ml(model())
    assert table.df.to_dict() == {"a": 2, "b": 1, "kind": 4, "(splines)": 4}
    for term, row in table.iterrows():
        refit = sz.fit_ml(model(term))
        test = sz.likelihood_ratio_test(refit, full)
        assert_allclose(row, [test.statistic, test.df, test.p_value, refit.params["rho"]], 1e-7)


def refitted(data, place, **options):
    own = data.assign(own=data.index == place)
    return sz.fit_ml(sz.mess(f"{FORMULA} + own", own, durbin=["a", "b"], **options)).params["rho"]


@each_graph
def test_drop_places_matches_refits(options, monkeypatch):
    monkeypatch.setattr(deletion, "_PLACES", 7)
    model = sz.mess(FORMULA, DATA, durbin=["a", "b"], **options)
    table = sz.drop_places(model)
    assert table.index.equals(DATA.index)
    some = DATA.index[2::9]
    assert_allclose(table.rho[some], [refitted(DATA, p, **options) for p in some], atol=1e-9)
    assert_allclose(table.rho - table.rho_change, sz.fit_ml(model).params["rho"])


def test_deleting_a_place_removes_its_row_from_the_regression():
    dense = Dense("mess", DATA, A, case_weights="units")
    table, Z = sz.drop_places(dense.build()), dense.Z * np.sqrt(DATA[["units"]].to_numpy())
    assert_allclose(table.leverage, np.diag(Z @ np.linalg.pinv(Z)))

    def sse(rho, i):
        L, M = dense.filters({"rho": rho})
        return np.linalg.lstsq(np.delete(Z, i, axis=0), np.delete(M @ L @ dense.y, i))[1][0]

    for i, rho in enumerate(table.rho):
        assert sse(rho, i) < min(sse(rho - 1e-5, i), sse(rho + 1e-5, i))


def test_an_outlier_can_move_rho_to_another_piece():
    data, W = DATA.copy(), decaying(DATA, 3)
    # Nobody's neighbour, so that its outlying response enters its own equation alone.
    W[:, 0] = 0
    W /= W.sum(axis=1, keepdims=True)
    data["y"] = linalg.expm(3 * W) @ (DATA.a + DATA.y / 20)
    data.loc["p0", "y"] += 1000
    table = sz.drop_places(sz.mess(FORMULA, data, W, durbin=["a", "b"]))
    assert table.rho["p0"] < -2 < table.rho.median()
    assert table.rho["p0"] == pytest.approx(refitted(data, "p0", weights=W))


def test_a_place_with_its_own_column_has_no_influence():
    table = sz.drop_places(sz.mess("y ~ a + own", DATA.assign(own=DATA.index == "p4"), A))
    assert_allclose(table.loc["p4", ["leverage", "rho_change"]], [1, 0], atol=1e-10)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BoundaryWarning")
@pytest.mark.parametrize("call", ["drop_terms", "drop_places"])
def test_learned_weights_stay_at_their_estimate(call):
    model = sz.mess(FORMULA, DATA, sz.weights.LearnedKNN([3, 7]), coordinates=("east", "north"))
    best = sz.fit_ml(model).params
    fixed = sz.mess(FORMULA, DATA, decaying(DATA, int(best["neighbors"]), best["decay"]))
    assert_allclose(getattr(sz, call)(model), getattr(sz, call)(fixed), rtol=1e-7)


def test_refusals():
    for call in (sz.drop_terms, sz.drop_places):
        with pytest.raises(ModelError, match="which mess_error does not have"):
            call(sz.mess_error(FORMULA, DATA, A))
    with pytest.raises(ModelError, match="no terms"):
        sz.drop_terms(sz.mess("y ~ 1", DATA, A))
