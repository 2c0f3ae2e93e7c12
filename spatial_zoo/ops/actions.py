"""PyTensor Ops for f(W) v. Their inputs are W's three CSR arrays, then v, then scalars."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast, override

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.raise_op import CheckAndRaise
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from spatial_zoo.aliases import Tensor
from spatial_zoo.errors import LimitError
from spatial_zoo.linalg import series

type Tensors = Sequence[Any]

WRONG_SIZE = "v must have one row for each row of W."
_same_size = CheckAndRaise(ValueError, WRONG_SIZE)


class Action(Op):
    """A linear map of v, a vector or a matrix; `transpose` applies the same function of W'."""

    __props__ = ("transpose",)
    #: The function in `kernels` that does the work under numba.
    kernel: ClassVar[str]

    def __init__(self, transpose: bool = False) -> None:
        self.transpose = transpose

    def for_gradient(self, scalars: Tensors) -> Tensors:
        """Return the scalars of the series in a gradient."""
        return scalars

    @override
    def make_node(self, *inputs: Variable) -> Apply:
        tensors: list[Any] = [pt.as_tensor_variable(value) for value in inputs]
        data, indices, indptr, v, *scalars = tensors
        v = v.astype("float64")
        if v.type.shape[0] is None or indptr.type.shape[0] != v.type.shape[0] + 1:
            v = _same_size(v, pt.eq(v.shape[0] + 1, indptr.shape[0]))
        scalars = [scalar.astype("float64") for scalar in scalars]
        return Apply(self, [data, indices, indptr, v, *scalars], [v.type()])

    def __call__(self, *inputs: Any, **options: Any) -> Tensor:
        """Return the one output."""
        return cast(Tensor, super().__call__(*inputs, **options))

    def infer_shape(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        """Return the shape of the output."""
        return [shapes[3]]

    def compute(self, W: sparse.csr_array, v: np.ndarray, *scalars: float) -> np.ndarray:
        """Do the work in SciPy."""
        raise NotImplementedError

    @override
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        W, v = as_csr(*inputs[:3]), inputs[3]
        try:
            with np.errstate(invalid="ignore"):
                result = self.compute(W.T if self.transpose else W, v, *map(np.float64, inputs[4:]))
        except LimitError:
            result = np.full(v.shape, np.nan)
        outputs[0][0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the entries of W, v and rho have gradients."""
        return [[i in (0, 3, 4)] for i in range(len(node.inputs))]

    def by_links(self, inputs: Tensors, cotangent: Tensor) -> Tensor:
        """Return the gradient in W's entries."""
        return grad_not_implemented(self, 0, inputs[0])

    def by_rho(self, inputs: Tensors, output: Tensor, cotangent: Tensor, by_v: Tensor) -> Tensor:
        """Return the gradient in rho."""
        raise NotImplementedError

    @override
    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        (output,), (g,) = outputs, cotangents
        by_v = type(self)(not self.transpose)(*inputs[:3], g, *self.for_gradient(inputs[4:]))
        gradients: list[Variable] = [disconnected_type() for _ in inputs]
        gradients[0], gradients[3] = self.by_links(inputs, g), by_v
        if len(inputs) > 4:
            gradients[4] = self.by_rho(inputs, output, g, by_v)
        return gradients

    def lag(self, inputs: Tensors, v: Tensor) -> Tensor:
        """Return W v, transposed as this Op is."""
        return Product(self.transpose)(*inputs[:3], v)


def as_csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> sparse.csr_array:
    """Return the matrix of an Op's first three inputs."""
    n = len(indptr) - 1
    return sparse.csr_array((data, indices.view(np.int32), indptr.view(np.int32)), (n, n))


class InPython(Op):
    """Call a NumPy `function` of some arrays. The result is like the first, and has no gradient."""

    def __init__(self, function: Callable[..., np.ndarray]) -> None:
        self.function = function

    @override
    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    @override
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        outputs[0][0] = self.function(*inputs)


class Product(Action):
    """W v."""

    kernel = "product"

    @override
    def compute(self, W: sparse.csr_array, v: np.ndarray, *scalars: float) -> np.ndarray:
        return W @ v


class Substitute(Action):
    """(I + W)^-1 v, for a strictly upper triangular W."""

    kernel = "substitute"

    @override
    def compute(self, W: sparse.csr_array, v: np.ndarray, *scalars: float) -> np.ndarray:
        whole = sparse.csr_array(W + sparse.eye_array(len(v)))
        return spsolve_triangular(whole, v, lower=self.transpose, unit_diagonal=True)


class Exponential(Action):
    """u = exp(rho W) v, given (rho, norm).

    For cotangent g, d rho = g . W u and d v = exp(rho W') g.
    """

    kernel = "exponential"

    @override
    def compute(self, W: sparse.csr_array, v: np.ndarray, *scalars: float) -> np.ndarray:
        rho, norm = scalars
        return series.exponential(W, norm, rho, v)

    @override
    def by_rho(self, inputs: Tensors, output: Tensor, cotangent: Tensor, by_v: Tensor) -> Tensor:
        return (cotangent * self.lag(inputs, output)).sum()

    @override
    def by_links(self, inputs: Tensors, cotangent: Tensor) -> Tensor:
        if cotangent.ndim > 1:
            return super().by_links(inputs, cotangent)
        pair = (cotangent, inputs[3]) if self.transpose else (inputs[3], cotangent)
        return ExponentialByLinks().make_node(*inputs[:3], *pair, *inputs[4:]).out


class Expanded(Op):
    """exp(rho W) v from the rows (W / norm)^j v, given (rows, rho, norm); see `rewrites`.

    Past one Taylor step the rows would cancel, and it does what `Exponential` does.
    """

    __props__ = ()

    @override
    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(
            self, list(inputs), [pt.tensor(dtype="float64", shape=inputs[3].type.shape[1:])]
        )

    def infer_shape(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        """Return the shape of the output."""
        return [shapes[3][1:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only rho has a gradient: the rest are data."""
        return [[i == 4] for i in range(len(node.inputs))]

    @override
    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        gradients: list[Variable] = [disconnected_type() for _ in inputs]
        gradients[4] = (cotangents[0] * Product()(*inputs[:3], outputs[0])).sum()
        return gradients

    @override
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        *arrays, rows, rho, norm = inputs
        if abs(rho) * norm <= series.STEP:
            outputs[0][0] = np.cumprod([1, *(rho * norm / np.arange(1, len(rows)))]) @ rows
        else:
            Exponential().perform(node, [*arrays, rows[0], rho, norm], outputs)


class ExponentialByLinks(Op):
    """The gradient of g . exp(rho W) v in the stored entries of W, given (v, g, rho, norm)."""

    __props__ = ()

    @override
    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def infer_shape(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        """Return the shape of the output."""
        return [shapes[0]]

    @override
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        from spatial_zoo.ops.kernels import exponential_by_links

        data, indices, indptr, v, g, rho, norm = (np.array(value, order="C") for value in inputs)
        outputs[0][0] = exponential_by_links((data, indices, indptr), v, g, float(rho), float(norm))


class Power(Action):
    """u = (I - rho W)^p v for a real spectrum, given (rho, p, smallest, largest eigenvalue).

    Two tolerances follow, at which this series and those of its gradient may stop.
    """

    kernel = "power"

    @override
    def for_gradient(self, scalars: Tensors) -> Tensors:
        *others, _, tolerance = scalars
        return *others, tolerance, tolerance

    @override
    def compute(self, W: sparse.csr_array, v: np.ndarray, *scalars: float) -> np.ndarray:
        rho, exponent, low, high, *_ = scalars
        return series.power(W, (low, high), rho, v, exponent)

    @override
    def by_rho(self, inputs: Tensors, output: Tensor, cotangent: Tensor, by_v: Tensor) -> Tensor:
        rho, exponent, *others = self.for_gradient(inputs[4:])
        lower = self(*inputs[:4], rho, exponent - 1, *others)
        return -exponent * (cotangent * self.lag(inputs, lower)).sum()


class Solve(Power):
    """`Power` with p = -1, whose gradient in rho needs no further series."""

    @override
    def by_rho(self, inputs: Tensors, output: Tensor, cotangent: Tensor, by_v: Tensor) -> Tensor:
        return (by_v * self.lag(inputs, output)).sum()


class Neumann(Solve):
    """(I - rho W)^-1 v for any spectrum, given (rho, spectral radius) and the two tolerances."""

    kernel = "neumann"

    @override
    def compute(self, W: sparse.csr_array, v: np.ndarray, *scalars: float) -> np.ndarray:
        rho, radius, *_ = scalars
        return series.neumann(W, radius, rho, v)


class Deferred(Op):
    """A constant that is computed only if the graph is compiled, which the exact engine never does.

    `key` must identify the value.
    """

    __props__ = ("key",)

    def __init__(self, key: str, make: Callable[[], np.ndarray], dtype: str, shape: tuple):
        self.key, self.make, self.otypes, self.itypes = key, make, [pt.TensorType(dtype, shape)], []

    def __str__(self) -> str:
        return "Deferred"

    @override
    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        outputs[0][0] = np.array(self.make(), dtype=node.outputs[0].type.dtype, order="C")
