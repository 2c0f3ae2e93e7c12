"""What makes wide designs and first fits quick, against dense algebra and known densities."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, sparse, special, stats

import spatial_zoo as sz
from spatial_zoo.inference.exact import adaptive, blocks, conjugate, shortcut
from spatial_zoo.inference.exact.grid import Grid
from spatial_zoo.processes import Exponential
from tests import dense
from tests.checks import assert_mean, assert_moments, assert_within_error, flat
from tests.dense import Dense
from tests.priors import test_adaptive

DATA = dense.places()
A = dense.adjacency(DATA)


@pytest.fixture
def as_if_wide(monkeypatch):
    monkeypatch.setattr(shortcut, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(shortcut, "_FEW_POINTS", 10)
    monkeypatch.setattr(blocks, "WIDE", 1)
    monkeypatch.setattr(adaptive, "WIDE", 1)


@pytest.mark.parametrize(("shape", "most"), [(np.exp, 13), (np.abs, 1000)], ids=["smooth", "kink"])
def test_interpolation_meets_its_tolerance_in_few_evaluations(shape, most):
    t, x = np.random.default_rng(0).uniform(-1, 2, (2, 5000))
    asked = []

    def evaluate(points):
        asked.append(np.size(points[0]))
        return (shape(points[0]) * points[1])[:, None]

    found = shortcut.interpolated(evaluate, [t, x], lambda *_: 1e-6, k=1000)
    np.testing.assert_allclose(found[:, 0], shape(t) * x, rtol=0, atol=1e-6)
    assert sum(asked) <= most


def test_a_wide_error_model_matches_dense_algebra_from_few_decompositions(monkeypatch):
    n, k, sd, rng = 144, 60, 3.0, np.random.default_rng(0)
    links = dense.grid(12)
    W, group = links / links.sum(axis=1, keepdims=True), np.arange(n) * k // n
    y = rng.normal(size=k)[group] + np.linalg.solve(np.eye(n) - 0.5 * W, rng.normal(size=n))
    priors = {"beta": pm.Normal.dist(0, sd), "rho": pm.Uniform.dist(-0.9, 0.9)}
    model = sz.sem("y ~ 0 + C(g)", pd.DataFrame({"y": y, "g": group}), links, priors=priors)
    Z, (sigma, widths), terms = np.eye(k)[group], dense.gauss(0.4, 2.5, 60), []
    on_sigma = np.log(widths) + stats.halfnorm.logpdf(sigma, scale=2.5 * np.sqrt(np.mean(y**2)))
    for rho, width in zip(*dense.gauss(-0.9, 0.9, 40), strict=True):
        M = np.eye(n) - rho * W
        values, vectors = np.linalg.eigh(sd**2 * M @ Z @ Z.T @ M.T)
        normal = stats.norm.logpdf(M @ y @ vectors, 0, np.sqrt(values + sigma[:, None] ** 2))
        terms.append(normal.sum(axis=1) + on_sigma + np.log(width / 1.8) + np.linalg.slogdet(M)[1])
    evidence = sz.marginal_likelihood(model, "quadrature").log_value
    assert evidence == pytest.approx(special.logsumexp(terms), abs=1e-3)

    sizes, draw_beta = [], conjugate.draw_beta

    def counted(fit, *rest):
        sizes.append(fit.root.size // k**2)
        return draw_beta(fit, *rest)

    monkeypatch.setattr(conjugate, "draw_beta", counted)
    posterior, standardised = sz.fit(model, draws=250, random_seed=0).posterior, []
    assert sum(sizes) <= 25
    for rho, s, beta in zip(*(flat(posterior[x]) for x in ("rho", "sigma", "beta")), strict=True):
        MZ, My = (Z - rho * W @ Z) / s, (y - rho * W @ y) / s
        precision = MZ.T @ MZ + np.eye(k) / sd**2
        centre = np.linalg.solve(precision, MZ.T @ My)
        standardised.append(np.linalg.cholesky(precision).T @ (beta - centre))
    assert_moments(np.array(standardised), np.zeros(k), np.eye(k))
    assert_mean(np.ravel(standardised) ** 2, 1)


@pytest.mark.parametrize(
    ("name", "priors"),
    [("sac", "default"), ("mess_error", "default"), ("wcar", "flat"), ("sem", "conjugate")],
)
def test_interpolation_leaves_the_evidence_as_it_is(name, priors, request):
    truth = Dense(name, DATA, A)
    direct = sz.marginal_likelihood(truth.build(priors=priors), random_seed=0).log_value
    request.getfixturevalue("as_if_wide")
    again = sz.marginal_likelihood(truth.build(priors=priors), random_seed=0).log_value
    assert again == pytest.approx(direct, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "priors"), [("sac", "default"), ("sac", "adaptive"), ("sdem", "adaptive")]
)
def test_interpolated_draws_of_beta_have_their_conditional_density(name, priors, as_if_wide):
    truth = Dense(name, DATA, A)
    draws = dense.each_draw(sz.fit(truth.build(priors=priors), draws=125, random_seed=0))
    standardised, Z = [], truth.Z
    for p in draws:
        (L, M), (mean, covariance) = truth.filters(p), truth.default_beta(p)
        if priors == "adaptive":
            (level, parts), inverse = truth.adaptive_parts(), np.linalg.pinv(Z)
            covariance = inverse @ (level + np.tensordot(p["width"] ** 2, parts, 1)) @ inverse.T
        prior, data = np.linalg.inv(covariance), Z.T @ M.T @ M / p["sigma"] ** 2
        centre = np.linalg.solve(prior + data @ Z, prior @ mean + data @ L @ truth.y)
        standardised.append(np.linalg.cholesky(prior + data @ Z).T @ (p["beta"] - centre))
    assert_moments(np.array(standardised), np.zeros(Z.shape[1]), np.eye(Z.shape[1]))


@pytest.mark.parametrize(("name", "options"), [("sem", {}), ("sar", {"case_weights": "units"})])
def test_the_widths_of_a_wide_design_match_brute_force(name, options, as_if_wide):
    truth = Dense(name, DATA, A, **options)
    priors = [stats.halfnorm(scale=truth.y.std())]
    test_adaptive.assert_matches_brute_force(truth, truth.build(priors="adaptive"), priors, 2e-3)


def test_draws_from_a_grid_have_the_moments_of_its_density():
    covariance, size = np.array([[1, 0.8], [0.8, 1]]), 1_000_000
    x = np.arange(-6.4, 6.5, 0.2)
    values = stats.multivariate_normal(cov=covariance).logpdf(np.dstack(np.meshgrid(x, x)))
    draws = np.array(Grid([x, x], values).draw(size, np.random.default_rng(0))).T
    assert draws.shape == (size, 2)
    assert_moments(draws, np.zeros(2), covariance)
    # Along the short axis of the ridge, a cell is at its largest beside the sd.
    assert_within_error(np.var(draws @ [1, -1]) / 0.4 - 1, np.sqrt(2 / size))


def test_the_gram_matrix_of_an_exponential_holds_in_every_piece():
    process = Exponential.on(Exponential.weights_from(sparse.csr_array(A), True))
    process, V = process.weighted(DATA.units.to_numpy()), DATA[["a", "b", "y"]].to_numpy()
    rhos = np.array([-5.9, -2.01, -1.99, 0, 0.7, 2, 4.3])
    for rho, gram in zip(rhos, process.gram(V)(rhos), strict=True):
        filtered = np.sqrt(DATA[["units"]].to_numpy()) * (
            linalg.expm(rho * process.W.csr.toarray()) @ V
        )
        expected = filtered.T @ filtered
        np.testing.assert_allclose(gram, expected, rtol=0, atol=1e-8 * expected.max())


def test_a_first_exact_fit_loads_only_what_it_needs_and_numba_still_learns_the_ops():
    code = """
import sys, numpy as np, pandas as pd, spatial_zoo as sz
data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["y", "x"])
sz.fit(sz.sem("y ~ x", data, np.eye(30, k=1) + np.eye(30, k=-1)))
slow = "numba formulaic libpysal geopandas scipy.stats scipy.optimize scipy.interpolate arviz"
print(*(name for name in slow.split() if name in sys.modules))
import pytensor.link.numba.dispatch
print("spatial_zoo.ops.dispatch" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True"]
