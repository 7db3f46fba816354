"""The filled cells of a workbook's sheets, with their types.

openpyxl reads the strings, the styles and the list of sheets. The cells are parsed here, since openpyxl gives a formula
or its value but not both, streams no merged ranges, and makes an object of every empty cell up to the last styled one.
"""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.cell.cell import ERROR_CODES
from openpyxl.packaging.relationship import get_dependents, get_rels_path
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.utils.datetime import from_excel, from_ISO8601
from openpyxl.xml.constants import ARC_STYLE, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse

from slabagg.tables.readers.workbook.display import GENERAL, shows_only_a_time

NAMESPACE = f"{{{SHEET_MAIN_NS}}}"
COLUMN_AGGREGATE = re.compile(
    r"(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|MIN|MAX|COUNTA?)\((?:\d+,)?\$?(?P<column>[A-Z]+)\$?\d+:\$?(?P=column)\$?\d+\)"
)
# Built-in formats that depend on the locale, and that openpyxl does not list: those of East Asia.
LOCAL_FORMATS = dict.fromkeys([*range(27, 32), 36, *range(50, 59)], "yyyy-mm-dd") | dict.fromkeys(range(32, 36), "h:mm")


class CellError(NamedTuple):
    code: str  # such as #DIV/0!


class Formula(Enum):
    NOT_COMPUTED = "formula"


CellValue = str | bool | int | float | dt.datetime | CellError | Formula


class Area(NamedTuple):
    """A rectangle of cells, counted from 1, with both ends included."""

    first_column: int
    first_row: int
    last_column: int
    last_row: int


@dataclass
class SheetColumn:
    values: dict[int, CellValue] = field(default_factory=dict)  # by row
    formats: dict[int, str] = field(default_factory=dict)  # by row, where it is not General
    formula_rows: list[int] = field(default_factory=list)
    aggregate_rows: set[int] = field(default_factory=set)  # whose formula sums up other cells of this column


@dataclass
class Sheet:
    title: str
    columns: dict[int, SheetColumn] = field(default_factory=lambda: defaultdict(SheetColumn))
    merged: list[Area] = field(default_factory=list)
    totals: list[Area] = field(default_factory=list)  # the totals rows of its Excel tables

    def rows(self) -> dict[int, list[int]]:
        """Return the filled columns of each row that has any, both in order."""
        filled = defaultdict(list)
        for number in sorted(self.columns):
            for row in self.columns[number].values:
                filled[row].append(number)
        return dict(sorted(filled.items()))


