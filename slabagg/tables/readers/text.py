"""A delimited text file, parsed once and a block at a time.

Much about a file shows only at its end: whether all rows are regular, and which columns are plain numbers.
So it is read on the assumption that it goes on as it starts, and read again if it does not.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from slabagg.numerics.threads import threaded_map
from slabagg.places import Place
from slabagg.tables import arrow
from slabagg.tables.cells import as_text
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.blocks import Block, BlockSource
from slabagg.tables.readers.decimal_lines import Cells
from slabagg.tables.readers.decoding import utf8_blocks
from slabagg.tables.readers.layout import SAMPLE_RECORDS, Layout, find_layout, looks_like_number
from slabagg.tables.readers.parsing import Irregular, has_row_names, parse_irregular, parse_regular
from slabagg.tables.readers.plain_numbers import FITTING_SPELLINGS, Points, convert
from slabagg.tables.readers.trimming import Trimmer, filled, is_text
from slabagg.tables.readers.unpacking import digest_on_demand

SAMPLE_BYTES = 2**20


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
    """`may_be_numbers` says of a column's name whether its text is of no use once it has been read as numbers."""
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
    digest, notices = digest_on_demand(place), []
    head, rest = _first_lines(utf8_blocks(place, text.encoding), text.header_line or 1)
    layout = find_layout(place.name, [line.decode() for line in head], text, expected)
    if layout.skipped:
        notices.append(
            f"{place.name}: the header is on line {layout.header.first_line}, and the text above it is skipped"
        )
    names = [as_text(cell) for cell in layout.header.cells]
    body, kinds = _below(layout, head, rest), np.full(len(names), Cells.TEXT)
    if assumed.is_regular:
        blocks = parse_regular(body, layout, kinds)
    else:
        names = [""] * (not text.no_header and has_row_names(place.name, body, layout)) + names
        body = _below(layout, *_first_lines(utf8_blocks(place, text.encoding), text.header_line or 1))
        blocks = parse_irregular(place.name, body, layout, len(names), notices)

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
    if refuted := {name for name, points in numbers.points() if points not in FITTING_SPELLINGS}:
        assumed.text |= refuted
        raise Refuted
    if trimmer.totals and any(map(trimmer.totals.occurs_in, source.tables())):
        assumed.may_have_totals = False
        raise Refuted
    source.notices = notices + [f"{place.name}: {remark}" for remark in trimmer.notices]
    source.untyped, source.delimiter = frozenset(source.schema.names), layout.delimiter
    source.spellings = {name: FITTING_SPELLINGS[points] for name, points in numbers.points()}
    return source


class NumberColumns:
    """Converts those of the wanted columns that are plain numbers in the first block."""

    def __init__(self, first: Block, wanted: list[bool]) -> None:
        tried = {at: convert(arrow.whole(first.table[at])) for at, is_wanted in enumerate(wanted) if is_wanted}
        plain = {at: own for at, own in tried.items() if own.points in FITTING_SPELLINGS}
        self._points = {at: own.points for at, own in plain.items()}
        self._first = _replaced(first, {at: own.values for at, own in plain.items()})
        self.schema = self._first.table.schema

    def converted(self, later: Iterable[Block]) -> Iterator[Block]:
        yield self._first
        for block, points in threaded_map(partial(_convert, list(self._points)), later):
            self._points = {at: max(own, points.get(at, own)) for at, own in self._points.items()}
            yield block

    def kinds(self, has_header: bool) -> list[Cells]:
        """A column whose name is a number stays text, so that a repeated header can be known."""
        allowed = {Points.NONE: Cells.WHOLE, Points.DECIMAL: Cells.DECIMALS}
        kinds = [Cells.TEXT] * len(self.schema)
        for at, points in self._points.items():
            if not (has_header and looks_like_number(self.schema.field(at).name)):
                kinds[at] = allowed.get(points, Cells.TEXT)
        return kinds

    def points(self) -> list[tuple[str, Points]]:
        return [(self.schema.field(at).name, points) for at, points in self._points.items()]


def _convert(columns: list[int], block: Block) -> tuple[Block, dict[int, Points]]:
    converted = {at: convert(arrow.whole(block.table[at])) for at in columns if is_text(block.table[at])}
    values = {at: own.values for at, own in converted.items()}
    return _replaced(block, values), {at: own.points for at, own in converted.items()}


def _replaced(block: Block, columns: dict[int, pa.Array]) -> Block:
    arrays = [columns.get(at, column) for at, column in enumerate(block.table.columns)]
    return Block(pa.Table.from_arrays(arrays, names=block.table.column_names), block.lines)


def _named(blocks: Iterable[Block], names: list[str], assumed: Assumptions) -> Iterator[Block]:
    """Without the columns that have neither a name nor a value."""
    for number, (table, lines) in enumerate(blocks):
        found = {at for at, name in enumerate(names) if not name and at not in assumed.used and filled(table[at]).any()}
        assumed.used |= found
        if found and number:
            raise Refuted
        used = _used(names, assumed)
        yield Block(table.select(used).rename_columns([names[at] or f"Unnamed: {at}" for at in used]), lines)


def _used(names: list[str], assumed: Assumptions) -> list[int]:
    return [at for at, name in enumerate(names) if name or at in assumed.used]


def _first_lines(blocks: Iterator[bytes], header_line: int) -> tuple[list[bytes], Iterator[bytes]]:
    """And the blocks after them, of which there is at least one."""
    lines, size = [], 0
    for block in blocks:
        stream = io.BytesIO(block)
        for line in stream:
            lines.append(line)
            size += len(line)
            if len(lines) >= header_line + (10 if size > SAMPLE_BYTES else 2 * SAMPLE_RECORDS):
                return lines, chain([stream.read()], blocks)
    return lines, iter([b""])


def _below(layout: Layout, head: list[bytes], rest: Iterator[bytes]) -> Iterator[bytes]:
    return chain([b"".join([*head[layout.header.last_line :], next(rest)])], rest)
