"""Row groups of one Parquet file, read in bounded memory, with few requests and without its footer again."""

import uuid
from collections.abc import Callable, Iterator
from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from slabagg.errors import InputError
from slabagg.numerics.threads import thread_count
from slabagg.places import BUFFER_BYTES, Place
from slabagg.tables.readers.memory import holding_budget

MOST_FETCHED_BYTES = 2**27  # from an object store at once, by each thread
PARSED_FOOTER_GROWTH = 10  # a parsed footer's size over the stored one's


class Footers:
    """The parsed footers of one source's files. They are never sent: each worker reads those that it needs, once."""

    def __init__(self) -> None:
        self._key = uuid.uuid4().hex
        self._known: dict[str, tuple[int, pq.FileMetaData]] = {}
        self._room = holding_budget() // 8

    def __reduce__(self) -> tuple[Callable[[str], "Footers"], tuple[str]]:
        return _footers_here, (self._key,)

    def of(self, place: Place, file: pa.NativeFile) -> pq.FileMetaData:
        if place.path in self._known:
            size, metadata = self._known[place.path]
            if size != file.size():
                raise InputError(f"{place.name} changed while it was being read: wait until it is written")
            return metadata
        metadata = pq.ParquetFile(file).metadata
        self._room -= PARSED_FOOTER_GROWTH * metadata.serialized_size
        if self._room > 0 or len(self._known) == 0:
            self._known[place.path] = file.size(), metadata
        return metadata


@lru_cache(maxsize=1)
def _footers_here(key: str) -> Footers:
    return Footers()


def read_row_groups(
    place: Place, footers: Footers, groups: list[int], columns: list[str], rows: int, int96_unit: str
) -> Iterator[pa.RecordBatch]:
    """Read those of `columns` that the file has, in batches of at most `rows` rows."""
    with place.fs.open_input_file(place.path) as file:
        metadata = footers.of(place, file)
        types = {column.name: column.type for column in pq.ParquetFile(file, metadata=metadata).schema_arrow}
        stored = [name for name in columns if name in types]
        # Arrow cannot make one batch of nested values from two row groups.
        most = 0 if any(pa.types.is_nested(types[name]) for name in stored) else MOST_FETCHED_BYTES
        for run, size in _runs(metadata, groups, most):
            at_once = not place.is_local and size <= MOST_FETCHED_BYTES
            buffer = BUFFER_BYTES if place.is_local else MOST_FETCHED_BYTES // max(len(stored), 16)
            parquet = pq.ParquetFile(
                file,
                metadata=metadata,
                pre_buffer=at_once,
                buffer_size=0 if at_once else buffer,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=int96_unit,
            )
            yield from parquet.iter_batches(rows, run, stored, use_threads=thread_count() > 1)


def _runs(metadata: pq.FileMetaData, groups: list[int], most: int) -> Iterator[tuple[list[int], int]]:
    """Yield consecutive row groups of up to `most` bytes, or one larger, with their size before compression."""
    run: list[int] = []
    total = 0
    for group in groups:
        size = metadata.row_group(group).total_byte_size
        if run and total + size > most:
            yield run, total
            run = []
            total = 0
        run.append(group)
        total += size
    yield run, total
