"""The zero-inflated likelihoods against mixtures of SciPy's distributions."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import DataError, ModelError
from tests import dense
from tests.checks import PYTHON, assert_mean, initial_values, log_density, sampler_inputs
from tests.dense import Dense

pytestmark = [
    pytest.mark.filterwarnings("ignore::spatial_zoo.errors.DataWarning"),
    pytest.mark.parametrize("name", ["zero_inflated_poisson", "zero_inflated_negative_binomial"]),
]
DATA = dense.places()
A, N = dense.adjacency(DATA), len(DATA)
SIZE = 3 * DATA.units.to_numpy()
DATA = DATA.assign(y=np.arange(N) % 3 * (np.arange(N) % 5) * 1.0, size=SIZE)
FIELD = np.random.default_rng(4).normal(-0.3, 0.6, N)
OWN = {"alpha": 30.0, "extra_zeros": 0.3}
COUNTS = np.arange(2000)[:, None]
BOUNDS = [(1, 3), (-np.inf, 1), (2, np.inf), (0, 0), (2, 2), (-np.inf, np.inf), (0, 4)]
LOWER, UPPER = np.array(BOUNDS).T
M = len(BOUNDS)


def log_mass(name, y, mean, alpha, extra_zeros):
    count = (
        stats.poisson(mean) if "poisson" in name else stats.nbinom(alpha, alpha / (alpha + mean))
    )
    with np.errstate(divide="ignore"):
        return np.logaddexp(
            np.log(extra_zeros * (y == 0)), np.log1p(-extra_zeros) + count.logpmf(y)
        )


def masses_within(name, field):
    masses = log_mass(name, COUNTS, SIZE[:M] * np.exp(field[:M]), **OWN)
    return np.where((COUNTS >= LOWER) & (COUNTS <= UPPER), masses, -np.inf)


def build(name, data=DATA, **options):
    return sz.sar(dense.FORMULA, data, A, likelihood=name, exposure="size", **options)


def censored(name):
    data = DATA.assign(low=np.nan, high=np.nan)
    data.loc[data.index[:M], ["y", "low", "high"]] = [
        [np.nan, *np.where(np.isfinite(pair), pair, np.nan)] for pair in BOUNDS
    ]
    return build(name, data, censored=("low", "high"), missing="impute")


def repeated(field, draws):
    return np.tile(field, (draws, 1)), {key: np.full(draws, value) for key, value in OWN.items()}


def test_the_density_and_the_mean_follow_each_draws_parameters(name):
    likelihood, y = spec_of(build(name)).likelihood, DATA.y.to_numpy()
    values = {"alpha": np.array([3.0, 0.8, 50.0]), "extra_zeros": np.array([0.3, 0.95, 0.0])}
    fields = FIELD + np.array([[0], [-3], [1]])
    density, mean = likelihood.log_density(y, fields, values), likelihood.expected(fields, values)
    for i, own in enumerate(zip(*values.values(), strict=True)):
        rate = SIZE * np.exp(fields[i])
        np.testing.assert_allclose(density[i], log_mass(name, y, rate, *own), atol=1e-10)
        masses = np.exp(log_mass(name, COUNTS, rate, *own))
        np.testing.assert_allclose(mean[i], (COUNTS * masses).sum(axis=0))


def test_a_zero_far_below_its_mean_keeps_a_finite_density_without_extra_zeros(name):
    likelihood = spec_of(build(name)).likelihood
    values = {"alpha": np.array([1e3]), "extra_zeros": np.zeros(1)}
    found = likelihood.log_density(np.zeros(N), FIELD[None] + 9, values)[0]
    np.testing.assert_allclose(found, log_mass(name, np.zeros(N), SIZE * np.exp(FIELD + 9), 1e3, 0))


def test_the_model_has_that_density_over_the_dense_field(name):
    truth = Dense("sar", DATA, A)
    p = truth.somewhere(0.5) | OWN | {"field": FIELD}
    expected = log_mass(name, truth.y, SIZE * np.exp(FIELD), **OWN).sum()
    expected += truth.log_likelihood(p, FIELD)
    # The prior of extra_zeros is Uniform(0, 1), which adds nothing.
    found = log_density(build(name), p, ["field", "y", "extra_zeros"])
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("engine", ["numpy", "pymc"])
def test_draws_have_the_mixtures_zeros_and_moments(name, engine):
    likelihood = spec_of(build(name)).likelihood
    fields, values = repeated(FIELD, 4000)
    if engine == "numpy":
        draws = likelihood.draw(fields, values, np.random.default_rng(0))
    else:
        draws = pm.draw(likelihood.distribution(fields, OWN), random_seed=0, mode=PYTHON)
    masses = np.exp(log_mass(name, COUNTS, SIZE * np.exp(FIELD), **OWN))
    for statistic in (lambda y: 1.0 * (y == 0), lambda y: y, np.square):
        assert_mean(statistic(draws), (statistic(COUNTS) * masses).sum(axis=0))


# At the higher level the small counts are 1e-14 as likely as an extra zero, or less.
@pytest.mark.parametrize("level", [0.0, 3.5])
def test_censored_counts_have_the_mass_of_their_bounds_and_are_imputed_within_them(name, level):
    model, field = censored(name), FIELD + level
    spec, masses = spec_of(model), masses_within(name, field)
    expected, hidden = special.logsumexp(masses, axis=0), spec.likelihood.at(np.arange(M))
    found = hidden.log_mass_between(spec.bounds, *repeated(field[:M], 1))[0]
    np.testing.assert_allclose(found, expected, atol=1e-9)

    p = Dense("sar", DATA, A).somewhere(0.5) | OWN | {"field": field}
    found = log_density(model, p, [term.name for term in (*model.observed_RVs, *model.potentials)])
    seen = log_mass(name, DATA.y.to_numpy(), SIZE * np.exp(field), **OWN)[M:]
    assert found == pytest.approx(expected.sum() + seen.sum(), abs=1e-6)

    draws = hidden.impute(spec.bounds, *repeated(field[:M], 4000), np.random.default_rng(0))
    assert draws.min() >= 0
    assert np.isfinite(masses[draws, np.arange(M)]).all()
    shares = special.softmax(masses, axis=0)
    free = shares.max(axis=0) < 0.999
    for power in (1, 2):
        assert_mean(draws[:, free] ** power, (shares * COUNTS**power).sum(axis=0)[free])


@pytest.mark.slow
def test_the_sampler_starts_with_a_finite_gradient_under_censoring(name):
    model = censored(name)
    gradient = pm.compile(sampler_inputs(model), model.dlogp(), mode=PYTHON)
    assert np.isfinite(gradient(*initial_values(model))).all()


def test_no_exposure_makes_a_zero_certain_and_a_count_an_error(name):
    data = DATA.assign(size=np.where(DATA.index == "p3", 0, SIZE))
    likelihood, (fields, values) = spec_of(build(name, data)).likelihood, repeated(FIELD, 50)
    density = likelihood.log_density(data.y.to_numpy(), fields, values)
    np.testing.assert_allclose(density[:, 3], 0, atol=1e-12)
    assert not likelihood.draw(fields, values, np.random.default_rng(0))[:, 3].any()
    data.loc["p3", "y"] = 2
    with pytest.raises(DataError, match="zero without any exposure.*'p3'"):
        build(name, data)


def test_simulate_gives_the_mixture_over_a_lognormal_mean(name):
    data = dense.places(20_000).assign(size=4.0)
    own = {"extra_zeros": 0.3} if "poisson" in name else OWN
    given = {"likelihood": name, "exposure": "size", "beta": [0.2], "sigma": 0.5, "random_seed": 0}
    y = sz.simulate(sz.linear, "~ 1", data, **given, **own).to_numpy()
    z, weights = special.roots_hermitenorm(30)
    masses = np.exp(log_mass(name, COUNTS[:8], 4 * np.exp(0.2 + 0.5 * z), **OWN))
    assert_mean(1.0 * (y[:, None] == np.arange(8)), masses @ weights / weights.sum())
    with pytest.raises(ModelError, match=r"extra_zeros must be one number inside \[0, 1\)"):
        sz.simulate(sz.linear, "~ 1", DATA, **given, **own | {"extra_zeros": 30})


def test_a_prior_on_the_share_is_cut_at_one(name):
    model = build(name, priors={"extra_zeros": pm.HalfNormal.dist(0.5)})
    found = log_density(
        model, Dense("sar", DATA, A).somewhere(0.5) | OWN | {"field": FIELD}, ["extra_zeros"]
    )
    assert found == pytest.approx(stats.truncnorm(0, 2, scale=0.5).logpdf(0.3))
