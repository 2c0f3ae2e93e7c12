"""PyMC random variables made from plain functions, and transforms that ease their sampling."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import override

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Variable
from scipy import linalg

from spatial_zoo.aliases import Parameters, Scalar, Tensor
from spatial_zoo.ops.internals import register_density, register_start, set_label


class Defined(SymbolicRandomVariable):
    """The Op behind `define`. Its inputs are a generator, then the parameters."""

    keys: tuple[str, ...]
    density: Callable[[Tensor, Parameters], Tensor]
    start: Callable[[Parameters], Scalar]

    @override
    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}


@register_density(Defined)
def _defined_logp(op: Defined, values: list, rng: Variable, *params: Tensor, **_: object) -> Tensor:
    return op.density(values[0], dict(zip(op.keys, params, strict=True)))


@register_start(Defined)
def _defined_start(op: Defined, rv: Tensor, rng: Variable, *params: Tensor) -> Tensor:
    start = op.start(dict(zip(op.keys, params, strict=True)))
    return pt.broadcast_to(pt.as_tensor_variable(start).astype(rv.dtype), rv.type.shape)


class Noise:
    """Draws from one generator in turn, for the `draw` function of `define`."""

    def __init__(self, rng: Variable) -> None:
        self.rng = rng

    def __call__(self, distribution: Callable, *params: Scalar, **options: object) -> Tensor:
        """Return a draw from a PyTensor distribution."""
        self.rng, value = distribution(*params, **options, rng=self.rng, return_next_rng=True)
        return value


def define(
    label: str,
    parameters: Parameters,
    shape: tuple[int, ...],
    draw: Callable[[Noise, Parameters], Tensor],
    density: Callable[[Tensor, Parameters], Tensor],
    start: Callable[[Parameters], Scalar],
    reuse: bool = False,
) -> Tensor:
    """Return an unnamed random variable that PyMC can draw, score and start a chain from.

    The three functions receive the `parameters` by name; `density` returns one normalised log
    density for the whole value. Unlike `pm.CustomDist` this takes about a millisecond, which
    matters beside an exact fit. Models can `reuse` one Op if the functions hold no data.
    """
    outer = [pt.random.shared_rng(seed=None), *map(pt.as_tensor_variable, parameters.values())]
    types = tuple(variable.type for variable in outer)
    op = (_reused if reuse else _op)(label, tuple(parameters), types, shape, draw, density, start)
    return op.make_node(*outer).outputs[1]


def _op(
    label: str,
    keys: tuple[str, ...],
    types: tuple[Callable, ...],
    shape: tuple[int, ...],
    draw: Callable[[Noise, Parameters], Tensor],
    density: Callable[[Tensor, Parameters], Tensor],
    start: Callable[[Parameters], Scalar],
) -> Defined:
    inner = [kind() for kind in types]
    noise = Noise(inner[0])
    value = draw(noise, dict(zip(keys, inner[1:], strict=True)))
    if noise.rng is inner[0]:
        # PyMC expects every random variable to advance its generator.
        noise(pt.random.uniform)

    def core(name: str, ndim: int) -> str:
        return "(" + ",".join(f"{name}{axis}" for axis in range(ndim)) + ")"

    cores = [core(f"p{i}_", variable.ndim) for i, variable in enumerate(inner[1:])]
    op = Defined(
        inner,
        [noise.rng, pt.specify_shape(value, shape) if shape else value.copy()],
        extended_signature=f"{','.join(['[rng]', *cores])}->[rng],{core('n', len(shape))}",
        name=label,
    )
    op.keys, op.density, op.start = keys, density, start
    set_label(op, label)
    return op


_reused = lru_cache(maxsize=64)(_op)


def data(values: np.ndarray | float) -> Tensor:
    """Hold numbers in the graph, read-only and at full precision."""
    constant = pt.constant(np.asarray(values).view())
    constant.data.flags.writeable = False
    return constant


class Rescale(Transform):
    """value = unit * sampled, so that a chain's first steps suit the variable's size."""

    name = "scaled"
    ndim_supp = 0

    def __init__(self, unit: float) -> None:
        self.unit = np.float64(unit)

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.unit

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.unit

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.full_like(value, np.log(self.unit))


class Affine(Transform):
    """value = shift + spread * sampled. The variable's last two inputs are shift and spread."""

    name = "standardised"
    ndim_supp = 1

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - inputs[-2]) / inputs[-1]

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[-2] + inputs[-1] * value

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(inputs[-1]).sum()


