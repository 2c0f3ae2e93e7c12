"""Prediction for panels, groups and rows in places."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import spatial_zoo as sz
from spatial_zoo.errors import DataError, DataWarning, ModelError, WeightsError
from tests import dense
from tests.analysis import long_tables as long
from tests.analysis.long_tables import PLACES, N, assert_normal

T, DRAWS = 4, 3000
WHOLE = long.table(range(2000, 2012, 2), seed=1)
OLD, NEW = WHOLE[: T * N], WHOLE[T * N :].drop(columns="y")
KINDS = {"1|kind": np.array([1.0, -2, 0.5]), "1|kind_sigma": 1.5}
OF_KIND = dict(zip("uvw", KINDS["1|kind"], strict=True))


def forecast(model, points, repeats=DRAWS, new=NEW, **options):
    """Return each point's draws by rows, in the order of the table."""
    idata, shuffled = long.as_draws(model, points, repeats), new.sample(frac=1, random_state=1)
    found = sz.predict(model, idata, shuffled, random_seed=0, **options)
    assert found.dims == ("chain", "draw", "time", "area")
    assert list(found.time) == sorted(set(new.year))
    return found.sel(area=PLACES.index).to_numpy().reshape(len(points), repeats, -1)


def noise(one, p):
    M = one.filters(p)[1]
    return p["sigma"] ** 2 * np.linalg.pinv(M.T @ M, 1e-10)


@pytest.mark.parametrize("name", ["linear", "gnm", "mess_durbin", "wcar", "bym2"])
def test_a_dynamic_forecast_carries_the_errors_and_the_effects(name):
    one = long.one_period(name, island=4, case_weights="units")
    model = long.build(one, OLD, "y ~ a + b + offset(units)", fixed_effects="area", dynamic=True)
    points = [long.somewhere(one, model, share) for share in (0.3, 0.6)]
    y, offset = OLD.y.to_numpy().reshape(T, N), PLACES.units.to_numpy()
    for p, sample in zip(points, forecast(model, points), strict=True):
        L, past = one.filters(p)[0], p["beta"][-2] * np.eye(N) + p["beta"][-1] * one.W
        mean = (long.columns(one, WHOLE, False) @ p["beta"][:-2]).reshape(-1, N) + L @ offset
        effects = (y[1:] @ L.T - y[:-1] @ past.T - mean[1:T]).mean(axis=0)
        back = np.linalg.inv(np.block([[L, 0 * L], [-past, L]]))
        centre = back @ np.r_[mean[T] + effects + past @ y[-1], mean[T + 1] + effects]
        assert_normal(
            sample, centre, back @ np.kron(np.eye(2) + 1 / (T - 1), noise(one, p)) @ back.T
        )


def test_the_trend_of_maximum_likelihood_is_the_recursion():
    one = long.one_period("sar", symmetric=False)
    model = long.build(one, OLD, dynamic=True)
    result = sz.fit_ml(model)
    b, y, path = result.params, OLD.y.to_numpy()[-N:], []
    for _, rows in NEW.groupby("year"):
        right = b.Intercept + b.a * rows.a + b.b * rows.b + b.lag_y * y + b.W_lag_y * one.W @ y
        path.append(y := np.linalg.solve(np.eye(N) - b.rho * one.W, right))
    found = sz.predict(model, result, NEW.set_index("place"), kind="trend")
    np.testing.assert_allclose(found.sel(area=PLACES.index)[0, 0], path, atol=1e-8)


def test_seen_groups_keep_their_draw_and_each_new_year_has_one():
    one = long.one_period("sac")
    model = long.build(one, OLD, "y ~ a + b + (1|kind) + (1|year)")
    p = long.somewhere(one, model, **KINDS, **{"1|year": np.ones(T), "1|year_sigma": 0.7})
    back = np.kron(np.eye(2), np.linalg.inv(one.filters(p)[0]))
    mean = back @ (long.columns(one, NEW, True) @ p["beta"] + NEW.kind.map(OF_KIND))
    covariance = back @ np.kron(np.eye(2), noise(one, p) + 0.7**2) @ back.T
    assert_normal(forecast(model, [p])[0], mean, covariance)
    np.testing.assert_allclose(forecast(model, [p], 1, kind="trend")[0, 0], mean, atol=1e-8)


