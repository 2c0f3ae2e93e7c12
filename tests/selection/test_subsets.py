"""Subsets against the same models built one by one."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import softmax

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import ComparisonError, FormulaError, LimitError, ModelError
from spatial_zoo.selection import assessment
from tests import dense

DATA = dense.places(40).assign(g=list("uvwx") * 10)
A = dense.adjacency(DATA)
TERMS = ("a", "g", "log(units)")
FORMULA = f"y ~ {' + '.join(TERMS)}"
LEARNED = {"weights": sz.weights.LearnedKNN((3, 4), 1.0)}


def build(name, terms=TERMS, **options):
    defaults = {"weights": A, "priors": "adaptive", "coordinates": ("east", "north")}
    return getattr(sz, name)(f"y ~ {' + '.join(terms) or 1}", DATA, **defaults | options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("linear", {"priors": "conjugate"}),
        ("sar", {"priors": "default", "case_weights": "units"}),
        ("mess_durbin", {}),
        ("mess_error", {"splines": 2}),
        ("sdem", {"priors": {"width": pm.HalfNormal.dist(2)}}),
        ("sac", {}),
        ("wcar", {}),
        ("mess", LEARNED),
    ],
)
def test_each_subset_has_the_evidence_of_its_own_formula(name, options):
    models = sz.subsets(build(name, **options))
    found = sz.compare(models, check_priors=False)["log_marginal_likelihood"]
    assert len(found) == 8
    for terms in (chosen for size in range(4) for chosen in combinations(TERMS, size)):
        lags = [f"W_{term}" for term in terms if name in dense.DURBIN]
        label = f"{name}: {' + '.join([*terms, *lags]) or 1}"
        expected = sz.marginal_likelihood(build(name, terms, **options), "quadrature").log_value
        assert found[label] == pytest.approx(expected, abs=5e-3)


def test_inclusion_sums_the_probabilities_of_the_models_that_have_a_term():
    models = sz.subsets({"lag": build("sdm", ("a", "b")), "plain": build("sar", ("a", "b"))})
    prior = np.arange(1.0, 9)
    table = sz.compare(models, prior)
    found = sz.inclusion(table, models)
    shares = softmax(table.loc[list(models), "log_marginal_likelihood"] + np.log(prior))
    for term in ("a", "b", "W_a", "W_b"):
        has = np.array([term in models[name].coords["coef"] for name in models])
        assert list(found.loc[term]) == pytest.approx([shares[has].sum(), prior[has].sum() / 36])
    by_hand = sz.inclusion(table, dict(models))
    pd.testing.assert_frame_equal(found, by_hand)
    assert found.loc["a", "probability"] > 0.99


def test_inclusion_takes_any_models_however_their_terms_are_spelt():
    models = {"one": build("sem", ["a:b", "log(units)"]), "two": build("sem", ["b : a"], splines=2)}
    table = sz.compare(models)
    found = sz.inclusion(table, models)["probability"].to_dict()
    p = table["probability"]
    assert found == pytest.approx({"a:b": 1, "log(units)": p["one"], "(splines)": p["two"]})
    with pytest.raises(ComparisonError, match="whole table"):
        sz.inclusion(table.head(1), models)


def test_interactions_need_their_terms_and_kept_terms_stay():
    model = build("linear", ["a * b", "g"])
    assert {name.split(": ")[1] for name in sz.subsets(model, keep=["g"])} == {
        *("g", "a + g", "b + g", "a + b + g", "a + b + a:b + g")
    }
    assert len(sz.subsets(model, keep=["b:a"])) == 2
    with pytest.raises(FormulaError, match="not a term"):
        sz.subsets(model, keep=["c"])


def test_lags_may_leave_without_their_terms():
    models = sz.subsets(build("sdm", durbin=["a", "g"]), separate_lags=True)
    assert len(models) == 3 * 3 * 2
    expected = sz.marginal_likelihood(build("sdm", ("a", "g"), durbin=["g"]), "quadrature")
    found = sz.compare(models).loc["sdm: a + g + W_g", "log_marginal_likelihood"]
    assert found == pytest.approx(expected.log_value, abs=2e-3)


def test_a_subset_is_a_model_like_any_other():
    old, new = DATA[:-3], DATA[-3:]
    whole = sz.sdm(FORMULA, old, A[:-3, :-3], priors="adaptive")
    subset = sz.subsets(whole)["sdm: g + W_g"]
    direct = sz.sdm("y ~ g", old, A[:-3, :-3], priors="adaptive")
    idata = sz.fit(subset, 50, random_seed=0)
    np.testing.assert_allclose(
        idata.posterior["beta"], sz.fit(direct, 50, random_seed=0).posterior["beta"], atol=1e-6
    )
    predicted = (sz.predict(model, idata, new, A, random_seed=0) for model in (subset, direct))
    np.testing.assert_allclose(*predicted)
    assert list(sz.subsets(subset)) == list(sz.subsets(direct))


def test_a_search_builds_no_model_and_an_executor_changes_nothing(monkeypatch):
    models = sz.subsets(build("sem"))
    monkeypatch.setattr(assessment, "build", None)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(sz.compare(models), sz.compare(models, executor=pool))


def test_all_subsets_keep_the_rows_of_the_whole_model():
    gaps = DATA.assign(b=DATA.b.mask(DATA.index == "p5"))
    with pytest.warns(sz.errors.DataWarning, match="Dropped 1"):
        whole = sz.linear("y ~ a + b", gaps, missing="drop", priors="adaptive")
    assert len(sz.subsets(whole)["linear: a"].coords["area"]) == 39


def test_too_many_subsets_are_refused_at_once():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 41))).add_prefix("x")
    with pytest.raises(LimitError, match="limit is 20,000.*keep="):
        sz.subsets(sz.linear("x0 ~ .", wide, priors="adaptive"))


@pytest.mark.parametrize(
    ("terms", "priors", "message"),
    [
        (["0", "a"], "adaptive", "Keep the intercept"),
        (["a"], "flat", "does not carry over"),
        (["a"], {"beta": pm.Normal.dist([0, 1], 1)}, "does not carry over"),
    ],
)
def test_a_model_that_cannot_be_divided_is_refused(terms, priors, message):
    with pytest.raises(ModelError, match=message):
        sz.subsets(build("sar", terms, priors=priors))


def test_a_subset_predicts_from_its_own_columns():
    old, new = DATA[:-3], DATA[-3:]
    whole = sz.linear("y ~ poly(b, 2) + g * scale(a) + log(units)", old, priors="adaptive")
    subset = sz.subsets(whole)["linear: g + scale(a) + g:scale(a)"]
    direct = sz.linear("y ~ g * scale(a)", old, priors="adaptive")
    result = sz.fit_ml(direct)
    found = sz.predict(subset, result, new[["a", "g"]], kind="trend")
    np.testing.assert_allclose(found, sz.predict(direct, result, new, kind="trend"))


def test_a_subsets_formula_gives_the_same_model_with_its_offsets():
    models = sz.subsets(build("linear", ["a", "offset(b)", "offset(log(units))"]))
    for model in models.values():
        again = sz.linear(spec_of(model).design.formula, DATA)
        pd.testing.assert_series_equal(sz.fit_ml(model).params, sz.fit_ml(again).params)
