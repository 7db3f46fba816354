"""Arrow's file and stream formats, and Feather."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from slabagg.places import Place, reading
from slabagg.tables import arrow
from slabagg.tables.readers.blocks import Block, BlockSource
from slabagg.tables.readers.source import Source, split_table
from slabagg.tables.readers.unpacking import digest_on_demand


def read_ipc(place: Place) -> BlockSource:
    with reading(place), place.fs.open_input_file(place.path) as file:
        if place.head(4) == b"FEA1":
            from pyarrow import feather

            table = feather.read_table(file)
            stored = table.schema
            batches = table.to_batches()
        elif place.head(6) == b"ARROW1":
            reader = pa.ipc.open_file(file)
            stored = reader.schema
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pa.ipc.open_stream(file)
            stored = batches.schema
        schema = pa.schema([(column.name, arrow.plain_type(column.type)) for column in stored])
        return BlockSource(place.name, _blocks(batches), digest_on_demand(place), lambda: schema)


def _blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[Block]:
    row = 1
    for batch in batches:
        batch.validate(full=True)  # the reader believes every offset
        for table in split_table(pa.Table.from_batches([batch]), Source.slice_rows(batch.num_columns)):
            columns = list(map(arrow.plain, table.columns))
            yield Block(pa.Table.from_arrays(columns, names=table.column_names), row + np.arange(len(table)))
            row += len(table)
