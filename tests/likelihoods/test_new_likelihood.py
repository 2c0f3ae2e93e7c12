"""One class and one row of the table give a new likelihood everything else."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatial_zoo as sz
from spatial_zoo.errors import DataError, ModelError
from spatial_zoo.likelihoods import LIKELIHOODS
from spatial_zoo.likelihoods.counts import Counts
from tests import dense
from tests.checks import assert_mean, flat, log_density


class Geometric(Counts):
    """The failures before a first success, with mean exposure exp(field)."""

    name = "geometric"
    option = "exposure"

    def distribution(self, field, p):
        return pm.NegativeBinomial.dist(mu=self.size * pm.math.exp(field), alpha=1.0)

    def frozen(self, field, values):
        return stats.nbinom(1, 1 / (1 + self.size * np.exp(field)))


DATA = dense.places().assign(y=lambda data: data.y.round())
TRUTH = dense.Dense("sar", DATA, dense.adjacency(DATA))
POINT = {"beta": np.array([0.2, 0.1, -0.1]), "sigma": 0.3, "rho": 0.4}
FIELD = np.linspace(0, 1.5, len(DATA))


def log_mass(field):
    mean = DATA.units.to_numpy() * np.exp(field)
    return TRUTH.y * np.log(mean) - (TRUTH.y + 1) * np.log1p(mean)


@pytest.fixture(autouse=True)
def row(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, Geometric.name, Geometric)


@pytest.fixture
def model():
    return TRUTH.build(likelihood="geometric", exposure="units")


def test_it_has_a_model_with_its_density(model):
    expected = TRUTH.log_likelihood(POINT, FIELD) + log_mass(FIELD).sum()
    assert log_density(model, POINT | {"field": FIELD}, ["field", "y"]) == pytest.approx(expected)


def test_its_options_and_response_are_checked():
    with pytest.raises(ModelError, match="trials belongs to"):
        TRUTH.build(likelihood="geometric", trials="units")
    with pytest.raises(DataError, match="'geometric' the response must be a whole number"):
        sz.linear("a ~ b", DATA, likelihood="geometric")


def test_it_is_simulated(model):
    rng = np.random.default_rng(0)
    counts = [sz.simulate(model, **POINT, random_seed=rng) for _ in range(500)]
    mean, covariance = TRUTH.moments(POINT)
    assert_mean(counts, DATA.units.to_numpy() * np.exp(mean + np.diag(covariance) / 2))


def test_it_is_predicted():
    old = sz.sar(
        dense.FORMULA, DATA[:-2], TRUTH.A[:-2, :-2], likelihood="geometric", exposure="units"
    )
    draws = dense.as_draws(old, [POINT | {"field": FIELD[:-2]}] * 4000)
    found = flat(sz.predict(old, draws, DATA[-2:], TRUTH.A, random_seed=0))
    mean, covariance = TRUTH.moments(POINT)
    gain = covariance[-2:, :-2] @ np.linalg.inv(covariance[:-2, :-2])
    centre = mean[-2:] + gain @ (FIELD[:-2] - mean[:-2])
    variance = np.diag(covariance[-2:, -2:] - gain @ covariance[:-2, -2:])
    assert_mean(found, DATA.units.to_numpy()[-2:] * np.exp(centre + variance / 2))


def test_it_has_leave_one_out_scores(model):
    fields = FIELD + np.random.default_rng(0).normal(0, 0.05, (400, len(FIELD)))
    draws = dense.as_draws(model, [POINT | {"field": field} for field in fields])
    mean, covariance = TRUTH.moments(POINT)
    Q = np.linalg.inv(covariance)
    scores, weights = np.polynomial.hermite_e.hermegauss(30)
    own = fields - (fields - mean) @ Q / np.diag(Q) + scores[:, None, None] / np.sqrt(np.diag(Q))
    given_others = special.logsumexp(log_mass(own), 0, weights[:, None, None] / weights.sum())
    harmonic_means = np.log(len(fields)) - special.logsumexp(-given_others, axis=0)
    np.testing.assert_allclose(sz.loo(model, draws).elpd_i, harmonic_means, atol=0.01)
