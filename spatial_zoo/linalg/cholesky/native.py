"""Pointers and BLAS for compiled kernels. Importing this imports numba.

A matrix is a pointer to its first entry and a stride, the distance between its rows. Fortran reads
that as the transpose, so the wrappers swap sides and triangles. Nothing checks bounds.

The routines are SciPy's. They are linked by name, because numba does not keep a kernel on disk
that holds an address. It watches only a kernel's own file for changes: after editing this one or
`lanes`, delete the `__pycache__` beside them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, register_jitable

#: In a kernel `p[i]` reads and writes through one, with no test for a negative index.
type Pointer = Any

# numba's own annotation counts the typing context among a caller's arguments.
intrinsic: Callable[[Callable], Callable] = extending.intrinsic

_PLAIN, _TRANSPOSED, _LEFT, _RIGHT, _UPPER = b"NTLRU"


@intrinsic
def at(_: Any, array: Any, offset: Any) -> tuple:
    """Point `offset` entries into a contiguous array, which Python must hold meanwhile."""

    def generate(context: Any, builder: Any, signature: Any, values: tuple) -> Any:
        start = context.make_array(array)(context, builder, values[0]).data
        return builder.gep(start, [context.cast(builder, values[1], offset, types.intp)])

    return types.CPointer(array.dtype)(array, offset), generate


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> tuple:
    """Ask for an entry to be brought into cache. One that does not exist does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: tuple) -> Any:
        address, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [address, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        entry = builder.bitcast(builder.gep(values[0], [values[1]]), address)
        to_read, to_keep, as_data = flag(0), flag(3), flag(1)
        builder.call(function, [entry, to_read, to_keep, as_data])
        return context.get_dummy_value()

    return types.none(pointer, types.intp), generate


def _fortran(module: str, name: str) -> Callable:
    """Return a routine that takes a tuple of pointers and numbers, and passes all by reference.

    Letters and integers get 64 bits, of which a little-endian machine reads as many as it needs.
    """
    symbol, address = f"spatial_zoo_{name}", ir.IntType(8).as_pointer()
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.{module}", name))

    def generate(context: Any, builder: Any, signature: Any, values: tuple) -> Any:
        references = []
        given = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], given, strict=True):
            if isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, types.int64)
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(builder.bitcast(value, address))
        prototype = ir.FunctionType(ir.VoidType(), [address] * len(references))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (types.none(arguments), generate))


_dgemm = _fortran("cython_blas", "dgemm")
_dtrmm = _fortran("cython_blas", "dtrmm")
_dpotrf = _fortran("cython_lapack", "dpotrf")
_dtrtri = _fortran("cython_lapack", "dtrtri")

#: A matrix as it enters a product: its pointer, its stride, and whether it is transposed.
type Operand = tuple[Pointer, int, bool]


@register_jitable
def multiply(
    shape: tuple[int, int, int], a: float, A: Operand, B: Operand, c: float, C: Pointer, stride: int
) -> None:
    """Set C = a A B + c C. The `shape` is C's rows, C's columns, and the length of each sum."""
    rows, columns, inner = shape
    of_A, of_B = _TRANSPOSED if A[2] else _PLAIN, _TRANSPOSED if B[2] else _PLAIN
    _dgemm((of_B, of_A, columns, rows, inner, a, B[0], B[1], A[0], A[1], c, C, stride))


@register_jitable
def multiply_by_triangle(
    shape: tuple[int, int], a: float, T: Operand, on_left: bool, C: Pointer, stride: int
) -> None:
    """Set C = a T C, or else C = a C T, for a lower triangle T. The `shape` is C's."""
    rows, columns = shape
    side, of_T = _RIGHT if on_left else _LEFT, _TRANSPOSED if T[2] else _PLAIN
    _dtrmm((side, _UPPER, of_T, _PLAIN, columns, rows, a, T[0], T[1], C, stride))


@register_jitable
def invert_root(A: Pointer, size: int, status: np.ndarray) -> bool:
    """Replace the lower triangle of A = L L' by L^-1, and return whether A has such a root."""
    _dpotrf((_UPPER, size, A, size, at(status, 0)))
    if status[0] == 0:
        _dtrtri((_UPPER, _PLAIN, size, A, size, at(status, 0)))
    return status[0] == 0
