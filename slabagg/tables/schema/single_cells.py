"""Reads one Python value of a number column, to the last bit as `Notation` reads a whole column."""

import datetime as dt
import math
from decimal import Decimal
from typing import Any

import numpy as np

from slabagg.errors import InputError
from slabagg.tables import arrow
from slabagg.tables.cells import MISSING_NUMBER_WORDS, days, fold, nanoseconds, plain_value, shown
from slabagg.tables.readers.source import Slice
from slabagg.tables.schema.columns import NumberColumn
from slabagg.tables.schema.keys import tidy
from slabagg.tables.schema.notation import Notation, less_origin
from slabagg.tables.schema.spelling_choice import choose_for_cell
from slabagg.tables.schema.units import split_units, unit_key


def read_number(column: NumberColumn, value: Any) -> float:
    """Return the column's feature for this value, or NaN for no value. An infinity is refused."""
    number = value if type(value) is float and not column.origin else _read(column, value)
    if math.isinf(number):
        raise InputError(f"column {shown(column.name)}: {number} is not a finite number: correct it, or pass None")
    return number


def _read(column: NumberColumn, value: Any) -> float:
    if isinstance(value, np.datetime64 | np.timedelta64) and np.datetime_data(value.dtype)[0] == "ns":
        return math.nan if np.isnat(value) else _read_time(column, int(value.astype(np.int64)))
    value = plain_value(value)
    if isinstance(value, dt.date | dt.time | dt.timedelta):
        return _read_time(column, nanoseconds(value)) if value == value else math.nan  # pandas' NaT is a date
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return _read_text(column, value)
    if not column.origin or not math.isfinite(number):
        return number
    has_more_digits = isinstance(value, str | Decimal | int | np.integer) and not isinstance(value, bool)
    exact = Decimal(str(value).strip()) if has_more_digits else Decimal.from_float(number)
    return less_origin(exact, column.origin, column.is_date)


def _read_time(column: NumberColumn, count: int) -> float:
    return less_origin(Decimal(count), column.origin, is_date=True) if column.origin else float(days(count))


def _read_text(column: NumberColumn, value: Any) -> float:
    if fold(str(value)) in MISSING_NUMBER_WORDS:
        return math.nan
    cell = tidy(arrow.from_list([fold(str(value))]), frozenset())
    number, units = split_units(tidy(arrow.from_list([str(value)]), frozenset()))
    if units is not None and unit_key(units[0].as_py()) == column.style.unit:
        cell = number
    spelling = choose_for_cell(cell, column.is_date)
    if spelling is None:
        kind = "a date" if column.is_date else "a number"
        raise InputError(f"column {shown(column.name)}: {shown(value)} is not clearly {kind}: pass {kind} or None")
    origins = {column.name: column.origin} if column.origin else {}
    notation = Notation({column.name: spelling}, frozenset(), origins=origins)
    return float(notation.numbers(Slice(0, 1, {column.name: cell}), column.name)[0])
