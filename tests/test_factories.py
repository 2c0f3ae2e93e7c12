import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import spatial_zoo as sz
from tests import dense
from tests.checks import PYTHON, assert_mean, assert_moments, flat, log_density
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
DATA = dense.places()
A = dense.adjacency(DATA, island=2)
KNN = dense.adjacency(DATA, symmetric=False) * DATA.units.to_numpy()


def variants(name):
    yield Dense(name, DATA, A)
    yield Dense(name, DATA, A, standardize=False, durbin=True, case_weights="units")
    if name not in dense.CARS:
        yield Dense(name, DATA, KNN + np.diag(DATA.a / 10), standardize=name.startswith("s"))
    if name in ("sac", "gnm"):
        yield Dense(name, DATA, A, error_weights=KNN)


@pytest.mark.parametrize("name", dense.NAMES)
def test_likelihood_and_default_prior_match_dense_densities(name):
    for truth in variants(name):
        model, p = truth.build(), truth.somewhere()
        assert log_density(model, p, ["y"]) == pytest.approx(truth.log_likelihood(p), abs=1e-7)
        prior = stats.multivariate_normal(*truth.default_beta(p)).logpdf(p["beta"])
        prior += sum(dist.logpdf(p[key]) for key, dist in truth.default_scalars().items())
        assert log_density(model, p) == pytest.approx(truth.log_likelihood(p) + prior, abs=1e-7)


@pytest.mark.parametrize("name", ["linear", "mess", "mess_error", "gnm", "wcar"])
def test_student_t_likelihood_matches_dense_density(name):
    truth = Dense(name, DATA, A, case_weights="units")
    p = truth.somewhere() | {"nu": 3.3}
    for options in ({}, {"nu": 3.3}):
        model = truth.build(likelihood="student_t", **options)
        assert log_density(model, p, ["y"]) == pytest.approx(truth.log_likelihood(p), abs=1e-7)


@pytest.mark.parametrize("name", dense.NAMES)
def test_draws_of_the_response_have_the_dense_covariance(name):
    data = DATA[:10]
    truth = Dense(name, data, dense.adjacency(data), case_weights="units")
    model, p = truth.build(), truth.somewhere(0.5)
    draws = pm.draw(pm.do(model, p)["y"], 1500, random_seed=1, mode=PYTHON)
    assert_moments(draws, *truth.moments(p))


@pytest.mark.parametrize("name", ["mess", "sac", "acar"])
def test_simulate_gives_the_dense_filter_of_its_innovations(name):
    truth = Dense(name, DATA, A, case_weights="units")
    p = truth.somewhere()
    L, M = truth.filters(p)
    model = truth.build(likelihood="student_t")
    rng = np.random.default_rng(0)
    draws = np.array([sz.simulate(model, **p, nu=3, random_seed=rng) for _ in range(200)])
    from_graph = pm.draw(pm.do(model, p | {"nu": 3.0})["y"], 200, random_seed=0, mode=PYTHON)
    for y in (draws, from_graph):
        e = (y @ L.T - truth.Z @ p["beta"]) @ M.T / p["sigma"]
        assert stats.kstest(e.ravel(), stats.t(3).cdf).pvalue > 1e-4


def test_simulate_needs_no_response_and_names_what_is_missing():
    options = {"beta": {"a": 2, "Intercept": 1}, "sigma": 1e-9, "rho": 0.5}
    y = sz.simulate(sz.sar, "log(price) ~ a", DATA.drop(columns="y"), A, **options)
    W = Dense("sar", DATA, A).W
    np.testing.assert_allclose(y - 0.5 * W @ y, 1 + 2 * DATA.a, atol=1e-7)
    with pytest.raises(sz.errors.ModelError, match="give 'rho' too"):
        sz.simulate(sz.sar, "~ a", DATA, A, beta=[1, 2], sigma=1)
    with pytest.raises(sz.errors.ModelError, match="rho must be one number inside"):
        sz.simulate(sz.sar, "~ a", DATA, A, **options | {"rho": 1})
    with pytest.raises(sz.errors.ModelError, match="one number for each of 'Intercept', 'a'"):
        sz.simulate(sz.sar, "~ a", DATA, A, **options | {"beta": [1]})


@pytest.mark.parametrize("name", ["sar", "sem", "sac", "hcar", "wcar"])
@pytest.mark.parametrize("likelihood", ["normal", "student_t", "bernoulli"])
def test_logp_is_minus_infinity_at_the_ends_of_the_range(name, likelihood):
    from spatial_zoo.builder.snapshot import spec_of

    data = DATA.assign(y=(DATA.y > 5) * 1.0)
    truth = Dense(name, data, A)
    model = truth.build(likelihood=likelihood)
    p = truth.somewhere() | {"nu": 4, "field": np.ones(len(data))}
    low, high = spec_of(model).processes["rho"].bounds
    assert (low, high) == pytest.approx(truth.bounds())
    assert np.isfinite(log_density(model, p))
    assert [log_density(model, p | {"rho": rho}) for rho in (low, high, 2 * high)] == [-np.inf] * 3


