"""A Parquet file or a folder of them, in parts of consecutive row groups."""

import copy
import hashlib
import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate, groupby
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from slabagg.design.passes import Mapper, Result
from slabagg.errors import InputError
from slabagg.numerics.threads import CONCURRENT_REQUESTS, threaded_map
from slabagg.places import Place, reading
from slabagg.tables import arrow
from slabagg.tables.cells import shown
from slabagg.tables.readers.listing import list_parquet
from slabagg.tables.readers.memory import holding_budget
from slabagg.tables.readers.parquet_schema import common_schema, int96_unit, read_footer
from slabagg.tables.readers.row_groups import Footers, read_row_groups
from slabagg.tables.readers.source import Source, rebatched

MOST_HASHED_BYTES = 2**26
# Of columns before they are encoded. Past this, decoding a local file again is quicker than filling new memory.
MOST_HELD_LOCAL_BYTES = 2**26
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
FEWEST_PARTS = 32  # if there are that many row groups
# What a worker gets through in the driver's time for a part: 110,000 cells if read, 900,000 if kept.
CELLS_PER_MESSAGE = 2**18


class File(NamedTuple):
    place: Place
    relative: str  # the path within the folder, or "" for a file on its own

    @property
    def partition(self) -> dict[str, str | None]:
        """Return the values that folders named key=value give to all of the file's rows."""
        pairs = (folder.partition("=") for folder in self.relative.split("/")[:-1] if "=" in folder)
        return {unquote(key): None if value == HIVE_NULL else unquote(value) for key, _, value in pairs}


class RowGroup(NamedTuple):
    file: int
    number: int
    rows: int


