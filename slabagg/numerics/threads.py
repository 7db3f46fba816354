"""Threads: BLAS on one of them, and an ordered map on several."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain, islice
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Mapped = TypeVar("Mapped")

MOST_THREADS = 16  # each holds a block of rows, and memory bandwidth is spent by then
CONCURRENT_REQUESTS = 16  # to a file system: in an object store, each waits for the network

_is_confined = ContextVar("is_confined", default=False)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled kernels call, so that the controller finds it)

    return ThreadpoolController()


class _SharedLimit:
    """BLAS's thread count belongs to the process, so the first user to come sets it and the last to go restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restoring = ExitStack()

    def acquire(self) -> None:
        with self._lock:
            if self._users == 0:
                for library in _controller().select(user_api="blas").lib_controllers:
                    # From 3.8, the public setter ignores all threads but one, and the last to go may be another.
                    set_threads = getattr(library, "_real_set_num_threads", library.set_num_threads)
                    self._restoring.callback(set_threads, library.num_threads)
                    set_threads(1)
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restoring.close()


_BLAS_LIMIT = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, so that the last bit of a product is the same on a machine of any size."""
    _BLAS_LIMIT.acquire()
    try:
        yield
    finally:
        _BLAS_LIMIT.release()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep the maps within this block on the calling thread."""
    token = _is_confined.set(True)
    try:
        yield
    finally:
        _is_confined.reset(token)


def thread_count() -> int:
    """Count the threads that this process should use. Ray and joblib tell a worker its share by OMP_NUM_THREADS."""
    if _is_confined.get():
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal():
        cores = max(int(asked), 1)
    elif hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(cores, MOST_THREADS)


def threaded_map(function: Callable[[Item], Mapped], items: Iterable[Item], threads: int = 0) -> Iterator[Mapped]:
    """Map a function over items on threads that work a few items ahead. Results and errors come in `map`'s order.

    By default there is a thread for each core. A map within the function starts none, since the cores are busy.
    """
    failures: list[Exception] = []
    items = _until_failure(items, failures)
    first_two = list(islice(items, 2))
    items = chain(first_two, items)
    threads = threads or thread_count()
    if len(first_two) < 2 or threads == 1:
        yield from map(function, items)
    else:
        yield from _map_on_threads(function, items, threads)
    if failures:
        raise failures[0]


def read_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, while a thread makes the next one."""
    if thread_count() == 1:
        yield from items
        return
    remaining = iter(items)
    with ThreadPoolExecutor(1) as pool:
        following = _submit(pool, list, islice(remaining, 1))
        while made := following.result():
            following = _submit(pool, list, islice(remaining, 1))
            yield from made


def _submit(pool: ThreadPoolExecutor, function: Callable[[Item], Mapped], item: Item) -> Future[Mapped]:
    """Start a call in a copy of the caller's context, which holds NumPy's error state."""
    with one_thread():
        context = copy_context()
    return pool.submit(context.run, function, item)


def _until_failure(items: Iterable[Item], failures: list[Exception]) -> Iterator[Item]:
    """Yield the items, and keep any error in making them for later, since an earlier item's error comes first."""
    try:
        yield from items
    except Exception as error:
        failures.append(error)


def _map_on_threads(function: Callable[[Item], Mapped], items: Iterable[Item], threads: int) -> Iterator[Mapped]:
    pending: deque[Future[Mapped]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(_submit(pool, function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
