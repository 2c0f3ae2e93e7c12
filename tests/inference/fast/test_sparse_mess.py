"""The sparse approximations of a MESS, against dense algebra with SciPy's expm."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, sparse, special, stats
from scipy.spatial import Delaunay, KDTree

import spatial_zoo as sz
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.inference.fast.engine import approximate
from spatial_zoo.inference.fast.gaussian import budget
from spatial_zoo.inference.fast.gaussian.latent_gaussian import Sites
from spatial_zoo.inference.fast.nodes import Nodes
from spatial_zoo.inference.fast.result import UnsuitedError
from tests.checks import assert_mean, assert_moments, flat

N, BETA_SD = 150, 3.0
RNG = np.random.default_rng(0)
XY = RNG.uniform(size=(N, 2))


def standardised(starts, neighbors):
    links = sparse.csr_array((np.ones(len(neighbors)), neighbors, starts)).toarray()
    return links / links.sum(axis=1, keepdims=True)


GRAPHS = {
    "symmetric": standardised(*Delaunay(XY).vertex_neighbor_vertices),
    "nearest": standardised(np.arange(N + 1) * 4, KDTree(XY).query(XY, 5)[1][:, 1:].ravel()),
    # Its eigenvalues go all the way round the unit circle.
    "cycle": np.roll(np.eye(N), 1, axis=1),
}


@pytest.fixture(autouse=True)
def always_sparse(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_DENSE_VALUES", 0)


class Case:
    """A model, and the dense covariance of its field and its groups with beta integrated out."""

    def __init__(self, name, graph, layout, likelihood="poisson", rho=-1.0, priors=None):
        rng, W = np.random.default_rng(1), GRAPHS[graph]
        self.name, self.W, self.shared = name, W, "area" in layout
        place, options = np.arange(N), {}
        if "panel" in layout:
            place, self.W = np.tile(place, 2), linalg.block_diag(W, W)
            options = {"area": "place", "time": "t"}
        if self.shared:
            place, options = np.append(place, rng.integers(N, size=50)), {"area": "place"}
        n = len(place)
        data = pd.DataFrame({"place": place, "t": np.arange(n) // N, "x": rng.normal(size=n)})
        data["g"] = place if "panel" in layout else rng.permutation(n) % 20
        self.B = np.eye(data.g.max() + 1)[data.g] if "groups" in layout else np.zeros((n, 0))
        self.weights = np.ones(len(self.W))
        if "weights" in layout:
            self.weights = rng.uniform(0.5, 2, n)
            options["case_weights"] = self.weights
        self.Z = np.column_stack([np.ones(n), data.x] + [self.W @ data.x for _ in name[10:]])
        self.place = place
        point = {"rho": rho, "sigma": 0.4, "1|g_sigma": 0.3}
        noise = 0.2**2 * np.eye(n) * self.shared
        root = np.linalg.cholesky(self.covariance(point, beta_sd=0.2)[:n, :n] + noise)
        field = 1 + root @ rng.normal(size=n)
        data["y"] = rng.poisson(np.exp(field)) if likelihood == "poisson" else field
        if "missing" in layout:
            data["y"], options["missing"] = data.y.mask(rng.random(n) < 0.45), "impute"
        self.y = data.y.to_numpy()
        priors = {"beta": pm.Normal.dist(0, BETA_SD)} | (priors or {})
        formula = "y ~ x" + " + (1|g)" * ("groups" in layout)
        self.model = getattr(sz, name)(
            formula, data, W, likelihood=likelihood, priors=priors, **options
        )

    def covariance(self, point, beta_sd=BETA_SD):
        inverse = linalg.expm(-point["rho"] * self.W)
        errors = np.diag(point["sigma"] / np.sqrt(self.weights))
        scale = point["1|g_sigma"]
        if self.name == "mess_error":
            errors = (inverse @ errors)[self.place if self.shared else slice(None)]
        field = np.hstack([beta_sd * self.Z, errors, scale * self.B])
        if self.name != "mess_error":
            field = inverse @ field
        groups = self.B.shape[1]
        root = np.vstack([field, scale * np.eye(groups, field.shape[1], field.shape[1] - groups)])
        return root @ root.T

    def given(self, point, rows, response, noise):
        """Return the log density of noisy values of some rows, and the posterior of everything."""
        S = self.covariance(point)
        marginal = S[np.ix_(rows, rows)] + np.diag(noise)
        gain = np.linalg.solve(marginal, S[rows]).T
        density = stats.multivariate_normal(
            cov=stats.Covariance.from_cholesky(np.linalg.cholesky(marginal))
        )
        return density.logpdf(response), gain @ response, S - gain @ S[rows]


def at_degree(case, degree):
    algebra = Nodes(spec_of(case.model)).algebra
    return algebra._sparse(degree)


def as_draw(point):
    return {name: np.array([value]) for name, value in point.items()}


def latent_pair(case, degree, rho):
    """Return the algebra's results for some sites, and the dense ones."""
    algebra, point = at_degree(case, degree), {"rho": rho, "sigma": 0.4, "1|g_sigma": 0.3}
    precision, response = case.y + 0.5, np.log(case.y + 0.5)
    gap = response - algebra.centre
    sites = Sites(precision, precision * gap)
    gaussian = algebra.given(as_draw(point), sites)
    constant = (np.log(precision / (2 * np.pi)) - precision * gap**2).sum() / 2
    density, mean, S = case.given(point, np.arange(len(gap)), response, 1 / precision)
    mean[: len(gap)] -= algebra.centre
    miss = gaussian.coefficients.log_evidence + constant - density
    return gaussian, mean, S, miss, algebra.error(point, sites)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("mess", ""),
        ("mess_durbin", "groups weights"),
        ("mess", "panel groups"),
        ("mess_error", "weights"),
        ("mess_error", "area groups"),
        ("mess_error", "panel groups weights"),
    ],
)
def test_a_latent_field_has_the_dense_likelihood_and_moments(name, layout, graph):
    case = Case(name, graph, layout)
    gaussian, mean, S, miss, _ = latent_pair(case, 5, -1.3)
    n, groups = case.B.shape
    assert abs(miss) < 1e-6
    np.testing.assert_allclose(gaussian.at_sites.mean, mean[:n], atol=1e-6)
    np.testing.assert_allclose(gaussian.at_sites.sd**2, np.diag(S)[:n], rtol=1e-6)
    last = slice(len(gaussian.variables.mean) - groups, None)
    np.testing.assert_allclose(gaussian.variables.mean[last], mean[n:], atol=1e-6)
    np.testing.assert_allclose(gaussian.variables.sd[last] ** 2, np.diag(S)[n:], rtol=1e-6)


