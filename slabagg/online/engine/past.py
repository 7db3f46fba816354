"""The rounds that have had a label, as rows that can be read again."""

from collections.abc import Iterator

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows, split
from slabagg.experts.samplers.history import History
from slabagg.experts.samplers.stateful import Stateful


class PastInOrder(Stateful):
    """For rounds that are the rows in order, with their labels. It stores nothing."""

    stored = {}

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def add(self, block: Batch) -> None:
        """Do nothing, since the rows have the block already."""

    def first(self, count: int) -> Rows:
        """Return the first so many labelled rounds."""
        return _FirstLabelled(self.rows, count)


class RecordedPast(PastInOrder):
    """For rounds in any order, on a design that is in memory. It stores each position plus 1, times its label."""

    stored = {"positions": "_signed_positions"}

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self._signed_positions = History(1)

    def add(self, block: Batch) -> None:
        self._signed_positions.add(block.positions[:, None].astype(np.float64) + 1, block.y)

    def first(self, count: int) -> Rows:
        signed = self._signed_positions.rows[:count, 0]
        positions = np.abs(signed).astype(np.int64) - 1
        return _Held(Batch.of(positions, self.rows.gather()[0][positions], np.sign(signed)))


class _Held(Rows):
    """Rows in memory that keep their positions in the design."""

    n_parts = 1

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.n_rows = len(batch.y)
        self.n_features = batch.design.n_features

    def part(self, index: int) -> Iterator[Batch]:
        return split(self.batch)


class _FirstLabelled(Rows):
    n_parts = 1

    def __init__(self, rows: Rows, count: int) -> None:
        self.rows = rows
        self.n_rows = count
        self.n_features = rows.n_features

    def part(self, index: int) -> Iterator[Batch]:
        left = self.n_rows
        for chunk in self.rows.chunks():
            labelled = chunk.labelled().cut(0, left)
            if len(labelled.y):
                yield labelled
            left -= len(labelled.y)
            if not left:
                return
