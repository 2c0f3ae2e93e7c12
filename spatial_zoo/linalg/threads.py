"""Keep BLAS to one thread for work that is many small products, or lend its threads to others."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice

from threadpoolctl import ThreadpoolController

# Each thread holds a batch in memory, and more than a few only wait for that memory.
_MOST_THREADS = 4
# A Gram matrix of fewer products than this is done before a second thread would have woken.
_SMALL_WORK = 10**8
_lock = threading.Lock()
_limit = ExitStack()
# For each user of the limit, the threads that BLAS was allowed before the first of them.
_users: list[int] = []
# Marks the threads of `in_threads`, which have taken all that is allowed.
_worker = threading.local()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)

    return ThreadpoolController()


def _blas_threads() -> int:
    pools = _libraries().lib_controllers
    allowed = (pool.num_threads for pool in pools if pool.user_api == "blas")
    return min(max(allowed, default=1), _MOST_THREADS)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each have a pool, and calls that take turns between them wait on the other.

    The limit holds for the whole process, so the last thread to leave lifts it.
    """
    with _lock:
        allowed = _users[0] if _users else _blas_threads()
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users.append(allowed)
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
    first = list(islice(rest, 2))
    count = _blas_threads() if len(first) > 1 else 1
    if count == 1:
        yield from map(function, chain(first, rest))
        return
    pool = ThreadPoolExecutor(count, initializer=setattr, initargs=(_worker, "busy", True))
    with one_blas_thread(), pool:
        running: deque[Future[R]] = deque()
        for item in chain(first, rest):
            running.append(pool.submit(copy_context().run, function, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


@dataclass(frozen=True)
class Team:
    """The caller's thread and those of a pool, which are `size` in all."""

    size: int
    pool: ThreadPoolExecutor

    def share[T](self, function: Callable[[T], None], items: Sequence[T]) -> None:
        """Call the function on every item, each in the first thread that comes free."""
        waiting = deque(items)

        def work() -> None:
            while True:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                function(item)

        others = [self.pool.submit(work) for _ in range(min(self.size, len(items)) - 1)]
        try:
            work()
        finally:
            waiting.clear()
        for other in others:
            if not other.cancel():
                other.result()


@contextmanager
def team() -> Iterator[Team]:
    """Lend the threads that BLAS is allowed, or was before `one_blas_thread`, to compiled work."""
    with one_blas_thread():
        size = 1 if hasattr(_worker, "busy") else _users[0]
        with ThreadPoolExecutor(max(size - 1, 1)) as pool:
            yield Team(size, pool)
