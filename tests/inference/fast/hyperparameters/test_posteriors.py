"""Posteriors of many, confounded or vanishing hyperparameters, against dense algebra and grids."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.errors import AccuracyWarning, DataWarning, ModelError
from spatial_zoo.inference.fast.engine import approximate
from spatial_zoo.inference.fast.hyperparameters.space import single_draws
from spatial_zoo.inference.fast.nodes import Nodes
from tests.checks import assert_within_error, flat

pytestmark = pytest.mark.filterwarnings("error::spatial_zoo.errors.AccuracyWarning")
BETA_SD = 5
HALF_NORMAL = pm.HalfNormal.dist(1)


class Grouped:
    """y is an intercept, an effect for each column of `groups`, and noise."""

    def __init__(self, groups, sds, noise, seed=0):
        rng = np.random.default_rng(seed)
        self.groups = pd.DataFrame(groups)
        self.projectors = [np.eye(codes.max() + 1)[codes] for codes in groups.values()]
        self.y = 1 + noise * rng.normal(size=len(self.groups))
        for B, sd in zip(self.projectors, sds, strict=True):
            self.y += B @ rng.normal(0, sd, B.shape[1])
        self.names = ["sigma", *(f"1|{name}_sigma" for name in groups)]

    def build(self):
        formula = "y ~ " + " + ".join(f"(1|{name})" for name in self.groups)
        priors = dict.fromkeys(self.names, HALF_NORMAL) | {"beta": pm.Normal.dist(0, BETA_SD)}
        return sz.linear(formula, self.groups.assign(y=self.y), priors=priors)

    def log_posterior(self, sigmas):
        parts = np.array([np.eye(len(self.y)), *(B @ B.T for B in self.projectors)])
        found = []
        for some in np.array_split(sigmas, 1 + len(sigmas) // 500):
            found.append(dense_log_density(self.y, np.tensordot(some**2, parts, 1) + BETA_SD**2))
        return np.concatenate(found) + stats.halfnorm.logpdf(sigmas).sum(axis=1)


def dense_log_density(y, covariances):
    squares = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
    return -(np.linalg.slogdet(covariances)[1] + squares + len(y) * np.log(2 * np.pi)) / 2


def crossed(rows, levels):
    rng = np.random.default_rng(1)
    return {f"g{i}": rng.permutation(rows) % count for i, count in enumerate(levels)}


def assert_weighted_moments(draws, points, log_weights, worth=np.inf):
    """Hold draws to the means, sds and tails of weighted points, that are `worth` so many draws."""
    weights = special.softmax(log_weights)
    root = np.sqrt(1 / (0.9 * len(draws)) + 1 / worth)
    mean = weights @ points
    for function in (lambda x: x, lambda x: (x - mean) ** 2):
        error = function(draws).mean(axis=0) - weights @ function(points)
        assert_within_error(error, function(draws).std(axis=0) * root)
    for level in (0.025, 0.975):
        below = weights @ (points < np.quantile(draws, level, axis=0))
        assert_within_error(below - level, np.sqrt(level * (1 - level)) * root)


def test_ten_scales_have_the_posterior_and_evidence_of_dense_algebra():
    case = Grouped(crossed(96, [3, 4, 4, 5, 6, 6, 8, 8, 12]), [1, 0.5, 0] * 3, noise=0.5)
    model = case.build()
    posterior = sz.fit(model, random_seed=0).posterior
    assert posterior.attrs["method"] == "exact"
    draws = np.column_stack([flat(posterior[name]) for name in case.names])

    # The draws only shape a proposal, for the roots of the scales. Dense algebra gives the weights.
    roots = np.sqrt(draws)
    proposal = stats.multivariate_t(roots.mean(axis=0), 1.1 * np.cov(roots.T), df=8, seed=0)
    size = 15_000
    roots = proposal.rvs(size)
    roots = roots[(roots > 0).all(axis=1)]
    log_weights = case.log_posterior(roots**2) + np.log(2 * roots).sum(axis=1)
    log_weights -= proposal.logpdf(roots)
    worth = 1 / (special.softmax(log_weights) ** 2).sum()
    assert worth > 2_000
    assert_weighted_moments(draws, roots**2, log_weights, worth)
    found = sz.marginal_likelihood(model, random_seed=0)
    expected = special.logsumexp(log_weights) - np.log(size)
    assert abs(found.log_value - expected) < 3 * np.hypot(found.mcse, worth**-0.5) < 0.2


@pytest.mark.parametrize("noise", [0.5, 0.02])
def test_each_draw_of_the_effects_is_that_of_its_own_hyperparameters(noise):
    # Two scales are zero, so their effects must vanish with them. With little noise, the data also
    # fix the sum of the terms far more closely than any one of them.
    case = Grouped(crossed(150, [4, 5, 6, 6, 10]), [1, 0.5, 0, 0.3, 0], noise)
    posterior = sz.fit(case.build(), 500, random_seed=0).posterior
    assert posterior.attrs["method"] == "exact"
    sigmas = np.column_stack([flat(posterior[name]) for name in case.names])
    terms = ["beta", *(f"1|{name}" for name in case.groups)]
    effects = np.hstack([flat(posterior[name]) for name in terms])

    B = np.hstack([np.ones((len(case.y), 1)), *case.projectors])
    sizes = [own.shape[1] for own in case.projectors]
    sds = np.column_stack([np.full(len(sigmas), BETA_SD), np.repeat(sigmas[:, 1:], sizes, axis=1)])
    variance = sigmas[:, :1] ** 2
    covariance = np.linalg.inv(B.T @ B / variance[..., None] + np.eye(len(B.T)) / sds[:, None] ** 2)
    errors = effects - covariance @ (B.T @ case.y) / variance
    # The effects themselves, and the fitted values of some rows, in their own standard scores.
    for A in (np.eye(len(B.T)), B[:20]):
        z = errors @ A.T / np.sqrt(np.einsum("ij,djk,ik->di", A, covariance, A, optimize=True))
        assert_within_error(z.mean(axis=0), len(z) ** -0.5)
        assert_within_error((z**2).mean(axis=0) - 1, np.sqrt(2 / len(z)))
        assert abs(z).max() < stats.norm.isf(1e-3 / z.size)


def test_draws_that_cannot_all_be_solved_afresh_come_with_a_warning(monkeypatch):
    model = Grouped(crossed(150, [4, 5, 6]), [1, 0.5, 0.3], noise=0.002).build()
    monkeypatch.setattr("spatial_zoo.inference.fast.completion._AFRESH_SHARE", 0)
    with pytest.warns(AccuracyWarning, match="do not quite fit together"):
        sz.fit(model, random_seed=0)


@pytest.mark.parametrize("rows", [40, 4_000])
def test_two_variances_that_show_only_their_sum_are_shared_out_by_their_priors(rows):
    y = np.random.default_rng(0).normal(1, 0.8, rows)
    narrow = stats.halfnorm(scale=0.4)
    priors = {"sigma": HALF_NORMAL, "1|g_sigma": pm.HalfNormal.dist(0.4)}
    priors["beta"] = pm.Normal.dist(0, 100)  # That is as good as flat.
    model = sz.linear("y ~ (1|g)", pd.DataFrame({"y": y, "g": range(rows)}), priors=priors)
    posterior = sz.fit(model, 500, method="exact", random_seed=0).posterior

    # In polar coordinates the likelihood is that of an ordinary sample whose sd is the radius.
    radii = y.std() * np.exp(np.linspace(-6, 6, 300) / np.sqrt(2 * rows))
    radius, angle = (
        x.ravel() for x in np.meshgrid(radii, (np.arange(1_000) + 0.5) / 2_000 * np.pi)
    )
    sigmas = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    log_weights = (3 - rows) * np.log(radius) - rows * y.var() / (2 * radius**2)
    log_weights += stats.halfnorm.logpdf(sigmas[:, 0]) + narrow.logpdf(sigmas[:, 1])
    draws = np.column_stack([flat(posterior["sigma"]), flat(posterior["1|g_sigma"])])
    assert_weighted_moments(draws, sigmas, log_weights)


def test_maximum_likelihood_names_confounded_variances_and_keeps_the_other_errors():
    case = Grouped(crossed(60, [12]), [0.7], noise=1)
    data = case.groups.assign(y=case.y, twin=case.groups.g0, x=np.arange(60) % 7)
    once = sz.fit_ml(sz.linear("y ~ x + (1|g0)", data)).standard_errors
    with pytest.warns(DataWarning, match=r"cannot tell 1\|g0_sigma and 1\|twin_sigma apart"):
        twice = sz.fit_ml(sz.linear("y ~ x + (1|g0) + (1|twin)", data)).standard_errors
    shared = ["Intercept", "x", "sigma"]
    np.testing.assert_allclose(twice[shared], once[shared], rtol=1e-3)
    assert twice.drop(shared).isna().all()


def test_a_mode_near_the_bound_of_rho_is_found():
    # The level is far out in beta's prior, so the field takes it up at a rho within 1e-4 of one.
    path = np.eye(5, k=1) + np.eye(5, k=-1)
    A = np.kron(path, np.eye(5)) + np.kron(np.eye(5), path)
    y, g = 29 + np.random.default_rng(2).normal(size=25), np.arange(25) // 7
    priors = {"beta": pm.Normal.dist(0, BETA_SD), "sigma": HALF_NORMAL, "1|g_sigma": 0.3}
    model = sz.wcar("y ~ (1|g)", pd.DataFrame({"y": y, "g": g}), A, priors=priors)

    logits, log_sigmas = np.arange(-10, 20, 0.25), np.arange(-1, 2, 0.05)
    variances = np.exp(2 * log_sigmas)[:, None, None]
    rest = 0.3**2 * (g[:, None] == g) + BETA_SD**2
    fields = (np.linalg.inv(np.diag(A.sum(axis=1)) - np.tanh(t / 2) * A) for t in logits)
    heights = np.array([dense_log_density(y, variances * field + rest) for field in fields])
    heights += stats.logistic.logpdf(logits)[:, None]
    heights += stats.halfnorm.logpdf(np.exp(log_sigmas)) + log_sigmas
    high = special.softmax(heights)[logits > 5].sum()
    assert 0.2 < high < 0.99

    rho = flat(sz.fit(model, random_seed=0).posterior.rho)
    assert_within_error((rho > np.tanh(2.5)).mean() - high, np.sqrt(high * (1 - high) / 3_600))
    found = sz.marginal_likelihood(model, random_seed=0)
    assert abs(found.log_value - special.logsumexp(heights) - np.log(0.25 * 0.05)) < 4 * found.mcse


@pytest.mark.parametrize("sd", [0.1, 0.2])
def test_the_surface_follows_a_sigma_whose_posterior_reaches_zero(sd):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(8 * np.exp(rng.normal(0, sd, 64))), "e": 8.0})
    model = sz.bym2("y ~ 1", data, sz.weights.lattice(8, 8), likelihood="poisson", exposure="e")
    # This is the likelihood that the surface interpolates, at every point of a grid.
    nodes = Nodes(spec_of(model))
    axes = np.arange(-9, 9.1, 1.5), np.arange(-10, 0, 0.25)
    points = np.column_stack([x.ravel() for x in np.meshgrid(*axes)])
    values = nodes.space.values(points)
    heights = [nodes.fit(one).log_likelihood for one in single_draws(values)]
    weights = special.softmax(heights + nodes.space.log_prior(points))
    assert weights @ (values["sigma"] < 0.01) > 0.003

    explored = approximate(spec_of(model))._explored
    pool = explored.surface.pool(explored.proposal, 50_000, rng)
    assert pool.share > 0.3
    drawn = nodes.space.values(pool.values["points"])["sigma"]
    for function in (np.asarray, np.log):
        mean = weights @ function(values["sigma"])
        spread = np.sqrt(weights @ (function(values["sigma"]) - mean) ** 2)
        assert abs(pool.weights @ function(drawn) - mean) < 0.04 * spread


def test_a_search_that_is_over_its_budget_gives_way(monkeypatch):
    model = Grouped(crossed(60, [6, 10]), [1, 0.5], noise=1).build()
    monkeypatch.setattr("spatial_zoo.inference.fast.nodes._MOST_WORK", 0)
    monkeypatch.setattr("spatial_zoo.inference.fast.nodes._FEWEST_STEPS", 1)
    with pytest.raises(ModelError, match="mode would take too long"):
        sz.fit(model, method="exact")


def test_a_rough_posterior_is_not_solved_at_each_draw_beyond_the_budget(monkeypatch):
    model = Grouped(crossed(60, [6, 10]), [1, 0.5], noise=1).build()
    monkeypatch.setattr("spatial_zoo.inference.fast.nodes._MOST_WORK", 0)
    monkeypatch.setattr("spatial_zoo.inference.fast.hyperparameters.exploration._MOST_NODES", 5)
    with pytest.raises(ModelError, match="at each draw would take too long"):
        sz.fit(model, method="exact")
