import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import BoundaryWarning, LimitError, ModelError
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import assert_mean, assert_moments, assert_within_error, flat, log_density
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
DATA = dense.places()
A = dense.adjacency(DATA, island=2)
KNN = dense.adjacency(DATA, symmetric=False)
XY = ("east", "north")


def cases():
    for name in dense.NAMES:
        yield Dense(name, DATA, A, case_weights="units")
    for name in ("mess", "mess_error", "sdm", "sem"):
        yield Dense(name, DATA, A + np.diag(DATA.a / 5), standardize=False)
    yield Dense("sac", DATA, KNN, error_weights=A)


@pytest.mark.parametrize("truth", list(cases()), ids=lambda truth: truth.name)
def test_evidence_and_draws_match_brute_force(truth):
    model = truth.build()
    expected, means = truth.evidence(nodes=50 if len(truth.rho_names) == 2 else 200)
    assert sz.marginal_likelihood(model, "quadrature").log_value == pytest.approx(
        expected, abs=1e-3
    )
    sampled = sz.marginal_likelihood(model, random_seed=0)
    assert_within_error(sampled.log_value - expected, np.hypot(sampled.mcse, 1e-4))
    idata = sz.fit(model, draws=500, random_seed=0)
    for name, mean in means.items():
        assert_mean(flat(idata.posterior[name]), mean)

    standardised, Z = [], truth.Z
    for p in dense.each_draw(idata)[:600]:
        (L, M), (mean, covariance) = truth.filters(p), truth.default_beta(p)
        prior, data = np.linalg.inv(covariance), Z.T @ M.T @ M / p["sigma"] ** 2
        centre = np.linalg.solve(prior + data @ Z, prior @ mean + data @ L @ truth.y)
        standardised.append(np.linalg.cholesky(prior + data @ Z).T @ (p["beta"] - centre))
    assert_moments(np.array(standardised), np.zeros(Z.shape[1]), np.eye(Z.shape[1]))


def test_both_narrow_modes_of_a_sac_posterior_are_found():
    # Without covariates rho and rho_error are exchangeable, so each mode has half the mass.
    graph = sz.weights.lattice(60, 60)
    data = pd.DataFrame(index=graph.unique_ids)
    options = {"beta": [0], "sigma": 1, "rho": 0.8, "rho_error": -0.5, "random_seed": 0}
    data["y"] = sz.simulate(sz.sac, "~ 1", data, graph, **options)
    model = sz.sac("y ~ 1", data, graph, priors={"beta": pm.Normal.dist(0, 1e-6)})
    assert_mean(flat(sz.fit(model, random_seed=0).posterior.rho) > 0, 0.5)
    sampled, summed = (sz.marginal_likelihood(model, m, 0) for m in ("importance", "quadrature"))
    assert_within_error(sampled.log_value - summed.log_value, sampled.mcse)


@pytest.mark.parametrize("name", ["mess", "mess_error"])
def test_strong_dependence_on_a_large_graph_is_reached_without_cancellation(name):
    graph, factory = sz.weights.lattice(120, 120), getattr(sz, name)
    data = pd.DataFrame({"a": np.random.default_rng(0).normal(size=120**2)}, index=graph.unique_ids)
    truth = {"beta": [1, 2], "sigma": 0.5, "rho": -1.6}
    data["y"] = sz.simulate(factory, "~ a", data, graph, standardize=False, random_seed=1, **truth)
    posterior = sz.fit(factory("y ~ a", data, graph, standardize=False), random_seed=0).posterior
    for key, value in truth.items():
        assert_within_error(flat(posterior[key]).mean(0) - value, flat(posterior[key]).std(0))


def test_draws_are_independent_labelled_and_repeatable():
    model = sz.sem(dense.FORMULA, DATA, A)
    idata = sz.fit(model, draws=2000, chains=3, random_seed=5, tune=10)
    assert idata.posterior.beta.dims == ("chain", "draw", "coef")
    assert idata.posterior.beta.shape == (3, 2000, 3)
    assert idata.observed_data.y.to_series().to_dict() == DATA.y.to_dict()
    rho = flat(idata.posterior.rho)
    assert_mean((rho[1:] - rho.mean()) * (rho[:-1] - rho.mean()), 0)
    assert len(np.unique(rho)) == rho.size
    assert idata.equals(sz.fit(sz.sem(dense.FORMULA, DATA, A), 2000, 3, random_seed=5))
    assert list(az.summary(idata).index[:3]) == ["beta[Intercept]", "beta[a]", "beta[b]"]


def test_the_exact_engine_compiles_nothing(monkeypatch):
    import numba.core.dispatcher
    import pytensor.compile.maker

    def refuse(*args, **kwargs):
        raise AssertionError("compiled")

    monkeypatch.setattr(pytensor.compile.maker.FunctionMaker, "__init__", refuse)
    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "compile", refuse)
    for name in dense.NAMES:
        assert sz.fit(Dense(name, DATA, A).build()).posterior.attrs["method"] == "exact"


