"""The ways in which text spells a number or a date. Each reads a whole column, and gives NaN where it does not fit.

Nothing here prefers one spelling to another: `schema/spelling_choice.py` does.
"""

import datetime as dt
import re
from decimal import Context, Decimal
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.tables import arrow
from slabagg.tables.cells import HEAD_ROWS, MISSING_NUMBER_WORDS, days, distinct, nanoseconds

NUMBER_SPELLINGS = (".", ",", "truth")  # the first two are named for their decimal mark
DATE_SPELLINGS = ("dmy", "mdy")  # both also read the dates that leave no doubt, such as 2024-01-31
SPELLINGS = NUMBER_SPELLINGS + DATE_SPELLINGS
RIVAL_SPELLING = {".": ",", ",": ".", "dmy": "mdy", "mdy": "dmy"}  # it may read the same text as another value

LARGEST_EXACT = 2**53  # float64 holds every whole number up to here
EXACT_ARITHMETIC = Context(prec=80, traps=[])  # room for Arrow's longest decimals, whatever the program's own context
LONGEST_CELLS = 8  # of a column's slice, which are examined for digits that float64 cannot hold

GAP = "[ \u00a0\u202f\u2009'’]"
CURRENCIES = "$€£¥₹"
_MISSING_CELLS = arrow.from_list(
    sorted({case(word) for word in MISSING_NUMBER_WORDS for case in (str, str.upper, str.title)})
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_DATE_START = r"^(?:\d{1,4}|[a-z]{3,9})[-/., ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4}(?:$|[t, ])"
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})(?:[-/]|[.,]? |\.)(\d{1,2}|[a-z]{3,9})(?:[-/]|[.,]? |\.)(\d{1,4})"
    r"(?:(?:t|,? )(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]m)? ?(?:z|utc|([-+])(\d\d):?(\d\d)?)?)?"
)


class Points(IntEnum):
    """What the points in plain numbers show. That of a column is the greatest of its blocks'."""

    NO_VALUES = 0
    NONE = 1
    AMBIGUOUS = 2  # each could group thousands
    DECIMAL = 3
    NOT_PLAIN = 4  # some cell is no plain number, or has more digits than float64 holds


def read(text: pa.Array, spelling: str) -> Floats:
    """Return the numbers, or the days since 1970, that tidy text stands for."""
    if spelling in DATE_SPELLINGS:
        dates, codes = _distinct_dates(text, spelling)
        return np.array([np.nan if date is None else days(date) for date in dates], float)[codes]
    if spelling == "truth":
        return arrow.to_floats(pc.index_in(text, value_set=arrow.from_list(["false", "true"])))
    if spelling == "." and (plain := _cast(text)) is not None:
        return arrow.to_floats(plain)
    values = arrow.to_floats(_as_plain(text, spelling).cast(pa.float64()))
    return np.where(_is_percent(text), values / 100, values)


def read_exactly(text: pa.Array, spelling: str) -> list[str | None]:
    """Return what `read` rounds: plain numbers with all their digits, and dates as nanoseconds since 1970."""
    if spelling in DATE_SPELLINGS:
        values, codes = _distinct_dates(text, spelling)
        return [None if values[code] is None else str(values[code]) for code in codes.tolist()]
    if spelling == "truth":
        return [{"false": "0", "true": "1"}.get(cell) for cell in text.to_pylist()]
    cells = _as_plain(text, spelling).to_pylist()
    for at in np.flatnonzero(_is_percent(text)):
        cells[at] = cells[at] and str(EXACT_ARITHMETIC.scaleb(Decimal(cells[at]), -2))
    return cells


def may_be_readable(text: pa.Array) -> Bools:
    """Rule out words for all spellings by one quick test of tidy text."""
    number = r"^[^a-z]*(?:e[^a-z]*|inf(?:inity)?[^a-z]*)?$"
    return arrow.to_bools(pc.match_substring_regex(text, f"{number}|^(?:true|false)$|{_DATE_START}"))


def read_plain(text: pa.Array) -> pa.Array | None:
    """Return `read(text, ".")` by one cast if all cells are gaps or numbers as programs write them, and else None."""
    values = _cast(text)
    if values is None and _cast(_without_missing_words(text[:HEAD_ROWS])) is not None:
        values = _cast(_without_missing_words(text))
    return values


def points_in(text: pa.Array, values: pa.Array) -> Points:
    """Return what the points show in text that `read_plain` has read as `values`."""
    for cell in text[:8].drop_null().to_pylist():
        decimals = cell.partition(".")[2]
        if decimals.isdecimal() and len(decimals) != 3:  # which spares most columns the tests below
            return Points.DECIMAL
    characters = text.buffers()[2]  # of a slice's neighbours too
    if characters is not None and b"." in characters.to_pybytes():
        pointed = text.filter(pc.and_(pc.match_substring(text, "."), values.is_valid()))
        if len(pointed):
            may_group = pc.match_substring_regex(pointed, _number_pattern(","), ignore_case=True)
            return Points.AMBIGUOUS if pc.all(may_group).as_py() else Points.DECIMAL
    return Points.NO_VALUES if np.isnan(arrow.to_floats(values)).all() else Points.NONE


