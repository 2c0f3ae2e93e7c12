"""Fitted means, exceedance, and the impacts on those means, at posteriors that are made up."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ComparisonError, DataWarning, LimitError, ModelError
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import flat
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SpatialZooWarning")
DATA = dense.places().assign(shift=np.linspace(-0.5, 0.5, 24), trials=np.arange(24) + 6.0)
COUNTS, BINARY = DATA.assign(y=np.arange(24) % 5 * 1.0), DATA.assign(y=np.arange(24) % 2 * 1.0)
A = dense.adjacency(DATA, island=2)
DANGLING = dense.adjacency(DATA, symmetric=False) * (np.arange(24) != 4)[:, None]
UNITS, SHIFT, TRIALS = (DATA[name].to_numpy() for name in ("units", "shift", "trials"))
XY = ("east", "north")


def made_up(model, truth, size=60, shares=(-0.5, 0.95), seed=0):
    """Return draws of every variable; they outnumber the nodes, so rho is interpolated."""
    rng, names = np.random.default_rng(seed), {rv.name for rv in model.free_RVs} - {"width"}
    points = []
    for share in np.linspace(*shares, size):
        p = truth.somewhere(share if share > 0 else share / 2)
        p["beta"] = rng.normal(0, 0.2, len(p["beta"]))
        p |= {"field": rng.normal(size=24), "extra_zeros": rng.uniform(), "alpha": rng.gamma(3)}
        p |= {"nu": 4.0, "decay": rng.uniform(0.5, 1), "neighbors": rng.choice([3, 4])}
        p["y_missing"] = rng.normal(size=len(model.coords.get("area_missing", ())))
        points.append({name: p[name] for name in names})
    return dense.as_draws(model, points)


def probability(truth, p, offset=0.0):
    mean, covariance = truth.moments(p | {"sigma": 1.0})
    return stats.norm.sf(0, mean + offset, np.sqrt(np.diag(covariance)))


def jacobian(mean_of, truth, column="b", step=1e-5):
    """Differentiate ``mean_of(truth)`` by moving one place's covariate at a time."""

    def moved(change):
        return mean_of(replace(truth, data=truth.data.assign(b=truth.data[column] + change)))

    return np.column_stack([(moved(e) - moved(-e)) / (2 * step) for e in step * np.eye(24)])


def assert_impacts(model, idata, jacobian_at, scale="response", draws=(0, 31, -1)):
    local = sz.impacts(model, idata, scale=scale, by_place=True)
    average = sz.impacts(model, idata, scale=scale)
    spill = flat(sz.spillover(model, idata, "p7", "b", scale=scale))
    assert local.direct.dims == ("chain", "draw", "coef", "area")
    assert list(local.area) == list(DATA.index)
    points = dense.each_draw(idata)
    for i in draws:
        J = jacobian_at(points[i])
        own, total = np.diag(J), J.sum(axis=1)
        for kind, expected in {"direct": own, "indirect": total - own, "total": total}.items():
            np.testing.assert_allclose(flat(local[kind])[i, 1], expected, rtol=1e-6, atol=1e-7)
            assert flat(average[kind])[i, 1] == pytest.approx(expected.mean(), rel=1e-6, abs=1e-7)
        np.testing.assert_allclose(spill[i], J[:, 7], rtol=1e-6, atol=1e-7)


def graphs(name):
    yield Dense(name, BINARY, A, case_weights="units")
    if name == "sar":
        yield Dense(name, BINARY, A + np.eye(24) / 2, durbin=True)
    if name in dense.LAGS:
        yield Dense(name, BINARY, DANGLING + np.eye(24) / 2, standardize=False, durbin=True)


@pytest.mark.parametrize("name", dense.NAMES)
def test_a_probit_has_the_marginal_probabilities_and_their_derivatives(name):
    for truth in graphs(name):
        model = truth.build(likelihood="probit")
        # Two rhos multiply the nodes, and a narrower posterior keeps them few.
        shares = (0.3, 0.35) if len(truth.rho_names) == 2 else (-0.5, 0.95)
        idata = made_up(model, truth, shares=shares)
        expected = [probability(truth, p) for p in dense.each_draw(idata)]
        np.testing.assert_allclose(flat(sz.fitted(model, idata)), expected, atol=1e-7)

        def derivatives(p, truth=truth):
            L, sd = truth.filters(p)[0], np.sqrt(np.diag(truth.moments(p | {"sigma": 1})[1]))
            return jacobian(lambda t: special.ndtr(np.linalg.solve(L, t.Z @ p["beta"]) / sd), truth)

        assert_impacts(model, idata, derivatives, draws=(0, 31))


