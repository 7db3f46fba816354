"""JSON tables: an object on each line, or one array of objects. The objects' keys are the columns."""

import copy
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.design.rows import CELLS_PER_TASK
from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables import arrow
from slabagg.tables.cells import as_text, counted, listed, shown, typed_number
from slabagg.tables.limits import LONGEST_FIELD, LONGEST_ROW, MOST_COLUMNS
from slabagg.tables.readers.blocks import Block, BlockSource
from slabagg.tables.readers.decoding import recoded_blocks, utf8_blocks
from slabagg.tables.readers.source import loose
from slabagg.tables.readers.unpacking import digest_on_demand

NOTE_STARTS = ("//", "#", "```")  # no JSON starts so
ONE_ON_EACH_LINE = "write one object, with a value for each column, on each line"
DOUBLE_DIGITS = 17
JSON_SPACE = re.compile(r"[ \t\r\n\ufeff]*")

_Object = dict[str, Any]
_Numbered = tuple[int, _Object, int]  # an object's line or place in the array, the object, and its length as text


class JsonSource(BlockSource):
    def with_gaps_for(self, names: Sequence[str]) -> "JsonSource":
        present = set(map(loose, self.schema.names))
        absent = [name for name in dict.fromkeys(names) if loose(name) not in present]
        if not absent or present.isdisjoint(map(loose, names)):  # with none of them, it is another table
            return self
        wider = copy.copy(self)
        wider.schema = pa.schema([*self.schema, *(pa.field(name, pa.null()) for name in absent)])
        wider.types = self.types | dict.fromkeys(absent, pa.null())
        wider.notices = [*self.notices, f"{self.name}: no row has {listed(absent)}, so every row has a gap there"]
        return wider


def read_json_lines(place: Place, encoding: str | None, expected: list[str]) -> JsonSource:
    """Read an object from each line."""
    comments: list[int] = []
    source = _source(place, _objects_on_lines(place, encoding, comments))
    names = source.schema.names
    if source.n_rows == 1 and all("." in name for name in names) and set(names).isdisjoint(expected):
        raise InputError(f"{place.name}: this is one JSON document: {ONE_ON_EACH_LINE}")
    if comments:
        source.notices = [f"{place.name}: skipped {counted(len(comments), 'comment')}, from line {comments[0]}"]
    return source


def read_json_array(place: Place, encoding: str | None) -> JsonSource:
    """Read an array of objects, a block at a time."""
    return _source(place, _objects_in_array(place, encoding))


def _source(place: Place, objects: Iterable[_Numbered]) -> JsonSource:
    """Make a table in which an absent key is a gap, a nested key is a column such as a.b, and a list is text."""
    types: dict[str, pa.DataType] = {}
    source = JsonSource(place.name, _blocks(place, objects, types), digest_on_demand(place), lambda: pa.schema(types))
    for table in source.tables():  # a block of whole numbers is converted if another block has fractions
        widened = [name for name in table.column_names if (table[name].type, types[name]) == (pa.int64(), pa.float64())]
        source.rounded_columns |= {name for name in widened if np.abs(arrow.to_ints(table[name])).max() > 2**53}
    return source


def _blocks(place: Place, objects: Iterable[_Numbered], types: dict[str, pa.DataType]) -> Iterator[Block]:
    """Yield the objects as tables, and widen `types` to hold the columns of all."""
    for rows in _batches(place, objects):
        names = dict.fromkeys(name for row in rows.values() for name in row)
        table = arrow.table({name: _column([row.get(name) for row in rows.values()]) for name in names})
        for column in table.schema:
            types[column.name] = _common_type(column.type, types.get(column.name, pa.null()))
        if len(types) > MOST_COLUMNS:
            raise InputError(f"{place.name}: it has more keys than the limit of {MOST_COLUMNS:,} columns")
        yield Block(table, np.array(list(rows)))


def _batches(place: Place, objects: Iterable[_Numbered]) -> Iterator[dict[int, _Object]]:
    rows: dict[int, _Object] = {}
    names: set[str] = set()
    characters = 0
    for number, row, length in objects:
        if length > LONGEST_FIELD and any(len(str(value)) > LONGEST_FIELD for value in row.values()):
            raise InputError(
                f"{place.name}, row {number}: a value is longer than the limit of {LONGEST_FIELD:,} characters"
            )
        rows[number] = row
        names.update(row)
        characters += length
        if len(rows) * len(names) >= CELLS_PER_TASK or characters >= 16 * CELLS_PER_TASK:
            yield rows
            rows = {}
            names = set()
            characters = 0
    if rows:
        yield rows


