"""A table before it is encoded: named columns, in parts that can be read apart from one another."""

import difflib
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate
from typing import NamedTuple

import pyarrow as pa

from slabagg.design.passes import Mapper, Merge, Result
from slabagg.design.rows import CELLS_PER_TASK
from slabagg.errors import InputError
from slabagg.numerics.arrays import Ints
from slabagg.numerics.threads import threaded_map
from slabagg.tables import arrow
from slabagg.tables.cells import fold, listed, shown

FEWEST_SLICE_ROWS = 256
MOST_SLICE_ROWS = 2**16


class Slice(NamedTuple):
    start: int  # the first row's position among all rows
    size: int
    columns: dict[str, pa.Array]


Measure = Callable[[Slice], Result]


class Source(ABC):
    name: str  # for messages
    schema: pa.Schema
    part_sizes: list[int]
    mapper: Mapper = Mapper()
    notices: Sequence[str] = ()
    untyped: frozenset[str] = frozenset()  # columns that are text only because their format has no types
    # The untyped columns that were read as numbers at once, and the spellings that fit all their cells.
    spellings: Mapping[str, Sequence[str]] = {}
    rounded_columns: frozenset[str] = frozenset()  # those of which the reader had to drop digits
    delimiter: str | None = None
    joins_row_groups = False  # some part has several

    @abstractmethod
    def read(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        """Read one part, in tables of at most `rows` rows."""

    @abstractmethod
    def locate(self, row: int) -> str:
        """Name the file and the row, as a person would count it, of a position among all rows."""

    @abstractmethod
    def fingerprint(self) -> dict[str, str]:
        """Hash the content of each file, by its path within a folder, or as "data" if it is the only one."""

    @abstractmethod
    def narrowed(self, columns: list[str]) -> "Source":
        """Return a source that need serve only these columns. If memory allows, it reads them now, and once."""

    def read_as_shown(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        """Read columns that are copied to an output. A workbook gives the text that its sheet shows."""
        return self.read(part, columns, rows)

    def with_gaps_for(self, names: Sequence[str]) -> "Source":
        """Add absent columns as gaps, in a format whose rows may leave out their columns."""
        return self

    def joined(self, least_rows: int) -> "Source":
        """Return the same rows in parts of about this many or more, where its parts can be joined."""
        return self

    @cached_property
    def starts(self) -> list[int]:
        return list(accumulate(self.part_sizes, initial=0))

    @property
    def n_rows(self) -> int:
        return self.starts[-1]

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        return {column.name: arrow.plain_type(column.type) for column in self.schema}

    @staticmethod
    def slice_rows(width: int) -> int:
        return min(max(CELLS_PER_TASK // max(width, 1), FEWEST_SLICE_ROWS), MOST_SLICE_ROWS)

    def slices(self, part: int, columns: list[str], width: int | None = None) -> Iterator[Slice]:
        """Yield a part in slices. `width` is the number of cells that a row will become."""
        rows = self.slice_rows(width or len(columns))
        start = self.starts[part]
        columns = list(dict.fromkeys(columns))
        for table in self.read(part, columns, rows):
            yield Slice(start, len(table), {name: arrow.plain(table[name]) for name in columns})
            start += len(table)

    def scan(self, columns: list[str], measure: Measure[Result], merge: Merge[Result]) -> Result:
        """Merge the measures of all slices in order. Each part is read where the mapper says."""
        return reduce(merge, self.mapper.map(partial(self._scan_part, columns, measure, merge), len(self.part_sizes)))

    def _scan_part(self, columns: list[str], measure: Measure[Result], merge: Merge[Result], part: int) -> Result:
        return reduce(merge, threaded_map(measure, self.slices(part, columns)))

    def cell(self, row: int, column: str) -> str:
        return f"{self.locate(row)}, column {shown(column)}"

    def find(self, wanted: Sequence[str], advice: str = "", doubles: bool = False) -> list[str]:
        """Return the table's names for `wanted`. An exact match wins over one up to letter case and spacing."""
        counts = Counter(self.schema.names)
        alike = defaultdict(list)
        for name in counts:
            alike[loose(name)].append(name)
        found = []
        for name in wanted:
            matches = [name] if name in counts else alike.get(loose(name), [])
            if not matches:
                close = difflib.get_close_matches(loose(name), alike, n=1)
                hint = f"did you mean {shown(alike[close[0]][0])}?" if close else f"it has {listed(counts)}"
                raise InputError(f"{self.name}: no column {shown(name)}{advice}: {hint}")
            if len(matches) > 1:
                raise InputError(f"{self.name}: {shown(name)} could be any of {listed(matches)}: spell it exactly")
            if counts[matches[0]] > 1 and not doubles:
                at = [number for number, other in enumerate(self.schema.names, 1) if other == matches[0]]
                raise InputError(f"{self.name}: columns {at[0]} and {at[1]} are both named {shown(name)}: rename one")
            found.append(matches[0])
        return found


def loose(name: str) -> str:
    """Return the form in which column names are compared."""
    return fold(name.replace("_", " "))


@dataclass
class TableSource(Source):
    """A table in memory. It is scanned in this process, since sending it away would cost more than the scan."""

    name: str
    table: pa.Table
    digest: str = ""  # of the file that it came from
    row_numbers: range | Ints | None = None  # None: counted from 0, as Python does

    def __post_init__(self) -> None:
        self.schema = self.table.schema
        self.part_sizes = [len(self.table)]

    def read(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        return split_table(self.table.select(columns), rows)

    def locate(self, row: int) -> str:
        return f"{self.name}, row {row if self.row_numbers is None else self.row_numbers[row]}"

    def fingerprint(self) -> dict[str, str]:
        return {"data": self.digest}

    def narrowed(self, columns: list[str]) -> "TableSource":
        return replace(self, table=self.table.select(list(dict.fromkeys(columns))))


def split_table(table: pa.Table, rows: int) -> Iterator[pa.Table]:
    # The length is spelled out, because a table with no columns would not clamp it.
    return (table.slice(first, min(rows, len(table) - first)) for first in range(0, len(table), rows))


def rebatched(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Yield the same rows in tables of `rows` rows, but for the last."""
    waiting: list[pa.Table] = []
    count = 0
    for table in tables:
        while count + len(table) >= rows:
            taken = rows - count
            yield _stacked([*waiting, table.slice(0, taken)], rows)
            waiting = []
            count = 0
            table = table.slice(taken, len(table) - taken)
        if len(table):
            waiting.append(table)
            count += len(table)
    if waiting:
        yield _stacked(waiting, count)


def _stacked(tables: list[pa.Table], rows: int) -> pa.Table:
    """Join tables. `concat_tables` would lose the length of those with no columns."""
    return pa.concat_tables(tables) if tables[0].num_columns else arrow.table({"": pa.nulls(rows)}).select([])