class ConstrainedAffine(Transform):
    """`Affine` for a value that obeys C value = 0, where the rows of C are orthonormal.

    The sampled vector has one entry fewer for each constraint. Householder's reflections turn it
    into a vector v that obeys them, and the value is shift plus the projection of spread * v.
    """

    name = "standardised"
    ndim_supp = 1

    def __init__(self, C: np.ndarray) -> None:
        self.C = C
        packed, self.factors = linalg.qr(C.T, mode="raw")[0]
        #: Reflection j is I - factors[j] n n', where n is row j of this.
        self.normals = (np.tril(packed, -1) + np.eye(*packed.shape)).T

    def projected(self, v: Tensor) -> Tensor:
        """Return the nearest vector that obeys the constraints."""
        return v - (data(self.C) @ v) @ data(self.C)

    def _reflected(self, v: Tensor, order: Iterable[int]) -> Tensor:
        for j in order:
            normal = data(self.normals[j])
            v = v - self.factors[j] * normal * (normal * v).sum()
        return v

    def _gram(self, spread: Tensor) -> Tensor:
        return (data(self.C) / spread) @ data(self.C.T)

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        shift, spread = inputs[-2:]
        v = (value - shift) / spread
        # The projection has removed a combination of C's rows. It is the one that puts C v at 0.
        v -= pt.linalg.solve(self._gram(spread), data(self.C) @ v) @ data(self.C) / spread
        return self._reflected(v, range(len(self.C)))[len(self.C) :]

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        shift, spread = inputs[-2:]
        padded = pt.concatenate([pt.zeros(len(self.C)), value])
        v = self._reflected(padded, reversed(range(len(self.C))))
        return shift + self.projected(spread * v)

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        spread = inputs[-1]
        root = pt.linalg.cholesky(self._gram(spread))
        return pt.log(spread).sum() + 2 * pt.log(pt.diagonal(root)).sum()


class Whiten(Transform):
    """value = shift + root^-1 (stretch * sampled), for a triangular root.

    The variable's last four inputs are root, its inverse, shift and stretch.
    """

    name = "whitened"
    ndim_supp = 1

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        root, _, shift, stretch = inputs[-4:]
        return (root * (value - shift)).sum(axis=-1) / stretch

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, inverse, shift, stretch = inputs[-4:]
        return shift + (inverse * (stretch * value)).sum(axis=-1)

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, inverse, _, stretch = inputs[-4:]
        return pt.log(pt.abs(pt.diagonal(inverse)) * stretch).sum()


class Between(Transform):
    """Map the line to each entry's own interval, which may be open at either end or both.

    A free entry is centre + unit x, and one with a single bound is unit softplus(x) away from it.
    """

    name = "between"
    ndim_supp = 1

    def __init__(self, lower: np.ndarray, upper: np.ndarray, centre: np.ndarray, unit: float):
        low, high = np.isfinite(lower), np.isfinite(upper)
        self.both, self.free = low & high, ~low & ~high
        self.origin = np.where(low, lower, np.where(high, upper, centre))
        self.unit = np.where(self.both, upper - lower, np.where(high, -unit, unit))

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        z = (value - self.origin) / self.unit
        one_sided = z + pt.log(-pt.expm1(-z))
        return pt.switch(self.free, z, pt.switch(self.both, pt.log(z / (1 - z)), one_sided))

    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        bounded = pt.switch(self.both, pt.sigmoid(value), pt.softplus(value))
        return self.origin + self.unit * pt.switch(self.free, value, bounded)

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        slopes = pt.softplus(-value) * ~self.free + pt.softplus(value) * self.both
        return np.log(np.abs(self.unit)).sum() - slopes.sum()
