"""Takes off what spreadsheets put around and between the rows of a table."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.numerics.arrays import Bools
from slabagg.tables import arrow
from slabagg.tables.cells import MISSING_NUMBER_WORDS, counted, fold, looks_like_number
from slabagg.tables.readers.blocks import Block

TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale)( général)?:?")
UNIT = re.compile(r"[\[(].*[\])]")
ROWS_BELOW_UNITS = 20


class TotalsWord(NamedTuple):
    """The word, such as Total, that starts the last row. It marks totals only if its column has it nowhere else."""

    column: int
    word: str

    def occurs_in(self, table: pa.Table) -> bool:
        column = table[self.column]
        return is_text(column) and bool(pc.any(pc.match_substring(column, self.word)).as_py())


class Trimmer:
    """Its findings are complete once the last block is out."""

    def __init__(self, has_header: bool, may_have_totals: bool, missing: Iterable[str]) -> None:
        self.notices: list[str] = []
        self.totals: TotalsWord | None = None  # for the caller to check against all blocks
        self._has_header = has_header
        self._may_have_totals = may_have_totals
        self._gap_words = MISSING_NUMBER_WORDS.union(map(fold, missing))

    def trim(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Take off empty rows, repeated headers, units and totals. No block that comes out is empty."""
        return self._without_totals(self._without_units(self._without_gaps(blocks)))

    def _without_gaps(self, blocks: Iterable[Block]) -> Iterator[Block]:
        n_seen = 0
        n_kept = 0
        n_skipped = 0  # above the last row that is kept
        for table, lines in blocks:
            wanted = _data_rows(table, self._has_header)
            if len(rows := np.flatnonzero(wanted)):
                n_kept += len(rows)
                n_skipped = n_seen + int(rows[-1]) + 1 - n_kept
                yield Block(table if wanted.all() else table.filter(arrow.from_numpy(wanted)), lines[wanted])
            n_seen += len(wanted)
        if n_skipped:
            skipped = f"skipped {counted(n_skipped, 'row')} among the others, empty or with the header again"
            self.notices.insert(0, skipped)

    def _without_units(self, blocks: Iterator[Block]) -> Iterator[Block]:
        head: list[Block] = []
        for block in blocks:
            head.append(block)
            if sum(len(earlier.lines) for earlier in head) > ROWS_BELOW_UNITS:
                break
        if head:
            tables, lines = zip(*head, strict=True)
            block = Block(pa.concat_tables(tables), np.concatenate(lines))
            if self._has_header and len(block.lines) > 2 and _starts_with_units(block.table, self._gap_words):
                self.notices.append(f"row {block.lines[0]} is skipped: it holds units, not values")
                block = block.cut(1, len(block.lines))
            yield block
        yield from blocks

    def _without_totals(self, blocks: Iterator[Block]) -> Iterator[Block]:
        if (last := next(blocks, None)) is None:
            return
        rows = len(last.lines)
        for block in blocks:
            yield last
            last = block
            rows += len(block.lines)
        self.totals = _totals_word(last.table) if rows > 2 and self._may_have_totals else None
        if self.totals:
            self.notices.append(f"row {last.lines[-1]} is skipped: it holds totals")
            last = last.cut(0, len(last.lines) - 1)
        if len(last.lines):
            yield last


def is_text(column: pa.ChunkedArray) -> bool:
    """Tell whether a column is still text. Beyond the first rows, a parser may have made numbers of it."""
    return bool(pa.types.is_string(column.type))


def filled(column: pa.ChunkedArray) -> Bools:
    if not is_text(column):
        return arrow.to_bools(column.is_valid())
    return arrow.to_ints(pc.binary_length(pc.utf8_trim_whitespace(column)), null=0) > 0


def _data_rows(table: pa.Table, has_header: bool) -> Bools:
    """Mark the rows that are neither empty nor the header again, as it is where files were joined."""
    is_filled = np.zeros(len(table), bool)
    is_header = np.full(len(table), has_header and table.num_columns > 1)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if is_filled.all() and not is_header.any():
            break
        is_filled |= filled(column)
        if is_text(column):
            is_header &= arrow.to_bools(pc.is_in(pc.utf8_trim(column, " \ufeff"), value_set=arrow.from_list([name])))
        else:
            is_header[:] = False
    return is_filled & ~is_header


def _starts_with_units(table: pa.Table, gap_words: frozenset[str]) -> bool:
    """Tell whether the first row is dashes, or words above numbers. One bare word is more likely a mistake."""
    if not any((column[0].as_py() or "").strip("-–=: ") for column in table.columns):
        return True
    words = []
    for column in table.columns:
        first, *below = (fold(cell or "") for cell in column[: 1 + ROWS_BELOW_UNITS].to_pylist())
        if looks_like_number(first):
            return False
        below = [cell for cell in below if cell not in gap_words]
        if below and all(map(looks_like_number, below)) and first not in gap_words:
            words.append(first)
    if any(character.isdigit() for word in words for character in word[:2]):  # amounts such as $5 or 12 kg
        return False
    return len(words) > 1 or any(map(UNIT.fullmatch, words))


def _totals_word(table: pa.Table) -> TotalsWord | None:
    for at, column in enumerate(table.columns):
        if column[-1].is_valid and (last := str(column[-1].as_py())).strip():
            return TotalsWord(at, last) if TOTAL.fullmatch(fold(last)) else None
    return None
