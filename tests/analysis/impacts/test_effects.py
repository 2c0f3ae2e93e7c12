from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import spatial_zoo as sz
from spatial_zoo.errors import DataWarning, LimitError, ModelError
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import flat
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SpatialZooWarning")
DATA = dense.places()
A = dense.adjacency(DATA, island=2)
# One place is nobody's source but some places' neighbour, so row sums do not settle the totals.
DANGLING = dense.adjacency(DATA, symmetric=False) * (np.arange(24) != 4)[:, None]
XY = ("east", "north")


def derivatives(truth, p, column):
    """Return d E[y] / d x by moving one place's covariate at a time; the mean is linear in it."""
    base, columns = truth.moments(p)[0], []
    for unit in np.eye(len(base)):
        moved = truth.data.assign(**{column: truth.data[column] + unit})
        columns.append(replace(truth, data=moved).moments(p)[0] - base)
    return np.column_stack(columns)


def assert_matches_derivatives(model, idata, truth_at):
    effects, spill = sz.impacts(model, idata), flat(sz.spillover(model, idata, "p7", "b"))
    assert list(effects.coef) == ["a", "b"]
    for i, p in list(enumerate(dense.each_draw(idata)))[::67]:
        S = derivatives(truth_at(p), p, "b")
        direct, total = np.trace(S) / 24, S.sum() / 24
        got = [flat(effects[kind])[i, 1] for kind in ("direct", "indirect", "total")]
        np.testing.assert_allclose(got, [direct, total - direct, total], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(spill[i], S[:, 7], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", dense.NAMES)
def test_impacts_match_dense_derivatives_of_the_reduced_form(name):
    cases = [Dense(name, DATA, A), Dense(name, DATA, A, standardize=False, durbin=True)]
    if name not in dense.CARS:
        cases += [Dense(name, DATA, DANGLING), Dense(name, DATA, A + np.eye(24) / 2)]
    for truth in cases:
        model = truth.build()
        idata = sz.fit(model, draws=50, random_seed=0)
        assert_matches_derivatives(model, idata, lambda p, truth=truth: truth)


@pytest.mark.parametrize("name", ["mess_durbin", "mess_error"])
def test_impacts_follow_each_draws_learned_weights(name):
    model = getattr(sz, name)(dense.FORMULA, DATA, LearnedKNN((2, 7)), durbin=True, coordinates=XY)
    assert_matches_derivatives(
        model,
        sz.fit(model, draws=100, random_seed=0),
        lambda p: Dense(name, DATA, dense.decaying(DATA, p["neighbors"], p["decay"]), durbin=True),
    )


def test_coefficients_are_matched_by_name_without_intercept_and_with_some_lags():
    model = sz.sar("y ~ 0 + a * b", DATA, A, durbin=["a:b"], splines=1, coordinates=XY)
    idata = sz.fit(model, draws=5, chains=1, random_seed=0)
    effects, W = sz.impacts(model, idata), Dense("sar", DATA, A).W
    assert list(effects.coef) == ["a", "b", "a:b"]
    draw = idata.posterior.isel(chain=0, draw=3)
    beta, S = draw.beta.to_series(), np.linalg.inv(np.eye(24) - float(draw.rho) * W)
    expected = [
        beta["a"] * S.sum(),
        beta["b"] * S.sum(),
        beta["a:b"] * S.sum() + beta["W_a:b"] * (S @ W).sum(),
    ]
    np.testing.assert_allclose(effects.total[0, 3], np.divide(expected, 24))
    assert sz.impacts(model, idata.isel(coef=slice(None, None, -1))).equals(effects)


@pytest.mark.parametrize("name", ["sdm", "mess_durbin", "sdem"])
def test_the_orders_of_neighbour_sum_to_the_impacts(name):
    truth = Dense(name, DATA, DANGLING)
    model, p = truth.build(), truth.somewhere(0.6)
    idata = dense.as_draws(model, [p])
    parts, whole = sz.impacts_by_order(model, idata, 60), sz.impacts(model, idata)
    for kind in whole:
        np.testing.assert_allclose(parts[kind].sum("order"), whole[kind], atol=1e-9)
    first = {"sdm": p["rho"], "mess_durbin": -p["rho"], "sdem": 0}[name] * p["beta"][1] + p["beta"][
        3
    ]
    np.testing.assert_allclose(parts.total[0, 0, 0, :2], [p["beta"][1], first * 23 / 24])
    assert sz.impacts_summary(parts).index.names == ["coef", "effect", "order"]


def test_the_summary_holds_the_moments_and_quantiles_of_the_draws():
    model = sz.sar(dense.FORMULA, DATA, A)
    effects = sz.impacts(model, sz.fit(model, random_seed=0))
    x = flat(effects.indirect)[:, 1]
    expected = [x.mean(), x.std(), *np.quantile(x, [0.1, 0.9]), (x > 0).mean()]
    np.testing.assert_allclose(sz.impacts_summary(effects, 0.8).loc["b", "indirect"], expected)


def test_impacts_over_a_latent_field_state_their_scale():
    model = sz.sar("y ~ a", DATA.round(), A, likelihood="poisson")
    idata = dense.as_draws(model, [{"beta": [0, 1], "sigma": 1, "rho": 0.0, "field": np.zeros(24)}])
    assert sz.impacts(model, idata).attrs["scale"] == "log of the mean"


def test_outlier_variances_follow_their_inverse_gamma_conditional():
    truth = Dense("sac", DATA, A, case_weights="units")
    model, p = truth.build(likelihood="student_t", nu=4), truth.somewhere()
    v = flat(sz.outlier_variances(model, dense.as_draws(model, [p] * 500), random_seed=0))
    L, M = truth.filters(p)
    e = M @ (L @ truth.y - truth.Z @ p["beta"]) / p["sigma"]
    assert (
        stats.kstest(stats.invgamma(2.5, scale=(4 + e**2) / 2).cdf(v).ravel(), "uniform").pvalue
        > 1e-4
    )
    with pytest.raises(ModelError, match="student_t"):
        sz.outlier_variances(truth.build(), dense.as_draws(model, [p]))


def test_draws_of_another_model_are_refused():
    idata = sz.fit(sz.sar(dense.FORMULA, DATA, A), draws=10)
    others = {
        "model is 'sar'": sz.sem(dense.FORMULA, DATA, A),
        "their coefficients are": sz.sar("y ~ a", DATA, A),
        "links is": sz.sar(dense.FORMULA, DATA, DANGLING),
        "data or graph differ": sz.sar(dense.FORMULA, DATA.assign(a=DATA.a[::-1].to_numpy()), A),
        "priors is": sz.sar(dense.FORMULA, DATA, A, priors="flat"),
    }
    for message, model in others.items():
        with pytest.raises(ModelError, match=message):
            sz.impacts(model, idata)
    reordered = sz.sar("y ~ b + a", DATA[::-1], A[::-1, ::-1])
    assert list(sz.impacts(reordered, idata).coef) == ["b", "a"]


def test_bad_requests_are_named(monkeypatch):
    model = sz.sar(dense.FORMULA, DATA, A)
    idata = sz.fit(model, draws=10)
    with pytest.raises(ModelError, match="no place 'q1'"):
        sz.spillover(model, idata, "q1", "a")
    with pytest.raises(ModelError, match="no impacts of 'Intercept'"):
        sz.spillover(model, idata, "p1", "Intercept")
    with pytest.raises(ModelError, match="The model comes first"):
        sz.impacts(idata, model)
    monkeypatch.setattr("spatial_zoo.limits.MAX_POINTWISE", 100)
    with pytest.raises(LimitError, match="40 draws by 24 places"):
        sz.spillover(model, idata, "p1", "a")


def test_a_changed_sign_and_unlabelled_draws_with_other_parameters_are_refused():
    model = sz.sar(dense.FORMULA, DATA, A)
    with pytest.raises(ModelError, match="data or graph differ"):
        sz.impacts(sz.sar(dense.FORMULA, DATA.assign(a=-DATA.a), A), sz.fit(model, draws=5))
    unlabelled = dense.as_draws(model, [Dense("sar", DATA, A).somewhere()])
    with pytest.raises(ModelError, match="they have 'rho'"):
        sz.impacts(sz.linear(dense.FORMULA, DATA), unlabelled)


def test_reading_a_fit_leaves_learned_weights_as_they_were():
    model = sz.mess_durbin(dense.FORMULA, DATA, LearnedKNN(6, 0.6), coordinates=XY)
    idata = sz.fit(model, draws=20, random_seed=0)
    before = sz.impacts(model, idata)
    sz.moran(model, idata)
    np.testing.assert_allclose(sz.impacts(model, idata).direct, before.direct)


def test_a_model_without_covariates_has_an_empty_table_of_impacts():
    data = dense.places()
    tables = []
    for formula in ("y ~ 1", "y ~ a"):
        model = sz.sar(formula, data, dense.adjacency(data))
        tables.append(sz.impacts_summary(sz.impacts_by_order(model, sz.fit(model, 5))))
    assert tables[0].empty
    assert list(tables[0]) == list(tables[1]) and tables[0].index.names == tables[1].index.names


@pytest.mark.filterwarnings("error::spatial_zoo.errors.DataWarning")
def test_impacts_say_that_they_leave_out_an_offset_in_the_same_variable():
    plain, model = (sz.sem(f"y ~ a + b{more}", DATA, A) for more in ("", " + offset(a)"))
    result = sz.fit_ml(model)
    with pytest.warns(DataWarning, match="impacts of 'a' hold the offset fixed"):
        found = sz.impacts(model, result)
    expected = sz.impacts(plain, sz.fit_ml(plain))
    np.testing.assert_allclose(found["total"] + [1, 0], expected["total"], rtol=1e-6)
    with pytest.warns(DataWarning, match="offset"):
        sz.spillover(model, result, DATA.index[0], "a")
    sz.spillover(model, result, DATA.index[0], "b")
    apart = sz.sem("y ~ a + offset(b)", DATA, A)
    sz.impacts(apart, sz.fit_ml(apart))
