"""The limit on BLAS's threads, the ordered map, and reading ahead."""

import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from slabagg.numerics.threads import one_blas_thread, read_ahead, thread_count, threaded_map


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_limits_that_overlap_without_nesting_restore_the_thread_count():
    with one_blas_thread():
        assert blas_threads() == {1}
    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


@pytest.mark.parametrize("threads", ["1", "3"])
def test_results_and_errors_come_in_order(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)

    def items(last):
        yield from (4, 2, last)
        raise KeyError

    results = threaded_map(lambda x: 4 // x, items(1))
    assert [next(results) for _ in range(3)] == [1, 2, 4]
    with pytest.raises(KeyError):
        next(results)
    with pytest.raises(ZeroDivisionError):
        list(threaded_map(lambda x: 4 // x, items(0)))


def test_a_map_within_a_map_stays_on_its_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")

    def threads_used(_):
        return {threading.get_ident(), *threaded_map(lambda _: threading.get_ident(), range(5))}

    used = list(threaded_map(threads_used, range(4)))
    assert all(len(threads) == 1 and threading.get_ident() not in threads for threads in used)
    assert thread_count() == 3


@pytest.mark.parametrize("threads", ["1", "3"])
def test_reading_ahead_keeps_the_order_and_stays_within_one_item(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    made = []

    def items():
        for item in None, [], 0, 7:
            made.append(item)
            yield item
        raise KeyError

    ahead = read_ahead(items())
    assert next(ahead) is None and len(made) <= 2
    assert [next(ahead) for _ in range(3)] == [[], 0, 7]
    with pytest.raises(KeyError):
        next(ahead)
