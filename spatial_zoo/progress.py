"""Progress bars for long work: on a terminal's stderr or in a notebook, never in a log."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from importlib.util import find_spec

_PATIENCE = 1.0
_showing = threading.Lock()
_wanted = ContextVar("wanted", default=True)


@contextmanager
def hidden(hide: bool = True) -> Iterator[None]:
    """Hide every bar inside the block."""
    token = _wanted.set(_wanted.get() and not hide)
    try:
        yield
    finally:
        _wanted.reset(token)


def obeys_progressbar[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Make ``progressbar=False`` hide every bar under a call, however deep."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with hidden(not kwargs.get("progressbar", True)):
            return function(*args, **kwargs)

    return call


def enabled() -> bool:
    """Whether a bar is wanted and somebody is there to watch it."""
    if not _wanted.get() or _showing.locked() or os.environ.get("SPATIAL_ZOO_PROGRESS") == "0":
        return False
    if "ipykernel" in sys.modules:
        return find_spec("ipywidgets") is not None
    return sys.stderr is not None and sys.stderr.isatty()


def track[T](items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield `items`, showing a bar once the loop has run for a second. Inner loops show none."""
    if not enabled():
        yield from items
        return
    if total is None and isinstance(items, Sized):
        total = len(items)
    rest, started, done = iter(items), time.monotonic(), 0
    for item in rest:
        yield item
        done += 1
        if time.monotonic() - started > _PATIENCE and _showing.acquire(blocking=False):
            break
    else:
        return
    try:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield from bar.track(rest, total=total, completed=done, description=description)
    finally:
        _showing.release()
