"""The table in a sheet: its header, its rows less notes and totals, and a typed column for each name."""

import csv
import datetime as dt
import hashlib
import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from openpyxl.utils.cell import get_column_letter

from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables import arrow
from slabagg.tables.cells import (
    MISSING_NUMBER_WORDS,
    MISSING_WORDS,
    as_text,
    counted,
    fold,
    listed,
    shown,
    typed_number,
)
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.blocks import Block
from slabagg.tables.readers.layout import SAMPLE_RECORDS, find_layout
from slabagg.tables.readers.memory import holding_budget
from slabagg.tables.readers.source import Source, loose, split_table
from slabagg.tables.readers.trimming import Trimmer
from slabagg.tables.readers.unpacking import archive_members
from slabagg.tables.readers.workbook.display import GENERAL, displayed
from slabagg.tables.readers.workbook.sheet import Area, CellError, CellValue, Formula, Sheet, SheetColumn, Workbook

BYTES_PER_SHEET_CELL = 100  # a Python object in a dict, and its share of the Arrow columns

FilledColumns = dict[int, list[int]]  # of each row


def read_workbook(
    place: Place, text: TextOptions, expected: list[str], may_be_numbers: Callable[[str], bool]
) -> "SheetSource":
    """Read the sheet that --sheet names, or else the first visible one that has most of the expected columns."""
    size = sum(archive_members(place).values())
    if size > holding_budget():
        raise InputError(
            f"{place.name}: the workbook unpacks to {size:,} bytes, too many for the memory: save it as CSV"
        )
    notices: list[str] = []
    with warnings.catch_warnings(action="ignore"), place.fs.open_input_file(place.path) as file:
        try:
            book = Workbook(file)
            if text.sheet:
                title = _named_sheet(place, book.titles, text.sheet)
            else:
                title, notices = _likeliest_sheet(place, book, [] if text.no_header else expected)
            sheet = book.read(title)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl has no error class for damage
            raise InputError(f"{place.name}: a damaged workbook ({type(error).__name__}: {error})") from error
    source = SheetSource(f"{place.name}, sheet {shown(title)}", sheet, text, expected, may_be_numbers)
    source.notices = [*notices, *source.notices]
    return source


