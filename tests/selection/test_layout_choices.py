"""Tests between fits, subsets and saved draws, for panels, groups and rows in places."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ComparisonError, ModelError, PriorWarning
from spatial_zoo.inference.shrinkage import warn_of_shrinkage
from tests import dense
from tests.layouts import PLACES, N, Nested, case, label

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BoundaryWarning")


def ml(name, *kind, terms="a + b", **options):
    return sz.fit_ml(case(name, *kind, **options).build(terms))


@pytest.mark.parametrize("effects", ["area", "both"])
def test_nested_models_under_fixed_effects(effects):
    sem, sdm, sac = (ml(name, fixed_effects=effects) for name in ("sem", "sdm", "sac"))
    for large, df in (sdm, 2), (sac, 1):
        statistic = 2 * (large.log_likelihood - sem.log_likelihood)
        test = sz.likelihood_ratio_test(sem, large)
        assert test.p_value == pytest.approx(stats.chi2.sf(statistic, df))
    with pytest.raises(ComparisonError, match="process or a graph"):
        sz.likelihood_ratio_test(ml("mess_error", fixed_effects=effects), sac)
    for other in ml("linear"), ml("linear", fixed_effects="time"):
        with pytest.raises(ComparisonError, match="different contrasts"):
            sz.likelihood_ratio_test(other, sdm)


def test_a_static_panel_within_a_dynamic_one():
    layout = case("sar", dynamic=True)
    full, later = sz.fit_ml(layout.model), layout.rows
    static = sz.fit_ml(sz.sar(dense.FORMULA, later, layout.A, **layout.keys))
    assert sz.likelihood_ratio_test(static, full).df == 2
    with pytest.raises(ComparisonError, match="without its first period"):
        sz.likelihood_ratio_test(ml("sar"), full)


def test_the_variance_of_groups_is_on_its_boundary():
    small, large = ml("linear"), ml("linear", groups=True)
    test = sz.likelihood_ratio_test(small, large)
    assert test.statistic > 1
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert np.isnan(large.summary().z["1|g_sigma"])
    with pytest.raises(ComparisonError, match="lacks its groups"):
        sz.likelihood_ratio_test(large, ml("sdm"))
    with pytest.raises(ComparisonError, match="spreads the intercepts"):
        sz.likelihood_ratio_test(ml("sem", groups=True), ml("sdm", groups=True))

    # The mixed model's best linear prediction is its fitted mean.
    layout, p = case("linear", groups=True), large.params
    G, trend = np.eye(3)[layout.data.g], layout.Z @ p.iloc[:3]
    shared = p["1|g_sigma"] ** 2 * G @ G.T
    V = shared + p["sigma"] ** 2 * np.eye(len(G))
    expected = trend + shared @ np.linalg.solve(V, layout.y - trend)
    assert_allclose(np.ravel(sz.fitted(layout.model, large)), expected, 1e-6)


def test_nested_models_of_rows_in_places():
    small, large = ml("linear", Nested), ml("sem", Nested)
    test = sz.likelihood_ratio_test(small, large)
    assert test.p_value == pytest.approx(large.dependence_test.p_value, abs=1e-4)
    with pytest.raises(ComparisonError, match="different case weights"):
        sz.likelihood_ratio_test(ml("linear", Nested, case_weights="units"), large)
    with pytest.raises(ComparisonError, match="same area="):
        sz.likelihood_ratio_test(sz.fit_ml(sz.linear("y ~ a", case("", Nested).data)), large)
    with pytest.raises(ModelError, match="rows that share places"):
        sz.hausman_test(large)


@pytest.mark.parametrize(
    "layout", [case("sem", fixed_effects="area"), case("wcar", fixed_effects="both")], ids=label
)
def test_hausman_on_contrasts(layout):
    result, F = sz.fit_ml(layout.model), layout.contrasts
    p, Z, y = result.params, F.T @ layout.Z, F.T @ layout.y
    roots = (F.T @ np.linalg.inv(layout.filters({"rho": rho})[1]) for rho in (0, p["rho"]))
    S0, S = (root @ root.T for root in roots)
    H0, H = (np.linalg.solve(Z.T @ np.linalg.solve(C, Z), np.linalg.solve(C, Z).T) for C in (S0, S))
    d, spread = (H0 - H) @ y, p["sigma"] ** 2 * (H0 - H) @ S @ (H0 - H).T
    assert sz.hausman_test(result).statistic == pytest.approx(d @ np.linalg.solve(spread, d), 1e-5)


def test_deletions():
    layout = case("mess", dynamic=True)
    table, full = sz.drop_terms(layout.model), sz.fit_ml(layout.model)
    assert table.index.tolist() == ["a", "b", "lag_y", "W_lag_y"]
    data = layout.rows.assign(past=layout.data.y.to_numpy()[:-N])
    without = sz.fit_ml(sz.mess("y ~ a + b + past", data, layout.A, **layout.keys))
    assert table.deviance["W_lag_y"] == pytest.approx(
        2 * (full.log_likelihood - without.log_likelihood)
    )
    for other in case("mess", groups=True), case("mess", fixed_effects="area"):
        for drop in sz.drop_terms, sz.drop_places:
            with pytest.raises(ModelError, match="no room for fixed effects"):
                drop(other.model)
    data, graph = PLACES.assign(g=np.arange(N) % 3), sz.weights.LearnedKNN(neighbors=(2, 3))
    with pytest.raises(ModelError, match="intercepts of groups"):
        sz.profile_weights(sz.mess("y ~ a + (1|g)", data, graph, coordinates=("east", "north")))


@pytest.mark.parametrize(
    "layout",
    [
        pytest.param(case("sdm", fixed_effects="both"), marks=pytest.mark.slow),
        case("slx", fixed_effects="both"),
        case("linear", fixed_effects="area", dynamic=True, priors="adaptive"),
        pytest.param(case("sar", groups=True), marks=pytest.mark.slow),
        pytest.param(case("sdem", Nested), marks=pytest.mark.slow),
    ],
    ids=label,
)
def test_subsets_are_the_models_built_by_hand(layout):
    models = sz.subsets(layout.model)
    table = sz.compare(models, random_seed=1, check_priors=False)
    assert len(table) == 4 - (layout.name in ("sdm", "slx"))
    row = table.loc[f"{layout.name}: b" + " + W_b" * (layout.name in dense.DURBIN)]
    built = sz.marginal_likelihood(layout.build("b"), random_seed=2)
    error = np.hypot(built.mcse, row.mcse)
    assert row.log_marginal_likelihood == pytest.approx(built.log_value, abs=4 * error + 1e-3)
    with_b = table.probability[table.index.str.contains(" b")].sum()
    assert sz.inclusion(table, models).probability["b"] == pytest.approx(with_b)


def test_periods_must_agree_in_an_average():
    layout = case("sar")
    table, draws = pd.DataFrame({"probability": [1.0, 0.0]}), layout.draws(layout.points())
    means = sz.fitted(layout.model, draws)
    other = means.copy(data=means.data + 1)
    assert sz.average(table, {0: means, 1: other}).drop_vars("model").equals(means)
    with pytest.raises(ComparisonError, match="periods"):
        sz.average(table, {0: means, 1: means.assign_coords(time=[1, 2, 3])})


@pytest.mark.parametrize("layout", [case("sem", groups=True), case("sem", Nested)], ids=label)
def test_large_effects_are_not_taken_for_shrinkage(layout):
    def check(slope):
        rng, data = np.random.default_rng(0), layout.data.copy()
        codes = data.g if layout.groups else layout.codes
        effects = 30 * rng.normal(size=codes.max() + 1)
        data["b"] = data.a + 1e-3 * rng.normal(size=len(data)) + 1e-4 * effects[codes]
        data["y"] = effects[codes] + slope * (data.b - data.a) + rng.normal(0, 0.1, len(data))
        fresh = replace(layout)
        fresh.data = data
        p = fresh.points(1)[0] | {"beta": np.zeros(3), "rho": 0.0}
        p |= (
            {"1|g": effects, "sigma": 0.1}
            if layout.groups
            else {"field": effects, "sigma_row": 0.1}
        )
        with warnings.catch_warnings(action="error"):
            warn_of_shrinkage(spec_of(fresh.model), fresh.draws([p]).posterior.to_dataset())

    check(0)
    with pytest.raises(PriorWarning, match="'a', 'b'"):
        check(3_000)


def test_saved_draws_with_dates_and_groups(tmp_path):
    layout = case("sar", groups=True, missing="impute")
    data = layout.data
    data["year"] = pd.to_datetime(data.year.astype(str))
    data["g"] = pd.to_datetime(["1990", "1991", "1992"])[data.g]
    data.loc[4, "y"] = np.nan
    model = layout.model
    idata = sz.fit(model, draws=30, chains=2, random_seed=0, method="fast")
    sz.save_draws(idata, tmp_path / "draws.nc")
    loaded = sz.load_draws(tmp_path / "draws.nc")
    pd.testing.assert_frame_equal(sz.residuals(model, loaded), sz.residuals(model, idata))
    assert sz.spillover(model, loaded, "p1", "a", period="2002").time == np.datetime64("2002")
    assert sz.loo(model, loaded).elpd_i.row[0].item() == ("p0", pd.Timestamp("2001"))


def test_draws_of_another_layout_are_refused():
    data = case("linear").data
    plain, grouped = (sz.linear(f"y ~ a{term}", data) for term in ("", " + (1|g)"))
    pairs = [(plain, grouped), (grouped, plain)]
    pairs += [(case("sar", fixed_effects="area").model, case("sar", fixed_effects="both").model)]
    for model, other in pairs:
        with pytest.raises(ModelError, match=r"another model: (their groups|fixed_effects)"):
            sz.residuals(model, sz.fit_ml(other))


def test_results_pickle():
    result = ml("sem", fixed_effects="both", groups=True)
    assert (
        sz.likelihood_ratio_test(
            ml("sem", fixed_effects="both"), pickle.loads(pickle.dumps(result))
        ).df
        == 1
    )