@pytest.mark.parametrize("name", ["sar", "wcar"])
def test_probabilities_hold_where_some_draws_near_the_end_of_the_range(name):
    truth = Dense(name, BINARY, A)
    model = getattr(sz, name)("y ~ a + b + offset(shift)", BINARY, A, likelihood="probit")
    idata = made_up(model, truth, 200, shares=(-0.5, 0.9999))
    expected = [probability(truth, p, SHIFT) for p in dense.each_draw(idata)]
    np.testing.assert_allclose(flat(sz.fitted(model, idata)), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["bym2", "leroux"])
def test_a_probit_has_the_variances_of_the_laplacians_fields(name):
    links = np.eye(24, k=1) + np.eye(24, k=-1) + np.eye(24, k=5) + np.eye(24, k=-5)
    laplacian, truth = np.diag(links.sum(axis=1)) - links, Dense("sem", BINARY, links)
    model = getattr(sz, name)(dense.FORMULA, BINARY, links, likelihood="probit")
    idata = made_up(model, truth, shares=(0.01, 0.99))
    phi = np.diag(np.linalg.pinv(laplacian, hermitian=True, rtol=1e-10))
    for p, found in zip(dense.each_draw(idata), flat(sz.fitted(model, idata)), strict=True):
        rho = p["rho"]
        variances = 1 - rho + rho * phi / stats.gmean(phi)
        if name == "leroux":
            variances = np.diag(np.linalg.inv(rho * laplacian + (1 - rho) * np.eye(24)))
        expected = special.ndtr(truth.Z @ p["beta"] / np.sqrt(variances))
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_probit_follows_each_draws_learned_weights():
    model = sz.mess_durbin(
        dense.FORMULA, BINARY, LearnedKNN((3, 4)), likelihood="probit", coordinates=XY
    )
    idata = made_up(model, Dense("mess_durbin", BINARY, A))

    def truth_at(p):
        return Dense("mess_durbin", BINARY, dense.decaying(DATA, p["neighbors"], p["decay"]))

    expected = [probability(truth_at(p), p) for p in dense.each_draw(idata)]
    np.testing.assert_allclose(flat(sz.fitted(model, idata)), expected, atol=1e-6)
    assert_impacts(
        model, idata, lambda p: jacobian(lambda t: probability(t, p), truth_at(p)), draws=[31]
    )


def gamma(field, data):
    shape = pm.HalfNormal("alpha")
    return pm.Gamma.dist(shape, pm.math.exp(-field) / data["units"])


def inflated(field, data):
    return pm.ZeroInflatedPoisson.dist(1 - pm.Uniform("extra_zeros"), pm.math.exp(field))


def kept(field, p):
    return (1 - p["extra_zeros"]) * np.exp(field)


EXPOSED = {"exposure": "units"}
#: The likelihood, its options, its data, each place's size, and the mean for one unit.
LATENT = [
    ("poisson", EXPOSED, COUNTS, UNITS, lambda f, p: np.exp(f)),
    ("negative_binomial", EXPOSED, COUNTS, UNITS, lambda f, p: np.exp(f)),
    ("zero_inflated_poisson", EXPOSED, COUNTS, UNITS, kept),
    ("zero_inflated_negative_binomial", EXPOSED, COUNTS, UNITS, kept),
    ("binomial", {"trials": "trials"}, COUNTS, TRIALS, lambda f, p: special.expit(f)),
    ("bernoulli", {}, BINARY, 1, lambda f, p: special.expit(f)),
    (gamma, {}, COUNTS.assign(y=COUNTS.y + 1), 1, lambda f, p: p["alpha"] * UNITS * np.exp(f)),
    (inflated, {}, COUNTS, 1, kept),
]


@pytest.mark.parametrize(("likelihood", "options", "data", "size", "rate"), LATENT)
def test_means_and_impacts_are_those_at_the_drawn_field(likelihood, options, data, size, rate):
    truth = Dense("sdm", data.assign(y=data.y.mask(data.index == "p5")), A)
    model = truth.build(likelihood=likelihood, missing="impute", **options)
    idata = made_up(model, truth)
    rates = np.array([rate(p["field"], p) for p in dense.each_draw(idata)])
    means = sz.fitted(model, idata)
    assert means.dims == ("chain", "draw", "area")
    np.testing.assert_allclose(flat(means), size * rates)
    if options:
        np.testing.assert_allclose(flat(sz.fitted(model, idata, per_exposure=True)), rates)
    above = sz.exceedance(model, idata, 0.6)
    pd.testing.assert_series_equal(
        above, pd.Series((rates > 0.6).mean(axis=0), data.index, name="exceedance")
    )

    def derivatives(p):
        L = truth.filters(p)[0]
        errors = L @ p["field"] - truth.Z @ p["beta"]
        return jacobian(
            lambda t: size * rate(np.linalg.solve(L, t.Z @ p["beta"] + errors), p), truth
        )

    assert_impacts(model, idata, derivatives, draws=[31])


