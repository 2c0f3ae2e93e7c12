import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from tests import dense
from tests.checks import assert_mean, flat, log_density
from tests.dense import Dense

DATA = dense.places()
A = dense.adjacency(DATA)
SAR = Dense("sar", DATA, A)


class Factory:
    """The shape of pymc-extras' Prior."""

    def __init__(self, distribution, *params):
        self.distribution, self.params = distribution, params

    def create_variable(self, name):
        return self.distribution(name, *self.params)


def horseshoe(name, dims):
    scale = pm.HalfCauchy("global", 1) * pm.HalfCauchy("local", 1, dims=dims)
    return scale * pm.Normal("raw", dims=dims)


@pytest.mark.parametrize("name", ["mess", "sem"])
def test_conjugate_and_flat_presets_have_their_stated_densities(name):
    truth = Dense(name, DATA, A)
    p, (low, high) = truth.somewhere(), truth.bounds()
    rest, sigma = truth.log_likelihood(p) - np.log(high - low), p["sigma"]
    conjugate = stats.norm(0, 100 * sigma).logpdf(p["beta"]).sum()
    conjugate += stats.invgamma(0.01, scale=0.01).logpdf(sigma**2) + np.log(2 * sigma)
    assert log_density(truth.build(priors="conjugate"), p) == pytest.approx(rest + conjugate)
    assert log_density(truth.build(priors="flat"), p) == pytest.approx(rest + np.log(2 / sigma))


@pytest.mark.parametrize("name", ["sar", "hcar"])
def test_jeffreys_prior_is_the_normalised_eigenvalue_formula(name):
    truth = Dense(name, DATA, A)
    values = np.linalg.eigvals(A if name == "hcar" else truth.W).real

    def density(rho):
        g = values / (1 - rho * values)
        return ((g**2).sum() - g.sum() ** 2 / len(g)) ** 0.25

    constant = integrate.quad(density, *truth.bounds(), limit=200)[0]
    for share in (0.2, 0.999):
        p = truth.somewhere(share)
        got = log_density(truth.build(priors="jeffreys"), p, ["rho"])
        assert got == pytest.approx(np.log(density(p["rho"]) / constant), abs=1e-4)


def test_without_an_intercept_the_default_uses_root_mean_squares():
    model, p = sz.linear("y ~ 0 + a + b", DATA), {"beta": [1, 2], "sigma": 1}
    s, rms = np.sqrt((DATA.y**2).mean()), np.sqrt((DATA[["a", "b"]] ** 2).mean())
    expected = stats.norm(0, 2.5 * s / rms).logpdf([1, 2]).sum() + stats.halfnorm(
        0, 2.5 * s
    ).logpdf(1)
    assert log_density(model, p, ["beta", "sigma"]) == pytest.approx(expected)