class ParquetSource(Source):
    def __init__(self, place: Place, mapper: Mapper) -> None:
        self.name = place.name
        self.mapper = mapper
        self._files = [File(place, "")]
        self._footers = Footers()
        if place.is_folder():
            paths, self.notices = list_parquet(place)
            self._files = [File(place / path, path) for path in paths]
        footers = self._map_files(partial(read_footer, self._footers))
        self._int96_unit, self.rounded_columns = int96_unit(footers)
        stored = common_schema(footers, self._int96_unit)
        keys = dict.fromkeys(key for file in self._files for key in file.partition if key not in stored.names)
        self.schema = pa.schema([*stored, *(pa.field(key, pa.string()) for key in keys)])
        self.untyped = frozenset(keys)

        sizes = [footer.group_sizes for footer in footers]
        groups = [
            RowGroup(file, number, rows)
            for file, file_sizes in enumerate(sizes)
            for number, rows in enumerate(file_sizes)
            if rows
        ]
        self._divide(_parts(groups, len(self.schema)))
        self._file_starts = list(accumulate(map(sum, sizes), initial=0))
        self._text_bytes = sum((Counter(footer.text_bytes) for footer in footers), Counter[str]())
        self._held: list[pa.Table] | None = None

    def _divide(self, parts: list[list[RowGroup]]) -> None:
        self._parts = parts
        self.part_sizes = [sum(group.rows for group in part) for part in parts]
        self.starts = list(accumulate(self.part_sizes, initial=0))
        self.joins_row_groups = any(len(part) > 1 for part in parts)
        if len(parts) == 1:  # no worker would get any of it
            self.mapper = Mapper()

    def joined(self, least_rows: int) -> "ParquetSource":
        count = max(self.n_rows // least_rows, 1)
        if count >= len(self._parts):
            return self
        longer = copy.copy(self)
        runs = [run.tolist() for run in np.array_split(range(len(self._parts)), count)]
        longer._divide([[group for at in run for group in self._parts[at]] for run in runs])
        longer._held = self._held and [pa.concat_tables(self._held[at] for at in run) for run in runs]
        return longer

    def read(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        if self._held is not None:
            return rebatched([self._held[part].select(columns)], rows)
        by_file = groupby(self._parts[part], lambda group: group.file)
        files = [(file, [group.number for group in groups]) for file, groups in by_file]
        tables = (table for file, groups in files for table in self._read_file(file, groups, columns, rows))
        return rebatched(tables, rows)

    def _read_file(self, index: int, groups: list[int], columns: list[str], rows: int) -> Iterator[pa.Table]:
        file = self._files[index]
        partition = file.partition
        with reading(file.place):
            for batch in read_row_groups(file.place, self._footers, groups, columns, rows, self._int96_unit):
                names = set(batch.schema.names)
                if absent := [name for name in columns if name not in names and name not in partition]:
                    raise InputError(
                        f"{file.place.name}: no column {shown(absent[0])}, which other files have: "
                        "add it, or pass --ignore"
                    )
                arrays = [
                    batch[name] if name in names else pa.repeat(arrow.from_list([partition[name]])[0], len(batch))
                    for name in columns
                ]
                typed = [self._cast(file, name, array) for name, array in zip(columns, arrays, strict=True)]
                yield pa.Table.from_arrays(typed, names=columns) if columns else pa.Table.from_batches([batch])

    def _cast(self, file: File, name: str, array: pa.Array) -> pa.Array:
        """Convert one file's column to the type that all files share."""
        try:
            return arrow.plain(array).cast(self.types[name])
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{file.place.name}: column {shown(name)} is {array.type} here, and does not fit the "
                f"{self.types[name]} that the other files need ({error}): give all files one schema"
            ) from error

    def locate(self, row: int) -> str:
        index = bisect_right(self._file_starts, row) - 1
        return f"{self._files[index].place.name}, row {row - self._file_starts[index] + 1}"

    def fingerprint(self) -> dict[str, str]:
        digests = self._map_files(partial(_digest, MOST_HASHED_BYTES // len(self._files)))
        return {file.relative or "data": digest for file, digest in zip(self._files, digests, strict=True)}

    def narrowed(self, columns: list[str]) -> "ParquetSource":
        if type(self.mapper) is not Mapper or not columns:
            return self
        held = copy.copy(self)
        columns = list(dict.fromkeys(columns))
        if self._held is not None:
            held._held = [table.select(columns) for table in self._held]
            return held
        room = min(holding_budget(), MOST_HELD_LOCAL_BYTES) if self._files[0].place.is_local else holding_budget()
        if sum(8 * self.n_rows + self._text_bytes[name] for name in columns) > room:
            return self
        held._held = []
        for part in range(len(self._parts)):
            tables = []
            for table in self.read(part, columns, self.slice_rows(len(columns))):
                tables.append(table)
                room -= table.nbytes
                if room < 0:  # a footer does not tell how long text becomes once its dictionary is applied
                    return self
            held._held.append(pa.concat_tables(tables))
        return held

    def _map_files(self, work: Callable[[Place], Result]) -> list[Result]:
        """Map over the files in tasks of many, since a message for each would cost more than its work."""
        places = [file.place for file in self._files]
        size = math.isqrt(len(places))
        results = self.mapper.map(partial(_map_some, work, places, size), -(-len(places) // size))
        return [result for task in results for result in task]


def _parts(groups: list[RowGroup], n_columns: int) -> list[list[RowGroup]]:
    """Divide row groups into about equal parts by the data alone, so that sums are the same on any number of workers.

    With P parts of n cells in all, a pass costs the driver P messages and a worker at least n / P cells. At
    P = √(n / CELLS_PER_MESSAGE) the two are about equal, so the number of workers that can be used grows with the data.
    """
    starts = list(accumulate((group.rows for group in groups), initial=0))
    count = max(FEWEST_PARTS, math.isqrt(starts[-1] * n_columns // CELLS_PER_MESSAGE))
    if len(groups) <= count:
        return [[group] for group in groups]
    numbered = groupby(zip(starts, groups, strict=False), lambda pair: pair[0] * count // starts[-1])
    return [[group for _, group in pairs] for _, pairs in numbered]


def _map_some(work: Callable[[Place], Result], places: list[Place], size: int, task: int) -> list[Result]:
    some = places[task * size : (task + 1) * size]
    return list(threaded_map(work, some, 1 if some[0].is_local else CONCURRENT_REQUESTS))


def _digest(most_hashed: int, place: Place) -> str:
    """Hash all of a small file, or the footer of a large one, which holds each row group's offsets and extremes."""
    with reading(place), place.fs.open_input_file(place.path) as file:
        size = length = file.size()
        if size > most_hashed:
            length = 8 + int.from_bytes(file.read_at(4, size - 8), "little")
        return hashlib.sha256(f"{size}:".encode() + file.read_at(length, size - length)).hexdigest()
