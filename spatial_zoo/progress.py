"""Progress bars for long work: on a terminal's stderr or in a notebook, never in a log."""

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized

_PATIENCE = 1.0
_showing = threading.Lock()


def enabled(progressbar: bool = True) -> bool:
    """Whether a bar is wanted and somebody is there to watch it."""
    if not progressbar or os.environ.get("SPATIAL_ZOO_PROGRESS") == "0":
        return False
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def track[T](
    items: Iterable[T], description: str, total: int | None = None, progressbar: bool = True
) -> Iterator[T]:
    """Yield `items`, showing a bar once the loop has run for a second. Inner loops show none."""
    if not enabled(progressbar):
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