@pytest.mark.parametrize(
    ("name", "options"),
    [("sdm", {}), ("mess", {"likelihood": "student_t"}), ("sdem", {"priors": {"rho": 0.5}})],
)
def test_a_continuous_response_has_its_trend_and_one_scale(name, options):
    truth = Dense(name, DATA.assign(y=DATA.y.mask(DATA.index == "p5")), A)
    formula = "y ~ a + b + offset(shift)"
    model = getattr(sz, name)(formula, truth.data, A, missing="impute", **options)
    idata = made_up(model, truth)

    def trend(t, p):
        return np.linalg.solve(t.filters({"rho": 0.5} | p)[0], t.Z @ p["beta"])

    expected = [trend(truth, p) + SHIFT for p in dense.each_draw(idata)]
    np.testing.assert_allclose(flat(sz.fitted(model, idata)), expected, atol=1e-7)
    for scale in ("link", "response"):
        assert_impacts(model, idata, lambda p: jacobian(lambda t: trend(t, p), truth), scale, [31])
    assert sz.impacts(model, idata, scale="response").identical(sz.impacts(model, idata))


def test_maximum_likelihood_has_fitted_means_and_impacts_but_no_probabilities():
    truth = Dense("sar", DATA, A)
    model = truth.build()
    result = sz.fit_ml(model)
    p = dict(result.params[3:]) | {"beta": result.params[:3].to_numpy()}
    np.testing.assert_allclose(sz.fitted(model, result).squeeze(), truth.moments(p)[0])
    direct = sz.impacts(model, result, by_place=True).direct.sel(coef="b").squeeze()
    np.testing.assert_allclose(direct, p["beta"][2] * np.diag(np.linalg.inv(truth.filters(p)[0])))
    with pytest.raises(ModelError, match="needs posterior draws"):
        sz.exceedance(model, result, 1)


@pytest.fixture(scope="module")
def counts():
    """A place without exposure, and one whose count is missing."""
    data = COUNTS.assign(units=UNITS * 1000 * (np.arange(24) != 5))
    truth = Dense("wcar", data.assign(y=data.y.mask(data.index == "p7")), A)
    model = truth.build(likelihood="poisson", exposure="units", missing="impute")
    idata = made_up(model, truth)
    idata["posterior"]["field"] = idata["posterior"]["field"] - 7
    return truth.data, model, idata


def test_an_offset_is_an_exposure_and_a_place_without_any_has_a_rate(counts):
    data, model, idata = counts
    formula = "y ~ a + b + offset(log(units))"
    for same in (model, sz.wcar(formula, data, A, likelihood="poisson", missing="impute")):
        rates = sz.fitted(same, idata, per_exposure=True)
        np.testing.assert_allclose(rates, np.exp(idata.posterior.field))
        assert (sz.fitted(same, idata).sel(area="p5") == 0).all()


def test_the_default_threshold_is_the_overall_rate_with_missing_counts_filled_in(counts):
    data, model, idata = counts
    rates = np.exp(flat(idata.posterior.field))
    overall = (data.y.sum() + data.units["p7"] * rates[:, 7].mean()) / data.units.sum()
    above = sz.exceedance(model, idata)
    assert above.attrs["threshold"] == pytest.approx(overall)
    np.testing.assert_array_equal(above, (rates > overall).mean(axis=0))
    with pytest.warns(DataWarning, match=f"relative risk of 2, pass {2 * overall:.3g}"):
        assert not sz.exceedance(model, idata, 2).any()


