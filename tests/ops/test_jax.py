"""The Ops under JAX. These are slow, and leave JAX's threads in a process that others may fork."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, sparse

import spatial_zoo as sz
from spatial_zoo.linalg.matrix import prepare
from spatial_zoo.ops.symbolic import SYMBOLIC, DecayingNeighbors
from spatial_zoo.weights import LearnedKNN
from tests import dense
from tests.checks import PYTHON, assert_same_posterior, initial_values
from tests.ops.test_functions import BINARY, DATA, MATRICES, N, check

pytestmark = pytest.mark.slow
both_gradients = pytest.mark.parametrize("by", ["jax", "pytensor"])
A = dense.adjacency(DATA)
COUNTS = DATA.assign(y=np.round(DATA.y.abs()), n=12)


@pytest.fixture(autouse=True)
def jax():
    pytest.importorskip("numpyro")
    return pytest.importorskip("jax")


def value_and_gradients(inputs, output, by):
    """Return a function of the inputs and a cotangent, differentiated `by` JAX or by PyTensor."""
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    if by == "pytensor":
        g = output.type()
        gradients = pt.grad((output * g).sum(), inputs)
        return pytensor.function([*inputs, g], [output, *gradients], mode="JAX")
    forward = get_jaxified_graph(inputs, [output])

    @jax.jit
    def function(*values):
        u, pullback = jax.vjp(lambda *x: forward(*x)[0], *values[:-1])
        return u, *pullback(values[-1])

    return lambda *values: [np.asarray(x) for x in function(*map(np.float64, values))]


def of_rho_and_v(build, ndim, by):
    rho, v = pt.scalar(), pt.tensor(shape=(N, 3)[:ndim])
    return value_and_gradients([rho, v], build(rho, v), by)


@both_gradients
@pytest.mark.parametrize(("kind", "ndim"), [("asymmetric", 1), ("binary", 2)])
def test_exponential_matches_dense_expm(kind, ndim, by):
    W = MATRICES[kind]
    norm = W.sum(axis=1).max()
    function = of_rho_and_v(lambda rho, v: sz.ops.expm_multiply(W, rho, v), ndim, by)
    for size in (-20, -7.3, -0.4, 0, 1e-3, 2, 20):
        check(function, lambda rho: linalg.expm(rho * W), size / norm, ndim, 1e-5 / norm)
    assert np.isnan(function(1e9, *np.ones((2, N, 3)[: ndim + 1]))[0]).all()


@both_gradients
@pytest.mark.parametrize(("kind", "ndim"), [("asymmetric", 2), ("row-scaled", 1)])
def test_solve_matches_the_dense_inverse(kind, ndim, by):
    W = MATRICES[kind]
    function = of_rho_and_v(lambda rho, v: sz.ops.solve(W, rho, v), ndim, by)
    for rho in (-0.9, 0.0, 0.5, 0.99):
        check(function, lambda rho: np.linalg.inv(np.eye(N) - rho * W), rho, ndim, 1e-6)
    assert np.isnan(function(1.0, *np.ones((2, N, 3)[: ndim + 1]))[0]).all()


@both_gradients
def test_square_root_matches_dense_powers(by):
    W = prepare(sparse.csr_array(BINARY))
    function = of_rho_and_v(lambda rho, v: SYMBOLIC.power(W, rho, v, 0.5), 1, by)
    for rho in np.multiply(W.bounds, [[0.99], [0.3]]).ravel():
        check(function, lambda rho: linalg.sqrtm(np.eye(N) - rho * BINARY), rho, 1, 1e-7)


@both_gradients
def test_log_det_matches_dense_algebra(by):
    W, rho = MATRICES["row-scaled"], pt.scalar()
    function = value_and_gradients([rho], sz.ops.log_det(W, rho), by)
    for x in (-0.9, 0.0, 0.5, 0.99999):
        got, slope = function(x, 1.0)
        matrix = np.eye(N) - x * W
        assert got == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)
        assert slope == pytest.approx(-np.trace(np.linalg.solve(matrix, W)), rel=1e-7, abs=1e-8)


@both_gradients
def test_a_constant_vector_stays_exact(by):
    rho, (v, g) = pt.scalar(), np.random.default_rng(0).normal(size=(2, N))
    function = value_and_gradients([rho], sz.ops.expm_multiply(BINARY, rho, v), by)
    for x in np.array([-20, -2, -0.3, 0, 2.1]) / BINARY.sum(axis=1).max():
        expected = linalg.expm(x * BINARY) @ v
        got, slope = function(x, g)
        assert np.linalg.norm(got - expected) < 1e-10 * np.linalg.norm(expected)
        assert slope == pytest.approx(g @ BINARY @ expected, rel=1e-9)


@both_gradients
def test_gradient_in_the_decay_matches_dense_differences(by):
    decay, table = pt.scalar(), dense.by_distance(DATA)[:, :6].astype("uint32")
    v, g = np.random.default_rng(0).normal(size=(2, N))
    W = DecayingNeighbors(pt.constant(table), pt.constant(4), decay)
    u = SYMBOLIC.exponential(W, np.float64(-4.5), v)
    got, slope = value_and_gradients([decay], u, by)(0.7, g)
    low, middle, high = (
        g @ linalg.expm(-4.5 * dense.decaying(DATA, 4, x)) @ v
        for x in (0.7 - 1e-6, 0.7, 0.7 + 1e-6)
    )
    assert g @ got == pytest.approx(middle, rel=1e-10)
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-6)


SOME_MISSING = DATA.assign(y=DATA.y.mask(DATA.index == "p3"))
CENSORED = COUNTS.assign(y=COUNTS.y.mask(DATA.index == "p3"), low=np.nan, high=np.nan)
CENSORED.loc["p3", ["low", "high"]] = 1, 3
LEARNED = {"weights": LearnedKNN(4), "coordinates": ("east", "north")}
MODELS = [
    *((name, DATA, {}) for name in (*dense.NAMES, "sac", "gnm", *dense.CARS)),
    *((name, COUNTS, {"likelihood": "poisson"}) for name in ("mess", "sac", "wcar")),
    ("sar", COUNTS, {"likelihood": "negative_binomial", "priors": "adaptive"}),
    ("mess_error", COUNTS, {"likelihood": "binomial", "trials": "n"}),
    ("sem", CENSORED, {"likelihood": "poisson", "censored": ("low", "high")}),
    ("sdem", DATA, {"priors": "adaptive"}),
    ("hcar", DATA, {"likelihood": "student_t"}),
    ("mess", SOME_MISSING, {"missing": "impute"}),
    ("mess_durbin", DATA, LEARNED | {"priors": "adaptive"}),
]


@pytest.mark.parametrize(("name", "data", "options"), MODELS)
def test_a_models_density_and_gradient_are_those_of_pytensor(name, data, options, jax):
    from pymc.sampling.jax import get_jaxified_logp

    graph = {} if name == "linear" else {"weights": A}
    model = getattr(sz, name)(dense.FORMULA, data, **graph | options)
    rng = np.random.default_rng(0)
    point = [x + rng.normal(0, 0.3, x.shape) for x in initial_values(model)]
    value, gradients = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
    expected = pm.compile(model.value_vars, [model.logp(), model.dlogp()], mode=PYTHON)(*point)
    # A latent field's coordinates use short series, which Python sums in full.
    tolerance = 1e-5 if "field" in model.named_vars else 1e-10
    assert float(value) == pytest.approx(expected[0], rel=tolerance)
    error = np.concatenate([np.ravel(x) for x in gradients]) - expected[1]
    assert np.linalg.norm(error) < tolerance * np.linalg.norm(expected[1])


@pytest.mark.filterwarnings("error::spatial_zoo.errors.SamplingWarning")
def test_numpyro_agrees_with_the_exact_engine():
    model = sz.mess(dense.FORMULA, DATA, A, priors="adaptive")
    exact = sz.fit(model, random_seed=0)
    sampled = sz.fit(model, method="nuts", nuts_sampler="numpyro", random_seed=0)
    assert sampled.posterior.attrs["inference_library"] == "numpyro"
    assert_same_posterior(exact, sampled, exact.posterior)


@pytest.mark.filterwarnings("error::spatial_zoo.errors.SamplingWarning")
def test_numpyro_samples_a_latent_field():
    data, graph = sz.datasets.load("sids"), sz.datasets.weights("sids")
    options = {"likelihood": "poisson", "exposure": "BIR74"}
    model = sz.wcar("SID74 ~ I(NWBIR74 / BIR74)", data, graph, **options)
    sampled = sz.fit(model, nuts_sampler="numpyro", random_seed=0)
    assert_same_posterior(sz.fit(model, random_seed=0), sampled, ["beta", "rho", "sigma"])