def test_importing_the_package_does_not_load_pymc():
    code = "import sys, spatial_zoo as sz; sz.datasets; print('pymc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_bad_arguments_of_fit_are_named():
    model = sz.sar(dense.FORMULA, DATA, A)
    for options, message in [
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"draws": 0}, "draws must be a positive"),
        ({"seed": 1}, "no option 'seed'"),
        ({"random_seed": -1}, "random_seed must be"),
    ]:
        with pytest.raises(ModelError, match=message):
            sz.fit(model, **options)
    with pytest.raises(LimitError, match="the limit is 10,000,000"):
        sz.fit(model, draws=10**9)
    with pytest.raises(ModelError, match="Expected a PyMC model"):
        sz.fit(DATA)


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.BoundaryWarning")
@pytest.mark.parametrize("name", ["mess", "mess_durbin", "mess_error"])
def test_learned_weights_match_brute_force_enumeration(name):
    counts, (decays, weights) = (1, 3, 6), dense.gauss(0.5, 1, 8)
    cells = [
        Dense(name, DATA, dense.decaying(DATA, k, decay)).evidence(nodes=70)
        for k in counts
        for decay in decays
    ]
    logs = np.reshape([cell[0] for cell in cells], (3, -1)) + np.log(weights / 0.5 / 3)
    total, mass = special.logsumexp(logs), special.softmax(logs)
    model = getattr(sz, name)(dense.FORMULA, DATA, LearnedKNN(counts), coordinates=XY)
    assert sz.marginal_likelihood(model, "quadrature").log_value == pytest.approx(total, abs=1e-3)
    sampled = sz.marginal_likelihood(model, random_seed=0)
    assert_within_error(sampled.log_value - total, sampled.mcse)
    posterior = sz.fit(model, draws=5000, random_seed=0).posterior
    assert_mean(flat(posterior.neighbors)[:, None] == counts, mass.sum(axis=1))
    assert_mean(flat(posterior.decay), mass.sum(axis=0) @ decays)
    assert_mean(flat(posterior.rho), mass.ravel() @ [cell[1]["rho"] for cell in cells])

    truth = Dense(name, DATA, dense.decaying(DATA, 3, 0.6))
    p = truth.somewhere() | {"neighbors": 3, "decay": 0.6}
    expected = truth.log_likelihood(p) + stats.multivariate_normal(*truth.default_beta(p)).logpdf(
        p["beta"]
    )
    assert log_density(model, p, ["y", "beta"]) == pytest.approx(expected)
    assert log_density(model, p, ["neighbors", "decay"]) == pytest.approx(np.log(2 / 3))


def test_learned_weights_with_both_fixed_are_a_fixed_graph():
    learned = sz.mess_durbin(dense.FORMULA, DATA, LearnedKNN(4, 0.7), coordinates=XY)
    fixed = sz.mess_durbin(dense.FORMULA, DATA, dense.decaying(DATA, 4, 0.7))
    assert set(sz.fit(learned).posterior) == {"beta", "sigma", "rho"}
    one, other = (sz.marginal_likelihood(m, "quadrature").log_value for m in (learned, fixed))
    assert one == pytest.approx(other, abs=1e-8)


def test_a_prior_on_the_neighbours_weights_their_evidence():
    options = {"priors": {"neighbors": pm.Poisson.dist(2)}, "coordinates": XY}
    model = sz.mess(dense.FORMULA, DATA, LearnedKNN((2, 5), 1.0), **options)
    logs = [Dense("mess", DATA, dense.decaying(DATA, k)).evidence()[0] for k in (2, 5)]
    prior = stats.poisson(2).pmf([2, 5])
    expected = special.logsumexp(logs, b=prior / prior.sum())
    assert sz.marginal_likelihood(model, "quadrature").log_value == pytest.approx(
        expected, abs=1e-3
    )


@pytest.fixture(scope="module")
def five_neighbours():
    data = dense.places(2500)
    truth = {"beta": [1, 1, -1], "sigma": 0.5, "rho": -0.9, "random_seed": 0, "coordinates": XY}
    return data.assign(y=sz.simulate(sz.mess, dense.FORMULA, data, LearnedKNN(5, 0.9), **truth))


@pytest.mark.filterwarnings("error::spatial_zoo.errors.BoundaryWarning")
def test_learned_weights_find_five_neighbours_with_their_decay(five_neighbours):
    model = sz.mess(dense.FORMULA, five_neighbours, LearnedKNN(range(1, 16)), coordinates=XY)
    posterior = sz.fit(model, random_seed=0).posterior
    assert (posterior.neighbors == 5).mean() > 0.99
    assert posterior.decay.std() < 0.03
    assert_within_error(posterior.decay.mean() - 0.9, posterior.decay.std())


@pytest.mark.parametrize(
    ("weights", "where"),
    [(LearnedKNN(range(1, 4), 0.9), "neighbors = 3"), (LearnedKNN(5, (0.4, 0.7)), "decay = 0.7")],
)
def test_a_posterior_piled_at_the_end_of_its_range_warns(five_neighbours, weights, where):
    with pytest.warns(BoundaryWarning, match=where):
        sz.fit(sz.mess(dense.FORMULA, five_neighbours, weights, coordinates=XY))


def test_learned_weights_stay_exact_when_the_data_pin_the_decay_down(five_neighbours):
    truth = {"beta": [1, 1, -1], "sigma": 0.01, "rho": -0.9, "random_seed": 0, "coordinates": XY}
    y = sz.simulate(sz.mess, dense.FORMULA, five_neighbours, LearnedKNN(12, 0.9), **truth)

    def evidence(neighbors, decay):
        weights = LearnedKNN(neighbors, decay)
        model = sz.mess(dense.FORMULA, five_neighbours.assign(y=y), weights, coordinates=XY)
        return sz.marginal_likelihood(model, "quadrature").log_value

    decays, weights = dense.gauss(0.897, 0.903, 60)
    logs = np.array([evidence(12, decay) for decay in decays])
    assert max(logs[0], logs[-1]) < logs.max() - 10
    expected = special.logsumexp(logs, b=weights / 0.5 / 3)
    assert evidence((11, 12, 13), (0.5, 1.0)) == pytest.approx(expected, abs=0.01)
