"""Corrected draws at one node, against plain Monte Carlo from the prior."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.inference.fast.annealing.bounded import draw_within_bounds
from spatial_zoo.inference.fast.annealing.chains import Chains
from spatial_zoo.inference.fast.annealing.normal import NodeNormal
from spatial_zoo.inference.fast.annealing.schedule import Schedule
from spatial_zoo.inference.fast.nodes import Nodes
from tests import dense
from tests.checks import assert_within_error

DATA = dense.places(7).assign(k=[0, 0, 1, 0, 0, 0, 1], g=[0, 0, 0, 1, 1, 2, 2])
A = dense.adjacency(DATA)
POINT = {"rho": 0.5, "sigma": 1.0, "1|g_sigma": 0.8}
LIKELIHOODS = {
    "poisson": lambda field: stats.poisson.logpmf(DATA.k, np.exp(field)),
    "probit": lambda field: np.where((field > 0) == DATA.k.to_numpy(), 0, -np.inf),
}


def summaries(log_weights, beta, groups, field):
    """Return the log mean weight and weighted means, each with its standard error."""
    x = np.hstack([beta, groups, field, field**2])
    weights = special.softmax(log_weights)
    means = weights @ x
    errors = np.sqrt(weights**2 @ (x - means) ** 2)
    log_mean = special.logsumexp(log_weights) - np.log(len(x))
    return np.append(log_mean, means), np.append(np.sqrt(weights @ weights - 1 / len(x)), errors)


def from_prior(name, likelihood, size, rng):
    L, M = dense.Dense(name, DATA, A).filters(POINT)
    beta, groups = rng.normal(size=(size, 1)), 0.8 * rng.normal(size=(size, 3))
    errors = rng.normal(size=(size, 7)) @ np.linalg.inv(M).T
    field = (beta + groups[:, DATA.g] + errors) @ np.linalg.inv(L).T
    return summaries(LIKELIHOODS[likelihood](field).sum(axis=1), beta, groups, field)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("name", ["sar", "sem"])
def test_weighted_draws_are_those_of_the_true_posterior(name, likelihood):
    rng, size = np.random.default_rng(0), 20_000
    priors = {"beta": pm.Normal.dist(0, 1)}
    spec = spec_of(getattr(sz, name)("k ~ (1|g)", DATA, A, likelihood=likelihood, priors=priors))
    nodes, values = Nodes(spec), {key: np.array([x]) for key, x in POINT.items()}
    fit, rows = nodes.fit(values), nodes.propagation.rows
    normal = NodeNormal(nodes.algebra, values, fit.gaussian)
    if likelihood == "probit":
        state, _, log_weights = draw_within_bounds(normal, fit.sites, rows.interval, size, rng)
    else:
        log_ratios = partial(rows.log_ratios, values=values, sites=fit.sites)
        chains = Chains(normal, log_ratios, None, size, rng)
        log_weights, state = Schedule(8).run(chains, fit.skewness), chains.state
    assert 1 / (special.softmax(log_weights) ** 2).sum() > 0.8 * size

    x = nodes.algebra.variables(normal.deviations_of(state) + fit.gaussian.variables.mean)
    beta = normal.gamma_of(state) / spec.equation.orthogonal[1][0, 0]
    log_weights += fit.gaussian.coefficients.log_evidence
    found, error = summaries(log_weights, beta, x["1|g"], x["field"])
    expected, other_error = from_prior(name, likelihood, 600_000, rng)
    assert_within_error(found - expected, np.hypot(error, other_error))


def test_bounded_rows_past_the_limit_are_never_given_a_dense_covariance():
    assert np.isfinite(Schedule(0).work(np.zeros(1_500), 100))
    assert np.isinf(Schedule(0).work(np.zeros(1_501), 100))
