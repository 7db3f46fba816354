"""Predictions out: a Parquet or CSV file, or a folder of Parquet parts, which appears whole or not at all."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from slabagg.errors import InputError
from slabagg.places import MARK, Place
from slabagg.storage.ownership import PREDICTIONS, Recognizer, is_predictions
from slabagg.storage.parts import PART, SUCCESS, part_name
from slabagg.storage.staging import staged_file
from slabagg.tables import arrow

FORMULA = r"^\s*[-+=@]|^[\t\r]"
SIGNED_NUMBER = r"^\s*[-+](\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*$|^[-+]$"


def names_a_folder(name: str) -> bool:
    return name.partition("?")[0].endswith(("/", os.sep))


def check_table_suffix(name: str) -> None:
    if not name.partition("?")[0].lower().endswith((".parquet", ".csv")):
        raise InputError(f"{name}: the name of the output must end in .parquet or .csv, or in / for a folder of parts")


@contextmanager
def open_table_writer(place: Place, schema: pa.Schema) -> Iterator["pq.ParquetWriter | _CsvWriter"]:
    check_table_suffix(place.name)
    with (
        staged_file(place, is_predictions) as stage,
        stage.fs.open_output_stream(stage.path, compression=None) as stream,
    ):
        if place.path.lower().endswith(".csv"):
            yield _CsvWriter(stream, schema)
        else:
            with _parquet_writer(stream, schema, PREDICTIONS) as writer:
                yield writer


def write_csv(place: Place, table: pa.Table, is_ours: Recognizer) -> None:
    with staged_file(place, is_ours) as stage, stage.fs.open_output_stream(stage.path, compression=None) as stream:
        _CsvWriter(stream, table.schema).write(table)


def write_part(folder: Place, part: int, n_parts: int, tables: Iterator[pa.Table]) -> int:
    """Write one or more tables as a part, and return its size. A part that a lost worker had begun is written over."""
    if folder.is_local and not folder.is_folder():
        raise _not_shared(folder)
    file = folder / part_name(part, n_parts)
    first = next(tables)
    with file.fs.open_output_stream(file.path, compression=None) as stream:
        with _parquet_writer(stream, first.schema, PART) as writer:
            for table in chain([first], tables):
                writer.write(table)
        size = stream.tell()
    file.sync()
    return size


def check_parts(folder: Place, sizes: list[int]) -> None:
    """Check that every part arrived whole. An object store shows files one by one, so there a last marks the end."""
    found = {info.base_name: info.size for info in folder.fs.get_file_info(pafs.FileSelector(folder.path))}
    if found != {part_name(part, len(sizes)): size for part, size in enumerate(sizes)}:
        raise _not_shared(folder)
    if not folder.is_local:
        (folder / SUCCESS).write_bytes(b"")


def _not_shared(folder: Place) -> InputError:
    return InputError(
        f"{folder.name} is not the same folder on every node (seen from {socket.gethostname()}): "
        "write to shared storage or a URI, or to one .parquet file"
    )


@contextmanager
def _parquet_writer(stream: pa.NativeFile, schema: pa.Schema, role: str) -> Iterator[pq.ParquetWriter]:
    # A dictionary costs time and saves nothing on probabilities and row numbers.
    text = [column.name for column in schema if pa.types.is_string(column.type)]
    with pq.ParquetWriter(stream, schema, use_dictionary=text, write_page_checksum=True) as writer:
        yield writer
        writer.add_key_value_metadata({MARK: role})


class _CsvWriter:
    def __init__(self, stream: pa.NativeFile, schema: pa.Schema) -> None:
        self._stream = stream
        self._names = _escape_formulas(arrow.from_list(schema.names)).to_pylist()
        self._write([pa.nulls(0, pa.string())] * len(schema), header=True)

    def write(self, table: pa.Table) -> None:
        for batch in table.to_batches():
            self._write([_cells(arrow.plain(column)) for column in batch.columns], header=False)

    def _write(self, columns: list[pa.Array], header: bool) -> None:
        table = pa.Table.from_arrays(columns, names=self._names)
        pacsv.write_csv(table, self._stream, pacsv.WriteOptions(include_header=header))


def _cells(array: pa.Array) -> pa.Array:
    kind = array.type
    if pa.types.is_string(kind):
        return _escape_formulas(array)
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return array
    return _escape_formulas(arrow.from_list([None if value is None else str(value) for value in array.to_pylist()]))


def _escape_formulas(text: pa.Array) -> pa.Array:
    """Return the text with an apostrophe before whatever a spreadsheet would run as a formula."""
    risky = pc.and_not(pc.match_substring_regex(text, FORMULA), pc.match_substring_regex(text, SIGNED_NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)
