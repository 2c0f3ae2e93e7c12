"""Tell PyTensor's numba backend how to run the Ops."""

import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
    register_funcify_default_op_cache_key,
)

from spatial_zoo.linalg import series
from spatial_zoo.ops import kernels
from spatial_zoo.ops.actions import Action, Deferred, Expanded, ExponentialByLinks, InPython

type Array = np.ndarray

# PyTensor's disk cache holds the kernels' machine code, and must not outlive their source.
_VERSION = zlib.crc32(
    b"".join(Path(file).read_bytes() for file in (kernels.__file__, series.__file__, __file__))
)


def _with_scalars(kernel: Callable, count: int) -> Callable:
    """Return `kernel` taking its scalars as one tuple of zero-dimensional arrays.

    The last of four or six is the gradient's tolerance, which is not for the kernel.
    """
    if count == 0:
        return numba_njit(lambda W, t, v, s: kernel(W, t, v))
    if count == 2:
        return numba_njit(lambda W, t, v, s: kernel(W, t, v, s[0].item(), s[1].item()))
    if count == 4:
        return numba_njit(lambda W, t, v, s: kernel(W, t, v, s[0].item(), s[1].item(), s[2].item()))
    return numba_njit(
        lambda W, t, v, s: kernel(
            W, t, v, s[0].item(), s[1].item(), s[2].item(), s[3].item(), s[4].item()
        )
    )


@register_funcify_default_op_cache_key(Action)
def _action(op: Action, node: Apply, **kwargs: object) -> tuple[Callable, int]:
    run, transpose = _with_scalars(getattr(kernels, op.kernel), len(node.inputs) - 4), op.transpose

    def on_vector(data: Array, indices: Array, indptr: Array, v: Array, *scalars: Array) -> Array:
        return run((data, indices, indptr), transpose, v.copy(), scalars)

    def on_matrix(data: Array, indices: Array, indptr: Array, v: Array, *scalars: Array) -> Array:
        out = np.empty(v.shape)
        for j in range(v.shape[1]):
            out[:, j] = run((data, indices, indptr), transpose, v[:, j].copy(), scalars)
        return out

    return numba_njit(on_vector if node.inputs[3].type.ndim == 1 else on_matrix), _VERSION


@register_funcify_default_op_cache_key(Expanded)
def _expanded(op: Expanded, **kwargs: object) -> tuple[Callable, int]:
    kernel = kernels.expanded

    def expanded(
        data: Array, indices: Array, indptr: Array, rows: Array, rho: Array, norm: Array
    ) -> Array:
        return kernel((data, indices, indptr), rows, rho.item(), norm.item())

    return numba_njit(expanded), _VERSION


@register_funcify_default_op_cache_key(ExponentialByLinks)
def _by_links(op: ExponentialByLinks, **kwargs: object) -> tuple[Callable, int]:
    kernel = kernels.exponential_by_links

    def by_links(
        data: Array, indices: Array, indptr: Array, v: Array, g: Array, rho: Array, norm: Array
    ) -> Array:
        return kernel((data, indices, indptr), v.copy(), g.copy(), rho.item(), norm.item())

    return numba_njit(by_links), _VERSION


@register_funcify_and_cache_key(InPython)
def _in_python(op: InPython, node: Apply, **kwargs: object) -> tuple[Callable, None]:
    # PyTensor warns that it will call back into Python, which is what this Op is for.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return generate_fallback_impl(op, node), None


@register_funcify_and_cache_key(Deferred)
def _deferred(op: Deferred, node: Apply, **kwargs: object) -> tuple[Callable, None]:
    # Constant folding removes this Op, unless the user has switched rewrites off.
    value = np.array(op.make(), dtype=node.outputs[0].type.dtype, order="C")

    def deferred() -> Array:
        return value.copy()

    return numba_njit(deferred), None
