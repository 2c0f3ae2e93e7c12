"""The short series in a latent field's coordinates leave its density as it is."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, sparse

from spatial_zoo.linalg.matrix import prepare
from spatial_zoo.ops.symbolic import Symbolic
from tests import dense

DATA = dense.places()
A = dense.adjacency(DATA)
SCALED = A / A.sum(axis=1, keepdims=True)
ONE_WAY = dense.decaying(DATA, 4)
EYE = np.eye(len(A))


@pytest.mark.parametrize(
    ("W", "build", "matrix_at"),
    [
        (SCALED, lambda on, *x: on.power(*x, -1), lambda M: np.linalg.inv(EYE - M)),
        pytest.param(
            ONE_WAY,
            lambda on, *x: on.power(*x, -1),
            lambda M: np.linalg.inv(EYE - M),
            marks=pytest.mark.slow,
        ),
        pytest.param(SCALED, Symbolic.exponential, linalg.expm, marks=pytest.mark.slow),
    ],
)
def test_a_short_gradient_is_within_its_tolerance_and_leaves_the_value_exact(W, build, matrix_at):
    rho, v = pt.scalar(), pt.vector(shape=(len(W),))
    x, g = np.random.default_rng(0).normal(size=(2, len(W)))
    u = build(Symbolic(gradient_tolerance=1e-5), prepare(sparse.csr_array(W)), rho, v)
    function = pytensor.function([rho, v], [u, pt.grad((u * g).sum(), v)])
    for value in (-0.9, 0.01, 0.3, 0.9, 0.999):
        matrix = matrix_at(value * W)
        got, by_v = function(value, x)
        assert np.linalg.norm(got - matrix @ x) < 1e-10 * np.linalg.norm(got)
        assert np.linalg.norm(by_v - g @ matrix) < 1e-5 * np.linalg.norm(by_v)