def test_batches_change_nothing(monkeypatch):
    truth = Dense("sar", BINARY, A)
    model = truth.build(likelihood="probit")
    idata = made_up(model, truth)

    def results():
        effects = sz.impacts(model, idata, scale="response", by_place=True)
        link = sz.impacts(model, idata, by_place=True)
        return sz.fitted(model, idata), sz.exceedance(model, idata), effects.direct, link.total

    whole = results()
    monkeypatch.setattr("spatial_zoo.analysis.draws.BATCH", 24 * 7)
    for a, b in zip(whole, results(), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


@pytest.mark.slow
def test_a_large_map_needs_no_array_of_draws_by_places_or_places_by_places(monkeypatch):
    side, size = 60, 1_000
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.integers(2, size=side**2), "x": rng.normal(size=side**2)})
    monkeypatch.setattr("spatial_zoo.analysis.draws.BATCH", 50_000)
    point = {"beta": np.array([0.1, 0.5]), "rho": 0.4, "field": np.zeros(side**2)}
    for factory in (sz.sar, sz.mess):
        model = factory("y ~ x", data, sz.weights.lattice(side, side), likelihood="probit")
        idata = dense.as_draws(model, [point] * size)
        sz.impacts(model, idata.isel(draw=[0]), scale="response")  # Compiling is not measured.
        tracemalloc.start()
        sz.exceedance(model, idata, 0.5)
        sz.impacts(model, idata, scale="response")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * size * side**2


def test_impacts_by_place_are_summarised_and_averaged_on_one_scale(counts):
    _, model, idata = counts
    effects = sz.impacts(model, idata, scale="response", by_place=True)
    table = sz.impacts_summary(effects, prob=0.8)
    assert table.index.names == ["coef", "effect", "area"]
    x = effects.total.sel(coef="b", area="p3").to_numpy()
    expected = [x.mean(), x.std(), *np.quantile(x, [0.1, 0.9]), (x > 0).mean()]
    np.testing.assert_allclose(table.loc["b", "total", "p3"], expected)
    one = sz.impacts_summary(effects.sel(coef="b"), prob=0.8)
    pd.testing.assert_frame_equal(one, table.loc[["b"]])

    comparison = pd.DataFrame({"probability": [0.25, 0.75]}, ["none", "some"])
    reversed_rows = effects.isel(area=slice(None, None, -1))
    none = (0 * effects).assign_attrs(effects.attrs)
    mixed = sz.average(comparison, {"none": none, "some": reversed_rows})
    np.testing.assert_array_equal(mixed.total, effects.total * (mixed.model == "some"))
    with pytest.raises(ComparisonError, match="scale"):
        sz.average(comparison, {"none": sz.impacts(model, idata, by_place=True), "some": effects})


def test_a_likelihood_function_takes_an_offset_and_is_pickled_after_use():
    truth = Dense("sem", COUNTS, A)
    model = sz.sem("y ~ a + b + offset(shift)", COUNTS, A, likelihood=inflated)
    idata = made_up(model, truth, 5)
    expected = [kept(p["field"] + SHIFT, p) for p in dense.each_draw(idata)]
    np.testing.assert_allclose(flat(sz.fitted(model, idata)), expected)

    copy = pickle.loads(pickle.dumps(spec_of(model).likelihood))
    values = {"extra_zeros": np.array([0.25])}
    np.testing.assert_allclose(copy.expected(np.zeros((1, 24)), values)[0], 0.75 * np.exp(SHIFT))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda field, data: pm.Cauchy.dist(field, 1),
        lambda field, data: pm.Censored.dist(pm.Normal.dist(field), -20, 20),
        lambda field, data: pm.InverseGamma.dist(0.5, pm.math.exp(field)),
    ],
)
def test_a_likelihood_function_without_a_known_mean_is_refused(likelihood):
    truth = Dense("sem", DATA, A)
    model = truth.build(likelihood=likelihood)
    with pytest.raises(ModelError, match="no mean"):
        sz.fitted(model, made_up(model, truth, 3))


def test_bad_arguments_are_refused(counts, monkeypatch):
    for data, likelihood in [(DATA, "normal"), (COUNTS, "poisson"), (BINARY, "probit")]:
        truth = Dense("sem", data, A)
        model = truth.build(likelihood=likelihood)
        with pytest.raises(ModelError, match="per_exposure=True needs"):
            sz.fitted(model, made_up(model, truth, 3), per_exposure=True)
    _, model, idata = counts
    for threshold in ("1", np.nan, [1, 2], True):
        with pytest.raises(ModelError, match="one finite number"):
            sz.exceedance(model, idata, threshold)
    with pytest.raises(ModelError, match="'response'"):
        sz.impacts(model, idata, scale="respons")
    monkeypatch.setattr("spatial_zoo.limits.MAX_POINTWISE", 1_000)
    with pytest.raises(LimitError, match="2 covariates and 24 places"):
        sz.impacts(model, idata, by_place=True)
    with pytest.raises(LimitError, match="Thin the draws"):
        sz.fitted(model, idata)
