"""PyMC's wrappers and mixtures as priors: right, or refused."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import spatial_zoo as sz
from spatial_zoo.errors import ModelError
from tests import dense

DATA = dense.places()
TRUTH = dense.Dense("linear", DATA, dense.adjacency(DATA))


def between(pdf, low, high):
    total = integrate.quad(pdf, low, high)[0]
    return SimpleNamespace(support=lambda: (low, high), logpdf=lambda x: np.log(pdf(x) / total))


X = np.linspace(0.2, 3, 200)
RIGHT = {
    "truncated": (
        lambda: pm.Truncated.dist(pm.Logistic.dist(1, 0.3), lower=0.4, upper=0.9),
        between(stats.logistic(1, 0.3).pdf, 0.4, 0.9),
    ),
    "mixture": (
        lambda: pm.Mixture.dist([0.3, 0.7], [pm.Gamma.dist(9, 9), pm.HalfNormal.dist(2)]),
        between(
            lambda x: 0.3 * stats.gamma(9, scale=1 / 9).pdf(x) + 0.7 * stats.halfnorm(0, 2).pdf(x),
            0,
            20,
        ),
    ),
    "transformed": (
        lambda: pm.CustomDist.dist(
            0.4, dist=lambda s, size: pm.math.exp(pm.Normal.dist(0, s, size=size))
        ),
        stats.lognorm(0.4),
    ),
    "interpolated": (lambda: pm.Interpolated.dist(X, 3.5 - X), between(lambda x: 3.5 - x, 0.2, 3)),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_a_continuous_wrapper_gives_the_dense_evidence(kind):
    make, density = RIGHT[kind]
    model = TRUTH.build(priors={"sigma": make()})
    found = sz.marginal_likelihood(model, "quadrature").log_value
    assert found == pytest.approx(TRUTH.evidence({"sigma": density})[0], abs=2e-3)
    assert sz.fit(model, 5).posterior.attrs["method"] == "exact"


def test_truncations_that_differ_are_told_apart_in_saved_draws():
    one, other = (
        TRUTH.build(priors={"sigma": pm.Truncated.dist(pm.Logistic.dist(1, 1), lower=0, upper=end)})
        for end in (2, 3)
    )
    with pytest.raises(ModelError, match="another model"):
        sz.residuals(one, sz.fit(other, 5))


@pytest.mark.slow
def test_a_truncation_that_would_need_another_is_refused():
    prior = pm.Truncated.dist(pm.StudentT.dist(3, mu=0.5), upper=1.1)
    with pytest.raises(ModelError, match="cannot truncate it. Choose one inside"):
        TRUTH.build(priors={"sigma": prior})


POINT_MASSES = {
    "censored": lambda: pm.Censored.dist(pm.HalfNormal.dist(1), lower=None, upper=5),
    "dirac": lambda: pm.DiracDelta.dist(0.5),
    "hurdle": lambda: pm.HurdleGamma.dist(0.9, 2, 2),
    "clipped": lambda: pm.CustomDist.dist(
        1.0, dist=lambda s, size: pm.math.clip(pm.HalfNormal.dist(s, size=size), 0, 1)
    ),
    "in a function": lambda: (
        lambda name, dims: pm.Censored(name, pm.HalfNormal.dist(1), None, 1, dims=dims)
    ),
}


@pytest.mark.parametrize("name", ["sigma", "beta", "width"])
@pytest.mark.parametrize("kind", POINT_MASSES)
def test_a_point_mass_is_refused(kind, name):
    with pytest.raises(ModelError, match=f"prior for {name} has a point mass"):
        TRUTH.build(priors={name: POINT_MASSES[kind]()})
