"""Offsets, cbind and places without exposure, against the same models written another way."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import DataError, ModelError
from tests import dense
from tests.checks import PYTHON, flat, initial_values, log_density, sampler_inputs

DATA = dense.places().assign(n=np.arange(24.0) + 8, k=lambda d: d.y.round(), o=lambda d: d.east / 3)
A = dense.adjacency(DATA)
POINT = {
    "beta": np.array([0.2, 0.1]),
    "sigma": 0.7,
    "rho": 0.4,
    "alpha": 3.0,
    "extra_zeros": 0.3,
    "nu": 5.0,
}
FIELD = np.linspace(-1.5, 0.5, len(DATA))
OLD, NEW, INNER = DATA[:-2], DATA[-2:], A[:-2, :-2]


def with_and_without(name, data=DATA, graph=A, **options):
    factory = getattr(sz, name)
    formulas = "y ~ a + offset(o)", "I(y - o) ~ a"
    return [factory(formula, data, graph, **options) for formula in formulas]


@pytest.mark.parametrize("name", ["sar", "mess_error", "wcar"])
def test_a_gaussian_offset_is_taken_from_the_response_and_given_back(name):
    model, shifted = with_and_without(name, OLD, INNER)
    idata, other = (sz.fit(m, 50, random_seed=0) for m in (model, shifted))
    np.testing.assert_allclose(idata.posterior["beta"], other.posterior["beta"])
    np.testing.assert_array_equal(idata.observed_data["y"], OLD.y)
    assert log_density(model, POINT) == pytest.approx(log_density(shifted, POINT))
    assert sz.loo(model, idata).elpd == pytest.approx(sz.loo(shifted, other).elpd)
    for kind in ("conditional", "trend"):
        pairs = (model, idata), (shifted, other)
        found, less = (flat(sz.predict(*x, NEW, A, kind=kind, random_seed=0)) for x in pairs)
        np.testing.assert_allclose(found, less + NEW.o.to_numpy())
    given = {key: POINT[key] for key in ("beta", "sigma")} | {"rho": 0.1, "random_seed": 0}
    np.testing.assert_allclose(sz.simulate(model, **given), sz.simulate(shifted, **given) + OLD.o)
    drawn = (pm.draw(m["y"], random_seed=0, mode=PYTHON) for m in (model, shifted))
    np.testing.assert_allclose(np.subtract(*drawn), OLD.o)


def test_models_with_and_without_an_offset_share_a_response():
    models = {"with": with_and_without("sem")[0], "without": sz.sem("y ~ a", DATA, A)}
    found = sz.compare(models, random_seed=0).loc["with"]
    expected = sz.marginal_likelihood(with_and_without("sem")[1], "quadrature").log_value
    assert abs(found["log_marginal_likelihood"] - expected) < 4 * found["mcse"]


def test_imputed_responses_include_the_offset():
    gaps = DATA.assign(y=DATA.y.mask(DATA.index == "p3"))
    model, shifted = with_and_without("sar", gaps, missing="impute", likelihood="student_t")
    point = {name: POINT[name] for name in ("beta", "sigma", "rho", "nu")}
    points = point | {"y_missing": [4.0 + DATA.o["p3"]]}, point | {"y_missing": [4.0]}
    assert log_density(model, points[0]) == pytest.approx(log_density(shifted, points[1]))
    found, expected = (
        sz.residuals(m, dense.as_draws(m, [p]))
        for m, p in zip((model, shifted), points, strict=True)
    )
    np.testing.assert_allclose(found, expected)


def own(field, data):
    return pm.Poisson.dist(data.n * pm.math.exp(field))


@pytest.mark.parametrize(
    ("formula", "options", "count"),
    [
        (
            "k ~ a + offset(log(n))",
            {"likelihood": "poisson"},
            lambda f: stats.poisson(DATA.n * np.exp(f)),
        ),
        (
            "k ~ a + offset(-o)",
            {"likelihood": "negative_binomial", "exposure": "n"},
            lambda f: stats.nbinom(3, 3 / (3 + DATA.n * np.exp(f - DATA.o))),
        ),
        (
            "cbind(k, n - k) ~ a + offset(-o)",
            {"likelihood": "binomial"},
            lambda f: stats.binom(DATA.n.astype(int), special.expit(f - DATA.o)),
        ),
        (
            "k ~ a + offset(-o)",
            {"likelihood": own},
            lambda f: stats.poisson(DATA.n * np.exp(f - DATA.o)),
        ),
    ],
)
def test_over_a_latent_field_the_offset_is_on_the_links_scale(formula, options, count):
    model = sz.sar(formula, DATA, A, **options)
    found = log_density(model, POINT | {"field": FIELD}, ["y"])
    assert found == pytest.approx(count(FIELD).logpmf(DATA.k).sum())
    scalars = {name: POINT[name] for name in POINT if name in model.named_vars}
    draws = dense.as_draws(model, [scalars | {"field": FIELD}] * 50)
    assert sz.information_criteria(model, draws)["mean_deviance"] == pytest.approx(-2 * found)


@pytest.mark.parametrize(
    ("formula", "likelihood", "option"),
    [
        ("k ~ a + offset(log(n))", "poisson", "exposure"),
        ("cbind(k, n - k) ~ a", "binomial", "trials"),
    ],
)
def test_new_places_bring_their_own_exposure_or_trials(formula, likelihood, option):
    written = sz.sem(formula, OLD, INNER, likelihood=likelihood)
    plain = sz.sem("k ~ a", OLD, INNER, likelihood=likelihood, **{option: "n"})
    point = {name: POINT[name] for name in ("beta", "sigma", "rho")} | {"field": FIELD[:-2]}
    new = NEW.drop(columns="k")
    found, expected = (
        sz.predict(m, dense.as_draws(m, [point] * 20), new, A, random_seed=0)
        for m in (written, plain)
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "likelihood",
    [
        "poisson",
        "negative_binomial",
        "binomial",
        "zero_inflated_poisson",
        "zero_inflated_negative_binomial",
    ],
)
def test_an_empty_place_adds_nothing_and_is_not_scored(likelihood):
    data = DATA.copy()
    data.loc["p5", ["k", "n"]] = 0
    role = {"trials" if likelihood == "binomial" else "exposure": "n"}
    model = sz.wcar("k ~ a", data, A, likelihood=likelihood, **role)
    moved = FIELD + 9 * (DATA.index == "p5")
    densities = [log_density(model, POINT | {"field": field}, ["y"]) for field in (FIELD, moved)]
    assert densities[0] == pytest.approx(densities[1], abs=1e-9)
    gradient = pm.compile(sampler_inputs(model), model.dlogp(), mode=PYTHON)
    assert np.isfinite(gradient(*initial_values(model))).all()
    noise = np.random.default_rng(0).normal(0, 0.05, (200, len(DATA)))
    scalars = {name: POINT[name] for name in POINT if name in model.named_vars}
    scores = sz.loo(model, dense.as_draws(model, [scalars | {"field": FIELD + x} for x in noise]))
    assert set(DATA.index) - set(scores.elpd_i.area.values) == {"p5"}
    with pytest.raises(DataError, match="rows 'p5'"):
        sz.wcar("k ~ a", data.assign(k=data.k + 1), A, likelihood=likelihood, **role)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("cbind(k, n - k) ~ a", {}, ModelError, "needs likelihood='binomial'"),
        ("cbind(k, n - k) ~ a", {"likelihood": "bernoulli"}, ModelError, "needs likelihood="),
        ("cbind(k, n - k) ~ a", {"likelihood": "binomial", "trials": "n"}, ModelError, "Leave tr"),
        ("cbind(k, 2 - k) ~ a", {"likelihood": "binomial"}, DataError, "not exceed"),
        ("y ~ a + offset(log(n - 8))", {}, DataError, "offset is infinite in 1 rows"),
        ("k ~ a + offset(log(n - 8))", {"likelihood": "poisson"}, DataError, "rows 'p0'"),
    ],
)
def test_what_the_likelihood_cannot_use_is_refused(formula, options, error, message):
    with pytest.raises(error, match=message):
        sz.linear(formula, DATA, **options)
