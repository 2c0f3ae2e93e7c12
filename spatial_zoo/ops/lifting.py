"""Split a graph into its structure and its data, so that one compiled function serves all data.

Every part that depends on no input is evaluated and becomes a further input, and every length but
one is forgotten. The new graph holds no data but the few numbers that rewrites look for.
"""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph, SymbolicOp
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape
from pytensor.tensor.sharedvar import TensorSharedVariable

from spatial_zoo.ops.actions import Expanded, Exponential
from spatial_zoo.ops.rewrites import expansion

type Known = dict[Variable, object]

_POWERS = (-2, -1, -0.5, 0.5, 1, 2, 3)


class StructureError(Exception):
    """A graph holds something that cannot be told apart from its data, or identified."""


@dataclass(frozen=True)
class Lifted:
    """A graph without its data. `holders` are the inputs that take the arrays in `data`."""

    inputs: list[Variable]
    holders: list[Variable]
    data: list[np.ndarray]
    outputs: list[Variable]


def lift(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Lifted:
    """Return the same function of `inputs`, with its data as further inputs."""
    lifter = _Lifter(inputs)
    for node in toposort(outputs, blockers=inputs):
        lifter.visit(node)
    results = [lifter.operand(output, None) for output in outputs]
    return Lifted([lifter.new[x] for x in inputs], lifter.holders, lifter.data, results)


def evaluate(outputs: Sequence[Variable], given: Known) -> list[object]:
    """Return the values of a graph, by running its Ops one by one in Python."""
    known = dict(given)
    for node in toposort(outputs, blockers=list(given)):
        values = _run(node, [_value(x, known) for x in node.inputs])
        known.update(zip(node.outputs, values, strict=True))
    return [_value(output, known) for output in outputs]


def _value(variable: Variable, known: Known) -> object:
    if variable in known:
        return known[variable]
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, TensorSharedVariable):
        return variable.get_value()
    raise StructureError(f"{variable} has no fixed value.")


def _run(node: Apply, values: Sequence[object]) -> list[object]:
    if isinstance(node.op, OpFromGraph):
        given = dict(zip(node.op.inner_inputs, values, strict=True))
        return evaluate(node.op.inner_outputs, given)
    storage = {x: [value] for x, value in zip(node.inputs, values, strict=True)}
    storage |= {output: [None] for output in node.outputs}
    computed = {x: [x in node.inputs] for x in storage}
    with np.errstate(all="ignore"):
        node.op.make_thunk(node, storage, computed, no_recycling=[], impl="py")()
    return [storage[output][0] for output in node.outputs]


def _any_length(dtype: str, shape: Sequence[int | None]) -> Variable:
    return pt.tensor(dtype=dtype, shape=tuple(1 if length == 1 else None for length in shape))


def _is_structure(value: np.ndarray, reader: Op | None) -> bool:
    """Whether a number stays in the graph, as the 1 in log(1 + x) and the 2 in x^2 must.

    Any other would make two structures of data sets that differ by a coincidence.
    """
    if value.size != 1:
        return False
    number = value.item()
    if number == 0 or not np.isfinite(number):
        return True
    if value.dtype.kind != "f":
        return abs(number) == 1
    operation = reader.scalar_op if isinstance(reader, Elemwise) else None
    if isinstance(operation, ps.Pow):
        return number in _POWERS
    return number == 1 and isinstance(operation, ps.Add | ps.Sub | ps.TrueDiv)


class _Lifter:
    """Copies a graph node by node. A variable is either `known` or has a `new` counterpart."""

    def __init__(self, inputs: Sequence[Variable]) -> None:
        self.new = {x: _any_length(x.type.dtype, x.type.shape) for x in inputs}
        self.known: Known = {}
        self.holders: list[Variable] = []
        self.data: list[np.ndarray] = []
        self._arrays: dict[Hashable, Variable] = {}
        self._nodes: dict[Hashable, list[Variable]] = {}
        self._contents: dict[Variable, Hashable] = {}

    def visit(self, node: Apply) -> None:
        if not any(x in self.new for x in node.inputs):
            values = _run(node, [_value(x, self.known) for x in node.inputs])
            self.known.update(zip(node.outputs, values, strict=True))
        elif isinstance(node.op, Shape) and None not in node.inputs[0].type.shape:
            self.known[node.out] = np.array(node.inputs[0].type.shape, dtype="int64")
        else:
            # Equal nodes are merged now, while it still shows that their data are equal.
            key = node.op, *map(self._content, node.inputs)
            if key not in self._nodes:
                self._nodes[key] = self._copy(node)
            self.new.update(zip(node.outputs, self._nodes[key], strict=True))

    def operand(self, variable: Variable, reader: Op | None) -> Variable:
        """Return what stands for a variable in the new graph."""
        if variable in self.new:
            return self.new[variable]
        if not isinstance(variable.type, pt.TensorType | ps.ScalarType):
            if isinstance(variable, Constant):
                return variable
            raise StructureError(f"{variable} is not an array.")
        value = self._array(variable)
        if _is_structure(value, reader):
            return variable.type.make_constant(value[()] if value.ndim == 0 else value)
        if isinstance(variable.type, ps.ScalarType):
            return pt.basic.scalar_from_tensor(self._hold(value))
        if value.size == 1:
            return self._hold(value)
        content = self._content(variable)
        if content not in self._arrays:
            self._arrays[content] = self._hold(value)
        return self._arrays[content]

    def _array(self, variable: Variable) -> np.ndarray:
        return np.asarray(_value(variable, self.known), dtype=variable.type.dtype, order="C")

    def _hold(self, value: np.ndarray) -> Variable:
        self.holders.append(_any_length(value.dtype.name, value.shape))
        self.data.append(value)
        return self.holders[-1]

    def _content(self, variable: Variable) -> Hashable:
        """Return what is equal for two variables only if their values are."""
        if variable in self.new or not isinstance(variable.type, pt.TensorType | ps.ScalarType):
            return self.new.get(variable, variable)
        if variable not in self._contents:
            value = self._array(variable)
            self._contents[variable] = value.dtype, value.shape, hashlib.sha256(value).digest()
        return self._contents[variable]

    def _copy(self, node: Apply) -> list[Variable]:
        op = node.op
        if (rows := self._expansion(node)) is not None:
            matrix, scalars = node.inputs[:3], node.inputs[4:]
            operands = [self.operand(x, op) for x in (*matrix, pt.constant(rows), *scalars)]
            outputs = Expanded().make_node(*operands).outputs
        elif isinstance(op, SymbolicOp):
            # This builds the inner graph anew, for the new types.
            outputs = op(*(self.operand(x, op) for x in node.inputs), return_list=True)
        else:
            outputs = op.make_node(*(self.operand(x, op) for x in node.inputs)).outputs
        return [_broadcasting_as(old, new) for old, new in zip(node.outputs, outputs, strict=True)]

    def _expansion(self, node: Apply) -> np.ndarray | None:
        """Do what `precompute_columns` does, which will find no constants in the new graph."""
        if not isinstance(node.op, Exponential) or node.op.transpose:
            return None
        fixed = *node.inputs[:4], node.inputs[5]
        if any(x in self.new for x in fixed):
            return None
        return expansion(*map(self._array, fixed))


def _broadcasting_as(old: Variable, new: Variable) -> Variable:
    if not isinstance(old.type, pt.TensorType):
        return new
    pairs = enumerate(zip(old.type.broadcastable, new.type.broadcastable, strict=True))
    lost = [axis for axis, (before, now) in pairs if before and not now]
    return pt.specify_broadcastable(new, *lost) if lost else new
