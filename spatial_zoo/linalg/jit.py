"""Compile a function with numba, and keep its machine code on disk where that can be written."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper, wraps
from pathlib import Path
from types import FunctionType, ModuleType

from spatial_zoo.interrupts import raise_if_interrupt


def compiled(function: Callable) -> Callable:
    """Return the function, compiled when it is first called."""
    from numba import njit

    compile_again_if_damaged()
    function = _named_for_its_imports(function)
    try:
        return njit(function, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:  # There is nowhere to write the cache, as in a read-only install.
        return njit(function, error_model="numpy", nogil=True)


def _named_for_its_imports(function: Callable) -> Callable:
    """Return a copy whose name holds a checksum of the files that it may take code from.

    numba watches only a function's own file, and would keep the old machine code of whatever that
    imports. It names the cache after the function, so a new name is a new cache.
    """
    scope, package = function.__globals__, str(function.__module__).partition(".")[0]
    modules = {
        x.__name__ if isinstance(x, ModuleType) else str(getattr(x, "__module__", None))
        for x in scope.values()
        if isinstance(x, ModuleType) or (callable(x) and not isinstance(x, type))
    }
    ours = sorted(
        name for name in modules - {function.__module__} if name.startswith(f"{package}.")
    )
    checksum = zlib.crc32(b"".join(_source_of(sys.modules[name].__file__) for name in ours))
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    update_wrapper(copy, function)
    del copy.__dict__["__wrapped__"]
    copy.__qualname__ += f"_{checksum:08x}"
    return copy


@cache
def _source_of(file: str | None) -> bytes:
    """Read a file once, since it may be edited while this process runs the old one."""
    return Path(file).read_bytes() if file and Path(file).is_file() else b""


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