@pytest.mark.parametrize("rho", [0.0, 1e-9, 2.0])
def test_the_ratio_holds_at_zero_and_under_negative_dependence(rho):
    assert abs(latent_pair(Case("mess_error", "symmetric", ""), 5, rho)[3]) < 1e-6


def test_draws_of_a_latent_field_have_the_dense_covariance():
    gaussian, _, S, *_ = latent_pair(Case("mess", "nearest", "groups"), 4, -1.3)
    rng, some = np.random.default_rng(0), np.r_[:4, N : N + 2]
    drawn = gaussian.variables.deviations(gaussian.coefficients.draw(4_000, rng)[0], rng)
    assert_moments(drawn[:, some], np.zeros(6), S[np.ix_(some, some)])


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", ["mess", "mess_error"])
def test_the_stated_error_of_a_latent_field_is_near_the_true_one(name, graph):
    *_, miss, stated = latent_pair(Case(name, graph, "groups"), 2, -2.0)
    assert 1e-4 < abs(miss) / 2 < stated < 5 * abs(miss)


def observed_pair(case, degree, rho):
    algebra, point = at_degree(case, degree), {"rho": rho, "sigma": 0.4, "1|g_sigma": 0.3}
    missing = np.isnan(case.y)
    sites = Sites(*np.zeros((2, missing.sum())))
    gaussian = algebra.given(as_draw(point), sites)
    rows = np.flatnonzero(~missing)
    density, mean, S = case.given(point, rows, case.y[rows], np.zeros(len(rows)))
    mean[: len(missing)] -= algebra.centre
    unknown = np.append(missing, np.ones(case.B.shape[1], bool))
    miss = gaussian.coefficients.log_evidence - density
    return gaussian, mean[unknown], np.diag(S)[unknown], miss, algebra.error(point, sites)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("mess", "missing"),
        ("mess_durbin", "missing groups weights"),
        ("mess", "missing panel groups"),
        ("mess_error", "missing groups"),
        ("mess_error", "panel groups weights"),
    ],
)
def test_an_observed_response_has_the_dense_likelihood_and_moments(
    monkeypatch, name, layout, graph
):
    monkeypatch.setattr("spatial_zoo.inference.fast.gaussian.by_series._FEWEST_ROWS", N)
    gaussian, mean, variances, miss, _ = observed_pair(Case(name, graph, layout, "normal"), 16, -1)
    assert abs(miss) < 1e-6
    np.testing.assert_allclose(gaussian.variables.mean, mean, atol=1e-6)
    np.testing.assert_allclose(gaussian.variables.sd**2, variances, rtol=1e-6)


