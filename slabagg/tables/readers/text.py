"""A delimited text file, parsed once and a block at a time.

Much about a file shows only at its end: whether all rows are regular, and which columns are plain numbers.
So it is read on the assumption that it goes on as it starts, and read again if it does not.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.numerics.threads import threaded_map
from slabagg.places import HEAD_BYTES, Place
from slabagg.tables import arrow, spellings
from slabagg.tables.cells import as_text, looks_like_number
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.blocks import Block, BlockSource
from slabagg.tables.readers.decimal_lines import Cells
from slabagg.tables.readers.decoding import utf8_blocks
from slabagg.tables.readers.layout import SAMPLE_RECORDS, Layout, find_layout
from slabagg.tables.readers.parsing import Irregular, has_row_names, parse_irregular, parse_regular
from slabagg.tables.readers.quoting import check_header
from slabagg.tables.readers.trimming import Trimmer, filled, is_text
from slabagg.tables.readers.unpacking import digest_on_demand
from slabagg.tables.spellings import Points

# The spellings that read all of a column's plain numbers, and all alike. Any other column stays text, for the schema.
FITTING_SPELLINGS = {Points.NO_VALUES: (".", ",", "truth"), Points.NONE: (".", ","), Points.DECIMAL: (".",)}


class Refuted(Exception):
    """An assumption has been corrected, and the file must be read again."""


@dataclass
class Assumptions:
    is_regular: bool = True
    may_have_totals: bool = True
    used: set[int] = field(default_factory=set)  # columns with no name, but with values
    text: set[str] = field(default_factory=set)  # columns that are not plain numbers


def read_text(
    place: Place, text: TextOptions, expected: list[str], may_be_numbers: Callable[[str], bool]
) -> BlockSource:
    """Read a file whole. `may_be_numbers` says of a name whether its text is of no use once it is read as numbers."""
    assumed = Assumptions()
    while True:
        try:
            return _read(place, text, expected, may_be_numbers, assumed)
        except Irregular:
            assumed = Assumptions(is_regular=False)
        except Refuted:
            continue


def _read(
    place: Place, text: TextOptions, expected: list[str], may_be_numbers: Callable[[str], bool], assumed: Assumptions
) -> BlockSource:
    digest = digest_on_demand(place)
    head, rest = _first_lines(place, text)
    layout = find_layout(place.name, [line.decode() for line in head], text, expected)
    check_header(place.name, layout.header, layout.dialect)
    notices = []
    if layout.skipped:
        line = layout.header.first_line
        notices.append(f"{place.name}: the header is on line {line}, and the text above it is skipped")
    names = [as_text(cell) for cell in layout.header.cells]
    body = _below(layout, head, rest)
    kinds = np.full(len(names), Cells.TEXT)
    if assumed.is_regular:
        blocks = parse_regular(body, layout, kinds)
    else:
        if not text.no_header and has_row_names(place.name, body, layout):
            names.insert(0, "")
        blocks = parse_irregular(place.name, _below(layout, *_first_lines(place, text)), layout, len(names), notices)

    trimmer = Trimmer(not text.no_header, assumed.may_have_totals, text.missing)
    blocks = trimmer.trim(_named(blocks, names, assumed))
    if (first := next(blocks, None)) is None:
        return BlockSource(place.name, [], digest, lambda: pa.schema([]))
    # A user's words for no value, and a decimal comma, are looked for in the text.
    as_written = bool(text.missing) or text.decimal == ","
    wanted = [not as_written and name not in assumed.text and may_be_numbers(name) for name in first.table.column_names]
    numbers = NumberColumns(first, wanted)
    if assumed.is_regular:
        kinds[_used(names, assumed)] = numbers.kinds(not text.no_header)
    source = BlockSource(place.name, numbers.converted(blocks), digest, lambda: numbers.schema)
    if numbers.refuted:
        assumed.text |= numbers.refuted
        raise Refuted
    if trimmer.totals and any(map(trimmer.totals.occurs_in, source.tables())):
        assumed.may_have_totals = False
        raise Refuted
    source.notices = notices + [f"{place.name}: {remark}" for remark in trimmer.notices]
    source.untyped = frozenset(source.schema.names)
    source.delimiter = layout.dialect.delimiter
    source.spellings = numbers.spellings
    return source


class Converted(NamedTuple):
    values: pa.Array
    points: Points


class NumberColumns:
    """Converts those of the wanted columns that are plain numbers in the first block."""

    def __init__(self, first: Block, wanted: list[bool]) -> None:
        tried = {at: _convert(first.table[at]) for at, is_wanted in enumerate(wanted) if is_wanted}
        plain = {at: column for at, column in tried.items() if column.points in FITTING_SPELLINGS}
        self._points = {at: column.points for at, column in plain.items()}
        self._first = _replaced(first, plain)
        self.schema = self._first.table.schema

    def converted(self, later: Iterable[Block]) -> Iterator[Block]:
        yield self._first
        for block, columns in threaded_map(partial(_convert_block, list(self._points)), later):
            for at, column in columns.items():
                self._points[at] = max(self._points[at], column.points)
            yield block

    def kinds(self, has_header: bool) -> list[Cells]:
        """Return what each column may hold. One whose name is a number stays text, to know a repeated header by."""
        allowed = {Points.NONE: Cells.WHOLE, Points.DECIMAL: Cells.DECIMALS}
        kinds = [Cells.TEXT] * len(self.schema)
        for at, points in self._points.items():
            if not (has_header and looks_like_number(self.schema.field(at).name)):
                kinds[at] = allowed.get(points, Cells.TEXT)
        return kinds

    @property
    def refuted(self) -> set[str]:
        """The columns that a later block has shown to need their text."""
        return {self.schema.field(at).name for at, points in self._points.items() if points not in FITTING_SPELLINGS}

    @property
    def spellings(self) -> dict[str, tuple[str, ...]]:
        return {self.schema.field(at).name: FITTING_SPELLINGS[points] for at, points in self._points.items()}


def _convert(column: pa.ChunkedArray) -> Converted:
    cells = arrow.whole(column)
    values = spellings.read_plain(cells)
    if values is None or any(spellings.exceeds_float(cells[at].as_py()) for at in spellings.longest_cells(cells)):
        return Converted(pa.nulls(len(cells), pa.float64()), Points.NOT_PLAIN)
    return Converted(values, spellings.points_in(cells, values))


def _convert_block(columns: list[int], block: Block) -> tuple[Block, dict[int, Converted]]:
    converted = {at: _convert(block.table[at]) for at in columns if is_text(block.table[at])}
    return _replaced(block, converted), converted


def _replaced(block: Block, columns: dict[int, Converted]) -> Block:
    arrays = [columns[at].values if at in columns else column for at, column in enumerate(block.table.columns)]
    return Block(pa.Table.from_arrays(arrays, names=block.table.column_names), block.lines)


def _named(blocks: Iterable[Block], names: list[str], assumed: Assumptions) -> Iterator[Block]:
    """Name the columns, and drop those that have neither a name nor a value."""
    for number, (table, lines) in enumerate(blocks):
        unused = [at for at, name in enumerate(names) if not name and at not in assumed.used]
        found = {at for at in unused if filled(table[at]).any()}
        assumed.used |= found
        if found and number:
            raise Refuted
        used = _used(names, assumed)
        yield Block(table.select(used).rename_columns([names[at] or f"Unnamed: {at}" for at in used]), lines)


def _used(names: list[str], assumed: Assumptions) -> list[int]:
    return [at for at, name in enumerate(names) if name or at in assumed.used]


def _first_lines(place: Place, text: TextOptions) -> tuple[list[bytes], Iterator[bytes]]:
    """Return enough lines to find the layout, and the blocks after them, of which there is at least one."""
    blocks = utf8_blocks(place, text.encoding)
    lines = []
    size = 0
    for block in blocks:
        stream = io.BytesIO(block)
        for line in stream:
            lines.append(line)
            size += len(line)
            enough = 10 if size > HEAD_BYTES else 2 * SAMPLE_RECORDS
            if len(lines) >= (text.header_line or 1) + enough:
                return lines, chain([stream.read()], blocks)
    return lines, iter([b""])


def _below(layout: Layout, head: list[bytes], rest: Iterator[bytes]) -> Iterator[bytes]:
    return chain([b"".join([*head[layout.header.last_line :], next(rest)])], rest)
