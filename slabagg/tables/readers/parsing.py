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
from slabagg.tables.readers.layout import Layout
from slabagg.tables.readers.quoting import LITERAL_QUOTES, Dialect, Record, records, table_records

# Each column of a block has a fixed cost, so a wide file is parsed in larger blocks.
BLOCKS_PER_COLUMN = 1 / 256
MOST_JOINED_BLOCKS = 8


class Irregular(Exception):
    """Some line is not one row as wide as the header."""


def parse_regular(body: Iterable[bytes], layout: Layout, kinds: Ints) -> Iterator[Block]:
    """Parse blocks of whole lines on all cores.

    The caller sets `kinds` to each column's `Cells` once it knows them. Later blocks may then hold those as numbers.
    """
    line = layout.header.last_line + 1
    jobs = ((piece, kinds.copy()) for piece in _joined(body, _least_bytes(len(layout.header.cells))))
    for table in threaded_map(lambda job: _parse_lines(layout, *job), jobs):
        yield Block(table, line + np.arange(len(table)))
        line += len(table)


def parse_irregular(
    name: str, body: Iterable[bytes], layout: Layout, width: int, notices: list[str]
) -> Iterator[Block]:
    """Parse row by row, to mend what is harmless and to name the line of what is not."""
    least = _least_bytes(width)
    mended = io.StringIO()
    writer = csv.writer(mended, lineterminator="\n")
    lines = []
    for row in _table_rows(name, body, layout, width, notices):
        writer.writerow((row.cells + [""] * width)[:width])
        lines.append(row.first_line)
        if mended.tell() >= least:
            yield Block(_parse(mended.getvalue().encode(), Dialect(","), width), np.array(lines))
            mended.truncate(mended.seek(0))
            lines = []
    if lines:
        yield Block(_parse(mended.getvalue().encode(), Dialect(","), width), np.array(lines))


def has_row_names(name: str, body: Iterable[bytes], layout: Layout) -> bool:
    """Tell whether each row starts with a name that has no column in the header, as in R: quoted, or 1, 2, …."""
    are_quoted = layout.header.text.startswith('"')
    names = set()
    last_is_used = False
    try:
        for row in records(name, _lines(body), layout.dialect, layout.header.last_line + 1):
            if not row.filled:
                continue
            if len(row.cells) != len(layout.header.cells) + 1 or row.cells[0] in names:
                return False
            names.add(row.cells[0])
            last_is_used |= bool(row.cells[-1].strip())
            are_quoted &= row.text.startswith('"')
    except InputError:  # parsing mends it, or reports it
        return False
    return last_is_used and (are_quoted or names == {str(number) for number in range(1, len(names) + 1)})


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


def _parse(body: bytes, dialect: Dialect, width: int) -> pa.Table:
    names = [str(at) for at in range(width)]
    return pacsv.read_csv(
        pa.BufferReader(body),
        pacsv.ReadOptions(column_names=names, block_size=len(body) + 1, use_threads=False),
        pacsv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char=False if dialect.quotes == "literal" else '"',
            newlines_in_values=True,
            ignore_empty_lines=False,
        ),
        pacsv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
        ),
    )


def _parse_lines(layout: Layout, body: bytes, kinds: Ints) -> pa.Table:
    delimiter = layout.dialect.delimiter
    if kinds.any() and (table := parse_decimal_lines(body, delimiter, kinds)) is not None:
        return table
    has_quotes = layout.dialect.quotes != "literal" and b'"' in body
    has_spaced_quote = has_quotes and b' "' in body and re.search(re.escape(delimiter.encode()) + b' +"', body)
    if delimiter == " " or has_spaced_quote:
        raise Irregular
    try:
        table = _parse(body, layout.dialect, len(layout.header.cells))
    except pa.ArrowInvalid:
        raise Irregular from None
    if any(map(_has_too_long_field, table.columns)) or (has_quotes and _has_joined_lines(table, body)):
        raise Irregular
    return table


def _has_too_long_field(column: pa.ChunkedArray) -> bool:
    if column.get_total_buffer_size() <= LONGEST_FIELD:
        return False
    return bool((pc.max(pc.binary_length(column)).as_py() or 0) > LONGEST_FIELD)


def _has_joined_lines(table: pa.Table, body: bytes) -> bool:
    """Tell whether a quotation mark was open at the end of some line."""
    n_lines = body.removesuffix(b"\n").count(b"\n") + 1
    return len(table) != n_lines or "\n" in (table.columns[-1][-1].as_py() or "")


def _lines(body: Iterable[bytes]) -> Iterator[str]:
    return (line.decode() for block in body for line in io.BytesIO(block))


def _table_rows(name: str, body: Iterable[bytes], layout: Layout, width: int, notices: list[str]) -> Iterator[Record]:
    """Yield all records but the notes: lines of one field that start with # or follow an empty line."""
    n_unnamed = next(at for at, cell in enumerate(reversed(layout.header.cells)) if cell.strip())
    needed = width - n_unnamed
    first_note = None
    n_notes = 0
    follows_empty = False
    widths = range(needed, width + 1)
    for row in table_records(name, _lines(body), layout.dialect, layout.header.last_line + 1, widths, notices):
        is_filled = bool(row.filled)
        is_alone = is_filled and len(row.cells) == 1 < needed
        if is_alone and (follows_empty or row.cells[0].startswith(("#", "```"))):
            first_note = first_note or row
            n_notes += row.last_line - row.first_line + 1
            continue
        follows_empty = not is_filled
        if is_filled and (len(row.cells) < needed or any(cell.strip() for cell in row.cells[width:])):
            raise _wrong_width(name, row, layout.dialect, needed)
        yield row
    if first_note:
        notices.append(
            f"{name}: skipped {counted(n_notes, 'line')} of notes, "
            f"such as {shown(first_note.cells[0])} on line {first_note.first_line}"
        )


def _wrong_width(name: str, row: Record, dialect: Dialect, needed: int) -> InputError:
    remedy = f"correct the row, quote values that contain {dialect.delimiter!r}, or pass --delimiter or --header-line"
    if '"' in row.text and dialect.quotes != "literal" and len(row.cells) < needed:
        remedy += f"; or {LITERAL_QUOTES}"
    return InputError(
        f"{name}, row {row.first_line}: {counted(len(row.cells), 'field')} where the header has {needed}: {remedy}"
    )
