"""`as_text`, `fold` and `category_key` for whole arrays. What Arrow cannot do exactly as they do goes to Python."""

import re
from collections.abc import Callable
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.numerics.arrays import Bools
from slabagg.tables import arrow
from slabagg.tables.cells import MISSING_NUMBER_WORDS, MISSING_WORDS, TYPED_MARK, as_text, category_key, fold

_ASCII_SPACES = r"[\t-\r\x1c- ]+"  # those at which str.split splits


def as_texts(values: pa.Array) -> pa.Array:
    """Return `as_text` of each value. Null stays null."""
    if pa.types.is_string(values.type):
        irregular = arrow.to_bools(pc.match_substring_regex(values, r"[^ -~]|^ | $|  "))
        return _amended(values, irregular, _single_spaced)
    if pa.types.is_floating(values.type):
        numbers = arrow.to_floats(values)
        is_whole = (np.abs(numbers) < 2.0**63) & (np.floor(numbers) == numbers)
        whole = arrow.from_numpy(np.where(is_whole, numbers, 0).astype(np.int64), is_whole).cast(pa.string())
        return _amended(whole, ~is_whole, _each(as_text), values)
    if pa.types.is_integer(values.type) or pa.types.is_boolean(values.type):
        return values.cast(pa.string())
    return _each(as_text)(values)


def folded(texts: pa.Array) -> pa.Array:
    """Return `fold` of each text from `as_texts`."""
    return _amended(pc.ascii_lower(texts), _is_not_ascii(texts), _each(fold), texts)


def category_keys(texts: pa.Array, missing: frozenset[str] = frozenset()) -> pa.Array:
    """Return `category_key` of each text from `as_texts`. Null stands for no value."""
    keys = folded(texts)
    keys = arrow.without(keys, is_among(keys, MISSING_WORDS | missing))
    dotted = arrow.to_bools(pc.ends_with(keys, "."))
    keys = _amended(keys, dotted, lambda cells: pc.replace_substring_regex(cells, r"([a-z])\.$", r"\1"))
    return _amended(keys, dotted & _is_not_ascii(texts), _each(category_key), texts)


def tidy(cells: pa.Array, missing: frozenset[str]) -> pa.Array:
    """Prepare text for the spellings: trimmed, in lower case, and with null for the words that mean no value."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    absent = is_among(text, MISSING_NUMBER_WORDS)
    if missing:
        absent = absent | is_among(folded(as_texts(text)), missing)
    is_typed = arrow.to_bools(pc.starts_with(cells, TYPED_MARK))
    return arrow.without(_amended(text, is_typed, _each(_without_point)), absent)


def is_among(texts: pa.Array, words: frozenset[str]) -> Bools:
    return arrow.to_bools(pc.is_in(texts, value_set=arrow.from_list(sorted(words))))


def _without_point(number: str) -> str:
    """Rewrite 1.234 as 1234e-3, which has one meaning under either decimal mark."""
    if not re.fullmatch(r"-?\d+\.\d+(e[-+]?\d+)?", number):
        return number
    digits = number.partition("e")[0].replace(".", "")
    return f"{digits}e{Decimal(number).as_tuple().exponent}"


def _single_spaced(texts: pa.Array) -> pa.Array:
    spaced = pc.ascii_trim(pc.replace_substring_regex(texts, _ASCII_SPACES, " "), " ")
    return _amended(spaced, arrow.to_bools(pc.match_substring_regex(spaced, r"\x85|[^ \PZ]")), _each(as_text))


def _is_not_ascii(texts: pa.Array) -> Bools:
    return arrow.to_bools(pc.invert(pc.string_is_ascii(texts)))


def _each(change: Callable[..., str | None]) -> Callable[[pa.Array], pa.Array]:
    return lambda values: arrow.from_list([None if value is None else change(value) for value in values.to_pylist()])


def _amended(
    texts: pa.Array, where: Bools, change: Callable[[pa.Array], pa.Array], originals: pa.Array | None = None
) -> pa.Array:
    """Return `texts`, with some replaced by `change` of themselves or of their `originals`."""
    if not where.any():
        return texts
    mask = arrow.from_numpy(where)
    return pc.replace_with_mask(texts, mask, change((texts if originals is None else originals).filter(mask)))
