import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from spatial_zoo.linalg.threads import blas_threads_for, in_threads


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    list(in_threads(abs, [1, 2]))  # This loads SciPy's BLAS, which the limit has to reach.
    with threadpool_limits(2):
        if not blas_threads():
            pytest.skip("this BLAS has no pool of threads")
        yield


def test_work_overlaps_and_comes_back_in_order_with_few_items_held(two_threads):
    meeting, taken = threading.Barrier(2, timeout=30), []

    def square(x):
        meeting.wait()
        return x * x

    for i, result in enumerate(in_threads(square, (taken.append(x) or x for x in range(10)))):
        assert result == i * i
        assert len(taken) <= i + 3
    assert len(taken) == 10


def test_an_error_reaches_the_caller_and_blas_gets_its_threads_back(two_threads):
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda x: 1 / x, [2, 1, 0, 3]))
    assert blas_threads() == {2}


def test_a_limit_of_one_thread_is_kept():
    with threadpool_limits(1):
        assert set(in_threads(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}


@pytest.mark.parametrize(("rows", "columns", "threads"), [(500, 15, 1), (3_000, 260, 2)])
def test_only_a_large_regression_has_more_than_one_thread(two_threads, rows, columns, threads):
    with blas_threads_for(rows, columns):
        assert blas_threads() == {threads}
    assert blas_threads() == {2}