def test_pymc_draws_from_the_prior_and_the_posterior_and_draws_the_graph():
    truth = Dense("sac", DATA, A)
    model = truth.build()
    idata = sz.fit(model, draws=500, random_seed=0)
    with model, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        prior = pm.sample_prior_predictive(1000, random_seed=0)
        replicated = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
    assert list(prior.prior_predictive.area) == list(DATA.index)
    level = flat(prior.prior.beta) @ truth.Z.mean(axis=0)
    expected = DATA.y.mean() * (1 - flat(prior.prior.rho) * truth.W.sum(axis=1).mean())
    assert stats.kstest((level - expected) / (2.5 * np.std(DATA.y)), "norm").pvalue > 1e-4
    squares = []
    for p, y in zip(dense.each_draw(idata), flat(replicated.posterior_predictive.y), strict=True):
        L, M = truth.filters(p)
        squares.append((M @ (L @ y - truth.Z @ p["beta"]) / p["sigma"]) ** 2)
    assert_mean(squares, 1)
    assert "rho_error -> y" in pm.model_to_graphviz(model).source
    assert "y ~ SAC(" in model.str_repr()


def test_every_factory_has_the_same_options_and_its_own_equation():
    common = list(inspect.signature(sz.mess).parameters)
    for name in (*dense.NAMES, *dense.FIELDS):
        factory = getattr(sz, name)
        extra = ["error_weights"] * (name in ("sac", "gnm"))
        assert list(inspect.signature(factory).parameters) == common + extra
        assert (factory.__name__, f"models/{name}.md" in factory.__doc__) == (name, True)


def test_columns_are_the_formula_then_lags_then_splines():
    model = sz.sdm(dense.FORMULA, DATA, A, durbin=["b"], splines=2, coordinates=("east", "north"))
    assert model.coords["coef"][:4] == ("Intercept", "a", "b", "W_b")
    assert [name[:8] for name in model.coords["coef"][4:]] == ["spline_x"] * 2 + ["spline_y"] * 2
    assert "W_Intercept" in sz.slx(dense.FORMULA, DATA, A, standardize=False).coords["coef"]
    regular = dense.adjacency(DATA, symmetric=False)
    assert (
        "W_Intercept" not in sz.slx(dense.FORMULA, DATA, regular, standardize=False).coords["coef"]
    )


def test_a_factory_called_inside_another_model_leaves_it_alone():
    with pm.Model() as outer:
        inner = sz.sar(dense.FORMULA, DATA, A)
    assert (list(outer.named_vars), set(inner.named_vars)) == ([], {"rho", "sigma", "beta", "y"})


def test_a_response_that_the_terms_reproduce_is_refused():
    with pytest.raises(sz.errors.FormulaError, match="reproduce 'y' exactly"):
        sz.sem(dense.FORMULA, DATA.assign(y=1 + 2 * DATA.a), A)


def test_durbin_takes_any_list_of_terms_and_a_dot_leaves_out_the_old_response():
    assert sz.sdm(dense.FORMULA, DATA, A, durbin=[]).coords["coef"] == ("Intercept", "a", "b")
    assert sz.sar(dense.FORMULA, DATA, A, durbin=DATA.columns[:2]).coords["coef"][3:] == (
        "W_a",
        "W_b",
    )
    y = sz.simulate(sz.linear, "log(y) ~ .", DATA[["y", "a"]], beta=[0, 1], sigma=1e-9)
    np.testing.assert_allclose(y, DATA.a)


def test_a_mistyped_option_is_caught_when_it_runs_and_by_a_type_checker(monkeypatch, tmp_path):
    from mypy import api

    with pytest.raises(TypeError, match="Did you mean 'likelihood'"):
        sz.sar(dense.FORMULA, DATA, A, likelyhood="poisson")
    program = [
        "import pandas as pd, spatial_zoo as sz",
        "sz.sar(formula='y ~ x', data=pd.DataFrame(), weights=None, likelihood='poisson')",
        "sz.sar('y ~ x', pd.DataFrame(), likelyhood='poisson')",
        "sz.sar('y ~ x', pd.DataFrame(), standardize='no')",
    ]
    monkeypatch.chdir(Path(__file__).parents[1])
    (tmp_path / "script.py").write_text("\n".join(program))
    report = api.run([str(tmp_path / "script.py")])[0]
    assert re.findall(r"script.py:(\d): error.*\[(\S+)\]", report) == [
        ("3", "call-arg"),
        ("4", "arg-type"),
    ]
