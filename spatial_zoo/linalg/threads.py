"""Keep BLAS to one thread for work that is many small products, or lend its threads to others."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from functools import cache
from itertools import chain, islice

from threadpoolctl import ThreadpoolController

# Each thread holds a batch in memory, and more than a few only wait for that memory.
_MOST_THREADS = 4
# A Gram matrix of fewer products than this is done before a second thread would have woken.
_SMALL_WORK = 10**8
_lock = threading.Lock()
_limit = ExitStack()
_users: list[None] = []


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each have a pool, and calls that take turns between them wait on the other.

    The limit holds for the whole process, so the last thread to leave lifts it.
    """
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()


def blas_threads_for(rows: int, columns: int) -> AbstractContextManager[None]:
    """Keep to one thread, unless a regression of this size repays more."""
    return one_blas_thread() if rows * columns**2 < _SMALL_WORK else nullcontext()


def in_threads[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `function` of each item in order, on as many threads as BLAS is allowed.

    The items are taken in the caller's thread, and only as the results are used.
    """
    rest = iter(items)
    first, count = list(islice(rest, 2)), 1
    if len(first) > 1:
        allowed = (pool["num_threads"] for pool in _libraries().select(user_api="blas").info())
        count = min(max(allowed, default=1), _MOST_THREADS)
    if count == 1:
        yield from map(function, chain(first, rest))
        return
    with one_blas_thread(), ThreadPoolExecutor(count) as pool:
        running: deque[Future[R]] = deque()
        for item in chain(first, rest):
            running.append(pool.submit(copy_context().run, function, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
