"""The rounds played so far: the recent ones in memory, and the earlier ones in the checkpoint."""

from collections.abc import Iterable, Iterator
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from slabagg.numerics.arrays import State
from slabagg.numerics.threads import read_ahead
from slabagg.places import MARK, Place
from slabagg.storage.checkpoint import MOST_UNSAVED_BYTES, Checkpoint

BYTES_AROUND_A_BLOCK = 4096  # what Arrow's objects take, which outweighs a block of a few rows
ROW_GROUP_ROWS = 2**19


class RoundsLog:
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._recent: list[pa.Table] = []
        self._recent_bytes = 0

    @property
    def is_full(self) -> bool:
        return self._recent_bytes >= MOST_UNSAVED_BYTES

    def append(self, block: pa.Table) -> None:
        self._recent.append(block)
        self._recent_bytes += block.nbytes + BYTES_AROUND_A_BLOCK

    def save(self, state: State) -> None:
        """Move the recent rounds to the checkpoint, with the state that they led to."""
        self._checkpoint.save(state, pa.concat_tables(self._recent))
        self._recent = []
        self._recent_bytes = 0

    def write(self, target: Place) -> None:
        """Write all rounds, saved and recent, as one Parquet file."""
        saved = read_ahead(map(self._checkpoint.piece, range(self._checkpoint.n_pieces)))
        groups = _row_groups(chain(saved, self._recent))
        first = next(groups)
        # A dictionary of values that never repeat only costs time.
        repetitive = [field.name for field in first.schema if field.name != "row" and field.type != pa.float64()]
        with pq.ParquetWriter(
            target.path, first.schema, filesystem=target.fs, use_dictionary=repetitive, write_page_checksum=True
        ) as writer:
            for group in chain([first], groups):
                writer.write_table(group)
            writer.add_key_value_metadata({MARK: "rounds.parquet"})


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Yield the same rows, cut to a size that suits Parquet's readers however they came."""
    held: list[pa.Table] = []
    rows = size = 0
    for table in tables:
        while len(table):
            head = table.slice(0, ROW_GROUP_ROWS - rows)
            table = table.slice(len(head))
            held.append(head)
            rows += len(head)
            size += head.nbytes
            if rows == ROW_GROUP_ROWS or size >= MOST_UNSAVED_BYTES:
                yield pa.concat_tables(held)
                held = []
                rows = size = 0
    if held:
        yield pa.concat_tables(held)
