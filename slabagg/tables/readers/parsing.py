"""From the lines below a header to blocks of text cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from slabagg.errors import InputError
from slabagg.numerics.arrays import Ints
from slabagg.numerics.threads import threaded_map
from slabagg.tables.cells import counted, shown
from slabagg.tables.limits import LONGEST_FIELD
from slabagg.tables.readers import decoding
from slabagg.tables.readers.blocks import Block
from slabagg.tables.readers.decimal_lines import parse_decimal_lines
from slabagg.tables.readers.layout import Layout, Record, records

BLOCKS_PER_COLUMN, MOST_JOINED_BLOCKS = 1 / 256, 8  # each column of a block has a fixed cost


class Irregular(Exception):
    """Some line is not one row as wide as the header."""


def parse_regular(body: Iterable[bytes], layout: Layout, kinds: Ints) -> Iterator[Block]:
    """The fast way, on all cores. `body` is in blocks of whole lines.

    The caller sets `kinds` to each column's `Cells` once it knows them. Later blocks may then hold those as numbers.
    """
    line, pieces = layout.header.last_line + 1, _joined(body, _least_bytes(len(layout.header.cells)))
    for table in threaded_map(lambda job: _parse_lines(layout, *job), ((own, kinds.copy()) for own in pieces)):
        yield Block(table, line + np.arange(len(table)))
        line += len(table)


def _least_bytes(width: int) -> float:
    return decoding.BLOCK_BYTES * min(max(width * BLOCKS_PER_COLUMN, 0.5), MOST_JOINED_BLOCKS)


def _joined(blocks: Iterable[bytes], least: float) -> Iterator[bytes]:
    waiting: list[bytes] = []
    for block in filter(None, blocks):
        waiting.append(block)
        if sum(map(len, waiting)) >= least:
            yield b"".join(waiting)
            waiting = []
    if waiting:
        yield b"".join(waiting)


def _parse(body: bytes, delimiter: str, width: int) -> pa.Table:
    names = [str(at) for at in range(width)]
    return pacsv.read_csv(
        pa.BufferReader(body),
        pacsv.ReadOptions(column_names=names, block_size=len(body) + 1, use_threads=False),
        pacsv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
        pacsv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
        ),
    )


def _parse_lines(layout: Layout, body: bytes, kinds: Ints) -> pa.Table:
    if kinds.any() and (table := parse_decimal_lines(body, layout.delimiter, kinds)) is not None:
        return table
    spaced_quote = b'"' in body and b' "' in body and re.search(re.escape(layout.delimiter.encode()) + b' +"', body)
    if layout.delimiter == " " or spaced_quote:
        raise Irregular
    try:
        table = _parse(body, layout.delimiter, len(layout.header.cells))
    except pa.ArrowInvalid:
        raise Irregular from None
    large = (column for column in table.columns if column.get_total_buffer_size() > LONGEST_FIELD)
    if any((pc.max(pc.binary_length(column)).as_py() or 0) > LONGEST_FIELD for column in large):
        raise Irregular
    is_unclosed = len(table) and "\n" in (table.columns[-1][-1].as_py() or "")  # a quotation mark
    if is_unclosed or (b'"' in body and len(table) != body.count(b"\n") + (not body.endswith(b"\n"))):
        raise Irregular
    return table


def _rows(name: str, body: Iterable[bytes], layout: Layout) -> Iterator[Record]:
    lines = (line.decode() for block in body for line in io.BytesIO(block))
    return records(name, lines, layout.delimiter, layout.header.last_line + 1)


def parse_irregular(
    name: str, body: Iterable[bytes], layout: Layout, width: int, notices: list[str]
) -> Iterator[Block]:
    """Goes row by row, to mend what is harmless and to name the line of what is not."""
    mended, numbers, least = io.StringIO(), [], _least_bytes(width)
    writer = csv.writer(mended, lineterminator="\n")
    for row in _table_rows(name, body, layout, width, notices):
        writer.writerow((row.cells + [""] * width)[:width])
        numbers.append(row.first_line)
        if mended.tell() >= least:
            yield Block(_parse(mended.getvalue().encode(), ",", width), np.array(numbers))
            mended.truncate(mended.seek(0))
            numbers = []
    if numbers:
        yield Block(_parse(mended.getvalue().encode(), ",", width), np.array(numbers))


def _table_rows(name: str, body: Iterable[bytes], layout: Layout, width: int, notices: list[str]) -> Iterator[Record]:
    """All but the lines of notes."""
    needed = width - next(at for at, cell in enumerate(reversed(layout.header.cells)) if cell.strip())
    note, n_notes, is_apart = None, 0, False
    for row in _rows(name, body, layout):
        _check_quotes(name, row, layout.delimiter)
        n_filled = len(row.filled)
        is_alone = len(row.cells) == n_filled == 1 < needed
        if is_alone and (row.cells[0].startswith(("#", "```")) or is_apart):
            note, n_notes = note or row, n_notes + 1
            continue
        is_apart = not n_filled
        if n_filled and (len(row.cells) < needed or any(cell.strip() for cell in row.cells[width:])):
            raise InputError(
                f"{name}, row {row.first_line}: {counted(len(row.cells), 'field')} where the header has {needed}: "
                f"correct the row, quote values that contain {layout.delimiter!r}, or pass --delimiter or --header-line"
            )
        yield row
    if note:
        notices.append(
            f"{name}: skipped {counted(n_notes, 'line')} of notes, "
            f"such as {shown(note.cells[0])} on line {note.first_line}"
        )


def has_row_names(name: str, body: Iterable[bytes], layout: Layout) -> bool:
    """R writes a name before each row, and none for that column in the header. Names are quoted, or 1, 2, …."""
    are_quoted = layout.header.text.startswith('"')
    names, last_is_used, width = set(), False, len(layout.header.cells)
    for row in (row for row in _rows(name, body, layout) if row.filled):
        if len(row.cells) != width + 1 or row.cells[0] in names:
            return False
        names.add(row.cells[0])
        last_is_used |= bool(row.cells[-1].strip())
        are_quoted &= row.text.startswith('"')
    return last_is_used and (are_quoted or names == {str(number) for number in range(1, len(names) + 1)})


def _check_quotes(name: str, row: Record, delimiter: str) -> None:
    """A quotation mark that is never closed swallows the following rows, so rows of several lines are read strictly."""
    if row.last_line > row.first_line:
        try:
            next(csv.reader([re.sub('" +', '"', row.text)], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            message = f"{name}, row {row.first_line}: a quotation mark is not closed: close or remove it"
            raise InputError(message) from error
