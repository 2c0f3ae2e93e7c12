"""PyTensor's settings belong to the whole process, and it changes them while it works."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import pytensor

_turn = threading.RLock()


@contextmanager
def graph_work(double: bool = True) -> Iterator[None]:
    """Build or compile graphs one thread at a time, and as a rule in `double` precision.

    Threads that overlap in PyTensor restore each other's temporary settings, and so leave them on.
    """
    with _turn:
        as_is = not double or pytensor.config.floatX == "float64"
        with nullcontext() if as_is else pytensor.config.change_flags(floatX="float64"):
            yield
