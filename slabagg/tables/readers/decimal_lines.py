"""Lines that are mostly decimals, parsed in one compiled pass. Any block with anything unusual is left to Arrow.

Arrow splits the lines and then converts the cells, which takes three times as long on a million rows of 20 numbers.
"""

from enum import IntEnum

import numpy as np
import pyarrow as pa

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled_strictly
from slabagg.numerics.double_double import fused_multiply_add
from slabagg.tables import arrow
from slabagg.tables.limits import LONGEST_FIELD

PLAIN_DELIMITERS = (",", ";", "\t", "|")
EXACT_POWERS = np.array([float(10**k) for k in range(23)])
LARGEST_PREFIX = 10**17  # of the digits: one more still fits 63 bits
_NEWLINE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _LOWER_E, _UPPER_E = b'\n"+-.09eE'


class Cells(IntEnum):
    """What a column may hold."""

    TEXT = 0
    WHOLE = 1  # numbers with no point, since a first one would have to be told from a thousands separator
    DECIMALS = 2


def parse_decimal_lines(body: bytes, delimiter: str, kinds: Ints) -> pa.Table | None:
    """Each number is correctly rounded, and an empty cell is null. `kinds` has each column's `Cells`."""
    data = np.frombuffer(body if body.endswith(b"\n") else body + b"\n", np.uint8)
    n_rows, n_numbers = _count_lines(data), int(np.count_nonzero(kinds))
    if delimiter not in PLAIN_DELIMITERS or n_rows * len(kinds) > len(data):
        return None
    numbers, spans = np.empty((n_numbers, n_rows)), np.empty((len(kinds) - n_numbers, n_rows, 2), np.int32)
    if not _scan(data, ord(delimiter), kinds, numbers, spans):
        return None
    values, texts = map(_numbers, numbers), (_texts(data, own) for own in spans)
    return arrow.table({str(at): next(values if kind else texts) for at, kind in enumerate(kinds)})


def _numbers(values: Floats) -> pa.Array:
    gaps = np.isnan(values)
    return arrow.from_numpy(values, ~gaps if gaps.any() else None)


def _texts(data: np.ndarray, spans: np.ndarray) -> pa.Array:
    offsets, characters = _gathered(data, spans)
    is_filled = arrow.from_numpy(spans[:, 0] < spans[:, 1]).buffers()[1]
    return pa.Array.from_buffers(pa.string(), len(spans), [is_filled, pa.py_buffer(offsets), pa.py_buffer(characters)])


@compiled_strictly
def _count_lines(data: np.ndarray) -> int:
    count = 0
    for at in range(len(data)):
        count += data[at] == _NEWLINE
    return count


@compiled_strictly
def _scan(data: np.ndarray, delimiter: int, kinds: Ints, numbers: Floats, spans: np.ndarray) -> bool:
    """Fills `numbers` (columns, rows) and the texts' `spans` (columns, rows, 2). No cell goes past a newline."""
    at, one = np.uint64(0), np.uint64(1)
    for row in range(numbers.shape[1]):
        n_numbers = 0
        for column in range(len(kinds)):
            start, end = at, _NEWLINE if column == len(kinds) - 1 else delimiter
            if kinds[column] == Cells.TEXT:
                while data[at] != delimiter and data[at] != _NEWLINE and data[at] != _QUOTE:
                    at += one
                spans[column - n_numbers, row, 0], spans[column - n_numbers, row, 1] = start, at
            elif data[at] == end:
                numbers[n_numbers, row] = np.nan
            else:
                sign = 1.0 - 2.0 * (data[at] == _MINUS)
                at += np.uint64((data[at] == _MINUS) | (data[at] == _PLUS))
                digits, count, exponent = 0, 0, 0
                while _ZERO <= data[at] <= _NINE and digits < LARGEST_PREFIX:
                    digits, count, at = 10 * digits + (data[at] - _ZERO), count + 1, at + one
                if data[at] == _POINT and kinds[column] == Cells.DECIMALS:
                    at += one
                    while _ZERO <= data[at] <= _NINE and digits < LARGEST_PREFIX:
                        digits, exponent, at = 10 * digits + (data[at] - _ZERO), exponent - 1, at + one
                if not count and not exponent:
                    return False
                if data[at] in (_LOWER_E, _UPPER_E):
                    at += one
                    direction, power = 1 - 2 * (data[at] == _MINUS), 0
                    at += np.uint64((data[at] == _MINUS) | (data[at] == _PLUS))
                    if not _ZERO <= data[at] <= _NINE:
                        return False
                    while _ZERO <= data[at] <= _NINE and power < 1000:
                        power, at = 10 * power + (data[at] - _ZERO), at + one
                    exponent += direction * power
                numbers[n_numbers, row] = value = sign * _nearest(digits, exponent)
                if np.isnan(value):
                    return False
            if data[at] != end or at - start > LONGEST_FIELD:
                return False
            n_numbers, at = n_numbers + (kinds[column] != Cells.TEXT), at + one
    return True


@compiled_strictly
def _nearest(digits: int, exponent: int) -> float:
    """The double nearest to digits × 10^exponent, or NaN if that cannot be settled here.

    One operation on exact operands rounds correctly (Clinger 1990). Longer digits get a second term from the exact
    remainder, which settles the rounding unless the sum is all but a tie.
    """
    if abs(exponent) >= len(EXACT_POWERS):
        return np.nan
    high, power = float(digits), EXACT_POWERS[abs(exponent)]
    if digits <= 2**53:
        return high / power if exponent < 0 else high * power
    if exponent >= 0:
        return np.nan
    first = high / power
    remainder = fused_multiply_add(-first, power, high) + (digits - int(high))  # type: ignore[call-arg]
    nearest = first + remainder / power * (1 - 1e-12)
    if nearest != first + remainder / power * (1 + 1e-12):
        return np.nan
    if digits >= LARGEST_PREFIX and abs(remainder - (nearest - first) * power) > 0.5:
        return np.nan  # 18 digits that are not those of a float64
    return nearest


@compiled_strictly
def _gathered(data: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spans' bytes end to end, after their offsets."""
    offsets = np.zeros(len(spans) + 1, np.int32)
    for row in range(len(spans)):
        offsets[row + 1] = offsets[row] + spans[row, 1] - spans[row, 0]
    characters = np.empty(offsets[-1], np.uint8)
    for row in range(len(spans)):
        for k in range(spans[row, 1] - spans[row, 0]):
            characters[offsets[row] + k] = data[spans[row, 0] + k]
    return offsets, characters
