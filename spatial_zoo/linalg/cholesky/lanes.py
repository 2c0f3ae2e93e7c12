"""Several right-hand sides as one value, which a kernel holds in vector registers.

A solve does little with each entry of a sparse factor, so loops over the sides and calls to BLAS
cost more than the arithmetic. Here the sides are copied to a slab of a fixed width, and a row of it
is one value. A kernel is compiled for each width, which it takes as the length of a tuple, `lanes`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_jitable, register_model

from spatial_zoo.linalg.cholesky.native import Pointer, at, intrinsic

#: In a kernel, one row of a slab.
type Row = Any

_CACHE_LINE = 64


class _RowType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Row({width})")


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _RowType) -> None:
        super().__init__(manager, row, ir.VectorType(ir.DoubleType(), row.width))


def _address(builder: Any, start: Any, index: Any, vector: ir.VectorType) -> Any:
    offset = builder.mul(index, index.type(vector.count))
    return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())


@intrinsic
def aligned(_: Any, array: Any, offset: Any) -> tuple:
    """Point `offset` entries past the first cache line that starts in an array."""

    def generate(context: Any, builder: Any, signature: Any, values: tuple) -> Any:
        start = context.make_array(array)(context, builder, values[0]).data
        number = builder.ptrtoint(start, cgutils.intp_t)
        number = builder.add(number, number.type(_CACHE_LINE - 1))
        line = builder.inttoptr(builder.and_(number, number.type(-_CACHE_LINE)), start.type)
        return builder.gep(line, [values[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic
def zeros(_: Any, lanes: Any) -> tuple:
    """Return a row of zeros."""
    row = _RowType(len(lanes))
    return row(lanes), lambda context, *_: context.get_constant_null(row)


@intrinsic
def load(_: Any, slab: Any, index: Any, lanes: Any) -> tuple:
    """Return a row of the slab."""
    row = _RowType(len(lanes))

    def generate(context: Any, builder: Any, signature: Any, values: tuple) -> Any:
        address = _address(builder, values[0], values[1], context.get_value_type(row))
        return builder.load(address, align=8)

    return row(slab, types.intp, lanes), generate


@intrinsic
def store(_: Any, slab: Any, index: Any, row: Any) -> tuple:
    """Write a row of the slab."""

    def generate(context: Any, builder: Any, signature: Any, values: tuple) -> Any:
        builder.store(values[2], _address(builder, values[0], values[1], values[2].type), align=8)
        return context.get_dummy_value()

    return types.none(slab, types.intp, row), generate


@intrinsic
def plus(_: Any, total: Any, multiple: Any, row: Any) -> tuple:
    """Return ``total + multiple * row``, for two rows and a number."""

    def generate(context: Any, builder: Any, signature: Any, values: tuple) -> Any:
        vector, index = values[0].type, ir.IntType(32)
        first = builder.insert_element(vector(ir.Undefined), values[1], index(0))
        repeated = builder.shuffle_vector(first, first, ir.VectorType(index, vector.count)(None))
        product = builder.fmul(repeated, values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return total(total, types.float64, row), generate


@register_jitable
def read_slab(
    B: np.ndarray, first: int, positions: np.ndarray, moved: bool, slab: Pointer, lanes: tuple
) -> None:
    """Copy B's columns from `first` on. If `moved`, its row i goes to ``positions[i]``."""
    n, count = B.shape
    for i in range(n):
        source, row = at(B, i * count + first), positions[i] if moved else i
        if first + len(lanes) <= count:
            store(slab, row, load(source, 0, lanes))
        else:
            for c in range(len(lanes)):
                slab[row * len(lanes) + c] = source[c] if first + c < count else 0.0


@register_jitable
def write_slab(
    X: np.ndarray, first: int, positions: np.ndarray, slab: Pointer, lanes: tuple
) -> None:
    """Copy to X's columns from `first` on, with its row i from ``positions[i]``."""
    n, count = X.shape
    for i in range(n):
        target, row = at(X, i * count + first), positions[i]
        if first + len(lanes) <= count:
            store(target, 0, load(slab, row, lanes))
        else:
            for c in range(len(lanes)):
                if first + c < count:
                    target[c] = slab[row * len(lanes) + c]
