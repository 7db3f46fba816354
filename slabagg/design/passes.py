"""A pass over rows that come in parts: where each part's work runs."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from slabagg.numerics.threads import thread_count, threaded_map

Result = TypeVar("Result")
Piece = TypeVar("Piece")
Merge = Callable[[Result, Result], Result]


class Keeping(NamedTuple):
    """A request that workers keep some rows, which will be passed over again."""

    key: str  # the same in every process, and for no other rows
    n_bytes: int  # of all parts together


class Mapper:
    """Where the work on each part runs. This one runs it here, and a subclass sends it to Ray."""

    def map(self, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        """Yield work(0), ..., work(count - 1), in order. `work` must survive cloudpickle and may run twice."""
        # A thread that has a whole part hands nothing on. With too few parts, the threads share each one's chunks.
        mapping = threaded_map if count >= thread_count() else map
        return mapping(work, range(count))

    def kept(self, keeping: Keeping, part: int, n_bytes: int, read: Callable[[], Iterable[Piece]]) -> Iterable[Piece]:
        """Return what `read` gives for a part. A Ray worker answers from its memory where it can."""
        return read()


def same_mapper(mapper: Mapper) -> Mapper:
    """Return the mapper. A mapper that wraps another names this in `__reduce__`, to be unpickled as the other."""
    return mapper