COVARIANCE = np.array([[4, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
SWAPS = {
    "truncated": ({"rho": pm.Normal.dist(0.75, 0.5)}, {"rho": stats.norm(0.75, 0.5)}, None),
    "bounded": (
        {"rho": lambda name, dims: pm.Beta(name, 2, 3), "sigma": Factory(pm.Uniform, 0.5, 0.75)},
        {"rho": stats.beta(2, 3), "sigma": stats.uniform(0.5, 0.25)},
        None,
    ),
    "sigma below zero": (
        {"sigma": pm.Normal.dist(0.5, 1), "beta": Factory(pm.Normal, 0.5, 2)},
        {"sigma": stats.truncnorm(-0.5, np.inf, 0.5)},
        (np.full(3, 0.5), 4 * np.eye(3)),
    ),
    "against the data": (
        {"sigma": pm.LogNormal.dist(1, 0.125), "beta": pm.MvNormal.dist([1, 0, 2], COVARIANCE)},
        {"sigma": stats.lognorm(0.125, scale=np.e)},
        (np.array([1, 0, 2]), COVARIANCE),
    ),
}


@pytest.mark.parametrize("name", ["sar", "wcar"])
@pytest.mark.parametrize("swap", SWAPS)
def test_swapped_priors_stay_exact_and_match_brute_force(swap, name):
    (priors, scalars, beta), truth = SWAPS[swap], Dense(name, DATA, A)
    model = truth.build(priors=priors)
    expected, means = truth.evidence(scalars, beta, nodes=200)
    assert sz.marginal_likelihood(model, "quadrature").log_value == pytest.approx(
        expected, abs=1e-3
    )
    idata = sz.fit(model, random_seed=0)
    assert idata.posterior.attrs["method"] == "exact"
    for key, mean in means.items():
        assert_mean(flat(idata.posterior[key]), mean)

    p = truth.somewhere() | {"sigma": 0.6}
    prior = stats.multivariate_normal(*(beta or truth.default_beta(p))).logpdf(p["beta"])
    scalars = truth.default_scalars() | scalars
    prior += scalars["sigma"].logpdf(0.6) + scalars["rho"].logpdf(p["rho"])
    prior -= np.log(np.diff(scalars["rho"].cdf(truth.bounds()))[0])
    assert log_density(model, p, ["beta", "sigma", "rho"]) == pytest.approx(prior, abs=1e-5)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (pm.Laplace.dist(0.25, 0.125), stats.laplace(0.25, 0.125)),
        (pm.Cauchy.dist(0, 1), stats.cauchy(0, 1)),
        (pm.Uniform.dist(-3, -1), stats.uniform(-3, 2)),
    ],
)
def test_kinked_heavy_and_remote_priors_on_a_mess_rho_match_brute_force(prior, reference):
    truth = Dense("mess", DATA, A)
    got = sz.marginal_likelihood(truth.build(priors={"rho": prior}), "quadrature").log_value
    assert got == pytest.approx(truth.evidence({"rho": reference}, nodes=900)[0], abs=2e-3)


def test_a_very_tight_prior_is_found():
    model = SAR.build(priors={"rho": pm.Normal.dist(-0.625, 1e-5)})
    rho = flat(sz.fit(model, random_seed=0).posterior.rho)
    assert stats.kstest(rho, stats.norm(-0.625, 1e-5).cdf).pvalue > 1e-4


def test_both_modes_of_a_mixture_prior_keep_their_mass():
    parts = [stats.norm(-0.25, 2.0**-8), stats.norm(0.5, 2.0**-8)]
    evidence = [SAR.evidence({"rho": stats.truncnorm(-6, 6, *p.args)}, nodes=40)[0] for p in parts]
    components = pm.TruncatedNormal.dist([-0.25, 0.5], 2.0**-8, lower=-0.75, upper=0.75)
    model = SAR.build(priors={"rho": pm.Mixture.dist([0.5, 0.5], components)})
    total = np.logaddexp(*evidence)
    got = sz.marginal_likelihood(model, "quadrature").log_value
    assert got == pytest.approx(total - np.log(2), abs=1e-3)
    rho = flat(sz.fit(model, draws=10_000, random_seed=0).posterior.rho)
    assert_mean(rho > 0, np.exp(evidence[1] - total))


def test_one_distribution_can_serve_two_parameters_and_two_models():
    shared = pm.Uniform.dist(0, 0.5)
    for _ in range(2):
        model = sz.sac(dense.FORMULA, DATA, A, priors={"rho": shared, "rho_error": shared})
        assert (
            len(set(map(float, pm.draw([model["rho"], model["rho_error"]], mode="FAST_COMPILE"))))
            == 2
        )
    assert shared.name is None


def test_other_priors_on_beta_enter_the_model_as_given():
    p = SAR.somewhere()
    model = SAR.build(priors={"beta": pm.Laplace.dist(0, 2)})
    assert log_density(model, p, ["beta"]) == pytest.approx(
        stats.laplace(0, 2).logpdf(p["beta"]).sum()
    )
    p |= {"global": 2, "local": [1, 2, 4], "raw": p["beta"] / [2, 4, 8]}
    model = SAR.build(priors={"beta": horseshoe})
    assert log_density(model, p, ["y"]) == pytest.approx(SAR.log_likelihood(p))
    with pytest.raises(ModelError, match="exact engine needs"):
        sz.fit(model, method="exact")


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ("conjugat", "Did you mean 'conjugate'"),
        ({"roh": pm.Normal.dist()}, "Did you mean 'rho'"),
        ({"nu": pm.Gamma.dist(2, 1)}, "no free parameter 'nu'"),
        ({"rho": "0.5"}, "Give a distribution"),
        ({"rho": pm.Normal}, "Give a distribution"),
        ({"rho": pm.Uniform.dist(2, 3)}, "outside its range"),
        ({"rho": pm.NormalMixture.dist([0.5, 0.5], [0, 1], 1)}, "PyMC cannot truncate it"),
        ({"rho": pm.Poisson.dist(1)}, "continuous"),
        ({"sigma": pm.HalfNormal.dist(-1)}, "needs other parameters"),
        ({"rho": 2 * pm.Beta.dist(1, 1)}, "pass a function"),
        ({"rho": pm.Normal.dist(pm.Normal.dist())}, "random parameters"),
        ({"rho": lambda name, dims: pm.Normal(name, pm.Normal("m"))}, "Bound it yourself"),
        ({"beta": pm.Normal.dist([0, 0])}, "one entry for each of 'Intercept', 'a', 'b'"),
    ],
)
def test_a_prior_that_cannot_work_is_refused(priors, message):
    with pytest.raises(ModelError, match=message):
        SAR.build(priors=priors)


def test_a_flat_prior_on_a_bounded_rho_is_uniform():
    rho = flat(sz.fit(SAR.build(priors={"rho": pm.Flat.dist()}), random_seed=0).posterior.rho)
    assert_mean(rho, SAR.evidence()[1]["rho"])


def test_a_prior_function_keeps_its_transform_and_may_read_sigma():
    bounded = pm.distributions.transforms.Interval(-0.9, 0)
    model = SAR.build(priors={"rho": lambda name, dims: pm.Normal(name, transform=bounded)})
    assert model.rvs_to_transforms[model["rho"]] is bounded
    with pytest.raises(ModelError, match="transform"):
        sz.marginal_likelihood(model)

    def scaled(name, dims):
        return pm.Normal(name, 0, 3 * pm.modelcontext(None)["sigma"], dims=dims)

    p = SAR.somewhere()
    expected = stats.norm(0, 3 * p["sigma"]).logpdf(p["beta"]).sum()
    assert log_density(SAR.build(priors={"beta": scaled}), p, ["beta"]) == pytest.approx(expected)


def test_a_spike_that_falls_between_the_nodes_warns():
    prior = pm.NormalMixture.dist([0.5, 0.5], [-0.3, 0], [2e-4, 1])
    with pytest.warns(sz.errors.AccuracyWarning, match="too narrow"):
        sz.fit(sz.mess(dense.FORMULA, DATA, A, priors={"rho": prior}))