def _named_sheet(place: Place, titles: list[str], wanted: str) -> str:
    if wanted in titles:
        return wanted
    if alike := [title for title in titles if loose(title) == loose(wanted)]:
        return alike[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise InputError(f"{place.name}: no sheet {shown(wanted)}: it has {listed(titles)}")


def _likeliest_sheet(place: Place, book: Workbook, expected: list[str]) -> tuple[str, list[str]]:
    """Return the title of the sheet to read, and a notice if there are others."""
    tops = [top for title in book.visible if (top := book.read(title, SAMPLE_RECORDS)).columns]
    if not tops:
        raise InputError(f"{place.name}: no visible sheet has a table at its top: pass --sheet")
    names = set(map(loose, expected))

    def preference(top: Sheet) -> tuple[int, bool]:
        """Rank by names, and then by numbers, since a sheet that describes the columns has their names too."""
        rows = [_row_texts(top, row, filled) for row, filled in top.rows().items()]
        matches = max(len(names.intersection(map(loose, row))) for row in rows)
        return matches, any(re.fullmatch(r"-?[\d.]+", cell) for row in rows for cell in row)

    chosen = max(tops, key=preference)
    if len(tops) == 1:
        return chosen.title, []
    others = listed(top.title for top in tops if top is not chosen)
    return chosen.title, [f"{place.name}: sheet {shown(chosen.title)} is read, and not {others}; --sheet names another"]


class SheetSource(Source):
    """The table of one sheet, in memory."""

    def __init__(
        self, name: str, sheet: Sheet, text: TextOptions, expected: list[str], may_be_numbers: Callable[[str], bool]
    ) -> None:
        self.name = name
        self._sheet = sheet
        self._remarks: list[str] = []
        rows = self._without_notes(self._without_totals(sheet.rows()))
        self._check_size(rows)
        _fill_merged(sheet, [area._replace(last_column=area.first_column) for area in sheet.merged], list(rows))
        header_row, header = self._find_header(rows, text, expected)
        body = [row for row in rows if row > header_row]
        _fill_merged(sheet, [area for area in sheet.merged if area.first_row > header_row], body)

        named = {number for number, cell in enumerate(header, 1) if as_text(cell)}
        numbers = sorted(named.union(*(rows[row] for row in body)))
        names = [as_text(header[number - 1]) if number in named else f"Unnamed: {number - 1}" for number in numbers]
        columns = [sheet.columns.get(number, SheetColumn()) for number in numbers]
        self._rows = self._trimmed(names, columns, body, text)
        self._numbers = dict(zip(names, numbers, strict=True))

        arrays = []
        self._not_computed: dict[str, int] = {}  # the first such row of each column
        for column_name, column in zip(names, columns, strict=True):
            gap_words = MISSING_NUMBER_WORDS if may_be_numbers(column_name) else MISSING_WORDS
            values = self._values(column_name, column)
            arrays.append(_typed(values, gap_words.union(map(fold, text.missing))))
        self._table = pa.Table.from_arrays(arrays, names=names)
        self.schema = self._table.schema
        self.part_sizes = [len(self._rows)]
        self.untyped = frozenset(column.name for column in self.schema if column.type == pa.string())
        self.notices = [f"{name}: {remark}" for remark in self._remarks]

    def read(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        self._check_computed(columns)
        return split_table(self._table.select(columns), rows)

    def read_as_shown(self, part: int, columns: list[str], rows: int) -> Iterator[pa.Table]:
        self._check_computed(columns)
        arrays = [self._shown(self._sheet.columns.get(self._numbers[name], SheetColumn())) for name in columns]
        return split_table(pa.Table.from_arrays(arrays, names=columns), rows)

    def locate(self, row: int) -> str:
        return f"{self.name}, row {self._rows[row]}"

    def fingerprint(self) -> dict[str, str]:
        return {"data": _digest(self._sheet)}

    def narrowed(self, columns: list[str]) -> "SheetSource":
        self._check_computed(columns)
        return self

    def _check_computed(self, columns: list[str]) -> None:
        for name in columns:
            if name in self._not_computed:
                raise InputError(
                    f"{self.name}, row {self._not_computed[name]}, column {shown(name)}: its formula was never "
                    "computed: open the workbook in a spreadsheet program and save it, or leave the column out"
                )

    def _check_size(self, rows: FilledColumns) -> None:
        numbers = set().union(*rows.values())
        if len(rows) * len(numbers) * BYTES_PER_SHEET_CELL > 4 * holding_budget():
            raise InputError(
                f"{self.name}: its cells reach {get_column_letter(max(numbers))}{max(rows)}, too many for the memory: "
                "delete those outside the table, or save it as CSV"
            )

    def _without_totals(self, rows: FilledColumns) -> FilledColumns:
        """Drop the totals rows of Excel tables, and rows in which all but the words sum up their columns."""
        columns = self._sheet.columns
        totals = {row for area in self._sheet.totals for row in (area.first_row, area.last_row) if row in rows}
        for row in set().union(*(column.aggregate_rows for column in columns.values())):
            cells = [columns[number] for number in rows[row]]
            if all(row in column.aggregate_rows or isinstance(column.values[row], str) for column in cells):
                totals.add(row)
        if len(totals) == 1:
            self._remarks.append(f"row {min(totals)} is skipped: it holds totals")
        elif totals:
            self._remarks.append(f"rows {listed(sorted(totals))} are skipped: they hold totals")
        return {row: filled for row, filled in rows.items() if row not in totals}

    def _without_notes(self, rows: FilledColumns) -> FilledColumns:
        """Drop lone cells that start with "# ", and those that end the sheet below an empty row."""
        full_rows = [row for row, filled in rows.items() if len(filled) > 1]
        if not full_rows:
            return rows
        end = full_rows[-1] + 1
        while end in rows:
            end += 1
        lone = {row: filled[0] for row, filled in rows.items() if len(filled) == 1 and row > full_rows[0]}
        comments = {row for row, at in lone.items() if re.match("#[ #]", _text(self._sheet.columns[at].values[row]))}
        notes = comments | {row for row in lone if row > end}
        if notes:
            self._remarks.append(f"skipped {counted(len(notes), 'note')}, from row {min(notes)}")
        return {row: filled for row, filled in rows.items() if row not in notes}

    def _find_header(self, rows: FilledColumns, text: TextOptions, expected: list[str]) -> tuple[int, list[str]]:
        """Return the header's row, or 0 with --no-header, and its cells. The top of the sheet is judged as CSV."""
        top = range(1, min(max(rows, default=0), (text.header_line or 0) + 2 * SAMPLE_RECORDS) + 1)
        numbers = sorted(set().union(*(rows.get(row, ()) for row in top)))
        lines = [_csv_line(_row_texts(self._sheet, row, numbers if row in rows else [])) for row in top]
        layout = find_layout(self.name, lines, replace(text, delimiter=","), expected)
        if layout.skipped:
            self._remarks.append(f"the header is on line {layout.header.first_line}, and the text above it is skipped")
        return 0 if text.no_header else layout.header.first_line, layout.header.cells

    def _trimmed(self, names: list[str], columns: list[SheetColumn], body: list[int], text: TextOptions) -> list[int]:
        """Return the rows that are left once units, repeated headers and a last row of totals are taken off."""
        if not body:
            return []
        texts = [arrow.from_list([_text(column.values.get(row)) for row in body]) for column in columns]
        block = Block(pa.Table.from_arrays(texts, names=names), np.array(body))
        trimmer = Trimmer(not text.no_header, True, text.missing)
        kept = list(trimmer.trim([block]))
        if trimmer.totals and any(trimmer.totals.occurs_in(part.table) for part in kept):
            trimmer = Trimmer(not text.no_header, False, text.missing)
            kept = list(trimmer.trim([block]))
        self._remarks += trimmer.notices
        return [row for part in kept for row in part.lines.tolist()]

    def _values(self, name: str, column: SheetColumn) -> list[CellValue | None]:
        """Return a column's cells with gaps for errors and for formulas with no value, and note where those are."""
        values = [column.values.get(row) for row in self._rows]
        if Formula.NOT_COMPUTED in values:
            self._not_computed[name] = self._rows[values.index(Formula.NOT_COMPUTED)]
        errors = Counter(value.code for value in values if isinstance(value, CellError))
        if errors:
            cells = counted(errors.total(), "error cell")
            self._remarks.append(f"column {shown(name)} has {cells} ({', '.join(errors)}), read as no value")
        return [None if isinstance(value, CellError | Formula) else value for value in values]

    def _shown(self, column: SheetColumn) -> pa.Array:
        texts: list[str | None] = []
        for row in self._rows:
            value = column.values.get(row)
            if value is None or isinstance(value, CellError | Formula):
                texts.append(_text(value))
            else:
                texts.append(displayed(value, column.formats.get(row, GENERAL)))
        return arrow.from_list(texts)


def _fill_merged(sheet: Sheet, areas: list[Area], rows: list[int]) -> None:
    """Copy each area's value to its other cells, within the given rows and the columns that hold anything."""
    numbers = sorted(sheet.columns)
    for area in areas:
        first = sheet.columns.get(area.first_column, SheetColumn())
        if area.first_row not in first.values:
            continue
        covered = rows[bisect_left(rows, area.first_row) : bisect_right(rows, area.last_row)]
        for number in numbers[bisect_left(numbers, area.first_column) : bisect_right(numbers, area.last_column)]:
            column = sheet.columns[number]
            column.values.update(dict.fromkeys(covered, first.values[area.first_row]))
            column.formats.update(dict.fromkeys(covered, first.formats.get(area.first_row, GENERAL)))


def _typed(values: list[CellValue | None], gap_words: frozenset[str]) -> pa.Array:
    """Return a column in the one type of its cells, or as text if they have several."""
    present = [None if isinstance(value, str) and fold(value) in gap_words else value for value in values]
    kinds = set(map(type, present)) - {type(None)}
    if kinds == {bool}:
        return arrow.from_list(present)
    if kinds == {dt.datetime}:
        moments = np.array(present, "datetime64[us]")
        return arrow.from_numpy(moments.view(np.int64), ~np.isnat(moments)).cast(pa.timestamp("us"))
    numbers = [value for value in present if isinstance(value, int | float)]
    if kinds == {int} and all(abs(number) < 2**63 for number in numbers):
        return arrow.from_list(present)
    if kinds and kinds <= {int, float}:
        return arrow.from_list([float(value) if isinstance(value, int | float) else None for value in present])
    return arrow.from_list([typed_number(value) if type(value) is float else _text(value) for value in values])


def _text(value: CellValue | None) -> str:
    if isinstance(value, str):
        return " ".join(value.splitlines())
    if isinstance(value, CellError):
        return value.code
    if isinstance(value, Formula):
        return "0"  # a number, so that its row is not taken for a header
    if isinstance(value, float) and abs(value) > 2**53:
        return repr(value)
    return as_text(value)


def _row_texts(sheet: Sheet, row: int, numbers: list[int]) -> list[str]:
    """Return the texts of a row's cells in the given columns, each in its place from column A on."""
    texts = [""] * max(numbers, default=0)
    for number in numbers:
        texts[number - 1] = _text(sheet.columns[number].values.get(row))
    return texts


def _csv_line(cells: list[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(cells)
    return line.getvalue()


def _digest(sheet: Sheet) -> str:
    """Hash the sheet as padded CSV. Checkpoints of every release hold this digest, so its form cannot change."""
    rows = sheet.rows()
    widest = max(filled[-1] for filled in rows.values())
    hasher = hashlib.sha256()
    is_apart = False
    for row in range(1, max(rows) + 1):
        filled = rows.get(row, [])
        cells = _row_texts(sheet, row, filled)
        for number in filled:
            is_float = isinstance(sheet.columns[number].values[row], float)
            if is_float and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}(e.*)?", cells[number - 1]):
                cells[number - 1] = re.sub(r"\.\d+", r"\g<0>0", cells[number - 1])
        line = _csv_line(cells)
        is_note = len(cells) == 1 and (is_apart or bool(re.match("#[ #\n]", line)))
        if not is_note:
            line = line[:-1] + "," * (widest - max(len(cells), 1)) + "\n"
            is_apart = not cells
        hasher.update(line.encode(errors="replace"))
    return hasher.hexdigest()
