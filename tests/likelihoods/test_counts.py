"""The count likelihoods against SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.inference.nuts import impute
from tests import dense
from tests.checks import (
    PYTHON,
    assert_mean,
    flat,
    initial_log_density,
    initial_values,
    log_density,
    sampler_inputs,
)
from tests.dense import Dense

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning")
DATA = dense.places()
A = dense.adjacency(DATA)
LIKELIHOODS = ["poisson", "negative_binomial", "binomial", "bernoulli"]


def scipy_count(likelihood, field, size, alpha=3.0):
    mean = size * np.exp(field)
    return {
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(alpha, alpha / (alpha + mean)),
        "binomial": lambda: stats.binom(size.astype(int), special.expit(field)),
        "bernoulli": lambda: stats.bernoulli(special.expit(field)),
    }[likelihood]()


def counted(likelihood, large=False):
    """Return data, sizes and options. Large, varied counts pin the field down."""
    rng = np.random.default_rng(3)
    size = np.ceil(DATA.units.to_numpy() * (300 if large else 3))
    y = scipy_count(likelihood, rng.normal(-0.5, 1.0 * large, len(DATA)), size).rvs(
        random_state=rng
    )
    role = {"binomial": {"trials": "size"}, "bernoulli": {}}.get(likelihood, {"exposure": "size"})
    return DATA.assign(y=y * 1.0, size=size), size, {"likelihood": likelihood} | role


def latent_point(truth):
    p = truth.somewhere(0.5) | {"alpha": 3.0}
    return p | {"field": np.random.default_rng(4).normal(-0.3, 0.6, len(DATA))}


@pytest.mark.parametrize("name", ["mess", "sac", "wcar"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_counts_have_scipys_density_over_the_dense_field(likelihood, name):
    data, size, options = counted(likelihood)
    truth = Dense(name, data, A, case_weights="units")
    model, p = truth.build(**options), latent_point(truth)
    expected = scipy_count(likelihood, p["field"], size).logpmf(truth.y).sum()
    expected += truth.log_likelihood(p, p["field"])
    assert log_density(model, p, ["field", "y"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "name", "large"),
    [
        ("poisson", "mess", True),
        ("poisson", "wcar", False),
        ("binomial", "sem", True),
        ("negative_binomial", "sac", False),
        ("bernoulli", "sar", False),
    ],
)
def test_the_samplers_coordinates_keep_that_density(likelihood, name, large):
    """On the sampler's scale it gains the log Jacobian, found here by differences."""
    data, size, options = counted(likelihood, large)
    truth = Dense(name, data, A, case_weights="units")
    model, rng = truth.build(**options), np.random.default_rng(5)
    names, inputs = [rv.name for rv in model.free_RVs], sampler_inputs(model)
    outputs = [
        *model.replace_rvs_by_values(model.free_RVs),
        model.logp([model["field"], model["y"]]),
    ]
    evaluate = pm.compile(inputs, outputs, mode=PYTHON)
    point = [start + rng.normal(0, 0.3, np.shape(start)) for start in initial_values(model)]
    *values, found = evaluate(*point)
    p, at, step = dict(zip(names, values, strict=True)), names.index("field"), 1e-5

    def field(change):
        return evaluate(*point[:at], point[at] + change, *point[at + 1 :])[at]

    jacobian = [(field(step * unit) - p["field"]) / step for unit in np.eye(len(data))]
    count = scipy_count(likelihood, p["field"], size, p.get("alpha"))
    expected = count.logpmf(truth.y).sum() + truth.log_likelihood(p, p["field"])
    assert found == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-4)


def censored(likelihood, bounds, large=False):
    """Hide the first responses behind these (lower, upper) bounds."""
    data, size, options = counted(likelihood, large)
    data = data.assign(low=np.nan, high=np.nan)
    data.loc[data.index[: len(bounds)], ["y", "low", "high"]] = [[np.nan, *b] for b in bounds]
    truth = Dense("sar", data, A)
    model = truth.build(**options, censored=("low", "high"), missing="impute")
    return truth, model, size


def masses_within(count, bounds):
    """Return the counts 0..2999 and their log masses by place, -inf outside the bounds."""
    values, (lower, upper) = np.arange(3000)[:, None], np.array(bounds, dtype=float).T
    return values, np.where((values < lower) | (values > upper), -np.inf, count.logpmf(values))


BOUNDS = [(1, 3), (np.nan, 1), (2, np.nan), (0.5, 2.5), (2, 2), (np.nan, np.nan), (-3, 5000)]
BINARY_BOUNDS = [(1, np.nan), (np.nan, 0), (0, 1), (np.nan, np.nan)]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_censored_count_adds_the_probability_of_its_bounds(likelihood):
    bounds = BINARY_BOUNDS if likelihood == "bernoulli" else BOUNDS
    truth, model, size = censored(likelihood, bounds)
    p, m = latent_point(truth), len(bounds)
    _, masses = masses_within(scipy_count(likelihood, p["field"][:m], size[:m]), bounds)
    expected = special.logsumexp(masses, axis=0).sum()
    expected += scipy_count(likelihood, p["field"][m:], size[m:]).logpmf(truth.y[m:]).sum()
    terms = [rv.name for rv in (*model.observed_RVs, *model.potentials)]
    assert log_density(model, p, terms) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_count_censored_far_in_a_tail_has_a_finite_density_at_the_start(likelihood, tail):
    size = counted(likelihood, large=True)[1][0]
    bounds = (size * (0.95 if likelihood == "binomial" else 3), np.nan)
    _, model, _ = censored(likelihood, [bounds if tail == "upper" else (np.nan, 4)], large=True)
    assert np.isfinite(initial_log_density(model))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_imputed_counts_follow_their_distribution_cut_to_the_bounds(likelihood):
    bounds = BINARY_BOUNDS if likelihood == "bernoulli" else BOUNDS
    truth, model, size = censored(likelihood, bounds)
    field, m = np.linspace(-0.5, 0.5, len(DATA)), len(bounds)
    posterior = dense.as_draws(model, [{"field": field, "alpha": 3.0}] * 4000).posterior
    spec = spec_of(model)
    imputed = impute(spec, posterior.to_dataset(), np.random.default_rng(0)).y_missing
    assert list(imputed.area_missing) == list(truth.data.index[:m])

    draws = flat(imputed)
    values, masses = masses_within(scipy_count(likelihood, field[:m], size[:m]), bounds)
    assert draws.min() >= 0
    assert np.isfinite(masses[draws, np.arange(m)]).all()
    free, shares = np.isfinite(masses).sum(axis=0) > 1, special.softmax(masses, axis=0)
    for power in (1, 2):
        assert_mean(draws[:, free] ** power, (shares * values**power).sum(axis=0)[free])


def test_the_graph_holds_a_count_past_32_bits_and_survives_being_rewritten():
    data = counted("poisson")[0]
    data = data.assign(y=data.y + 2.0**32, size=2.0**32)
    model = Dense("sem", data, A).build(likelihood="poisson", exposure="size")
    assert (pm.pytensorf.extract_obs_data(model.rvs_to_values[model["y"]]) == data.y).all()
    # Samplers rewrite the density in place, and it shares the observed value with the model.
    pm.pytensorf.rewrite_pregrad(model.logp())
    assert spec_of(model, unchanged_for="the test") is not None
