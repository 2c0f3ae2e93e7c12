"""A digest of all that decides a graph's machine code, which is the same in every process."""

import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from numbers import Number
from pathlib import Path

import numpy as np
import pytensor
from pytensor.compile.builders import SymbolicOp
from pytensor.graph import Constant, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp, ScalarType

from spatial_zoo.linalg import series
from spatial_zoo.ops.lifting import Lifted, StructureError

_LIBRARIES = "numba", "numpy", "nutpie", "pymc", "pytensor", "scipy"
# Anyone else's Op may change its code without our seeing it.
_KNOWN = "builtins", "pymc", "pytensor", "spatial_zoo"
_SETTINGS = "floatX", "numba__fastmath", "optimizer_excluding", "optimizer_including"
# Read now, since the files may be replaced while this process runs the old ones.
_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(series.__file__)]
_SOURCE = hashlib.sha256(b"".join(file.read_bytes() for file in _FILES)).hexdigest()


def fingerprint(graph: Lifted) -> str:
    """Return the digest, or raise `StructureError` if the graph holds an Op that has none."""
    inputs = [*graph.inputs, *graph.holders]
    numbers = {x: i for i, x in enumerate(inputs)}

    def refer(x: Variable) -> str:
        return f"{x.type!r} {_describe(x.data)}" if isinstance(x, Constant) else str(numbers[x])

    lines = [_code(), *(f"{getattr(pytensor.config, name)}" for name in _SETTINGS)]
    lines.append(f"{len(graph.inputs)} of {[x.type for x in inputs]}")
    for node in toposort(graph.outputs):
        types = [output.type for output in node.outputs]
        lines.append(f"{_describe(node.op)} {[refer(x) for x in node.inputs]} {types}")
        for output in node.outputs:
            numbers[output] = len(numbers)
    lines += map(refer, graph.outputs)
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


@cache
def _code() -> str:
    return f"{_SOURCE} {[version(name) for name in _LIBRARIES]}"


def _describe(thing: object) -> str:
    match thing:
        case None | bool() | int() | float() | str() | np.dtype() | ScalarType():
            return repr(thing)
        case np.ndarray() | np.generic():
            return f"{thing.dtype}{thing.shape}{thing.tobytes().hex()}"
        case slice():
            return f"slice{_describe((thing.start, thing.stop, thing.step))}"
        case tuple() | list():
            return f"({', '.join(map(_describe, thing))})"
        case Mapping():
            return _describe(list(thing.items()))
        case type() if thing.__module__.partition(".")[0] in _KNOWN:
            return f"{thing.__module__}.{thing.__qualname__}"
        case Op() if _is_its_properties(thing):
            properties = [getattr(thing, name) for name in getattr(thing, "__props__", ())]
            return _describe([type(thing), properties, _other_numbers(thing)])
    raise StructureError(f"{thing!r} cannot be identified.")


def _other_numbers(op: Op) -> list[tuple[str, object]]:
    """Return the numbers that an Op holds outside its properties.

    Those of `grad_scale` and `grad_clip` leave the Op's value alone, but change its gradient.
    """
    held = [item for item in sorted(vars(op).items()) if not item[0].startswith("_")]
    return [item for item in held if isinstance(item[1], Number | np.ndarray | Variable)]


def _is_its_properties(op: Op) -> bool:
    """Whether the class, the properties and the types of a node say all that an Op does."""
    if isinstance(op, HasInnerGraph):
        return isinstance(op, SymbolicOp)
    return isinstance(op, ScalarOp) or hasattr(op, "__props__")
