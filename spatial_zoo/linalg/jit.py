"""Compile a function with numba, and keep its machine code on disk where that can be written."""

from collections.abc import Callable
from functools import cache, wraps

from spatial_zoo.interrupts import raise_if_interrupt


def compiled(function: Callable) -> Callable:
    """Return the function, compiled when it is first called."""
    from numba import njit

    try:
        return njit(function, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:  # There is nowhere to write the cache, as in a read-only install.
        return njit(function, error_model="numpy", nogil=True)


def compiled_on_use(function: Callable) -> Callable:
    """Return `compiled` for Python alone to call, without importing numba until it does."""
    kernel = cache(lambda: compiled(function))

    @wraps(function)
    def call(*arguments: object) -> object:
        try:
            return kernel()(*arguments)
        except SystemError as error:
            raise_if_interrupt(error)
            raise

    return call
