import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.analysis.draws import Draws
from spatial_zoo.analysis.leave_one_out.densities import conditional_log_densities
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import assert_mean, assert_within_error
from tests.dense import Dense

pytestmark = [
    pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SpatialZooWarning"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
]
DATA = dense.places()
A = dense.adjacency(DATA, island=2)


def pointwise(model, idata):
    pairs = list(conditional_log_densities(Draws.of(model, idata)))
    return np.vstack([values for _, values in pairs])[
        np.argsort(np.hstack([at for at, _ in pairs]))
    ]


def dense_conditionals(truth, p):
    mean, C = truth.moments(p)
    P = np.linalg.inv(C)
    return stats.norm(0, np.diag(P) ** -0.5).logpdf(P @ (truth.y - mean) / np.diag(P))


@pytest.mark.parametrize("name", dense.NAMES)
def test_criteria_match_their_dense_definitions(name):
    truth = Dense(name, DATA, A, case_weights="units")
    model = truth.build()
    idata = sz.fit(model, draws=20, random_seed=0)
    points = dense.each_draw(idata)
    conditionals = np.array([dense_conditionals(truth, p) for p in points])
    np.testing.assert_allclose(pointwise(model, idata), conditionals, atol=1e-6)
    deviance = np.array([-2 * truth.log_likelihood(p) for p in points])
    middle = {key: np.mean([p[key] for p in points], axis=0) for key in points[0]}
    p_d, p_v = deviance.mean() + 2 * truth.log_likelihood(middle), deviance.var(ddof=1) / 2
    log_cpo = -np.log(np.exp(-conditionals).mean(axis=0)).sum()
    expected = [deviance.mean() + p_d, p_d, deviance.mean() + p_v, p_v, deviance.mean(), log_cpo]
    np.testing.assert_allclose(sz.information_criteria(model, idata), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["mess", "sac"])
def test_conditionals_stay_exact_where_the_filter_is_kept_sparse(name):
    data = dense.places(700)
    truth = Dense(name, data, dense.adjacency(data, symmetric=False))
    model, points = truth.build(), [truth.somewhere(x) for x in np.linspace(0.3, 0.9, 20)]
    got = pointwise(model, dense.as_draws(model, points))[7]
    np.testing.assert_allclose(got, dense_conditionals(truth, points[7]), atol=1e-6)


def test_conditionals_follow_learned_weights():
    model = sz.mess_durbin(dense.FORMULA, DATA, LearnedKNN((2, 6)), coordinates=("east", "north"))
    idata = sz.fit(model, draws=40, random_seed=0)
    expected = [
        dense_conditionals(
            Dense("mess_durbin", DATA, dense.decaying(DATA, p["neighbors"], p["decay"])), p
        )
        for p in dense.each_draw(idata)
    ]
    np.testing.assert_allclose(pointwise(model, idata), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["linear", "mess", "sac", "wcar"])
@pytest.mark.parametrize("nu", [3, 40])
def test_student_t_conditionals_match_one_dimensional_integrals(name, nu):
    truth = Dense(name, DATA, A, case_weights="units")
    model = truth.build(likelihood="student_t")
    p = {
        k: v.mean(("chain", "draw")).to_numpy()
        for k, v in sz.fit(truth.build(), random_seed=0).posterior.items()
    }
    p["nu"] = nu
    t = np.linspace(-7, 7, 1401)
    moved = truth.y + np.sinh(t)[:, None, None] * np.eye(24)
    totals = special.logsumexp(truth.log_likelihood(p, moved), b=np.cosh(t)[:, None] * 0.01, axis=0)
    # Over the other places' variances, 1 / p(y_i | y_-i, v_-i) has the mean 1 / p(y_i | y_-i).
    ratios = np.exp(
        truth.log_likelihood(p) - totals - pointwise(model, dense.as_draws(model, [p] * 2000))
    )
    assert_within_error(ratios.mean(axis=0) - 1, np.hypot(ratios.std(axis=0) / 2000**0.5, 1e-5))
    deviance = sz.information_criteria(model, dense.as_draws(model, [p] * 50))["mean_deviance"]
    assert deviance == pytest.approx(-2 * truth.log_likelihood(p))