class Workbook:
    def __init__(self, file: IO[bytes]) -> None:
        reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        self._archive = reader.archive
        self._strings = reader.shared_strings
        self._epoch = reader.wb.epoch
        self._formats = self._read_formats()
        self._is_date = [is_date_format(code) and not shows_only_a_time(code) for code in self._formats]
        sheets = [(sheet, link) for sheet, link in reader.parser.find_sheets() if "chartsheet" not in link.Type]
        self._paths = {sheet.name: link.target for sheet, link in sheets}
        self.titles = list(self._paths)
        self.visible = [sheet.name for sheet, _ in sheets if sheet.state == "visible"]
        calculation = self._part(reader.parser.workbook_part_name).find(f"{NAMESPACE}calcPr")
        self._awaits_calculation = calculation is not None and calculation.get("fullCalcOnLoad") in ("1", "true")

    def read(self, title: str, last_row: int | None = None) -> Sheet:
        """Parse a sheet, or only its top."""
        sheet = Sheet(title, totals=list(self._totals_areas(title)))
        shared_aggregates: set[str] = set()
        row = 0
        with self._archive.open(self._paths[title]) as part:
            for _, element in iterparse(part):
                if element.tag == f"{NAMESPACE}row":
                    row = int(float(element.get("r", row + 1)))
                    if last_row and row > last_row:
                        break
                    self._add_row(sheet, row, element, shared_aggregates)
                    element.clear()
                elif element.tag == f"{NAMESPACE}mergeCell":
                    sheet.merged.append(Area(*range_boundaries(element.get("ref"))))
        if self._awaits_calculation:
            for column in sheet.columns.values():
                _mark_placeholders(column)
        return sheet

    def _add_row(self, sheet: Sheet, row: int, element: Element, shared_aggregates: set[str]) -> None:
        number = 0
        for cell in element.iterfind(f"{NAMESPACE}c"):
            reference = cell.get("r")
            number = coordinate_to_tuple(reference)[1] if reference else number + 1
            formula = cell.find(f"{NAMESPACE}f")
            style = int(cell.get("s", 0))
            style = style if style < len(self._formats) else 0
            value = self._value(cell, style)
            if value is None and formula is not None and (cell.get("t") != "str" or self._awaits_calculation):
                value = Formula.NOT_COMPUTED
            if value is None:
                continue
            column = sheet.columns[number]
            column.values[row] = value
            if self._formats[style] != GENERAL:
                column.formats[row] = self._formats[style]
            if formula is not None:
                column.formula_rows.append(row)
                if _is_aggregate(formula, number, shared_aggregates):
                    column.aggregate_rows.add(row)

    def _value(self, cell: Element, style: int) -> CellValue | None:
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            runs = [*cell.iterfind(f"*/{NAMESPACE}t"), *cell.iterfind(f"*/{NAMESPACE}r/{NAMESPACE}t")]
            return _text_value("".join(run.text or "" for run in runs))
        stored = cell.findtext(f"{NAMESPACE}v")
        if not stored:
            return None
        match kind:
            case "n":
                return self._number(stored, style)
            case "s":
                return _text_value(self._strings[int(stored)])
            case "b":
                return stored in ("1", "true")
            case "e":
                return CellError(stored)
            case "d":
                return _iso_value(stored)
        return _text_value(stored)

    def _number(self, stored: str, style: int) -> CellValue:
        number = int(stored) if stored.lstrip("-").isdecimal() else float(stored)
        if not self._is_date[style]:
            return number
        try:
            moment = from_excel(number, self._epoch)
        except (OverflowError, ValueError):
            return CellError("a number that is no date")
        return moment if isinstance(moment, dt.datetime) else number

    def _part(self, path: str) -> Any:
        return fromstring(self._archive.read(path))

    def _read_formats(self) -> list[str]:
        """Return the number format of each cell style."""
        if ARC_STYLE not in self._archive.namelist():
            return [GENERAL]
        styles = self._part(ARC_STYLE)
        custom = styles.iterfind(f"{NAMESPACE}numFmts/{NAMESPACE}numFmt")
        codes = BUILTIN_FORMATS | LOCAL_FORMATS | {14: "yyyy-mm-dd", 22: "yyyy-mm-dd h:mm"}  # in the reader's locale
        codes |= {int(entry.get("numFmtId")): entry.get("formatCode") for entry in custom}
        cell_styles = styles.iterfind(f"{NAMESPACE}cellXfs/{NAMESPACE}xf")
        return [codes.get(int(style.get("numFmtId", 0))) or GENERAL for style in cell_styles] or [GENERAL]

    def _totals_areas(self, title: str) -> Iterator[Area]:
        links = get_rels_path(self._paths[title])
        if links not in self._archive.namelist():
            return
        for link in get_dependents(self._archive, links).find(
            "http://schemas.openxmlformats.org/officeDocument/2006/relationships/table"
        ):
            table = self._part(link.target)
            if count := int(table.get("totalsRowCount", 0)):
                area = Area(*range_boundaries(table.get("ref")))
                yield area._replace(first_row=area.last_row - count + 1)


def _text_value(text: str) -> CellValue | None:
    if text in ERROR_CODES:
        return CellError(text)
    return text if text.strip() else None


def _iso_value(stored: str) -> CellValue:
    """Return an ISO 8601 cell as a moment, or as days if it is a time of day or a duration."""
    value = from_ISO8601(stored)
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    if isinstance(value, dt.timedelta):
        return value / dt.timedelta(days=1)
    return value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())


def _is_aggregate(formula: Element, column: int, shared_aggregates: set[str]) -> bool:
    """Say whether a formula sums up its column. Of cells that share a formula, only the first holds its text."""
    shared = formula.get("si")
    if not formula.text:
        return shared in shared_aggregates
    found = COLUMN_AGGREGATE.fullmatch(formula.text.upper().replace(" ", ""))
    if not found or found["column"] != get_column_letter(column):
        return False
    if shared:
        shared_aggregates.add(shared)
    return True


def _mark_placeholders(column: SheetColumn) -> None:
    """Mark formulas that all hold 0, which XlsxWriter stores in a workbook that it leaves to Excel to calculate."""
    rows = [row for row in column.formula_rows if row not in column.aggregate_rows]
    if all(column.values[row] in (0, Formula.NOT_COMPUTED) for row in rows):
        column.values.update(dict.fromkeys(rows, Formula.NOT_COMPUTED))