def test_student_t_forecasts_have_student_t_innovations():
    one = long.one_period("sac")
    model = long.build(one, OLD, likelihood="student_t")
    p = long.somewhere(one, model, nu=3.0)
    (L, M), mean = one.filters(p), long.columns(one, NEW, True) @ p["beta"]
    e = (forecast(model, [p])[0].reshape(-1, 2, N) @ L.T - mean.reshape(2, N)) @ M.T / p["sigma"]
    assert stats.kstest(e.ravel(), stats.t(3).cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", ["icar", "leroux"])
def test_counts_are_drawn_over_a_fresh_field(name):
    one = long.one_period(name)
    model = long.build(one, OLD, "count ~ a + b", likelihood="poisson", exposure="units")
    p = long.somewhere(one, model, sigma=0.4, field=np.full(T * N, 9.0))
    trend, variances = long.columns(one, NEW, True) @ p["beta"], np.tile(np.diag(noise(one, p)), 2)
    mean = NEW.units.to_numpy() * np.exp(trend + variances / 2)
    error = np.sqrt((mean + mean**2 * np.expm1(variances)) / DRAWS)
    np.testing.assert_array_less(abs(forecast(model, [p])[0].mean(axis=0) - mean), 5 * error)
    np.testing.assert_allclose(forecast(model, [p], 1, kind="trend")[0, 0], trend)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
@pytest.mark.parametrize("absent", [[0], [0, 10, 20, 30]])
def test_an_unbalanced_panel_is_forecast_on_the_whole_graph(absent):
    one = long.one_period("sdm")
    model = long.build(one, OLD.drop(index=absent), missing="drop")
    p, given = long.somewhere(one, model), {}
    if len(absent) == T:
        with pytest.raises(WeightsError, match="No fitted period has every place"):
            forecast(model, [p], 1)
        given = {"weights": one.A}
    mean = long.columns(one, NEW, True) @ p["beta"]
    expected = np.linalg.solve(np.kron(np.eye(2), one.filters(p)[0]), mean)
    found = forecast(model, [p], 1, kind="trend", **given)[0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-8)


CLOCKS = {
    "numbers": pd.Index(range(0, 70, 10)),
    "months": pd.date_range("2020-01-01", periods=7, freq="MS"),
    "quarters": pd.period_range("2020Q1", periods=7, freq="Q"),
    "categories": pd.CategoricalIndex(list("gfedcba"), list("gfedcba"), ordered=True),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_dynamic_forecast_starts_at_the_next_period(clock):
    data = long.table(range(7)).assign(year=CLOCKS[clock].repeat(N))
    model = long.build(long.one_period("sar"), data[N : 3 * N], dynamic=True)
    result = sz.fit_ml(model)
    assert sz.predict(model, result, data[3 * N :]).sizes["time"] == 4
    for wrong in (data[4 * N :], data[:N], pd.concat([data[3 * N : 4 * N], data[5 * N :]])):
        with pytest.raises(DataError, match="without a gap"):
            sz.predict(model, result, wrong)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW[1:], r"no row for \('p0', 2008\)"),
        (pd.concat([NEW, NEW[:1]]), "more than one row"),
        (NEW.replace("p3", "elsewhere"), "lacks: 'elsewhere'"),
        (WHOLE[-3 * N :], "2006 of new_data were fitted"),
        (NEW.assign(kind=" "), "needs a group"),
        (NEW[:0], "must be a data frame"),
    ],
)
def test_bad_tables_are_refused(new, message):
    one = long.one_period("sem")
    model = long.build(one, OLD, "y ~ a + (1|kind)")
    with pytest.raises(DataError, match=message):
        sz.predict(model, long.as_draws(model, [long.somewhere(one, model, **KINDS)]), new)


def test_time_effects_cannot_be_forecast():
    model = long.build(long.one_period("sem"), OLD, fixed_effects="both")
    with pytest.raises(ModelError, match=r"fixed_effects='area', and with \(1\|year\)"):
        sz.predict(model, sz.fit_ml(model), NEW)


MAP = dense.places(16).assign(kind=list("uvw" * 4) + list("vxxz"))
JOINT, SEEN = dense.adjacency(MAP), 12
UNSEEN = 1.5 * pd.get_dummies(MAP.kind)[["x", "z"]].to_numpy()


