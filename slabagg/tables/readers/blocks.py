"""A table that was parsed once, in blocks. They stay in memory if they fit, and else go to a temporary file."""

import copy
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from slabagg.numerics.arrays import Ints
from slabagg.tables.cells import TYPED_MARK
from slabagg.tables.readers.memory import holding_budget
from slabagg.tables.readers.source import Source, rebatched
from slabagg.tables.readers.unpacking import no_room

CELLS_PER_PART = 2**25  # a part's labels, kept columns and predictions are in memory together


class Block(NamedTuple):
    table: pa.Table
    lines: Ints  # where each row is in the file, counted from 1

    def cut(self, start: int, stop: int) -> "Block":
        return Block(self.table.slice(start, stop - start), self.lines[start:stop])


class Extent(NamedTuple):
    offset: int
    length: int


class Spill:
    """A temporary file with no name, which the system removes however the process ends."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, table: pa.Table) -> Extent:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        left = memoryview(sink.getvalue())
        extent = Extent(self._file.seek(0, 2), len(left))
        while left:
            left = left[self._file.write(left) :]
        return extent

    def read(self, extent: Extent) -> pa.Table:
        content = pa.allocate_buffer(extent.length)
        with self._lock:
            self._file.seek(extent.offset)
            self._file.readinto(content)
        return pa.ipc.open_stream(content).read_all()


class BlockSource(Source):
    """Its parts and slices depend on the rows alone, so the answer is the same in memory and on disk."""

    def __init__(
        self, name: str, blocks: Iterable[Block], digest: Callable[[], str], schema: Callable[[], pa.Schema]
    ) -> None:
        """Store the blocks, and then ask for the `schema`. A block may lack some columns, or have narrower types."""
        self.name = name
        self._digest = digest
        self._stored: list[pa.Table | Extent] = []
        self._lines: list[range | Ints] = []
        self._spill: Spill | None = None
        self._block_starts = [0]
        room = holding_budget()
        for table, lines in blocks:
            self._stored.append(table)
            self._block_starts.append(self._block_starts[-1] + len(lines))
            are_consecutive = lines[-1] - lines[0] == len(lines) - 1
            self._lines.append(range(lines[0], lines[-1] + 1) if are_consecutive else lines)
            room -= table.get_total_buffer_size()
            if room < 0:
                self._move_to_disk()
        self.schema = schema()
        rows = self._block_starts[-1]
        size = max(1, CELLS_PER_PART // max(1, len(self.schema)))
        self.part_sizes = [min(size, rows - start) for start in range(0, rows, size)]

    def read(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        return rebatched(self._between(self.starts[part], self.starts[part + 1], columns), rows)

    def locate(self, row: int) -> str:
        block = bisect_right(self._block_starts, row) - 1
        return f"{self.name}, row {self._lines[block][row - self._block_starts[block]]}"

    def fingerprint(self) -> dict[str, str]:
        return {"data": self._digest()}

    def narrowed(self, columns: list[str]) -> "BlockSource":
        columns = list(dict.fromkeys(columns))
        narrow = copy.copy(self)
        narrow._stored = [block if isinstance(block, Extent) else _those_of(block, columns) for block in self._stored]
        return narrow

    def tables(self) -> Iterator[pa.Table]:
        return map(self._table, self._stored)

    def _table(self, stored: pa.Table | Extent) -> pa.Table:
        return self._spill.read(stored) if self._spill and isinstance(stored, Extent) else stored

    def _between(self, start: int, stop: int, columns: list[str]) -> Iterator[pa.Table]:
        for block in range(bisect_right(self._block_starts, start) - 1, bisect_right(self._block_starts, stop - 1)):
            first, end = self._block_starts[block : block + 2]
            table = self._conformed(_those_of(self._table(self._stored[block]), columns), columns, end - first)
            yield table.slice(max(start, first) - first, min(stop, end) - max(start, first))

    def _conformed(self, table: pa.Table, columns: list[str], rows: int) -> pa.Table:
        types = [self.types[name] for name in columns]
        if table.column_names == columns and table.schema.types == types:
            return table
        found = dict(zip(table.column_names, table.columns, strict=True))
        arrays = [_widened(found.get(name, pa.nulls(rows)), self.types[name]) for name in columns]
        return pa.Table.from_arrays(arrays, names=columns)

    def _move_to_disk(self) -> None:
        first = len(self._stored) - 1 if self._spill else 0
        try:
            self._spill = self._spill or Spill()
            self._stored[first:] = map(self._spill.write, self._stored[first:])
        except OSError as error:
            raise no_room(self.name, error) from error


def _widened(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Cast a block's column. Real numbers that become text are marked as `typed_number` marks them."""
    wider = column.cast(kind, safe=False)
    if pa.types.is_floating(column.type) and pa.types.is_string(kind):
        return pc.binary_replace_slice(wider, 0, 0, TYPED_MARK)
    return wider


def _those_of(table: pa.Table, columns: list[str]) -> pa.Table:
    names = set(table.column_names)
    return table.select([name for name in columns if name in names])
