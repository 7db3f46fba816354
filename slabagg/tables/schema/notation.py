"""How one source's cells become numbers, once each text column's spelling has been chosen."""

from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import pyarrow as pa

from slabagg.design.rows import CELLS_PER_CHUNK
from slabagg.numerics.arrays import Floats, Ints
from slabagg.tables import arrow, spellings
from slabagg.tables.cells import NANOSECONDS_A_DAY, days
from slabagg.tables.readers.source import Slice
from slabagg.tables.schema.columns import Style
from slabagg.tables.schema.keys import tidy
from slabagg.tables.schema.units import split_units


@dataclass(frozen=True)
class Notation:
    spelling: dict[str, str]  # of each text column that holds numbers or dates
    missing: frozenset[str]  # the user's own words for no value
    styles: dict[str, Style] = field(default_factory=dict)  # of each column of numbers or dates
    proven: frozenset[str] = frozenset()  # the spellings that alone fit some column
    origins: dict[str, Decimal] = field(default_factory=dict)  # as `NumberColumn.origin`, where it is not 0

    def numbers(self, slice_: Slice, name: str) -> Floats:
        """Return a column as floats, with dates as days and NaN for no value."""
        cells = slice_.columns[name]
        values = self._rounded(cells, name)
        if self.missing:
            values = np.where(np.isin(values, self.missing_codes(cells.type)), np.nan, values)
        if name not in self.origins:
            return values
        is_date = pa.types.is_temporal(cells.type) or self.spelling.get(name) in spellings.DATE_SPELLINGS
        shifted = values.copy()
        finite = np.flatnonzero(np.isfinite(values))
        exact = self.exact_numbers(cells.take(arrow.from_numpy(finite)), name)
        shifted[finite] = [less_origin(Decimal(number or "nan"), self.origins[name], is_date) for number in exact]
        return shifted

    def matrix(self, slice_: Slice, names: list[str]) -> Floats:
        """Return the `numbers` of several columns, as C-contiguous rows."""
        X = np.empty((slice_.size, len(names)))
        if not names:
            return X
        columns = [self.numbers(slice_, name) for name in names]
        step = max(CELLS_PER_CHUNK // len(names), 512)
        for first in range(0, slice_.size, step):
            X[first : first + step] = np.array([column[first : first + step] for column in columns]).T
        return X

    def column_major(self, slice_: Slice, names: list[str]) -> Floats:
        """Return `matrix` with contiguous columns, which is quicker to build and to summarize."""
        return np.array([self.numbers(slice_, name) for name in names]).reshape(len(names), slice_.size).T

    def exact_numbers(self, cells: pa.Array, name: str) -> list[str | None]:
        """Return cells as plain numbers with all their digits, and dates as nanoseconds."""
        if pa.types.is_string(cells.type):
            return spellings.read_exactly(self._bare(cells, name), self.spelling[name])
        if pa.types.is_temporal(cells.type):
            counts, tick = ticks(cells)
            return [None if count is None else str(count * tick) for count in counts.to_pylist()]
        if pa.types.is_integer(cells.type) or pa.types.is_decimal(cells.type):
            return list(cells.cast(pa.string()).to_pylist())
        return [str(Decimal.from_float(value)) for value in arrow.to_floats(cells).tolist()]

    def _rounded(self, cells: pa.Array, name: str) -> Floats:
        if pa.types.is_temporal(cells.type):
            return _days(cells)
        if pa.types.is_decimal(cells.type):
            return arrow.to_floats(cells.cast(pa.string()))  # Arrow's direct cast is not correctly rounded
        if not pa.types.is_string(cells.type):
            return arrow.to_floats(cells)
        if self.spelling[name] == "." and not self.missing and (plain := spellings.read_plain(cells)) is not None:
            return arrow.to_floats(plain)
        return spellings.read(self._bare(cells, name), self.spelling[name])

    def _bare(self, cells: pa.Array, name: str) -> pa.Array:
        """Return tidy text without units."""
        text = tidy(cells, self.missing)
        return text if self.spelling[name] in spellings.DATE_SPELLINGS else split_units(text)[0]

    def missing_codes(self, kind: pa.DataType) -> Floats:
        """Return the words for no value, such as -999 or 1900-01-01, as a column of this type holds them."""
        words = arrow.from_list(sorted(self.missing))
        if pa.types.is_temporal(kind):
            day_first, month_first = (spellings.read(words, order) for order in spellings.DATE_SPELLINGS)
            return day_first[day_first == month_first]
        codes = spellings.read(words, ".")
        if not pa.types.is_floating(kind):
            return codes
        with np.errstate(over="ignore"):
            return codes.astype(f"float{kind.bit_width}").astype(float)


def holds_numbers(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(test(kind) for test in tests) or (pa.types.is_temporal(kind) and not pa.types.is_interval(kind))


def less_origin(number: Decimal, origin: Decimal, is_date: bool) -> float:
    """Subtract first and round afterwards. A date is given in nanoseconds, and returned in days."""
    difference = float(spellings.EXACT_ARITHMETIC.subtract(number, origin))
    return difference / NANOSECONDS_A_DAY if is_date else difference


def ticks(times: pa.Array) -> tuple[pa.Array, int]:
    """Return dates, times or durations as whole nanoseconds or microseconds, and the nanoseconds in one of those."""
    if getattr(times.type, "unit", None) == "ns":
        return times.view(pa.int64()), 1
    if pa.types.is_time(times.type):
        kind = pa.time64("us")
    elif pa.types.is_duration(times.type):
        kind = pa.duration("us")
    else:
        kind = pa.timestamp("us", getattr(times.type, "tz", None))
    return times.cast(kind, safe=False).view(pa.int64()), 1000


def _days(times: pa.Array) -> Floats:
    counts, tick = ticks(times)
    if tick > 1:
        return arrow.to_floats(counts) / (NANOSECONDS_A_DAY / tick)
    nanoseconds: Ints = arrow.to_ints(counts)
    values: Floats = days(nanoseconds)
    return np.where(arrow.to_bools(counts.is_valid()), values, np.nan) if counts.null_count else values
