"""The short series in a latent field's coordinates leave its density as it is."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse

import spatial_zoo as sz
from spatial_zoo.linalg.matrix import prepare
from spatial_zoo.ops.lifting import evaluate
from spatial_zoo.ops.symbolic import Symbolic
from tests import dense
from tests.checks import PYTHON, initial_log_density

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


def parted():
    """Return a graph with a large part, a pair and an island."""
    links = np.zeros_like(A)
    links[3:, 3:] = dense.adjacency(DATA[3:])
    links[0, 1] = links[1, 0] = 1
    return links


@pytest.mark.filterwarnings("ignore::spatial_zoo.errors.IslandWarning")
@pytest.mark.parametrize("name", ["icar", "bym2", "leroux", "mess", "mess_error"])
def test_the_coordinates_invert_and_state_their_volume(name):
    options = {"likelihood": "poisson", "case_weights": "units"}
    model = getattr(sz, name)(dense.FORMULA, DATA.assign(y=DATA.y.round()), parted(), **options)
    field = model["field"]
    transform, inputs = model.rvs_to_transforms[field], field.owner.inputs
    z = pt.vector(shape=model.rvs_to_values[field].type.shape)
    value = transform.backward(z, *inputs)
    outputs = [value, transform.forward(value, *inputs), transform.log_jac_det(z, *inputs)]
    given = {"sigma": 0.4, "rho": 0.9, "beta": np.array([1.0, 0.2, -0.1])}
    given = {rv: np.asarray(given[rv.name]) for rv in model.free_RVs if rv is not field}
    size = len(A) - 2 * (name == "icar")
    point = np.random.default_rng(0).normal(size=size)
    at, back, stated = evaluate(outputs, given | {z: point})
    np.testing.assert_allclose(back, point, atol=1e-8)
    # The map is affine, so whole steps give its Jacobian.
    J = np.array([evaluate([value], given | {z: point + step})[0] - at for step in np.eye(size)])
    assert stated == pytest.approx(np.linalg.slogdet(J @ J.T)[1] / 2, abs=1e-6)
    assert np.isfinite(initial_log_density(model))
