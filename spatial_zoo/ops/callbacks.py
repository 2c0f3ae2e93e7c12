"""The two C functions that nutpie calls, compiled once for a structure.

Their last argument points to the addresses of two tables, one for each. A table gives the address
and the shape of every input of the graph, so the machine code holds neither data nor lengths. For
the sampler's own variables the address is an offset into its point.
"""

import ctypes
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from string import Template
from typing import cast

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.ccallback import CFunc
from numba.extending import overload, register_jitable
from pytensor.graph import Variable, rewrite_graph

from spatial_zoo.interrupts import raise_if_interrupt
from spatial_zoo.linalg.jit import compile_again_if_damaged
from spatial_zoo.ops.fingerprints import fingerprint
from spatial_zoo.ops.internals import address_to_pointer, keyed_function, numba_function
from spatial_zoo.ops.lifting import Lifted, StructureError, lift

type Doubles = ctypes._Pointer[ctypes.c_double]

_SOURCE = Template("""
def callback($parameters, tables):
    table = carray(as_pointer(carray(tables, 2, np.int64)[$slot]), $entries, np.int64)
    start = np.int64(carray(point, size).ctypes.data)
    $arrays
    arrays = ($names,)
    try:
        (result,) = graph(arrays)
    except Exception:
        return $failure
    return deliver(result, $destinations)
""")

_compiled: dict[str, CFunc] = {}


@dataclass(frozen=True)
class Callback:
    """A C function, with the table for one data set and the arrays that it points to."""

    function: CFunc
    table: np.ndarray
    data: list[np.ndarray]


@dataclass(frozen=True)
class Role:
    """What a callback computes from its graph, and how nutpie calls it."""

    slot: int
    signature: str
    parameters: str
    destinations: str
    failure: int
    results: Callable[[Lifted], list[Variable]]
    deliver: Callable[..., int]


def _with_gradient(graph: Lifted) -> list[Variable]:
    stable = cast(Variable, rewrite_graph(graph.outputs[0], include=["canonicalize", "stabilize"]))
    gradients = pt.grad(stable, graph.inputs, disconnected_inputs="ignore")
    return [stable, *cast(list[Variable], gradients)]


@register_jitable
def _deliver_density(result: np.ndarray, size: int, gradient: Doubles, density: Doubles) -> int:
    """Return zero, or nutpie's code for a gradient or a density that is not finite."""
    out = numba.carray(gradient, size)
    if len(result) != len(out) + 1:
        return -1
    numba.carray(density, 1)[0] = result[0]
    finite = True
    for i in range(len(out)):
        out[i] = result[i + 1]
        finite &= np.isfinite(out[i])
    if not finite:
        return 3
    return 0 if np.isfinite(result[0]) else 4


@register_jitable
def _deliver_draw(result: np.ndarray, length: int, draw: Doubles) -> int:
    out = numba.carray(draw, length)
    if len(result) != len(out):
        return -1
    for i in range(len(out)):
        out[i] = result[i]
    return 0


#: The log density and its gradient.
DENSITY = Role(
    slot=0,
    signature="int64(uint64, CPointer(double), CPointer(double), CPointer(double), voidptr)",
    parameters="size, point, gradient, density",
    destinations="size, gradient, density",
    failure=1,
    results=_with_gradient,
    deliver=_deliver_density,
)
#: The values to store for a draw.
DRAW = Role(
    slot=1,
    signature="int64(uint64, uint64, CPointer(double), CPointer(double), voidptr)",
    parameters="size, length, point, draw",
    destinations="length, draw",
    failure=-2,
    results=lambda graph: graph.outputs,
    deliver=_deliver_draw,
)


def callback(
    role: Role,
    inputs: Sequence[Variable],
    shapes: Sequence[tuple[int, ...]],
    outputs: Sequence[Variable],
) -> Callback:
    """Return the callback for a graph of `inputs`, which have these shapes in double precision."""
    try:
        graph = lift(inputs, outputs)
        key = f"{fingerprint(graph)}_{role.slot}"
        if key not in _compiled:
            _compiled[key] = _load_or_compile(role, graph, key)
    except Exception as error:
        raise_if_interrupt(error)
        # An Op that needs a constant or a known length may complain of it in any way.
        raise StructureError("The graph cannot be compiled apart from its data.") from error
    table: list[int] = []
    offset = 0
    for shape in shapes:
        table += offset, *shape
        offset += prod(shape) * np.dtype("float64").itemsize
    for array in graph.data:
        table += array.ctypes.data, *array.shape
    return Callback(_compiled[key], np.array(table, dtype="int64"), graph.data)


def _source(role: Role, graph: Lifted) -> str:
    names, arrays, entry = [], [], 0
    for i, variable in enumerate([*graph.inputs, *graph.holders]):
        address = f"table[{entry}]" + " + start" * (i < len(graph.inputs))
        shape = "".join(f"table[{entry + 1 + axis}], " for axis in range(variable.type.ndim))
        dtype = np.dtype(variable.type.dtype).name.replace("bool", "bool_")
        names.append(f"x{i}")
        arrays.append(f"x{i} = carray(as_pointer({address}), ({shape}), np.{dtype})")
        entry += 1 + variable.type.ndim
    return _SOURCE.substitute(
        vars(role), entries=entry, arrays="\n    ".join(arrays), names=", ".join(names)
    )


def _compile_graph(role: Role, graph: Lifted) -> Callable:
    flat = pt.concatenate([pt.cast(x, "float64").ravel() for x in role.results(graph)])
    return numba_function([*graph.inputs, *graph.holders], flat)


def _on_demand(make: Callable[[], Callable]) -> Callable:
    """Return a stand-in for a numba function that is made only if its caller must be compiled."""

    def stand_in(arrays: tuple[np.ndarray, ...]) -> None:
        raise NotImplementedError

    once = cache(make)

    # Without inlining, LLVM would optimise the whole graph once more.
    @overload(stand_in, inline="always", strict=False)
    def implement(arrays: numba.types.BaseTuple) -> Callable:
        function = once()
        return lambda arrays: function(*arrays)

    return stand_in


def _load_or_compile(role: Role, graph: Lifted, key: str) -> CFunc:
    # Numba keeps the stand-in for good, and with it whatever `structure` holds.
    structure = Lifted(graph.inputs, graph.holders, [], graph.outputs)
    scope = {
        "__name__": __name__,
        "np": np,
        "carray": numba.carray,
        "as_pointer": address_to_pointer(),
        "deliver": role.deliver,
        "graph": _on_demand(lambda: _compile_graph(role, structure)),
    }
    compile_again_if_damaged()
    function = keyed_function(_source(role, graph), "callback", scope, key)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function", numba.NumbaWarning)
        return numba.cfunc(role.signature, cache=pytensor.config.numba__cache)(function)
