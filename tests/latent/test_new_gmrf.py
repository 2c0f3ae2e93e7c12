"""One class gives a new GMRF everything else, beside a spatial field.

The model is a SEM on the places, plus an effect for each of a few periods. Under a Normal response
everything has a closed form, which is written here in dense algebra.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, sparse, special, stats

import spatial_zoo as sz
from spatial_zoo.builder.build import build
from spatial_zoo.design.groups import Grouping
from spatial_zoo.latent import GMRF
from spatial_zoo.latent.component import LevelEffects
from spatial_zoo.linalg.constraints import Constraints
from spatial_zoo.ops.distributions import ConstrainedAffine
from spatial_zoo.priors.scalars import uniform
from spatial_zoo.specification.model_types import MODEL_TYPES
from spatial_zoo.specification.options import Options
from spatial_zoo.specification.specify import specify
from tests import dense
from tests.checks import assert_close_to_nuts, assert_mean, assert_moments, flat, log_density


class Autoregression(GMRF):
    """A stationary AR(1) on consecutive periods, with innovations of variance one."""

    parameters = {"phi": uniform(-1, 1)}  # noqa: RUF012

    def terms(self):
        inner = sparse.diags_array(np.pad(np.ones(self.size - 2), 1))
        next_period = sparse.eye_array(self.size, k=1)
        return [sparse.eye_array(self.size), next_period + next_period.T, inner]

    def coefficients(self, values):
        return [1.0, -values["phi"], values["phi"] ** 2]

    def log_det(self, values, on):
        return on.log(1 - values["phi"] ** 2)


class Walk(GMRF):
    """A random walk that sums to zero."""

    def terms(self):
        steps = sparse.csr_array(np.diff(np.eye(self.size), axis=0))
        return [steps.T @ steps]

    def log_det(self, values, on):
        return np.log(self.size)

    @cached_property
    def constraints(self):
        return Constraints.orthogonal_to(np.ones((self.size, 1)))


N, PERIODS = 40, 5
EVERY = dense.places(N + 3).assign(t=np.append(np.arange(N) % PERIODS, [2, 5, 6]))
EVERY["y"] += np.sin(EVERY.t)
EVERY["k"] = np.random.default_rng(0).poisson(np.exp((EVERY.y - EVERY.y.mean()) / 3 + 1))
JOINT = dense.adjacency(EVERY)
DATA, A = EVERY[:N], JOINT[:N, :N]
B = np.eye(PERIODS)[DATA.t]
BETA_SD = 5.0
POINT = {"beta": np.array([3.0, 0.5, -0.2]), "rho": 0.4, "sigma": 1.2, "time_sigma": 0.8}
KINDS = pytest.mark.parametrize("gmrf", [Autoregression, Walk])


def own_values(gmrf, phi=0.6):
    return {"time_phi": phi} if gmrf is Autoregression else {}


def covariance(gmrf, phi=0.6, size=PERIODS):
    if gmrf is Autoregression:
        return linalg.toeplitz(phi ** np.arange(size)) / (1 - phi**2)
    steps = np.diff(np.eye(size), axis=0)
    return np.linalg.pinv(steps.T @ steps)


def model_with(gmrf, name="sem", response="y", priors=None, **options):
    def term(rows):
        return LevelEffects.of("time", Grouping.of(("t",), rows), gmrf)

    priors = {"beta": pm.Normal.dist(0, BETA_SD)} | (priors or {})
    options = Options(priors=priors, **options)
    return build(specify(MODEL_TYPES[name], f"{response} ~ a + b", DATA, A, options, [term]))


def held(*free):
    return {name: POINT[name] for name in ("rho", "sigma", "time_sigma") if name not in free}


def marginal_covariance(name, C):
    """Return the covariance of y with beta and the periods' effects integrated out."""
    truth = dense.Dense(name, DATA, A)
    lag = np.linalg.inv(truth.filters(POINT)[0])
    spread = BETA_SD**2 * truth.Z @ truth.Z.T + POINT["time_sigma"] ** 2 * B @ C @ B.T
    return truth.moments(POINT)[1] + lag @ spread @ lag.T


