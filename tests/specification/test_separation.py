"""Responses that the columns predict without error."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize

import spatial_zoo as sz
from spatial_zoo.errors import DataWarning, ModelError
from spatial_zoo.specification.model_types import MODEL_TYPES
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.separation import check_separation
from spatial_zoo.specification.specify import specify


def table(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["g"] = np.array(list("pqrs"))[np.arange(n) % 4]
    data["d"] = data.index.isin([5, 17, 31]) * 1.0
    return data.assign(y=rng.integers(2, size=n) * 1.0, k=rng.poisson(1.5, n) * 1.0, n=12)


DATA = table()


def specified(formula, data, likelihood="bernoulli", weights=None, **options):
    model_type = MODEL_TYPES["linear" if weights is None else "slx"]
    return specify(model_type, formula, data, weights, Options(likelihood=likelihood, **options))


def said(*arguments, **options):
    """Return the one warning of specifying a model, or nothing."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        specified(*arguments, **options)
    assert [item.category for item in caught] in ([], [DataWarning])
    return str(caught[0].message) if caught else ""


@pytest.mark.parametrize(
    ("likelihood", "response", "value", "options"),
    [
        ("bernoulli", "y", 1, {}),
        ("bernoulli", "y", 0, {}),
        ("probit", "y", 1, {}),
        ("binomial", "k", 12, {"trials": "n"}),
        ("binomial", "k", 0, {"trials": "n"}),
        ("poisson", "k", 0, {}),
        ("negative_binomial", "k", 0, {}),
        ("zero_inflated_poisson", "k", 0, {}),
    ],
)
def test_a_dummy_with_one_extreme_response_is_named(likelihood, response, value, options):
    data, formula = DATA.copy(), f"{response} ~ a + d + b"
    data.loc[data.d == 1, response] = value
    assert "by 'd', in rows 5, 17, 31." in said(formula, data, likelihood, **options)
    data.loc[17, response] = abs(value - 1)
    assert not said(formula, data, likelihood, **options)


@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
def test_a_constant_that_is_no_extreme_is_not_separation(likelihood):
    assert not said("k ~ a + d", DATA.assign(k=DATA.k.mask(DATA.d == 1, 1)), likelihood)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
def test_a_threshold_is_found_in_any_unit(scale, shift):
    data = DATA.assign(y=(DATA.a > 0.3) * 1.0, a=DATA.a * scale + shift)
    assert "by 'a', in rows" in said("y ~ b + a", data)
    data.loc[data.a.idxmax(), "y"] = 0
    assert not said("y ~ b + a", data)


def test_an_outlier_does_not_hide_the_overlap():
    assert not said("y ~ a", DATA.assign(a=DATA.a.mask(DATA.index == 3, 1e11)))


def test_without_an_intercept_the_threshold_is_zero():
    assert "by 'a'" in said("y ~ 0 + a", DATA.assign(y=(DATA.a > 0) * 1.0))
    assert not said("y ~ 0 + a", DATA.assign(y=(DATA.a > 0.5) * 1.0))


def test_a_combination_names_only_the_columns_it_needs():
    data = DATA.assign(y=(DATA.a - 2 * DATA.c > 0.5) * 1.0)
    assert "by a combination of 'a', 'c', in rows" in said("y ~ a + b + c + g", data)


@pytest.mark.parametrize(("likelihood", "response"), [("bernoulli", "y"), ("poisson", "k")])
def test_levels_of_a_category_are_found_with_or_without_a_column(likelihood, response):
    def zero_in(levels):
        data = DATA.assign(**{response: DATA[response].mask(DATA.g.isin(list(levels)), 0)})
        return said(f"{response} ~ a + g", data, likelihood)

    base = "the columns of 'g' together (as by a category's base level)"
    assert f"by {base}, in rows 0, 4, 8, 12, 16, ... (30 in all)" in zero_in("p")
    assert "by each of 'g[T.q]', 'g[T.s]', in rows 1, 3, 5, 7, 9, ... (60 in all)" in zero_in("qs")
    assert f"by 'g[T.r]' and by {base}, in rows 0, 2, 4, 6, 8, ... (60 in all)" in zero_in("pr")