@pytest.mark.parametrize("name", ["mess", "mess_error"])
def test_a_short_series_has_exact_means_and_states_its_error(name):
    case = Case(name, "symmetric", "missing groups", "normal")
    gaussian, mean, _, miss, stated = observed_pair(case, 6, -1.6)
    np.testing.assert_allclose(gaussian.variables.mean, mean, atol=1e-6)
    assert 1e-4 < abs(miss) / 2 < stated < 5 * abs(miss)


@pytest.mark.parametrize(
    ("name", "layout"), [("mess", "missing groups"), ("mess_error", "area groups")]
)
def test_the_degree_rises_until_a_strong_dependence_has_the_dense_posterior(name, layout):
    held = {"sigma": 0.4, "1|g_sigma": 0.3}
    noise = {"sigma_row": 0.2} if "area" in layout else {}
    case = Case(name, "symmetric", layout, "normal", rho=-3.0, priors=held | noise)
    rows, grid = np.flatnonzero(~np.isnan(case.y)), np.linspace(-4.5, -1.5, 61)
    variances = np.full(len(rows), 0.2**2 if noise else 0.0)
    logs = [case.given(held | {"rho": x}, rows, case.y[rows], variances)[0] for x in grid]
    logs += stats.norm(0, 2).logpdf(grid)
    evidence = sz.marginal_likelihood(case.model, random_seed=0)
    assert abs(evidence.log_value - special.logsumexp(logs, b=0.05)) < 4 * evidence.mcse
    posterior = sz.fit(case.model, method="fast", random_seed=0).posterior
    assert_mean(flat(posterior.rho), special.softmax(logs) @ grid)
    assert 0 < posterior.attrs["exponential_error"] <= 0.01
    algebra = spec_of(case.model).cache["fast"]._nodes.algebra
    assert algebra._degree_at(posterior.rho.mean().item()) > algebra.degrees.start


@pytest.mark.parametrize("name", ["mess", "mess_error"])
def test_counts_have_the_evidence_that_dense_algebra_gives(monkeypatch, name):
    def evidence_and_error():
        model = Case(name, "nearest", "weights").model
        attrs = sz.fit(model, 50, method="fast", random_seed=0).posterior.attrs
        return sz.marginal_likelihood(model, random_seed=0), attrs["exponential_error"]

    approximate, error = evidence_and_error()
    monkeypatch.undo()
    exact, no_error = evidence_and_error()
    assert no_error == 0 < error <= 0.05
    assert abs(approximate.log_value - exact.log_value) < 4 * np.hypot(approximate.mcse, exact.mcse)


def test_probing_the_ends_of_rho_builds_no_higher_degree():
    nodes = Nodes(spec_of(Case("mess_error", "symmetric", "").model))
    nodes.modes()
    assert list(nodes.algebra._algebras) == [2]


@pytest.mark.parametrize(
    ("limit", "reason"), [("_MOST_LINKS", "million nonzeros"), ("_MOST_FLOPS", "Gflop")]
)
@pytest.mark.parametrize(("layout", "likelihood"), [("", "poisson"), ("groups", "normal")])
def test_past_its_budget_the_engine_gives_way_with_the_reason(
    monkeypatch, limit, reason, layout, likelihood
):
    monkeypatch.setattr(budget, limit, 1)
    with pytest.raises(
        UnsuitedError, match=f"needs a polynomial of degree.*{reason}.*dense algebra"
    ):
        approximate(spec_of(Case("mess_error", "symmetric", layout, likelihood).model))
