import numpy as np
import pytest
import xarray as xr
from scipy import stats

import spatial_zoo as sz
from spatial_zoo.analysis.diagnostics import autocorrelation

FORMULA = "CRIME ~ INC + HOVAL"


def moran_of(W, z):
    z = z - z.mean(axis=0)
    return len(W) / W.sum() * (z * (W @ z)).sum(axis=0) / (z * z).sum(axis=0)


@pytest.mark.parametrize("own_graph_from", [0, 2000])
def test_observed_matches_dense_algebra(case, own_graph_from, monkeypatch):
    monkeypatch.setattr(autocorrelation, "_OWN_GRAPH", own_graph_from)
    result, W = sz.moran(case.model, case.idata), case.W(case.typical())
    expected = [[moran_of(W, z) for z in case.residuals(p)] for p in case.each_draw()]
    assert result["observed"].dims == result["replicated"].dims == ("residuals", "chain", "draw")
    observed = result["observed"].sel(residuals=["raw", "filtered"]).to_numpy()
    np.testing.assert_allclose(observed.reshape(2, -1).T, expected, atol=1e-6)


def test_replicates_have_the_distribution_of_dense_simulations(case):
    p, count = case.each_draw()[0], 3000
    idata = case.tree({name: np.repeat(x[:1], count, axis=0) for name, x in case.values.items()})
    result = sz.moran(case.model, idata, random_seed=1)
    (L, M, _), rng = case.matrices(p), np.random.default_rng(2)
    e = rng.standard_t(p.get("nu", 1e9), (len(L), count))
    for kind, z in {"raw": np.linalg.solve(M @ L, e), "filtered": e}.items():
        replicated = result["replicated"].sel(residuals=kind).to_numpy().ravel()
        # 46 such comparisons in all.
        assert stats.ks_2samp(replicated, moran_of(case.W(p), z)).pvalue > 1e-4


def test_least_squares_fails_the_check_that_a_spatial_model_passes(columbus):
    data, w = columbus
    linear, sem = sz.linear(FORMULA, data, None), sz.sem(FORMULA, data, w)
    idata = sz.fit(linear, random_seed=1)
    assert (sz.moran(linear, idata, w, random_seed=1)["p_value"] < 0.05).all()
    assert (sz.moran(sem, sz.fit(sem, random_seed=1), random_seed=1)["p_value"] > 0.2).all()
    with pytest.raises(sz.errors.WeightsError, match="needs a graph"):
        sz.moran(linear, idata)


def test_another_graph_is_matched_by_id_and_cut_to_the_rows_kept(columbus):
    data, w = columbus
    nearest = sz.weights.knn(data, 5)
    data = data.assign(CRIME=data["CRIME"].drop([4, 30])).iloc[::-1]
    with pytest.warns(sz.errors.DataWarning):
        model = sz.linear(FORMULA, data, w, missing="drop")
    idata, kept = sz.fit(model, draws=5, chains=1, random_seed=1), data.dropna(subset="CRIME")
    A = nearest.adjacency.unstack(fill_value=0).loc[kept.index, kept.index].to_numpy(float)
    fitted = kept.assign(one=1)[["one", "INC", "HOVAL"]].to_numpy() @ idata.posterior.beta[0].T.data
    expected = moran_of(A / A.sum(axis=1)[:, None], kept[["CRIME"]].to_numpy() - fitted)
    for graph in (nearest, A):
        np.testing.assert_allclose(sz.moran(model, idata, graph)["observed"][0, 0], expected)
    with pytest.raises(sz.errors.WeightsError, match="different ids"):
        sz.moran(model, idata, sz.weights.knn(data.iloc[:40], 5))


def test_thinning_is_even_and_keeps_the_labels_of_draws(columbus):
    model = sz.mess(FORMULA, *columbus)
    idata = sz.fit(model, draws=100, chains=2, random_seed=1)
    some, every = sz.moran(model, idata, draws=8, random_seed=3), sz.moran(model, idata)
    xr.testing.assert_allclose(some["observed"], every["observed"].sel(draw=[0, 25, 50, 75]))
    xr.testing.assert_identical(some, sz.moran(model, idata, draws=8, random_seed=3))
    with pytest.raises(sz.errors.ModelError, match="draws must be"):
        sz.moran(model, idata, draws=0)


def test_a_single_estimate_gets_many_replicates(columbus):
    model = sz.sar(FORMULA, *columbus)
    result = sz.moran(model, sz.fit(model, random_seed=1).isel(chain=[0], draw=[0]))
    assert len(np.unique(result["replicated"][0])) == 1000
    np.testing.assert_allclose(result["observed"].std("draw"), 0, atol=1e-12)