def across(name, **options):
    truth = dense.Dense(name, MAP, JOINT)
    formula = "y ~ a + b + (1|kind)"
    model = getattr(sz, name)(formula, MAP[:SEEN], JOINT[:SEEN, :SEEN], **options)
    p = truth.somewhere(0.5) | KINDS
    back = np.linalg.inv(truth.filters(p)[0])
    mean = back @ (truth.Z @ p["beta"] + MAP.kind.map(OF_KIND).fillna(0).to_numpy())
    return truth, model, p, back, mean


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
@pytest.mark.parametrize(
    ("name", "nu"), [("sem", None), ("sac", None), ("bym2", None), ("sac", 1e7)]
)
def test_new_places_are_kriged_about_their_groups(name, nu):
    truth, model, p, back, mean = across(
        name, **{"likelihood": "student_t", "nu": nu} if nu else {}
    )
    C = truth.moments(p)[1]
    gain = np.hstack([-C[SEEN:, :SEEN] @ np.linalg.inv(C[:SEEN, :SEEN]), np.eye(4)])
    shared = gain @ back @ UNSEEN
    idata = long.as_draws(model, [p], DRAWS)
    found = sz.predict(model, idata, MAP[SEEN:], JOINT, random_seed=0).to_numpy()[0]
    centre = gain @ (mean - np.r_[truth.y[:SEEN], np.zeros(4)])
    assert_normal(found, centre, gain @ C @ gain.T + shared @ shared.T)
    trend = sz.predict(model, idata.isel(draw=[0]), MAP[SEEN:], JOINT, kind="trend")
    np.testing.assert_allclose(trend[0, 0], mean[SEEN:], atol=1e-8)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
def test_the_neighbours_residuals_are_net_of_their_groups():
    truth, model, p, _, mean = across("sem")
    expected = mean[SEEN:] + p["rho"] * truth.W[SEEN:, :SEEN] @ (truth.y - mean)[:SEEN]
    found = sz.predict(model, long.as_draws(model, [p]), MAP[SEEN:], JOINT, kind="kp5")
    np.testing.assert_allclose(found[0, 0], expected)


def in_places(name, rows, formula, **options):
    rows = rows.assign(place=pd.Categorical(rows.place, PLACES.index))
    return getattr(sz, name)(formula, rows, long.one_period(name).A, area="place", **options)


def test_new_rows_share_the_field_of_their_place_even_an_empty_one():
    formula = "y ~ a + offset(b) + (1|kind)"
    model = in_places("bym2", OLD[OLD.place != "p2"], formula, case_weights="units")
    p = {"beta": np.array([1.0, 2]), "sigma": 1.0, "rho": 0.5, "sigma_row": 0.6} | KINDS
    idata = long.as_draws(model, [p | {"field": np.arange(N) / 2}], DRAWS)
    new = NEW[:4].assign(place=["p7", "p2", "p2", "p0"], kind=["x", "v", "x", "z"])
    trend = (1 + 2 * new.a + new.b + [0, -2, 0, 0]).to_numpy()
    shared = 1.5**2 * linalg.block_diag([[1, 0, 1], [0, 0, 0], [1, 0, 1]], 1)
    found = sz.predict(model, idata, new, random_seed=0)
    assert list(found.row) == list(new.index)
    mean = trend + np.array([3.5, 1, 1, 0])
    assert_normal(found.to_numpy()[0], mean, shared + np.diag(0.6**2 / new.units))
    same_graph = long.one_period("bym2").A
    np.testing.assert_allclose(sz.predict(model, idata, new, same_graph, kind="trend")[0, 0], trend)
    with pytest.raises(DataError, match=r"lacks: 'p9'\. Fit on a graph that has them"):
        sz.predict(model, idata, new.assign(place="p9"))
    with pytest.raises(WeightsError, match="Leave the weights out"):
        sz.predict(model, idata, new, dense.path(N))


def test_new_rows_take_their_places_lags_and_ids_in_any_spelling():
    rows = OLD.assign(place=OLD.place.str[1:].astype(int))
    one = long.one_period("sdem")
    with pytest.warns(DataWarning):
        model = sz.sdem(
            "y ~ a",
            rows.assign(a=rows.a.mask(rows.index == 0)),
            one.A,
            area="place",
            missing="drop",
        )
    result = sz.fit_ml(model)
    b, lags = result.params, one.W @ rows[1:].groupby("place").a.mean().to_numpy()
    new = pd.DataFrame({"a": [1.0, 2, 3]}, pd.Index(["03", "8", "03"], name="place"))
    expected = b.Intercept + b.a * new.a + b.W_a * lags[[3, 8, 3]]
    np.testing.assert_allclose(sz.predict(model, result, new, kind="trend")[0, 0], expected)
