import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from spatial_zoo.priors.known import FAMILIES, recognise
from spatial_zoo.priors.user import interpreted

PRIORS = [
    pm.Normal.dist(0.5, tau=4),
    pm.HalfNormal.dist(2),
    pm.LogNormal.dist(0.5, 2),
    pm.Exponential.dist(4),
    pm.Gamma.dist(mu=2, sigma=0.5),
    pm.Beta.dist(0.5, 3),
]


def test_each_family_has_the_density_and_support_of_pymc():
    assert {type(dist.owner.op) for dist in PRIORS} == set(FAMILIES)
    x = np.linspace(-1.01, 3, 28)
    for dist in PRIORS:
        known, expected = recognise(dist), interpreted([], pm.logp(dist, x))()
        np.testing.assert_allclose(known.log_density(x), expected, rtol=1e-6, atol=1e-6)
        assert (((x > known.support[0]) & (x < known.support[1])) == np.isfinite(expected)).all()


@pytest.mark.parametrize(
    "dist",
    [
        pm.HalfNormal.dist(-1),
        pm.Normal.dist(0, pytensor.shared(1.0)),
        pm.Normal.dist(0, pt.ones(2).sum()),
        pm.Normal.dist(np.zeros(2)),
        pm.Laplace.dist(0, 1),
    ],
)
def test_others_are_left_to_pymc(dist):
    assert recognise(dist) is None


def test_whole_numbers_keep_their_precision_however_often_an_op_is_used():
    for rate in (2, 3, 7):
        density = recognise(pm.Exponential.dist(rate)).log_density(np.array(1.0))
        assert density == pytest.approx(np.log(rate) - rate, abs=1e-6)
