"""Columns with more digits than float64 holds. An exact origin keeps them if the values lie close together."""

from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from slabagg.tables import arrow, spellings
from slabagg.tables.cells import NANOSECONDS_A_DAY, shown
from slabagg.tables.schema.notation import Notation, ticks

# The widest range, in units of the last digit, over which one such unit is still a direction to the learners:
# design/rounding.py drops a direction under 1e-13 of the widest.
MOST_RESOLVED_STEPS = 1e12

# Of a column's values that float64 cannot hold, the two with the finest last digits. Dates are in nanoseconds.
LongValues = tuple[Decimal, ...]


def may_be_long(kind: pa.DataType) -> bool:
    """Tell whether a type has room for more digits than float64."""
    if pa.types.is_temporal(kind):
        return getattr(kind, "unit", None) == "ns"
    return kind in (pa.int64(), pa.uint64(), pa.string()) or pa.types.is_decimal(kind)


def long_values(notation: Notation, cells: pa.Array, name: str) -> LongValues:
    """Search the longest cells of a column whose type `may_be_long`."""
    found = _search(notation, cells, name)
    if len(found) == 1:  # a code such as 2⁶³ - 1 may hide the others
        found = _search(notation, pc.unique(cells), name)
    return found


def finest(values: LongValues) -> LongValues:
    return tuple(sorted(set(values), key=lambda value: (_last_place(value), value))[:2])


def loses_digits(values: LongValues) -> bool:
    """Tell whether rounding may change differences within the column. One long value alone is only a code."""
    return len(values) > 1


def range_in_steps(values: LongValues, low: float, high: float, is_date: bool) -> float:
    """Return the range of a feature in units of its column's last digit."""
    width = (high - low) * NANOSECONDS_A_DAY if is_date else high - low
    return float(spellings.EXACT_ARITHMETIC.scaleb(Decimal.from_float(width), -_last_place(values[0])))


def lost_digits_notice(name: str) -> str:
    return (
        f"column {shown(name)} has more digits than float64 can work with, so the last ones are lost: "
        "round it if they do not matter, or subtract a nearby value or column if they do"
    )


def _last_place(value: Decimal) -> int:
    return int(spellings.EXACT_ARITHMETIC.normalize(value).as_tuple().exponent)


def _search(notation: Notation, cells: pa.Array, name: str) -> LongValues:
    text = _as_digits(cells)
    if text is None or not len(spellings.longest_cells(text)):
        return ()
    longest = spellings.longest_cells(pc.ascii_rtrim(text, "0"))
    numbers = notation.exact_numbers(cells.take(arrow.from_numpy(longest)), name)
    return finest(tuple(Decimal(number) for number in numbers if number and spellings.exceeds_float(number)))


def _as_digits(cells: pa.Array) -> pa.Array | None:
    """Return cells as text whose length follows their digits, or None where a quick test shows that none is long."""
    if pa.types.is_temporal(cells.type):
        cells = ticks(cells)[0]
        if not (arrow.to_ints(cells, null=0) % 1000).any():  # pandas stores any date in nanoseconds
            return None
    if pa.types.is_integer(cells.type):
        extremes = pc.min_max(cells).as_py()
        if max(-(extremes["min"] or 0), extremes["max"] or 0) <= spellings.LARGEST_EXACT:
            return None
    return cells.cast(pa.string())
