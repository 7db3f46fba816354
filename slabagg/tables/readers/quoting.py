"""Splits lines into records, and tells a quoted value with line breaks from rows between stray quotation marks."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from slabagg.errors import InputError
from slabagg.tables.cells import MISSING_NUMBER_WORDS, counted, looks_like_number
from slabagg.tables.limits import LONGEST_FIELD

LITERAL_QUOTES = "pass --quotes literal if the marks are part of the text"


class Dialect(NamedTuple):
    delimiter: str
    quotes: str | None = None  # as `TextOptions.quotes`


class Record(NamedTuple):
    first_line: int  # counted from 1
    last_line: int
    cells: list[str]
    text: str

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


class _Lines(Iterator[str]):
    """Lines that can be put back. `taken` has those of the record that is being read."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = iter(lines)
        self._returned: deque[str] = deque()
        self.taken: list[str] = []

    def __next__(self) -> str:
        line = self._returned.popleft() if self._returned else next(self._lines)
        self.taken.append(line)
        return line

    def keep_only_first(self) -> None:
        self._returned.extendleft(reversed(self.taken[1:]))
        del self.taken[1:]


def records(name: str, lines: Iterable[str], dialect: Dialect, first_line: int = 1) -> Iterator[Record]:
    """Split lines by the rules of CSV alone."""
    return _records(name, _Lines(lines), dialect, first_line, None)


def table_records(
    name: str, lines: Iterable[str], dialect: Dialect, first_line: int, widths: range, notices: list[str]
) -> Iterator[Record]:
    """Split the lines of a table whose rows have `widths`, so that no quotation mark swallows rows in silence."""
    judge = _Judge(name, dialect, widths)
    yield from _records(name, _Lines(lines), dialect, first_line, judge)
    notices += judge.notices()


def check_header(name: str, header: Record, dialect: Dialect) -> None:
    """Refuse a header of several lines if a quotation mark in it has swallowed rows."""
    lines = header.text.removesuffix("\n").split("\n")
    if dialect.quotes is None and len(lines) > 1:
        width = len(_cells_of_line(lines[0], dialect.delimiter))
        rows = _rows_among(lines, dialect.delimiter, range(width, width + 1))
        if len(rows) > max(1, len(lines) / 2) and _has_uniform_column(rows[1:]):
            raise InputError(
                f"{name}, line {header.first_line}: a quotation mark in the header is open until line "
                f"{header.last_line}: remove it, or {LITERAL_QUOTES}"
            )


def _records(name: str, lines: _Lines, dialect: Dialect, line: int, judge: "_Judge | None") -> Iterator[Record]:
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_FIELD))
    mark = None if dialect.quotes == "literal" else '"'
    reader = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True, quotechar=mark)
    while True:
        lines.taken = []
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            cells = None
        if judge and len(lines.taken) > 1 and judge.is_stray(lines.taken, line):
            lines.keep_only_first()
            cells = _cells_of_line(lines.taken[0], dialect.delimiter)
        if cells is None:
            raise InputError(
                f"{name}, line {line}: a field is longer than the limit of {LONGEST_FIELD:,} characters: "
                "shorten it, or close its quotation mark"
            )
        yield Record(line, line + len(lines.taken) - 1, cells, "".join(lines.taken))
        line += len(lines.taken)


class _Judge:
    """Decides about each record of several lines, and remembers where for the notices."""

    def __init__(self, name: str, dialect: Dialect, widths: range) -> None:
        self._name = name
        self._dialect = dialect
        self._widths = widths
        self._strays: list[int] = []
        self._doubts: list[int] = []

    def is_stray(self, lines: list[str], first_line: int) -> bool:
        """Tell whether the mark that the first line leaves open is only text, so that the lines are rows."""
        delimiter = self._dialect.delimiter
        if self._dialect.quotes is None:
            rows = _rows_among(lines, delimiter, self._widths)
            # Prose has commas and spaces, so a value's two lines may have the table's width by chance. It has no tabs.
            is_telling = len(rows) > 1 if delimiter == "\t" else len(rows) > 2 and _has_uniform_column(rows)
            if len(rows) > len(lines) / 2 and is_telling:
                self._strays.append(first_line)
                return True
            if len(rows) == len(lines) or (len(rows) > 1 and _has_uniform_column(rows)):
                self._doubts.append(first_line)
        if not _is_well_formed(lines, delimiter):
            raise InputError(
                f"{self._name}, row {first_line}: a quotation mark is not closed: close or remove it, "
                f"or {LITERAL_QUOTES}"
            )
        return False

    def notices(self) -> list[str]:
        notices = []
        if self._strays:
            notices.append(
                f"{self._name}: in {counted(len(self._strays), 'row')}, from line {self._strays[0]}, a quotation mark "
                "is read as text, since the lines after it are rows; pass --quotes standard if they are one value"
            )
        if self._doubts:
            notices.append(
                f"{self._name}: in {counted(len(self._doubts), 'row')}, from line {self._doubts[0]}, a quoted value "
                f"has lines that could be rows; {LITERAL_QUOTES}"
            )
        return notices


def _is_well_formed(lines: list[str], delimiter: str) -> bool:
    """Tell whether each quoted value is closed at the end of its field."""
    text = re.sub('" +', '" ' if delimiter == " " else '"', "".join(lines))
    try:
        next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _cells_of_line(line: str, delimiter: str) -> list[str]:
    """Split one line, where a quotation mark that it leaves open is text. A line that is too long has no cells."""
    try:
        cells = next(csv.reader([line.removesuffix("\n") + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    if cells and cells[-1].endswith("\n"):
        rest = ['"' + cells.pop().removesuffix("\n")]
        cells += next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True, quoting=csv.QUOTE_NONE))
    return cells


def _rows_among(lines: list[str], delimiter: str, widths: range) -> list[list[str]]:
    """Return the cells of the lines that, each on its own, have the table's width."""
    rows = [_cells_of_line(line, delimiter) for line in lines]
    return [cells[: widths.start] for cells in rows if len(cells) >= widths.start and not any(cells[widths[-1] :])]


def _has_uniform_column(rows: list[list[str]]) -> bool:
    """Tell whether some column holds only numbers or values that repeat, as a table's do and lines of prose do not."""
    for column in zip(*rows, strict=True):
        cells = [cell.strip(' "') for cell in column if cell.strip(' "').lower() not in MISSING_NUMBER_WORDS]
        if len(cells) > len(rows) / 2 and (all(map(looks_like_number, cells)) or len(set(cells)) <= len(cells) / 2):
            return True
    return False