def _objects_on_lines(place: Place, encoding: str | None, comments: list[int]) -> Iterator[_Numbered]:
    """Yield each line's object, and add the numbers of the lines that are comments to `comments`."""
    decoder = _decoder()
    blocks = filter(None, utf8_blocks(place, encoding))
    lines = (line for block in blocks for line in block.removesuffix(b"\n").split(b"\n"))
    for number, line in enumerate(lines, 1):
        text = line.decode().strip().lstrip("\ufeff")
        if text.startswith(NOTE_STARTS):
            comments.append(number)
        elif text:
            try:
                row = _as_object(decoder.decode(text))
            except (ValueError, RecursionError) as error:
                cause = f"not JSON at character {error.colno}" if isinstance(error, json.JSONDecodeError) else error
                raise InputError(f"{place.name}, line {number}: {cause}: {ONE_ON_EACH_LINE}") from error
            yield number, row, len(text)


class _JsonText:
    """A file's text, of which only the part that is being parsed is in memory."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._decoder = _decoder()
        self._text = ""
        self._at = 0

    def next_character(self) -> str:
        """Consume the next character that is not a space. At the end of the file it is empty."""
        self._skip_space()
        self._at += 1
        return self._text[self._at - 1 : self._at]

    def next_value(self) -> tuple[Any, int]:
        """Consume one value, and return it with its length."""
        self._skip_space()
        while True:
            start = self._at
            try:
                value, self._at = self._decoder.raw_decode(self._text, start)
                return value, self._at - start
            except json.JSONDecodeError:
                if len(self._text) - start > LONGEST_ROW or not self._read_on():  # else it may only have been cut
                    raise

    def _skip_space(self) -> None:
        while True:
            self._at = JSON_SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._read_on():
                return

    def _read_on(self) -> bool:
        block = next(self._blocks, None)
        if block is None:
            return False
        self._text = self._text[self._at :] + block.decode()
        self._at = 0
        return True


def _objects_in_array(place: Place, encoding: str | None) -> Iterator[_Numbered]:
    text = _JsonText(recoded_blocks(place, encoding))
    text.next_character()  # the bracket by which the format was known
    for number in count(1):
        try:
            value, length = text.next_value()
            row = _as_object(value)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            cause = "this is not JSON" if isinstance(error, json.JSONDecodeError) else error
            raise InputError(f"{place.name}, row {number}: {cause}: write one array of objects") from error
        yield number, row, length
        following = text.next_character()
        if following == "]" and not text.next_character():
            return
        if following != ",":
            cause = "more text follows the array" if following == "]" else "the array is cut short or damaged"
            raise InputError(f"{place.name}, after row {number}: {cause}: write one array of objects")


def _decoder() -> json.JSONDecoder:
    return json.JSONDecoder(object_pairs_hook=_flattened, parse_float=_float_or_digits)


def _float_or_digits(text: str) -> float | str:
    """Convert a number, but leave as text one with more digits than any double is written with."""
    if len(text) > DOUBLE_DIGITS + 1 and len(Decimal(text).as_tuple().digits) > DOUBLE_DIGITS:
        return text
    return float(text)


def _as_object(value: Any) -> _Object:
    if not isinstance(value, dict):
        raise ValueError("this is not an object")
    return value


def _flattened(pairs: list[tuple[str, Any]]) -> _Object:
    flat: _Object = {}
    for key, value in pairs:
        cells = [(f"{key}.{inner}", cell) for inner, cell in value.items()] if type(value) is dict else [(key, value)]
        for name, cell in cells:
            if name in flat:
                raise ValueError(f"the key {shown(name)} occurs twice")
            flat[name] = cell
    return flat


def _column(values: list[Any]) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pa.nulls(len(values))
    largest = 2**53 if float in kinds else 2**63 - 1
    is_exact = int not in kinds or all(abs(value) <= largest for value in values if type(value) is int)
    if kinds == {bool} or (kinds <= {int, float} and is_exact):
        return arrow.from_list(values)
    return arrow.from_list([value if value is None or type(value) is str else _text(value) for value in values])


def _text(value: Any) -> str:
    if type(value) is list:
        return json.dumps(value, ensure_ascii=False)
    return typed_number(value) if type(value) is float else as_text(value)


def _common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """Return the type that holds both. Numbers among text become text, and are read as a text file's would be."""
    if first == second or second == pa.null():
        return first
    if first == pa.null():
        return second
    return pa.float64() if {first, second} == {pa.int64(), pa.float64()} else pa.string()
