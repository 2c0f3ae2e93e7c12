"""Let Ctrl-C stop the work, though a library has wrapped the interrupt or has swallowed it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


def raise_if_interrupt(error: BaseException) -> None:
    """Raise the interrupt that caused `error`, if one did. Call it first in a broad ``except``.

    An interrupt that arrives while numba hands back a result comes out as a SystemError, or as a
    chain of them, with the interrupt as the cause. The command line stops by SystemExit.
    """
    seen: set[int] = set()
    cause: BaseException | None = error
    while cause is not None and id(cause) not in seen:
        if isinstance(cause, KeyboardInterrupt | SystemExit):
            raise cause from None
        seen.add(id(cause))
        cause = cause.__cause__


@contextmanager
def stopping_on_interrupt() -> Iterator[None]:
    """End the block with KeyboardInterrupt if Ctrl-C was pressed in it, whatever became of that.

    Samplers catch the interrupt and return the draws so far, which would pass for a whole fit.
    A program that has a handler of its own for Ctrl-C keeps it.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def note_and_interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note_and_interrupt)
    try:
        yield
    except Exception:
        if not pressed:
            raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