@KINDS
def test_it_has_a_pymc_model_with_its_density(gmrf):
    model = model_with(gmrf, priors=held() | own_values(gmrf))
    effects = np.linspace(-1, 1, PERIODS) ** 3
    mean, errors = dense.Dense("sem", DATA, A).moments(POINT)
    prior = stats.multivariate_normal(cov=0.8**2 * covariance(gmrf), allow_singular=True)
    expected = stats.multivariate_normal(mean + B @ effects, errors).logpdf(DATA.y)
    expected += prior.logpdf(effects) + stats.norm(0, BETA_SD).logpdf(POINT["beta"]).sum()
    found = log_density(model, {"beta": POINT["beta"], "time": effects})
    assert found == pytest.approx(expected)
    assert list(model.coords["t__factor_dim"]) == list(range(PERIODS))


@KINDS
def test_pymc_draws_it_from_its_prior(gmrf):
    model = model_with(gmrf, priors=held() | own_values(gmrf))
    drawn, U = pm.draw(model["time"], 1_000, random_seed=0), linalg.orth(covariance(gmrf))
    np.testing.assert_allclose(drawn @ U @ U.T, drawn, atol=1e-8)
    assert_moments(drawn @ U, np.zeros(U.shape[1]), 0.8**2 * U.T @ covariance(gmrf) @ U)


def test_the_samplers_coordinates_keep_to_the_constraints_with_the_right_jacobian():
    rng = np.random.default_rng(0)
    C = Constraints.orthogonal_to(rng.normal(size=(6, 2))).dense
    transform, U = ConstrainedAffine(C), linalg.null_space(C)
    inputs = pt.constant(U @ rng.normal(size=4)), pt.constant(rng.uniform(0.5, 3, 6))
    z = pt.vector(shape=(4,))
    value = transform.backward(z, *inputs)
    outputs = [value, transform.forward(value, *inputs), transform.log_jac_det(z, *inputs)]
    function = pytensor.function([z], outputs, mode="FAST_COMPILE")
    origin, _, log_jacobian = function(np.zeros(4))
    values, back, _ = zip(*map(function, np.eye(4)), strict=True)
    np.testing.assert_allclose(values @ C.T, 0, atol=1e-12)
    np.testing.assert_allclose(back, np.eye(4), atol=1e-12)
    assert log_jacobian == pytest.approx(np.linalg.slogdet((values - origin) @ U)[1])


@pytest.mark.parametrize("name", ["sem", "sar", "bym2"])
def test_its_hyperparameter_has_the_dense_posterior_and_evidence(name):
    model = model_with(Autoregression, name, priors=held())
    phi, weights = dense.gauss(-1, 1, 200)
    covariances = (marginal_covariance(name, covariance(Autoregression, x)) for x in phi)
    logs = np.array([stats.multivariate_normal(cov=S).logpdf(DATA.y) for S in covariances])
    evidence = sz.marginal_likelihood(model, random_seed=0)
    assert abs(evidence.log_value - special.logsumexp(logs, b=weights / 2)) < 4 * evidence.mcse
    drawn = flat(sz.fit(model, random_seed=0).posterior["time_phi"])
    assert_mean(drawn, special.softmax(logs + np.log(weights)) @ phi)


@KINDS
@pytest.mark.parametrize("name", ["sem", "sar", "bym2"])
def test_its_values_have_the_dense_posterior(gmrf, name):
    model = model_with(gmrf, name, priors=held() | own_values(gmrf))
    lag = np.linalg.inv(dense.Dense(name, DATA, A).filters(POINT)[0])
    prior, U = 0.8**2 * covariance(gmrf), linalg.orth(covariance(gmrf))
    with_y = lag @ B @ prior
    gain = np.linalg.solve(marginal_covariance(name, covariance(gmrf)), with_y).T
    drawn = flat(sz.fit(model, random_seed=0).posterior["time"])
    np.testing.assert_allclose(drawn @ U @ U.T, drawn, atol=1e-8)
    assert_moments(drawn @ U, U.T @ gain @ DATA.y, U.T @ (prior - gain @ with_y) @ U)


