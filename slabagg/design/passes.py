"""A pass over rows that come in parts: where each part's work runs, and in what order the results are merged."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")
Piece = TypeVar("Piece")


class Keeping(NamedTuple):
    """A request that workers keep some rows, which will be passed over again."""

    key: str  # the same in every process, and for no other rows
    n_bytes: int  # of all parts together


class Mapper:
    """Where the work on each part runs. This one runs it here, and a subclass sends it to Ray."""

    def map(self, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        """Yield work(0), ..., work(count - 1), in order. `work` must survive cloudpickle and may run twice."""
        return map(work, range(count))

    def kept(self, keeping: Keeping, part: int, n_bytes: int, read: Callable[[], Iterable[Piece]]) -> Iterable[Piece]:
        """Return what `read` gives for a part. A Ray worker answers from its memory where it can."""
        return read()


def same_mapper(mapper: Mapper) -> Mapper:
    """Return the mapper. A mapper that wraps another names this in `__reduce__`, to be unpickled as the other."""
    return mapper


def fold_parts(
    mapper: Mapper, work: Callable[[int], Result], merge: Callable[[Result, Result], Result], n_parts: int
) -> Result:
    """Merge the parts' results in order, so that the sum is the same anywhere."""
    return reduce(merge, mapper.map(work, n_parts))
