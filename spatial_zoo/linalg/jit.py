"""Compile a function with numba, and keep its machine code on disk where that can be written."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import ModuleType

from spatial_zoo.interrupts import raise_if_interrupt


def compiled(function: Callable) -> Callable:
    """Return the function, compiled when it is first called."""
    from numba import njit

    compile_again_if_damaged()
    try:
        return njit(function, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:  # There is nowhere to write the cache, as in a read-only install.
        return njit(function, error_model="numpy", nogil=True)


def compiled_with(module: ModuleType) -> Callable[[Callable], Callable]:
    """Return `compiled` for functions whose machine code holds some of another module's.

    numba watches only a function's own file. It names the cache after the function, so the other
    file's checksum goes in that name.
    """
    checksum = zlib.crc32(Path(str(module.__file__)).read_bytes())

    def decorate(function: Callable) -> Callable:
        function.__qualname__ += f"_{checksum:08x}"
        return compiled(function)

    return decorate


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


@cache
def compile_again_if_damaged() -> None:
    """Make numba treat a cache file that it cannot read as absent, and so write it anew.

    A crash or a full disk can leave one empty or cut short, and numba would then fail for good.
    It has no hook for this. If its private names change, it keeps its own behaviour.
    """
    with suppress(ImportError, AttributeError):
        from numba.core.caching import IndexDataCacheFile as Files

        Files._load_index = _on_any_error(Files._load_index, dict)  # type: ignore[method-assign]
        Files._load_data = _on_any_error(Files._load_data, lambda: None)  # type: ignore[method-assign]


def _on_any_error(load: Callable, instead: Callable[[], object]) -> Callable:
    @wraps(load)
    def forgiving(*arguments: object, **options: object) -> object:
        try:
            return load(*arguments, **options)
        except Exception:  # noqa: BLE001 (damaged bytes can raise nearly anything)
            return instead()

    return forgiving
