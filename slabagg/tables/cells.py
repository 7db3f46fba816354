"""What single cells mean: when one is empty, when two are the same, and how one is shown in a message."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.errors import MOST_NAMED, joined
from slabagg.numerics.arrays import Ints
from slabagg.tables import arrow

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n", "?"})
# These can be real categories or labels, so they mean "no value" only among numbers.
MISSING_NUMBER_WORDS = MISSING_WORDS | {"none", "nil", "n.a.", "-", "--", "–", "—", ".", "-nan"}
NUMBER_LIKE = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
TYPED_MARK = "\x1f"  # no workbook can hold it, and it is trimmed as a space is
NANOSECONDS_A_DAY = 86_400e9
LONGEST_SHOWN = 40
HEAD_ROWS = 64  # enough to rule out most readings of a column before they are tried on all of it


def fold(text: str) -> str:
    """Return the form in which texts are compared, where letter case, spacing and variant forms do not count."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(INVISIBLE).casefold().split())


def as_text(value: Any) -> str:
    """Return a value as a text file would hold it, so that 3, 3.0 and "3" are one category."""
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if value is None:
        return ""
    if isinstance(value, float | np.floating | Decimal) and math.isfinite(value):
        return str(int(value)) if value == int(value) else repr(float(value))
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    if hasattr(value, "closed_left"):  # a pandas interval, whose whole ends turn into floats beside a gap
        opening = "[" if value.closed_left else "("
        closing = "]" if value.closed_right else ")"
        return f"{opening}{as_text(value.left)}, {as_text(value.right)}{closing}"
    return str(value)


def looks_like_number(cell: str) -> bool:
    """Tell a number from a name or a word, whatever its decimal mark is."""
    return bool(NUMBER_LIKE.fullmatch(cell.strip()))


def typed_number(value: float) -> str:
    """Write a real number for a column of text. Every spelling reads it alike, so it is evidence for none."""
    is_exact_whole = isinstance(value, int) or abs(value) <= 2**53
    return TYPED_MARK + (as_text(value) if is_exact_whole else repr(float(value)))


def nanoseconds(moment: dt.date | dt.time | dt.timedelta) -> int:
    """Count a date from 1970 in UTC, a time from midnight, and a duration from zero."""
    if isinstance(moment, dt.time):
        moment = dt.datetime.combine(dt.date(1970, 1, 1), moment)
    if isinstance(moment, dt.datetime):
        moment = moment - dt.datetime(1970, 1, 1, tzinfo=dt.UTC if moment.tzinfo else None)
    elif isinstance(moment, dt.date):
        moment = moment - dt.date(1970, 1, 1)
    seconds = 86_400 * moment.days + moment.seconds
    return 10**9 * seconds + 1000 * moment.microseconds + getattr(moment, "nanoseconds", 0)  # pandas has those


def days(count: Any) -> Any:
    """Turn nanoseconds into days. Whole microseconds give the same float in whichever unit they were stored."""
    microseconds, rest = divmod(count, 1000)
    return (microseconds + rest / 1000) / (NANOSECONDS_A_DAY / 1000)


def plain_value(value: Any) -> Any:
    """Return NumPy's masked value as None, and its dates and durations as Python's, which have no unit to lose."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return in_microseconds(np.asarray(value)).item()
    return None if value is np.ma.masked else value


def in_microseconds(times: np.ndarray) -> np.ndarray:
    return times.astype(f"{times.dtype.kind}8[us]")


def category_key(value: Any, missing: Iterable[str] = ()) -> str | None:
    """Return what identifies a category or a label, or None for no value."""
    key = fold(as_text(value))
    if key in MISSING_WORDS or key in missing:
        return None
    return key.removesuffix(".") if key[-2:-1].isalpha() else key


def distinct(array: pa.Array) -> tuple[pa.Array, Ints]:
    """Return the different values, null among them, and each cell's position in that list."""
    if pa.types.is_null(array.type):
        return pa.nulls(1), np.zeros(len(array), np.int64)
    is_whole = pa.types.is_signed_integer(array.type) or pa.types.is_boolean(array.type)
    if (is_whole or pa.types.is_floating(array.type)) and len(array) and not array.null_count:
        # Labels are mostly two numbers, and comparing is ten times as fast as hashing.
        values = arrow.to_ints(array) if is_whole else arrow.to_floats(array)
        differs = values != values[0]
        second = differs.argmax()
        if second and np.array_equal(values == values[second], differs):
            return array.take(arrow.from_numpy(np.array([0, second]))), differs.astype(np.int64)
    encoded = array.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, arrow.to_ints(encoded.indices)


def shown(value: Any) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= LONGEST_SHOWN else value[:LONGEST_SHOWN] + "…")
    return str(value)


def quoted(text: str) -> str:
    """Quote a text for a POSIX shell."""
    return "'" + text.replace("'", "'\\''") + "'"


def column_argument(name: str) -> str:
    """Quote a name for a flag that takes a list of columns, which it reads as a line of CSV."""
    needs_quotes = "," in name or '"' in name or name.startswith(" ")
    return quoted('"' + name.replace('"', '""') + '"' if needs_quotes else name)


def listed(values: Iterable[Any], most: int = MOST_NAMED) -> str:
    return joined(values if isinstance(values, Sequence) else list(values), shown, most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
