"""The limit on BLAS's threads, and the ordered map."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from slabagg.numerics.threads import one_blas_thread, threaded_map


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
