"""Sites on the innovations, against dense algebra and against importance sampling."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.inference.fast import engine
from spatial_zoo.inference.fast.direct.posterior import DirectPosterior
from spatial_zoo.inference.fast.gaussian import by_innovations
from spatial_zoo.inference.fast.gaussian.latent_gaussian import Sites
from spatial_zoo.inference.fast.latent_posterior import LatentPosterior
from spatial_zoo.inference.fast.result import UnsuitedError
from tests import dense
from tests.checks import assert_close_to_nuts, assert_within_error

DATA = dense.places(40).assign(g=np.arange(40) % 8, h=np.arange(40) // 14)
A = dense.adjacency(DATA)
FORMULA = dense.FORMULA + " + (1|h) + (1|g)"


def heavy_tailed(name, **options):
    options = {"likelihood": "student_t", "priors": {"beta": pm.Normal.dist(0, 3)}} | options
    return getattr(sz, name)(FORMULA, DATA, A, case_weights="units", **options)


@pytest.mark.parametrize("few_values", [0, 10**6], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", ["linear", "sar", "sem", "sac", "wcar", "mess", "mess_error"])
def test_the_normal_distribution_given_sites(monkeypatch, name, few_values):
    monkeypatch.setattr(by_innovations, "_FEW_VALUES", few_values)
    truth, rng = dense.Dense(name, DATA, A, case_weights="units"), np.random.default_rng(0)
    point = truth.somewhere() | {"1|h_sigma": 0.4, "1|g_sigma": 1.3, "nu": 4.0}
    values = {key: np.array([x]) for key, x in point.items() if key != "beta"}
    sites = Sites(rng.uniform(-0.05, 1.5, 40), rng.normal(0, 0.3, 40))
    spec = spec_of(heavy_tailed(name))
    algebra = by_innovations.InnovationAlgebra(spec, spec.y)
    found = algebra.given(values, sites)

    # x = D theta - c, for theta = (beta, the intercepts of h, those of g).
    L, M = truth.filters(point)
    D = M @ np.hstack([truth.Z, np.eye(3)[DATA.h], np.eye(8)[DATA.g]]) / point["sigma"]
    c = M @ L @ truth.y / point["sigma"]
    variances = np.repeat([9, 0.4**2, 1.3**2], [3, 3, 8])
    covariance = np.linalg.inv(D.T * sites.precision @ D + np.diag(1 / variances))
    pull = D.T @ (sites.pull + sites.precision * c)
    mean = covariance @ pull
    log_evidence = (
        np.linalg.slogdet(M @ L / point["sigma"])[1]
        - c @ (sites.pull + sites.precision * c / 2)
        + (pull @ mean + np.linalg.slogdet(covariance / variances)[1]) / 2
    )
    assert found.coefficients.log_evidence == pytest.approx(log_evidence, abs=1e-5)
    np.testing.assert_allclose(found.variables.mean, mean[3:], atol=1e-6)
    np.testing.assert_allclose(found.variables.sd**2, np.diag(covariance)[3:], rtol=1e-6)
    np.testing.assert_allclose(found.at_sites.mean, D @ mean - c, atol=1e-6)
    np.testing.assert_allclose(found.at_sites.sd**2, np.diag(D @ covariance @ D.T), rtol=1e-6)

    given_beta = linalg.inv(linalg.inv(covariance)[3:, 3:])
    own = 3 + DATA.g.to_numpy()
    loadings = (D[:, 3:] @ given_beta)[np.arange(40), own] / np.sqrt(given_beta[own, own])
    np.testing.assert_allclose(found.loadings(), loadings, atol=1e-6)

    # The Markov moves go from gamma and the variables to the sites, and back by the transpose.
    gamma, x, slopes = (rng.normal(size=(2, size)) for size in (3, 11, 40))
    theta = np.hstack([np.linalg.solve(spec.equation.orthogonal[1], gamma.T).T, x])
    change = algebra.change_at_sites(values, gamma, x)
    np.testing.assert_allclose(change, theta @ D.T, atol=1e-6)
    in_gamma, in_x = algebra.from_sites(values, slopes)
    np.testing.assert_allclose(in_gamma @ gamma.T + in_x @ x.T, slopes @ change.T, atol=1e-6)


@pytest.mark.parametrize("name", ["sem", "sar"])
def test_propagation_agrees_with_importance_sampling(monkeypatch, name):
    fits, evidences = [], []
    for method in (LatentPosterior, DirectPosterior):
        monkeypatch.setattr(engine, "_method", lambda spec, method=method: method)
        model = heavy_tailed(name, nu=4)
        fits.append(sz.fit(model, method="fast", random_seed=0))
        evidences.append(sz.marginal_likelihood(model, random_seed=0))
    assert ["ep_error" in fit.posterior.attrs for fit in fits] == [True, False]
    assert_close_to_nuts(*fits)
    one, other = evidences
    assert_within_error(one.log_value - other.log_value, np.hypot(one.mcse, other.mcse))


def test_too_many_groups_for_dense_algebra_are_refused(monkeypatch):
    monkeypatch.setattr(by_innovations, "_MOST_DENSE_FLOPS", 1000)
    spec = spec_of(heavy_tailed("wcar"))
    with pytest.raises(UnsuitedError, match="all of its 11 groups"):
        by_innovations.InnovationAlgebra(spec, spec.y)