def test_successes_in_every_trial_name_the_intercept():
    assert "by the intercept" in said("k ~ a", DATA.assign(n=DATA.k), "binomial", trials="n")


def test_a_spatial_lag_can_separate():
    graph = sz.weights.lattice(10, 12)
    data = DATA.assign(y=(graph.sparse @ DATA.d.to_numpy() > 0) | (DATA.y > 0)).astype({"y": float})
    data.loc[[5, 17, 31], "y"] = 1, 1, 0
    assert "by 'W_d'" in said("y ~ d", data, weights=graph)


def test_only_rows_that_say_something_count():
    data = DATA.assign(k=DATA.k.mask(DATA.d == 1, 0), low=np.nan, high=np.nan)
    empty = data.assign(n=12 * (1 - data.d))
    assert not said("k ~ d", empty, "poisson", exposure="n")
    data.loc[17, "k"] = np.nan
    assert "in rows 5, 31." in said("k ~ d", data, "poisson", missing="impute")
    bounds = {"censored": ("low", "high")}
    assert "in rows 5, 17, 31." in said("k ~ d", data.assign(high=4), "poisson", **bounds)
    assert not said("k ~ d", data.assign(low=1, high=4), "poisson", **bounds)


def test_the_verdict_is_that_of_the_dual_programme_on_all_rows():
    """By Stiemke's lemma the data overlap just if positive weights balance the signed rows."""
    rng, verdicts = np.random.default_rng(1), []
    for n in [10, 16, 1500] * 12:
        data = table(n).assign(a=rng.normal(size=n), b=rng.integers(3, size=n))
        data["y"] = (data.a + data.b + rng.logistic(size=n) * 6 / n > 1) * 1.0
        signed = np.column_stack([np.ones(n), data.a, data.b]).T * (2 * data.y.to_numpy() - 1)
        dual = optimize.linprog(np.ones(n), A_eq=signed, b_eq=np.zeros(3), bounds=(1, None))
        verdicts.append((n > 100, not dual.success))
        assert bool(said("y ~ a + b", data)) == (not dual.success)
    assert len(set(verdicts)) == 4


def test_large_data_need_only_small_programmes(monkeypatch):
    sizes, solve = [], optimize.linprog

    def counted(*arguments, **options):
        sizes.append(len(options["A_ub"]))
        return solve(*arguments, **options)

    monkeypatch.setattr(optimize, "linprog", counted)
    data = table(50_000)
    assert not said("y ~ a + b + g", data)
    assert len(sizes) == 1
    data.loc[[5, 17, 31], "y"] = 1
    assert "by 'd', in rows 5, 17, 31." in said("y ~ a + d", data)
    assert max(sizes) < 1000


SEPARATED = DATA.assign(y=DATA.y.mask(DATA.d == 1, 1))


def test_a_flat_prior_is_refused_with_the_remedy():
    with pytest.raises(ModelError, match="by 'd'.*improper. Use priors='default'"):
        specified("y ~ a + d", SEPARATED, priors={"beta": pm.Flat.dist()})
    with pytest.warns(DataWarning):
        spec = specified("y ~ a + d", SEPARATED, "probit")
    with pytest.raises(ModelError, match="by 'd'.*improper"):
        check_separation(replace(spec, priors=spec.priors.with_kind("flat")))


@pytest.mark.filterwarnings("error")
def test_simulate_does_not_warn_of_a_response_it_has_yet_to_draw():
    data = DATA.assign(d=(DATA.index == 5) * 1.0)
    y = sz.simulate(sz.linear, "~ d", data, likelihood="bernoulli", beta=[-40, 80], sigma=1)
    assert list(y) == list(data.d)


def test_the_fit_is_finite_and_the_warning_comes_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = sz.sem("y ~ a + d", SEPARATED, sz.weights.lattice(10, 12), likelihood="bernoulli")
        beta = sz.fit(model, method="fast", random_seed=0).posterior["beta"]
    assert sum("separation" in str(item.message) for item in caught) == 1
    assert np.isfinite(beta).all()
    assert (beta.sel(coef="d") > 0).mean() > 0.9
