"""NUTS against the exact engine, and the models that only NUTS can fit."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import ComparisonError, ModelError
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import (
    assert_mean,
    assert_moments,
    assert_same_posterior,
    assert_within_error,
    flat,
)
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.SamplingWarning")
slow = pytest.mark.slow
DATA = dense.places(80)
A = dense.adjacency(DATA)
XY = ("east", "north")
SWAPPED = {
    "rho": pm.Normal.dist(0.5, 0.5),
    "sigma": pm.Gamma.dist(4, 4),
    "beta": pm.Normal.dist(0, 2),
}


def assert_converged(idata, names, ess=400):
    assert int(idata.sample_stats.diverging.sum()) == 0
    summary = az.summary(idata, var_names=list(names), round_to="none")
    assert summary.r_hat.max() <= 1.01
    assert summary.ess_bulk.min() >= ess


def assert_recovers(idata, truth):
    for name, value in truth.items():
        draws = flat(idata.posterior[name])
        assert_within_error(draws.mean(axis=0) - value, draws.std(axis=0))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mess_durbin", {"standardize": False}),
        pytest.param("sac", {"priors": SWAPPED, "case_weights": "units"}, marks=slow),
        ("wcar", {"priors": "jeffreys"}),
        pytest.param("mess_error", {"priors": "conjugate"}, marks=slow),
        pytest.param("linear", {"priors": "flat"}, marks=slow),
        *(pytest.param(name, {}, marks=slow) for name in ("sar", "sem", "hcar", "acar")),
        # With one graph for both, this posterior has two modes that NUTS seldom crosses.
        pytest.param("gnm", {"error_weights": dense.decaying(dense.places(80, 1), 4)}, marks=slow),
    ],
)
def test_nuts_agrees_with_the_exact_engine(name, options):
    model = getattr(sz, name)(dense.FORMULA, DATA, A, **options)
    exact, nuts = (sz.fit(model, method=method, random_seed=0) for method in ("exact", "nuts"))
    assert nuts.posterior.attrs["method"] == "nuts"
    assert set(nuts.posterior) == set(exact.posterior)
    assert_converged(nuts, exact.posterior)
    assert_same_posterior(exact, nuts, exact.posterior)


@slow
def test_a_potential_is_honoured_by_fit_and_refused_by_the_evidence():
    model = sz.sar(dense.FORMULA, DATA, A)
    before = flat(sz.fit(model, draws=50_000, random_seed=0).posterior.rho)
    with model:
        pm.Potential("pull", -20 * model["rho"])
    idata = sz.fit(model, random_seed=0)
    weights = special.softmax(-20 * before)
    expected = weights @ before
    errors = np.linalg.norm(weights * (before - expected)), float(az.mcse(idata).rho)
    assert_within_error(idata.posterior.rho.mean() - expected, np.hypot(*errors))
    assert sz.impacts(model, idata).direct.shape == (4, 1000, 2)
    with pytest.raises(ModelError, match="changed after it was built"):
        sz.marginal_likelihood(model)
    with pytest.raises(ComparisonError, match="Model 'pulled'"):
        sz.compare({"pulled": model})


def test_every_kind_of_change_leaves_the_exact_engine(monkeypatch):
    class Sampled(Exception):  # noqa: N818
        pass

    def sample(*args, model, **kwargs):
        raise Sampled(model)

    monkeypatch.setattr(pm, "sample", sample)
    changed = [sz.sar(dense.FORMULA, DATA, A) for _ in range(3)]
    with changed[0]:
        pm.Normal("survey", changed[0]["rho"], 0.1, observed=0.2)
    with changed[1]:
        pm.Normal("unrelated")
    changed[2].rvs_to_values[changed[2]["y"]] = pm.math.constant(DATA.a.to_numpy())
    with pm.Model():
        centre = pm.Data("centre", 0.0)
    changed.append(sz.mess(dense.FORMULA, DATA, A, priors={"rho": pm.Normal.dist(centre)}))
    assert sz.fit(changed[-1]).posterior.attrs["method"] == "exact"
    centre.set_value(1.0)
    original = sz.sar(dense.FORMULA, DATA, A)
    changed += [pm.observe(original, {"y": DATA.a.to_numpy()}), pm.do(original, {"rho": 0.5})]
    for model in changed:
        with pytest.raises(Sampled) as caught:
            sz.fit(model)
        assert caught.value.args[0] is model
        with pytest.raises(ModelError, match="factory"):
            sz.marginal_likelihood(model)
    with pytest.raises(ValueError, match="read-only"):
        original.rvs_to_values[original["y"]].data[0] = 1


@pytest.mark.parametrize("name", ["sac", "mess", "wcar"])
@slow
def test_imputed_values_follow_the_dense_conditional_normal_within_their_bounds(name):
    absent = [3, int(np.flatnonzero(A[3])[0]), 40, 41, 42]
    data = DATA.assign(y=DATA.y.mask(np.isin(np.arange(80), absent)), low=np.nan, high=np.nan)
    lower, upper = DATA.y.iloc[[40, 42]] + [1, -0.5], DATA.y.iloc[[41, 42]] + [-1, 0]
    data.loc[lower.index, "low"], data.loc[upper.index, "high"] = lower, upper
    model = getattr(sz, name)(dense.FORMULA, data, A, missing="impute", censored=("low", "high"))
    idata = sz.fit(model, random_seed=0)
    assert_converged(idata, ["beta", "rho", "sigma", "y_missing"])
    absent = np.sort(absent)
    assert list(idata.posterior.area_missing) == list(DATA.index[absent])

    # Given everything else each value is a truncated Normal, so its cdf there is uniform.
    truth, bounds = Dense(name, DATA, A), data.iloc[absent].fillna({"low": -np.inf, "high": np.inf})
    quantiles = []
    for p in dense.each_draw(idata)[::5]:
        assert ((p["y_missing"] > bounds.low) & (p["y_missing"] < bounds.high)).all()
        y, (mean, covariance) = DATA.y.to_numpy().copy(), truth.moments(p)
        y[absent], P = p["y_missing"], np.linalg.inv(covariance)
        given = stats.norm((y - P @ (y - mean) / np.diag(P))[absent], np.diag(P)[absent] ** -0.5)
        start, end = given.cdf(bounds.low), given.cdf(bounds.high)
        quantiles.append((given.cdf(y[absent]) - start) / (end - start))
    assert stats.kstest(quantiles, "uniform", axis=0).pvalue.min() > 1e-4
    assert len(sz.loo(model, idata).elpd_i) == 75


@slow
def test_two_imputed_neighbours_have_the_dense_joint_distribution():
    absent = np.sort([3, np.flatnonzero(A[3])[0]])
    truth, seen = Dense("sem", DATA, A), ~np.isin(np.arange(80), absent)
    p = truth.somewhere()
    model = sz.sem(dense.FORMULA, DATA.assign(y=DATA.y.where(seen)), A, missing="impute")
    draws = flat(sz.fit(pm.do(model, p), draws=4000, random_seed=0).posterior.y_missing)[::8]
    mean, C = truth.moments(p)
    gain = C[absent][:, seen] @ np.linalg.inv(C[seen][:, seen])
    centre = mean[absent] + gain @ (truth.y - mean)[seen]
    assert_moments(draws, centre, C[absent][:, absent] - gain @ C[seen][:, absent])


@slow
@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
def test_bostons_censored_tracts_stay_inside_their_bounds():
    data = sz.datasets.load("boston")
    data["low"] = np.where(data.censored == "right", np.log(50_000), np.nan)
    data["high"] = np.where(data.censored == "left", np.log(5_000), np.nan)
    formula = "log(median) ~ CRIM + I(NOX^2) + I(RM^2) + log(DIS) + log(LSTAT)"
    model = sz.sdem(formula, data, sz.datasets.weights("boston"), censored=("low", "high"))
    idata = sz.fit(model, random_seed=0)
    assert_converged(idata, ["beta", "rho", "sigma", "y_missing"])
    usd = np.exp(flat(idata.posterior.y_missing))
    assert ((usd > 50_000).all(axis=0).sum(), (usd < 5_000).all(axis=0).sum()) == (15, 2)


@slow
@pytest.mark.parametrize("name", ["wcar", "mess", "sar", "sem", "hcar"])
def test_poisson_on_the_sids_data_runs_at_default_settings(name):
    data, graph = sz.datasets.load("sids"), sz.datasets.weights("sids")
    formula = "SID74 ~ I(NWBIR74 / BIR74)"
    model = getattr(sz, name)(formula, data, graph, likelihood="poisson", exposure="BIR74")
    idata = sz.fit(model, random_seed=0)
    assert_converged(idata, ["beta", "rho", "sigma"])
    # Maximum likelihood without the field gives a slope of 1.87 with a standard error of 0.22.
    assert_within_error(flat(idata.posterior.beta)[:, 1].mean() - 1.87, 0.22)


@slow
@pytest.mark.parametrize(("name", "rho"), [("mess", -0.7), ("sar", 0.5), ("wcar", 0.85)])
@pytest.mark.parametrize(
    "likelihood", ["student_t", "poisson", "negative_binomial", "binomial", "bernoulli"]
)
def test_each_likelihood_recovers_simulated_parameters(likelihood, name, rho):
    data, factory = dense.places(400).assign(n=20), getattr(sz, name)
    data["a"], graph = data.a - 3, dense.adjacency(data)
    sizes = {
        "poisson": {"exposure": "n"},
        "negative_binomial": {"exposure": "n"},
        "binomial": {"trials": "n"},
    }
    options = {"likelihood": likelihood, **sizes.get(likelihood, {})}
    truth = {"beta": [0.2, 0.8], "sigma": 0.5 * (2 if name == "wcar" else 1), "rho": rho}
    truth |= {"student_t": {"nu": 4}, "negative_binomial": {"alpha": 8}}.get(likelihood, {})
    data["y"] = sz.simulate(factory, "~ a", data, graph, random_seed=0, **options, **truth)
    # The Normal approximation behind the sampler's coordinates is at its worst for binary data.
    tuning = {"target_accept": 0.99} if likelihood == "bernoulli" else {}
    idata = sz.fit(factory("y ~ a", data, graph, **options), random_seed=0, **tuning)
    assert_recovers(idata, truth)
    assert flat(idata.posterior.beta)[:, 1].std() < 0.3


@slow
def test_a_likelihood_function_recovers_its_own_parameter_and_imputes():
    def gamma(field, data):
        shape = pm.Gamma("shape", 2, 0.1)
        return pm.Gamma.dist(shape, shape / (data["units"].to_numpy() * pm.math.exp(field)))

    data = dense.places(300)
    graph, truth = dense.adjacency(data), {"beta": [-1, 0.5], "sigma": 0.4, "rho": 0.7, "shape": 5}
    y = sz.simulate(sz.sem, "~ a", data, graph, likelihood=gamma, random_seed=0, **truth)
    model = sz.sem("y ~ a", data.assign(y=y[3:]), graph, likelihood=gamma, missing="impute")
    idata = sz.fit(model, random_seed=0)
    assert_recovers(idata, truth)
    means = np.exp(flat(idata.posterior.field)[:, :3]) * data.units[:3].to_numpy()
    assert_mean(flat(idata.posterior.y_missing) / means, 1)


@slow
@pytest.mark.parametrize("inflated", [True, False])
def test_comparing_nu_detects_a_region_of_inflated_noise(inflated):
    data, rng = dense.places(1000), np.random.default_rng(0)
    W = dense.decaying(data, 5)
    e = rng.normal(size=1000) * np.where(inflated & (data.east < 2), 3.5, 1)
    data["y"] = np.linalg.solve(np.eye(1000) - 0.5 * W, 1 + data.a + e)
    models = {
        nu: sz.sar("y ~ a", data, W, likelihood="student_t", nu=nu) for nu in (4, 7, 10, 20, 50)
    }
    table = sz.compare(models, random_seed=0)
    assert table.mcse.max() < 0.02
    assert table.probability.loc[[4, 7] if inflated else [20, 50]].sum() > 0.8
    if inflated:
        v = sz.outlier_variances(models[4], sz.fit(models[4], random_seed=0)).mean(
            ("chain", "draw")
        )
        assert v[(data.east < 2).to_numpy()].mean() > 2 * v[(data.east >= 2).to_numpy()].mean()


@pytest.mark.parametrize("kind", ["student_t", "laplace"])
@slow
def test_evidence_of_a_nuts_model_matches_brute_force(kind):
    data = DATA[:20]
    graph, y = dense.adjacency(data), data.y.to_numpy()
    slope = pm.Laplace.dist(1, 1) if kind == "laplace" else pm.Normal.dist(1, 1)
    options = {} if kind == "laplace" else {"likelihood": "student_t", "nu": 4}
    priors = {"beta": slope, "rho": pm.Uniform.dist(-0.5, 0.75), "sigma": pm.HalfNormal.dist(1)}
    model = sz.sar("y ~ 0 + a", data, graph, priors=priors, **options)
    result = sz.marginal_likelihood(model, "bridge", random_seed=0)

    W = Dense("sar", data, graph).W
    axes = dense.gauss(-0.5, 0.75, 50), dense.gauss(0.2, 4, 60)
    halves = np.hstack([dense.gauss(-1, 1, 60), dense.gauss(1, 4, 80)])
    rho, sigma, beta = np.ix_(axes[0][0], axes[1][0], halves[0])
    e = y - rho[..., None] * (W @ y) - beta[..., None] * data.a.to_numpy()
    noise, on_beta = (
        (stats.norm(), stats.laplace(1)) if kind == "laplace" else (stats.t(4), stats.norm(1))
    )
    terms = noise.logpdf(e / sigma[..., None]).sum(axis=-1) - 20 * np.log(sigma)
    terms += np.log(1 - rho[..., None] * np.linalg.eigvals(W).real).sum(axis=-1)
    terms += on_beta.logpdf(beta) + stats.halfnorm.logpdf(sigma) - np.log(1.25)
    expected = special.logsumexp(terms, b=np.einsum("i,j,k", axes[0][1], axes[1][1], halves[1]))
    assert (result.method, result.mcse < 0.02) == ("bridge", True)
    assert_within_error(result.log_value - expected, result.mcse)
    fast = sz.marginal_likelihood(model, random_seed=0)
    assert (fast.method, fast.mcse < 0.02) == ("importance", True)
    assert_within_error(fast.log_value - expected, fast.mcse)


@slow
def test_a_horseshoe_shrinks_noise_and_has_an_evidence():
    def horseshoe(name, dims):
        scale = pm.HalfNormal("overall", 1) * pm.HalfStudentT("local", nu=3, dims=dims)
        return scale * pm.Normal("raw", dims=dims)

    data = DATA.assign(a=DATA.a - 3, c=np.random.default_rng(0).normal(size=80), y=DATA.y - 5)
    model = sz.sar("y ~ a + c", data, A, priors={"beta": horseshoe})
    idata = sz.fit(model, random_seed=0, target_accept=0.999)
    shrunk = flat(idata.posterior.beta).mean(axis=0)
    plain = flat(sz.fit(sz.sar("y ~ a + c", data, A), random_seed=0).posterior.beta).mean(axis=0)
    assert abs(shrunk[2]) < abs(plain[2])
    assert sz.marginal_likelihood(model, idata=idata, random_seed=0).mcse < 0.1


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BoundaryWarning")
@slow
def test_pm_sample_runs_learned_weights_and_agrees_with_the_exact_engine():
    model = sz.mess_durbin(dense.FORMULA, DATA, LearnedKNN(range(2, 9)), coordinates=XY)
    sampled = pm.sample(3000, chains=4, model=model, random_seed=0, progressbar=False)
    exact = sz.fit(model, random_seed=0)
    assert_same_posterior(exact, sampled, exact.posterior)
    bridge = sz.marginal_likelihood(model, "bridge", idata=sampled, random_seed=0)
    summed = sz.marginal_likelihood(model, "quadrature")
    assert_within_error(bridge.log_value - summed.log_value, bridge.mcse)


@slow
def test_learned_weights_with_student_t_errors_find_the_graph():
    data, truth = dense.places(1200), {"beta": [1, 1], "sigma": 0.3, "rho": -0.9, "nu": 4}
    options = {"likelihood": "student_t", "coordinates": XY}
    data["y"] = sz.simulate(
        sz.mess, "~ a", data, LearnedKNN(5, 0.9), random_seed=0, **options, **truth
    )
    idata = sz.fit(sz.mess("y ~ a", data, LearnedKNN(range(1, 16)), **options), random_seed=0)
    assert (idata.posterior.neighbors == 5).mean() > 0.95
    assert_recovers(idata, truth | {"decay": 0.9})


@slow
@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_suppressed_and_top_coded_counts_are_imputed_within_their_bounds(likelihood):
    data, graph = sz.datasets.load("sids"), sz.datasets.weights("sids")
    small, large = data.SID74.between(1, 3), data.SID74 >= 25
    data["low"] = np.select([small, large], [1, 25], np.nan)
    data["high"] = np.where(small, 3, np.nan)
    data["deaths"] = data.SID74.mask(small | large)
    options = {"likelihood": likelihood, "exposure": "BIR74", "censored": ("low", "high")}
    idata = sz.fit(sz.mess("deaths ~ I(NWBIR74 / BIR74)", data, graph, **options), random_seed=0)
    assert_converged(idata, ["beta", "rho", "sigma"])
    draws, hidden = flat(idata.posterior.y_missing), data[small | large]
    assert ((draws >= hidden.low.to_numpy()) & ~(draws > hidden.high.to_numpy())).all()
    assert_within_error(flat(idata.posterior.beta)[:, 1].mean() - 1.87, 0.22)