@pytest.mark.parametrize("name", ["sar", "mess_error"])
def test_loo_matches_refitting_without_each_place_on_columbus(name):
    columbus = sz.datasets.load("columbus")
    data = columbus[["INC", "HOVAL", "CRIME"]].set_axis(["a", "b", "y"], axis=1)
    truth = Dense(name, data, sz.weights.contiguity(columbus).sparse.toarray())
    model = truth.build(priors="conjugate")

    # Under this prior y is multivariate t given rho, and so is y without any one place: a refit is
    # one integral over rho, and p(y_i | y_-i) is a ratio of two of them.
    rhos, weights = dense.gauss(*np.clip(truth.bounds(), -3, 1), 80)
    logs = []
    for rho in rhos:
        L, M = truth.filters({"rho": rho})
        X = np.linalg.solve(L, truth.Z)
        C = np.linalg.inv(L.T @ M.T @ M @ L) + 1e4 * X @ X.T
        row = []
        for kept in np.arange(49) != np.arange(-1, 49)[:, None]:
            root, y = np.linalg.cholesky(C[kept][:, kept]), truth.y[kept]
            squares, shape = (np.linalg.solve(root, y) ** 2).sum(), 0.01 + len(y) / 2
            value = special.gammaln(shape) - shape * np.log(0.01 + squares / 2)
            row.append(value - np.log(np.diag(root)).sum() - len(y) / 2 * np.log(2 * np.pi))
        logs.append(row)
    full, *without = special.logsumexp(logs, b=weights[:, None], axis=0)

    results = [sz.loo(model, sz.fit(model, random_seed=seed)) for seed in range(12)]
    reliable = np.max([result.pareto_k for result in results], axis=0) < 0.5
    assert reliable.sum() >= 44
    estimates = np.array([result.elpd_i for result in results])
    error = np.sqrt(estimates.var(axis=0, ddof=1) / 12)
    t = ((estimates.mean(axis=0) - full + without) / error)[reliable]
    assert np.abs(t).max() < stats.t(11).isf(2.5e-5 / len(t))


def test_az_compare_accepts_the_result():
    models = {name: getattr(sz, name)(dense.FORMULA, DATA, A) for name in ("sar", "linear")}
    results = {name: sz.loo(model, sz.fit(model, random_seed=0)) for name, model in models.items()}
    assert list(az.compare(results).index) == sorted(results, key=lambda name: -results[name].elpd)


@pytest.mark.parametrize(
    "likelihood", ["poisson", lambda field, data: pm.Poisson.dist(pm.math.exp(field))]
)
def test_a_latent_field_is_scored_without_each_places_own_and_pareto_warnings_pass_on(likelihood):
    data = DATA.round().assign(y=lambda d: d.y.mask(d.index == "p3"))
    model = sz.sem("y ~ a", data, A, likelihood=likelihood, missing="impute")
    rng = np.random.default_rng(0)
    fields = rng.normal(1.5, 1, (400, 24))
    points = [
        {"beta": rng.normal(size=2), "sigma": rng.random(), "rho": rng.random(), "field": f}
        for f in fields
    ]
    idata, seen = dense.as_draws(model, points), data.y.notna().to_numpy()
    expected = stats.poisson(np.exp(fields)).logpmf(data.y)[:, seen]
    found, grid = pointwise(model, idata), np.linspace(-8, 8, 32_001)[:, None]
    for p, row in zip(points[:10], found, strict=False):
        mean, covariance = Dense("sem", data, A).moments(p | {"beta": [*p["beta"], 0]})
        Q = np.linalg.inv(covariance)
        own = stats.norm(p["field"] - Q @ (p["field"] - mean) / np.diag(Q), np.diag(Q) ** -0.5)
        terms = own.logpdf(grid) + stats.poisson(np.exp(grid)).logpmf(data.y.fillna(0))
        np.testing.assert_allclose(row, special.logsumexp(terms, 0, 5e-4)[seen], atol=2e-3)
    with pytest.warns(UserWarning, match="Pareto"):
        assert list(sz.loo(model, idata).elpd_i.area) == list(data.index[seen])
    assert_mean(-2 * expected.sum(axis=1), sz.information_criteria(model, idata)["mean_deviance"])


def test_dic_is_left_out_when_the_posterior_mean_is_untypical():
    data = sz.datasets.load("columbus")
    model = sz.mess_durbin("CRIME ~ INC + HOVAL", data, sz.weights.knn(data, 20))
    with pytest.warns(sz.errors.AccuracyWarning, match="p_D is -"):
        values = sz.information_criteria(model, sz.fit(model, random_seed=0))
    assert list(values.index[values.isna()]) == ["dic"]


def test_a_refused_criterion_does_not_cost_a_model_its_evidence(monkeypatch):
    monkeypatch.setattr("spatial_zoo.limits.MAX_POINTWISE", 100)
    with pytest.warns(sz.errors.ComparisonWarning, match="criteria of sar are left out"):
        row = sz.compare({"sar": sz.sar(dense.FORMULA, DATA, A)}, criteria=True).iloc[0]
    assert (row["probability"], np.isnan(row["elpd_loo"])) == (1, True)


def test_student_t_conditionals_say_beforehand_when_they_need_too_much(monkeypatch):
    truth = Dense("wcar", DATA, A)
    model = truth.build(likelihood="student_t", nu=4)
    monkeypatch.setattr("spatial_zoo.limits.MAX_LINKS", 200)
    with pytest.raises(sz.errors.LimitError, match="reaches much of the map"):
        sz.loo(model, dense.as_draws(model, [truth.somewhere()] * 50))
