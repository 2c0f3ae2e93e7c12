"""The short series in a latent field's coordinates leave its density as it is."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse

import spatial_zoo as sz
from spatial_zoo.linalg.matrix import prepare
from spatial_zoo.ops.symbolic import Symbolic
from tests import dense
from tests.checks import PYTHON

DATA = dense.places()
A = dense.adjacency(DATA)
SCALED = A / A.sum(axis=1, keepdims=True)
ONE_WAY = dense.decaying(DATA, 4)
EYE = np.eye(len(A))


@pytest.mark.parametrize("W", [SCALED, ONE_WAY], ids=["symmetric", "one way"])
def test_a_short_gradient_is_within_its_tolerance_and_leaves_the_value_exact(W):
    rho, v = pt.scalar(), pt.vector(shape=(len(W),))
    x, g = np.random.default_rng(0).normal(size=(2, len(W)))
    u = Symbolic(gradient_tolerance=1e-5).power(prepare(sparse.csr_array(W)), rho, v, -1)
    function = pytensor.function([rho, v], [u, pt.grad((u * g).sum(), v)])
    for value in (-0.9, 0.01, 0.3, 0.9, 0.999):
        inverse = np.linalg.inv(EYE - value * W)
        got, by_v = function(value, x)
        assert np.linalg.norm(got - inverse @ x) < 1e-10 * np.linalg.norm(got)
        assert np.linalg.norm(by_v - g @ inverse) < 1e-5 * np.linalg.norm(by_v)


@pytest.mark.slow
def test_the_short_series_stay_close_to_the_full_ones_as_sigma_vanishes():
    model = sz.sem(dense.FORMULA, DATA.assign(y=np.round(DATA.y.abs())), A, likelihood="poisson")
    outputs = [model.logp(), model.dlogp()]
    short, full = (pm.compile(model.value_vars, outputs, mode=mode) for mode in (None, PYTHON))
    rng = np.random.default_rng(0)
    point = {x.name: rng.normal(size=x.type.shape) for x in model.value_vars}
    for sigma in (1, 1e-2, 1e-4, 1e-7):
        point["sigma_log__"] = np.log(sigma)
        for got, expected in zip(short(**point), full(**point), strict=True):
            np.testing.assert_allclose(got, expected, atol=1e-3)
