"""Rows in chunks, so that one piece of code serves an array, a folder of files and a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.passes import Mapper, Merge, Result
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.memory import keep_freed_memory
from slabagg.numerics.threads import one_blas_thread, threaded_map

CELLS_PER_CHUNK = 2**19  # stays in the last-level cache. At 2**17, a 1,000,000 × 20 run took half as long again.
FEWEST_CHUNK_ROWS = 2048
MOST_CHUNK_CELLS = 2**22  # 32 MB: the most that one step of a pass holds
CELLS_PER_TASK = 2**20  # a millisecond's work, which repays handing it to a thread
ENTRIES_PER_RESULT_CELL = 8  # so that making and merging the results costs little beside the rows
MOST_DIMENSIONS = 2000  # features, up to which rows may be made dense and a d × d matrix formed
SPARSE_SHARE = 0.1  # of cells that are nonzero: with fewer, visiting each costs less than BLAS on all
MOST_WIDE_CELLS = 2e7  # of rows that are held dense though their features are over MOST_DIMENSIONS


def split(batch: Batch) -> Iterator[Batch]:
    """Cut a batch into chunks of a size that suits the cache."""
    keep_freed_memory()
    design = batch.design
    per_row = max(16, design.n_entries // max(1, len(design)))  # a pass adds about 16 numbers to a short row
    size = CELLS_PER_CHUNK // per_row
    if 0 < design.n_features <= MOST_DIMENSIONS:  # it may be made dense, and then copied
        size = min(size, MOST_CHUNK_CELLS // 2 // design.n_features)
    size = max(size, min(FEWEST_CHUNK_ROWS, 1 + MOST_CHUNK_CELLS // per_row))
    return (batch.cut(first, first + size) for first in range(0, len(batch.y), size))


def consecutive_runs(chunks: Iterable[Batch], fewest_entries: int = CELLS_PER_TASK) -> Iterator[list[Batch]]:
    """Gather chunks into runs that, but for the last, have at least so many entries."""
    run = []
    entries = 0
    for chunk in chunks:
        run.append(chunk)
        entries += chunk.design.n_entries + len(chunk.y)
        if entries >= fewest_entries:
            yield run
            run = []
            entries = 0
    if run:
        yield run


class Rows(ABC):
    """Rows in parts that can be read apart from one another, in another process too. No part is empty."""

    n_rows: int
    n_features: int
    n_parts: int
    mapper: Mapper = Mapper()

    @abstractmethod
    def part(self, index: int) -> Iterator[Batch]:
        """Yield the chunks of one part, in order."""

    @property
    def sources(self) -> Ints:
        """Return each feature's source column, as a number."""
        return np.arange(self.n_features)

    def chunks(self) -> Iterator[Batch]:
        for index in range(self.n_parts):
            yield from self.part(index)

    def fold(self, measure: Callable[[Batch], Result], merge: Merge[Result], result_cells: int = 0) -> Result:
        """Merge the measures of all chunks, in an order that the rows alone decide, so the sum is the same anywhere.

        `measure` runs on several threads, so it must change nothing that it shares with its other calls.
        """
        return self.fold_runs(partial(_merged_measures, measure, merge), merge, result_cells)

    def fold_runs(self, measure: Callable[[list[Batch]], Result], merge: Merge[Result], result_cells: int) -> Result:
        """Do `fold` with one measure for each run of consecutive chunks. A larger result gets longer runs."""
        run_entries = max(CELLS_PER_TASK, ENTRIES_PER_RESULT_CELL * result_cells)
        return reduce(merge, self.mapper.map(partial(self._fold_part, measure, merge, run_entries), self.n_parts))

    def _fold_part(
        self, measure: Callable[[list[Batch]], Result], merge: Merge[Result], run_entries: int, index: int
    ) -> Result:
        with one_blas_thread():
            return reduce(merge, threaded_map(measure, consecutive_runs(self.part(index), run_entries)))

    def gather(self) -> tuple[Floats, Floats]:
        """Return all rows in memory, for the methods that need them there."""
        chunks = list(self.chunks())
        return np.concatenate([chunk.X for chunk in chunks]), np.concatenate([chunk.y for chunk in chunks])


class ArrayRows(Rows):
    """Rows that are already in memory."""

    def __init__(
        self, X: Floats | Design, y: Floats, weight: Floats | None = None, offset: Floats | None = None
    ) -> None:
        self.weight = weight
        self.offset = offset
        self.design = X if isinstance(X, Design) else Design.of_dense(np.ascontiguousarray(X, dtype=float))
        self.y = np.ascontiguousarray(y, dtype=float)
        self.n_rows = len(self.design)
        self.n_features = self.design.n_features
        self.n_parts = 1

    @classmethod
    def of(cls, batch: Batch) -> "ArrayRows":
        return cls(batch.design, batch.y, batch.weight, batch.offset)

    @property
    def X(self) -> Floats:
        return self.design.dense

    def part(self, index: int) -> Iterator[Batch]:
        return split(Batch(np.arange(self.n_rows), self.design, self.y, self.weight, self.offset))

    def gather(self) -> tuple[Floats, Floats]:
        return self.X, self.y


class MappedRows(Rows):
    """Other rows, with each chunk changed as it is read."""

    def __init__(self, rows: Rows, change: Callable[[Batch], Batch], n_features: int) -> None:
        self._rows = rows
        self._change = change
        self.n_features = n_features
        self.n_rows = rows.n_rows
        self.n_parts = rows.n_parts
        self.mapper = rows.mapper

    def part(self, index: int) -> Iterator[Batch]:
        return map(self._change, self._rows.part(index))


def _merged_measures(measure: Callable[[Batch], Result], merge: Merge[Result], run: list[Batch]) -> Result:
    return reduce(merge, map(measure, run))


def labelled_rows(rows: Rows) -> ArrayRows:
    """Copy the rows that have a label into memory."""
    pieces: list[Batch] = rows.fold(lambda chunk: [chunk.labelled()], list.__add__)
    return ArrayRows.of(Batch.stacked(pieces))


def add_fields(first: Result, second: Result) -> Result:
    """Merge measures that are named tuples of sums."""
    return type(first)(*(a + b for a, b in zip(first, second, strict=True)))  # type: ignore[call-overload]
