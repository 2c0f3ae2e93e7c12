"""Compile a function with numba, and keep its machine code on disk where that can be written."""

from collections.abc import Callable

from numba import njit


def compiled(function: Callable) -> Callable:
    """Return the function, compiled when it is first called."""
    try:
        return njit(function, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:  # There is nowhere to write the cache, as in a read-only install.
        return njit(function, error_model="numpy", nogil=True)
