import numpy as np
import pytest

import spatial_zoo as sz
from spatial_zoo.analysis.impacts import stability
from spatial_zoo.errors import AccuracyWarning, BoundaryWarning, LimitError, ModelError
from tests.analysis import long_tables as long
from tests.analysis.long_tables import N

DATA = long.table(range(5))
GRAPHS = {
    "plain": {},
    "island": {"island": 4},
    "asymmetric": {"symmetric": False},
    "binary": {"standardize": False},
}


def case(name, pasts, share=0.3, **graph):
    one = long.one_period(name, **graph)
    model = long.build(one, DATA, dynamic=True, fixed_effects="area", durbin=["a", "b"])
    radius = abs(np.linalg.eigvals(one.W)).max()
    betas = ([1, -2, 0.5, 0.3, tau, eta / radius] for tau, eta in pasts)
    points = [one.somewhere(share) | {"beta": np.array(beta)} for beta in betas]
    return one, model, points, long.as_draws(model, points)


def by_hand(one, p):
    """Return the radius, and each place's direct and total impacts by column."""
    L, beta = one.filters(p)[0], p["beta"]
    past = beta[4] * np.eye(N) + beta[5] * one.W
    S = [np.linalg.solve(L - past, beta[j] * np.eye(N) + beta[j + 2] * one.W) for j in (0, 1)]
    radius = abs(np.linalg.eigvals(np.linalg.solve(L, past))).max()
    return radius, [np.diag(own) for own in S], [own.sum(axis=1) for own in S]


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", ["sar", "sem", "mess"])
def test_impacts_and_radius_match_dense_algebra(name, graph):
    pasts = [(0.4, 0.1), (-0.3, 0.2), (0.6, -0.35), (0.1, -0.4)]
    one, model, points, idata = case(name, pasts, **GRAPHS[graph])
    radius, direct, total = map(np.array, zip(*(by_hand(one, p) for p in points), strict=True))
    expected = [1, radius.mean(), *np.quantile(radius, [0.025, 0.975])]
    np.testing.assert_allclose(sz.stability(model, idata), expected, rtol=1e-8)
    mean = sz.impacts(model, idata, horizon="long")
    each = sz.impacts(model, idata, horizon="long", by_place=True).sel(area=long.PLACES.index)
    for kind, values in (("direct", direct), ("total", total)):
        np.testing.assert_allclose(mean[kind][0], values.mean(axis=-1), rtol=1e-6)
        np.testing.assert_allclose(each[kind][0], values, rtol=1e-6)


def test_a_stable_draw_below_the_range_of_sar():
    one, model, (p,), idata = case("sem", [(0.5, -0.55)], symmetric=False)
    radius, direct, _ = by_hand(one, p)
    assert radius < 1
    found = sz.impacts(model, idata, horizon="long").direct[0, 0]
    np.testing.assert_allclose(found, np.mean(direct, axis=1), rtol=1e-8)


def test_without_a_graph_the_long_run_is_a_geometric_series():
    model = sz.linear("y ~ a", DATA, area="place", time="year", dynamic=True)
    result = sz.fit_ml(model)
    a, tau = result.params[["a", "lag_y"]]
    assert sz.impacts(model, result, horizon="long").total.item() == pytest.approx(a / (1 - tau))
    assert sz.stability(model, result)["radius"] == pytest.approx(abs(tau))


def test_unstable_draws_are_named_and_left_out_of_the_summary():
    one, model, points, idata = case("sar", [(0.4, 0.1), (0.9, 0.1), (0.2, 0.1), (1.0, 0.0)])
    assert sz.stability(model, idata)["p_stable"] == 0.5
    with pytest.warns(BoundaryWarning, match="2 of 4 draws are not stable"):
        effects = sz.impacts(model, idata, horizon="long")
    assert np.isnan(effects.total[0, 1::2]).all()
    row = sz.impacts_summary(effects).loc["a", "total"]
    assert row["mean"] == pytest.approx(np.mean([by_hand(one, p)[2][0] for p in points[::2]]))
    assert row["p_positive"] == 1
    with pytest.raises(ModelError, match="no long run"):
        sz.impacts(model, idata.isel(draw=[1]), horizon="long")


def test_large_maps_need_no_eigenvalues_or_say_what_they_lack(monkeypatch):
    monkeypatch.setattr(stability, "SMALL_MAP", 3)
    for symmetric, past in ((True, (0.6, -0.45)), (False, (0.4, 0.1))):
        one, model, (p,), idata = case("sar", [past], symmetric=symmetric)
        radius, direct, _ = by_hand(one, p)
        assert sz.stability(model, idata)["radius"] == pytest.approx(radius)
        found = sz.impacts(model, idata, horizon="long").direct[0, 0]
        np.testing.assert_allclose(found, np.mean(direct, axis=1), rtol=1e-6)
    one, model, (p,), idata = case("sar", [(0.6, -0.45)], symmetric=False)
    with pytest.warns(AccuracyWarning, match="upper bound"):
        assert sz.stability(model, idata)["radius"] > by_hand(one, p)[0]
    _, model, _, idata = case("mess", [(0.4, 0.1)])
    with pytest.raises(LimitError, match="every eigenvalue"):
        sz.impacts(model, idata, horizon="long")


def test_a_static_model_and_an_unknown_horizon_are_refused():
    model = long.build(long.one_period("sar"), DATA)
    result = sz.fit_ml(model)
    with pytest.raises(ModelError, match="dynamic=True"):
        sz.stability(model, result)
    with pytest.raises(ModelError, match="dynamic=True"):
        sz.impacts(model, result, horizon="long")
    with pytest.raises(ModelError, match="Did you mean 'long'"):
        sz.impacts(model, result, horizon="longrun")