def longest_cells(text: pa.Array) -> Ints:
    """Return the positions of the few longest cells, of those with room for more digits than float64 holds."""
    lengths = np.diff(arrow.text_buffers(text)[0])
    long = np.flatnonzero(lengths >= len(str(LARGEST_EXACT)))
    if len(long) <= LONGEST_CELLS:
        return long
    return long[np.argpartition(-lengths[long], LONGEST_CELLS)[:LONGEST_CELLS]]


def exceeds_float(plain: str) -> bool:
    """Tell whether a plain number has digits that float64 cannot hold.

    Programs write a float64 with up to 17 digits, or with more that are those of its binary value. Neither counts.
    """
    mantissa = plain.lower().partition("e")[0]
    digits = mantissa.replace(".", "").lstrip("+-").strip("0")
    if plain.lstrip("+-").isdecimal():
        return len(digits) > 17 or int(digits or 0) > LARGEST_EXACT
    if len(digits) <= 17:
        return False
    number = Decimal(plain)
    error = EXACT_ARITHMETIC.subtract(number, Decimal.from_float(float(plain)))
    last_place = number.adjusted() - len(digits) + 1
    return abs(float(EXACT_ARITHMETIC.scaleb(error, -last_place))) > 0.5


def _cast(text: pa.Array) -> pa.Array | None:
    try:
        if len(text) > HEAD_ROWS:
            text[:HEAD_ROWS].cast(pa.float64())  # a cast that fails goes on to the end, and slowly
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _without_missing_words(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(text, value_set=_MISSING_CELLS), pa.nulls(len(text), text.type), text)


def _is_percent(text: pa.Array) -> Bools:
    return arrow.to_bools(pc.ends_with(text, "%"))


def _separator_pattern(mark: str) -> str:
    """Return the pattern of what groups thousands beside this decimal mark."""
    return f"(?:{re.escape(RIVAL_SPELLING[mark])}|{GAP})"


def _number_pattern(mark: str) -> str:
    point = re.escape(mark)
    thousands = rf"[1-9]\d{{0,2}}(?:{_separator_pattern(mark)}\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    mantissa = rf"(?:\d+|{thousands}{lakhs})(?:{point}\d*)?|{point}\d+"
    return rf"^[-+]?(?:(?:{mantissa})(?:e[-+]?\d+)?|inf|infinity)$"


def _as_plain(text: pa.Array, mark: str) -> pa.Array:
    """Rewrite numbers as programs write them, less any % or currency sign. Other cells become null."""
    if pc.any(pc.match_substring_regex(text, r"[^-+0-9.,e]|-$")).as_py():
        currency = f"[ \u00a0\u202f]*[{CURRENCIES}][ \u00a0\u202f]*"
        text = pc.replace_substring_regex(text, f"{currency}|{GAP}*%$", "")
        text = pc.replace_substring_regex(text, "^[−–]", "-")
        text = pc.replace_substring_regex(text, r"^\((.*)\)$|^(.*\d)-$", r"-\1\2")  # as accountants write a loss
    text = pc.if_else(pc.match_substring_regex(text, _number_pattern(mark)), text, pa.nulls(len(text), text.type))
    text = pc.replace_substring_regex(text, _separator_pattern(mark), "")
    return pc.replace_substring(text, mark, ".")


def _distinct_dates(text: pa.Array, spelling: str) -> tuple[list[int | None], Ints]:
    """Return the nanoseconds of each different cell, and each cell's position in that list."""
    likely = pc.match_substring_regex(text, _DATE_START)
    cells, codes = distinct(pc.if_else(likely, text, pa.nulls(len(text), text.type)))
    return [_read_date(cell or "", day_first=spelling == "dmy") for cell in cells.to_pylist()], codes


def _read_date(text: str, day_first: bool) -> int | None:
    match = _DATE.fullmatch(text)
    if not match:
        return None
    first, second, third, hour, minute, seconds, fraction, half, sign, zone_hours, zone_minutes = match.groups("")
    if first.isdigit() and len(first) == 4:
        date = (first, second, third)
    elif second.isalpha() or (day_first and first.isdigit()):
        date = (third, second, first)
    else:
        date = (third, first, second)
    year, month, day = date
    try:
        moment = dt.datetime(
            _year(year), _month(month), int(day), _hour(hour, half), int(minute or 0), int(seconds or 0)
        )
        if sign:
            zone = dt.timedelta(hours=int(zone_hours), minutes=int(zone_minutes or 0))
            moment += zone if sign == "-" else -zone
    except (ValueError, OverflowError):
        return None
    return nanoseconds(moment) + int(fraction.ljust(9, "0")[:9])


def _year(digits: str) -> int:
    """Read a year of four digits, or of two by POSIX's rule."""
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError("not a year")
    return int(digits) + (1900 if int(digits) >= 69 else 2000)


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name[: len(text)] for name in _MONTHS].index(text) + 1


def _hour(digits: str, half: str) -> int:
    if not half:
        return int(digits or 0)
    return int(digits) % 12 + (12 if half == "pm" else 0)
