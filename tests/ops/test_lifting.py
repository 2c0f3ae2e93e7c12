"""A graph apart from its data: equal for equal structures, and for no others."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Op

import spatial_zoo as sz
from spatial_zoo.ops.actions import Expanded, Exponential
from spatial_zoo.ops.fingerprints import fingerprint
from spatial_zoo.ops.lifting import StructureError, evaluate, lift
from tests import dense
from tests.checks import PYTHON, initial_values

slow = pytest.mark.slow
X = pt.vector(shape=(3,))


def model_of(name, n, seed, **options):
    data = dense.places(n, seed).assign(trials=20)
    if options.get("likelihood", "student_t") != "student_t":
        data["y"] = np.round(data.y.abs())
    if "missing" in options:
        data.loc[data.index[: 2 + seed], "y"] = np.nan
    return getattr(sz, name)(dense.FORMULA, data, dense.adjacency(data), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mess", {"likelihood": "student_t"}),
        ("wcar", {"likelihood": "poisson", "exposure": "units"}),
        pytest.param("sdem", {"priors": "adaptive", "missing": "impute"}, marks=slow),
        pytest.param("sac", {"likelihood": "negative_binomial"}, marks=slow),
        pytest.param("sar", {"likelihood": "binomial", "trials": "trials"}, marks=slow),
        pytest.param("hcar", {"likelihood": "student_t", "case_weights": "units"}, marks=slow),
        pytest.param("mess_error", {"likelihood": "poisson", "missing": "impute"}, marks=slow),
        pytest.param("mess_durbin", {"likelihood": "poisson", "priors": "adaptive"}, marks=slow),
    ],
)
def test_the_structure_of_one_model_with_the_data_of_another_is_the_other(name, options):
    models = model_of(name, 24, 0, **options), model_of(name, 150, 1, **options)
    first, second = (lift(model.value_vars, [model.logp()]) for model in models)
    assert fingerprint(first) == fingerprint(second)

    model, rng = models[1], np.random.default_rng(0)
    point = [np.asarray(x + rng.normal(0, 0.3, x.shape)) for x in initial_values(model)]
    given = dict(zip([*first.inputs, *first.holders], [*point, *second.data], strict=True))
    outputs = [*first.outputs, *pt.grad(first.outputs[0], first.inputs)]
    value, *gradients = evaluate(outputs, given)
    expected = pm.compile(model.value_vars, [model.logp(), model.dlogp()], mode=PYTHON)(*point)
    assert value == pytest.approx(expected[0], rel=1e-10)
    np.testing.assert_allclose(np.hstack(gradients), expected[1], rtol=1e-8, atol=1e-8)


def test_every_difference_of_structure_changes_the_fingerprint():
    c, W = np.array([1.0, 2.0, 4.0]), (np.ones(3), np.arange(3), np.arange(4))
    outputs = [
        *(X + c, X - c, c - X, X * c, X + 1, X + 3, X + 0, X**2, X**-1, X**2.5),
        *(X[:1], X[1:], X[:2], X[::2], X.sum(), X.max(), X.astype("float32"), X.astype("int64")),
        *(X + c.astype("int64"), (X + c) * c, (X + c) * (c + 1), (X + c) * X, X + c[:, None]),
        *((X + c[:, None]).sum(axis=axis) for axis in (0, 1)),
        *(pt.special.softmax(X + c[:, None], axis=axis) for axis in (0, 1)),
        *(Exponential(transpose)(*W, X, 0.3, 2.0) for transpose in (False, True)),
    ]
    assert len({fingerprint(lift([X], [output])) for output in outputs}) == len(outputs)
    plain = fingerprint(lift([X], [X + c]))
    with pytensor.config.change_flags(numba__fastmath=not pytensor.config.numba__fastmath):
        assert fingerprint(lift([X], [X + c])) != plain


def test_numbers_that_happen_to_be_equal_make_no_other_structure():
    def of(a, b):
        return fingerprint(lift([X], [pt.exp(X * a) + pt.sin(X) * b]))

    assert of(1.0, 1.0) == of(0.3, 0.3) == of(2.0, 7.0)


def test_shared_data_are_read_afresh():
    shared = pytensor.shared(np.zeros(3))
    output = X * pt.exp(shared)
    shared.set_value(np.log([1, 2, 3]))
    np.testing.assert_allclose(lift([X], [output]).data, [[1, 2, 3]])


def test_a_constant_vector_is_still_expanded():
    rho = pt.scalar()
    u = sz.ops.expm_multiply(dense.adjacency(dense.places()), rho, np.arange(24.0))
    assert isinstance(lift([rho], [u]).outputs[0].owner.op, Expanded)


def test_a_foreign_op_and_a_random_draw_are_refused():
    class Foreign(Op):
        __props__ = ()
        itypes = otypes = (pt.dvector,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = -inputs[0]

    with pytest.raises(StructureError, match="cannot be identified"):
        fingerprint(lift([X], [Foreign()(X)]))
    with pytest.raises(StructureError, match="no fixed value"):
        lift([X], [X + pm.Normal.dist()])


@pytest.mark.parametrize(
    "changed", [pytensor.gradient.grad_scale, lambda x, k: pytensor.gradient.grad_clip(x, 0, k)]
)
def test_what_changes_only_the_gradient_changes_the_fingerprint(changed):
    first, same, other = (fingerprint(lift([X], [changed(X, k).sum()])) for k in (1, 1, 50))
    assert first == same != other
