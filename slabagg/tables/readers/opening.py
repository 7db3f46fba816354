"""From the DATA argument to a source."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from slabagg.design.passes import Mapper
from slabagg.errors import InputError
from slabagg.places import Place, reading
from slabagg.tables.limits import MOST_COLUMNS
from slabagg.tables.options import EXAMPLE_PREFIX, STANDARD_INPUT, TextOptions
from slabagg.tables.readers.decoding import NotUtf8, guess_code_page
from slabagg.tables.readers.examples import open_example
from slabagg.tables.readers.formats import Format, format_of
from slabagg.tables.readers.ipc import read_ipc
from slabagg.tables.readers.json_rows import read_json_array, read_json_lines
from slabagg.tables.readers.parquet import ParquetSource
from slabagg.tables.readers.source import Source
from slabagg.tables.readers.svmlight import SvmlightSource
from slabagg.tables.readers.text import read_text
from slabagg.tables.readers.unpacking import BLOCK_BYTES, temporary_copy, unpacked_blocks


def open_source(
    data: str, text: TextOptions, mapper: Mapper, expected: list[str], may_be_numbers: Callable[[str], bool]
) -> Source:
    """Open DATA in whatever format it has.

    A header should have the `expected` columns. `may_be_numbers` says of a name whether its text is of no further use.
    """
    if data.startswith(EXAMPLE_PREFIX):
        source = open_example(data, text, expected, may_be_numbers)
    elif data == STANDARD_INPUT:
        source = _open_file(_standard_input(), text, Mapper(), expected, may_be_numbers)
    else:
        source = _open_file(Place.of(data), text, mapper, expected, may_be_numbers)
    if source.n_rows == 0:
        raise InputError(f"{source.name}: there are column names but no rows")
    if len(source.schema) > MOST_COLUMNS:
        raise InputError(f"{source.name}: {len(source.schema):,} columns are more than the limit of {MOST_COLUMNS:,}")
    return source


def _standard_input() -> Place:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- stands for standard input, and nothing is piped in: pipe a table in, or name a file")
    return temporary_copy("standard input", iter(partial(sys.stdin.buffer.read, BLOCK_BYTES), b""))


def _open_file(
    place: Place, text: TextOptions, mapper: Mapper, expected: list[str], may_be_numbers: Callable[[str], bool]
) -> Source:
    kind = _format(place)
    if kind is Format.PACKED:
        place = temporary_copy(place.name, unpacked_blocks(place))
        mapper = Mapper()  # no other node has the copy
        kind = _format(place)
        if kind is Format.PACKED:
            raise InputError(f"{place.name}: the archive holds another archive: unpack it")
    if text.sheet is not None and kind is not Format.WORKBOOK:
        raise InputError(f"{place.name} is not a workbook: leave out --sheet")
    if text.no_header and kind not in (Format.DELIMITED, Format.WORKBOOK):
        raise InputError(f"{place.name} has a format that names its own columns: leave out --no-header")
    if kind is Format.PARQUET:
        return ParquetSource(place, mapper)
    if kind is Format.ARROW:
        return read_ipc(place)
    if kind is Format.WORKBOOK:
        from slabagg.tables.readers.workbook.table import read_workbook  # late, since openpyxl is slow to import

        return read_workbook(place, text, expected, may_be_numbers)

    def read(encoding: str | None) -> Source:
        if kind is Format.JSON_LINES:
            return read_json_lines(place, encoding, expected)
        if kind is Format.JSON_ARRAY:
            return read_json_array(place, encoding)
        if kind is Format.SVMLIGHT:
            return SvmlightSource(place, encoding, expected)
        return read_text(place, replace(text, encoding=encoding), expected, may_be_numbers)

    try:
        return read(text.encoding)
    except NotUtf8:
        guess = guess_code_page(place)
    source = read(guess)
    notice = f"{place.name} is not UTF-8 and is read as {guess}; pass --encoding if letters look wrong"
    source.notices = [notice, *source.notices]
    return source


def _format(place: Place) -> Format:
    with reading(place):
        if place.is_folder():
            return Format.PARQUET
        if not place.exists():
            raise InputError(f"{place.name}: no such file or folder")
        if not place.fs.get_file_info(place.path).is_file:
            raise InputError(
                f"{place.name}: a pipe or a device cannot be read more than once: save it to a file, "
                "or pipe it in and pass -"
            )
        return format_of(place)
