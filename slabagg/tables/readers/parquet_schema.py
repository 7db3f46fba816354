"""What the footers of Parquet files say, and the one schema that holds the columns of them all."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from slabagg.errors import InputError
from slabagg.places import BUFFER_BYTES, Place, reading
from slabagg.tables import arrow
from slabagg.tables.readers.row_groups import Footers

INT64_DIGITS = 20


class Int96Column(NamedTuple):
    """What an INT96 timestamp column needs. Int64 holds its nanoseconds only from 1677 to 2262."""

    has_nanoseconds: bool
    has_far_dates: bool


class Footer(NamedTuple):
    file_name: str
    schema: pa.Schema
    group_sizes: list[int]
    text_bytes: dict[str, int]  # of the columns whose values vary in length, as stored before compression
    int96: dict[str, Int96Column]


def read_footer(footers: Footers, place: Place) -> Footer:
    with reading(place), place.fs.open_input_file(place.path) as file:
        metadata = footers.of(place, file)
        groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
        stored = pq.ParquetFile(file, metadata=metadata).schema_arrow
        text_bytes = Counter[str]()
        int96 = {}
        for at, column in enumerate(metadata.schema):
            if column.physical_type == "BYTE_ARRAY":
                text_bytes[column.path] += sum(group.column(at).total_uncompressed_size for group in groups)
            elif column.physical_type == "INT96" and column.path in stored.names:
                int96[column.path] = _scan_int96(file, metadata, column.path)
        schema = pa.schema([pa.field(column.name, arrow.plain_type(column.type)) for column in stored])
        return Footer(place.name, schema, [group.num_rows for group in groups], text_bytes, int96)


def _scan_int96(file: pa.NativeFile, metadata: pq.FileMetaData, name: str) -> Int96Column:
    """Read a column in both units, since INT96 has no statistics and Arrow wraps around in silence."""
    readers = [
        pq.ParquetFile(file, metadata=metadata, buffer_size=BUFFER_BYTES, coerce_int96_timestamp_unit=unit)
        for unit in ("us", "ns")
    ]
    has_nanoseconds = False
    has_far_dates = False
    for coarse, fine in zip(*(reader.iter_batches(columns=[name]) for reader in readers), strict=True):
        microseconds = arrow.to_ints(coarse[0], null=0)
        has_nanoseconds |= bool((arrow.to_ints(fine[0], null=0) != 1000 * microseconds).any())  # both wrap alike
        has_far_dates |= bool((np.abs(microseconds) >= 2**63 // 1000).any())
    return Int96Column(has_nanoseconds, has_far_dates)


def int96_unit(footers: list[Footer]) -> tuple[str, frozenset[str]]:
    """Return the unit in which INT96 timestamps are read, and the columns that lose digits in it."""
    columns = [entry for footer in footers for entry in footer.int96.items()]
    with_nanoseconds = frozenset(name for name, column in columns if column.has_nanoseconds)
    if with_nanoseconds and not any(column.has_far_dates for _, column in columns):
        return "ns", frozenset()
    return "us", with_nanoseconds


def common_schema(footers: list[Footer], unit_of_int96: str) -> pa.Schema:
    """Unify files that differ in the order of their columns, and in types that widen, such as integers and floats."""
    footers = [footers[0], *(footer for footer in footers[1:] if any(footer.group_sizes))]
    decimals = _decimal_types(footers)
    schema = None
    for footer in footers:
        fields = []
        for column in footer.schema:
            if column.name in footer.int96:
                column = column.with_type(pa.timestamp(unit_of_int96, column.type.tz))
            elif column.name in decimals and pa.types.is_integer(column.type):
                column = column.with_type(decimals[column.name])
            fields.append(column)
        schema = _unified(schema or pa.schema(fields), pa.schema(fields), footer.file_name)
    return schema


def _decimal_types(footers: list[Footer]) -> dict[str, pa.DataType]:
    """Choose, for each column that is decimal in some file, a type that holds any integer too. Arrow's is too short."""
    scales = defaultdict(list)
    for footer in footers:
        for column in footer.schema:
            if pa.types.is_decimal(column.type):
                scales[column.name].append(column.type.scale)
    types = {}
    for name, found in scales.items():
        digits = INT64_DIGITS + max(found)
        types[name] = pa.decimal128(digits, max(found)) if digits <= 38 else pa.decimal256(min(digits, 76), max(found))
    return types


def _unified(schema: pa.Schema, other: pa.Schema, file_name: str) -> pa.Schema:
    if other == schema:
        return schema
    try:
        return pa.unify_schemas([schema, other], promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(
            f"{file_name}: its columns differ from earlier files' ({error}): give all one schema"
        ) from error