@KINDS
def test_it_is_simulated_with_its_covariance(gmrf):
    model, rng = model_with(gmrf), np.random.default_rng(0)
    point = POINT | own_values(gmrf) | {"sigma": 1e-6, "beta": np.zeros(3)}
    drawn = np.array([sz.simulate(model, random_seed=rng, **point)[:PERIODS] for _ in range(400)])
    U = linalg.orth(covariance(gmrf))
    assert_moments(drawn @ U, np.zeros(U.shape[1]), 0.8**2 * U.T @ covariance(gmrf) @ U)


@KINDS
def test_it_is_forecast_at_new_periods(gmrf):
    # Without spatial errors to speak of, a prediction is Z beta plus the period's effect.
    priors = held() | own_values(gmrf) | {"rho": 0.0}
    model = model_with(gmrf, priors=priors)
    idata = sz.fit(model, random_seed=0)
    effects, beta = flat(idata.posterior["time"]), flat(idata.posterior.beta)
    phi = 0.6 if gmrf is Autoregression else 1.0
    Z = np.column_stack([np.ones(3), EVERY[N:][["a", "b"]]])
    means = beta @ Z.T + effects[:, [2, 4, 4]] * [1, phi, phi**2]
    trend = flat(sz.predict(model, idata, EVERY[N:], JOINT, kind="trend"))
    np.testing.assert_allclose(trend, means)
    steps = 0.8**2 * linalg.block_diag(0, [[1, phi], [phi, 1 + phi**2]])
    drawn = flat(sz.predict(model, idata, EVERY[N:], JOINT, random_seed=0))
    assert_moments(drawn - means, np.zeros(3), steps + POINT["sigma"] ** 2 * np.eye(3))


@KINDS
def test_leaving_out_agrees_with_the_dense_conditionals(gmrf):
    model = model_with(gmrf, priors=held() | own_values(gmrf))
    P = np.linalg.inv(marginal_covariance("sem", covariance(gmrf)))
    expected = stats.norm(P @ DATA.y / np.diag(P), np.diag(P) ** -0.5).logpdf(0)
    found = sz.loo(model, sz.fit(model, 5_000, random_seed=0))
    np.testing.assert_allclose(found.elpd_i, expected, atol=0.05)


def test_maximum_likelihood_finds_its_hyperparameter():
    truth = dense.Dense("sem", DATA, A)
    found = sz.fit_ml(model_with(Autoregression, priors=held()))

    def height(phi):
        S = truth.moments(POINT)[1] + 0.8**2 * B @ covariance(Autoregression, phi) @ B.T
        weighted = np.linalg.solve(S, truth.Z).T
        mean = truth.Z @ np.linalg.solve(weighted @ truth.Z, weighted @ DATA.y)
        return stats.multivariate_normal(mean, S).logpdf(DATA.y)

    grid = pd.Series({phi: height(phi) for phi in np.linspace(-0.95, 0.95, 191)})
    assert found.params["time_phi"] == pytest.approx(grid.idxmax(), abs=0.01)
    assert found.log_likelihood == pytest.approx(height(found.params["time_phi"]))


@pytest.mark.engines
@KINDS
def test_under_counts_the_fast_engine_and_nuts_agree(gmrf):
    model = model_with(gmrf, "bym2", "k", likelihood="poisson")
    fast, nuts = (sz.fit(model, method=method, random_seed=0) for method in ("fast", "nuts"))
    assert fast.posterior.attrs["method"] != "nuts"
    assert_close_to_nuts(fast, nuts)
