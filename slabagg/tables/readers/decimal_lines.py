"""Lines that are mostly decimals, parsed in one compiled pass. Any block with anything unusual is left to Arrow.

It gives the numbers of `spellings.read_plain`, in a third of the time that Arrow takes to split lines and cast cells.
"""

from enum import IntEnum

import numpy as np
import pyarrow as pa

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled_strictly
from slabagg.numerics.double_double import fused_multiply_add
from slabagg.tables import arrow
from slabagg.tables.limits import LONGEST_FIELD

EXACT_POWERS = np.array([float(10**k) for k in range(23)])
LARGEST_PREFIX = 10**17  # of the digits: one more still fits 63 bits
_NEWLINE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _LOWER_E, _UPPER_E = b'\n"+-.09eE'
_ONE = np.uint64(1)


class Cells(IntEnum):
    """What a column may hold."""

    TEXT = 0
    WHOLE = 1  # numbers with no point, since a first one would have to be told from a thousands separator
    DECIMALS = 2


def parse_decimal_lines(body: bytes, delimiter: str, kinds: Ints) -> pa.Table | None:
    """Parse lines whose columns hold the `Cells` in `kinds`. Numbers are correctly rounded, and empty cells null."""
    data = np.frombuffer(body if body.endswith(b"\n") else body + b"\n", np.uint8)
    n_rows = int(np.count_nonzero(data == _NEWLINE))
    if delimiter == " " or n_rows * len(kinds) > len(data) or delimiter in "+-.0123456789eE":
        return None
    n_numbers = int(np.count_nonzero(kinds))
    numbers = np.empty((n_numbers, n_rows))
    spans = np.empty((len(kinds) - n_numbers, n_rows, 2), np.int32)
    if not _scan(data, ord(delimiter), kinds, numbers, spans):
        return None
    number_columns = map(_numbers, numbers)
    text_columns = (_texts(data, column) for column in spans)
    return arrow.table({str(at): next(number_columns if kind else text_columns) for at, kind in enumerate(kinds)})


def _numbers(values: Floats) -> pa.Array:
    gaps = np.isnan(values)
    return arrow.from_numpy(values, ~gaps if gaps.any() else None)


def _texts(data: np.ndarray, spans: np.ndarray) -> pa.Array:
    lengths = spans[:, 1] - spans[:, 0]
    offsets = np.zeros(len(spans) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    characters = np.empty(offsets[-1], np.uint8)
    _gather(data, spans, characters)
    is_filled = arrow.from_numpy(lengths > 0).buffers()[1]
    return pa.Array.from_buffers(pa.string(), len(spans), [is_filled, pa.py_buffer(offsets), pa.py_buffer(characters)])


@compiled_strictly
def _scan(data: np.ndarray, delimiter: int, kinds: Ints, numbers: Floats, spans: np.ndarray) -> bool:
    """Fill `numbers` (columns, rows) and the texts' `spans` (columns, rows, 2), or return False at anything unusual.

    `data` ends with a newline, past which no cell goes.
    """
    at = np.uint64(0)  # unsigned, which spares each access numba's test for a negative index
    for row in range(numbers.shape[1]):
        n_numbers = 0
        for column in range(len(kinds)):
            start = at
            end = _NEWLINE if column == len(kinds) - 1 else delimiter
            if kinds[column] == Cells.TEXT:
                while data[at] != delimiter and data[at] != _NEWLINE and data[at] != _QUOTE:
                    at += _ONE
                spans[column - n_numbers, row, 0] = start
                spans[column - n_numbers, row, 1] = at
            else:
                value = np.nan
                if data[at] != end:
                    value, at = _read_number(data, at, kinds[column] == Cells.DECIMALS)
                    if np.isnan(value):
                        return False
                numbers[n_numbers, row] = value
                n_numbers += 1
            if data[at] != end or at - start > LONGEST_FIELD:
                return False
            at += _ONE
    return True


@compiled_strictly
def _read_number(data: np.ndarray, at: np.uint64, may_have_point: bool) -> tuple[float, np.uint64]:
    """Return the number that starts at `at`, or NaN if there is none, and the position after it."""
    sign, start = _read_sign(data, at)
    digits, at = _read_digits(data, start, 0)
    has_digits = at > start
    exponent = 0
    if may_have_point and data[at] == _POINT:
        start = at + _ONE
        digits, at = _read_digits(data, start, digits)
        exponent = -int(np.int64(at - start))
        has_digits = has_digits or at > start
    if has_digits and (data[at] == _LOWER_E or data[at] == _UPPER_E):
        direction, start = _read_sign(data, at + _ONE)
        power, at = _read_digits(data, start, 0)
        exponent += direction * power
        has_digits = at > start
    if not has_digits:
        return np.nan, at
    return sign * _nearest(digits, exponent), at


@compiled_strictly
def _read_sign(data: np.ndarray, at: np.uint64) -> tuple[int, np.uint64]:
    """Return -1 or 1, and the position after any sign."""
    sign = -1 if data[at] == _MINUS else 1
    length = 1 if (data[at] == _MINUS) | (data[at] == _PLUS) else 0
    return sign, at + np.uint64(length)


@compiled_strictly
def _read_digits(data: np.ndarray, at: np.uint64, digits: int) -> tuple[int, np.uint64]:
    """Append the digits from `at` on to `digits`, as far as 63 bits allow, and return the position after them."""
    while _ZERO <= data[at] <= _NINE and digits < LARGEST_PREFIX:
        digits = 10 * digits + (data[at] - _ZERO)
        at += _ONE
    return digits, at


@compiled_strictly
def _nearest(digits: int, exponent: int) -> float:
    """Return the double nearest to digits × 10^exponent, or NaN if it is in doubt or drops digits.

    One operation on exact operands rounds correctly (Clinger 1990). Longer digits get a second term from the exact
    remainder, which decides the rounding unless the sum is all but a tie.
    """
    if abs(exponent) >= len(EXACT_POWERS):
        return np.nan
    high = float(digits)
    power = EXACT_POWERS[abs(exponent)]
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
def _gather(data: np.ndarray, spans: np.ndarray, characters: np.ndarray) -> None:
    """Copy the bytes of `spans` (rows, 2) into `characters`, end to end."""
    count = 0
    for row in range(len(spans)):
        for at in range(spans[row, 0], spans[row, 1]):
            characters[count] = data[at]
            count += 1
