"""The rounds that have had a label, as rows that can be read again."""

from collections.abc import Iterator

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows, split
from slabagg.experts.samplers.history import History
from slabagg.experts.samplers.stateful import Stateful

MOST_HELD_PAST_CELLS = 2**22  # a longer past is read again for each pass


class PastInOrder(Stateful):
    """For rounds that are the rows in order, with their own labels. It stores nothing."""

    stored = {}

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def add(self, block: Batch) -> None:
        """The rows have it already."""

    def first(self, count: int) -> Rows:
        past = _FirstLabelled(self.rows, count)
        if count * self.rows.n_features > MOST_HELD_PAST_CELLS:
            return past
        parts = zip(*((chunk.positions, chunk.X, chunk.y) for chunk in past.chunks()), strict=True)
        return _Held(Batch.of(*map(np.concatenate, parts)))


class RecordedPast(PastInOrder):
    """For rounds in any order, on a design that is in memory."""

    stored = {"positions": "_signed_positions"}

    def __init__(self, rows: Rows) -> None:
        self.rows, self._signed_positions = rows, History(1)

    def add(self, block: Batch) -> None:
        self._signed_positions.add(block.positions[:, None].astype(np.float64) + 1, block.y)

    def first(self, count: int) -> Rows:
        signed = self._signed_positions.rows[:count, 0]
        positions = np.abs(signed).astype(np.int64) - 1
        return _Held(Batch.of(positions, self.rows.gather()[0][positions], np.sign(signed)))


class _Held(Rows):
    def __init__(self, batch: Batch) -> None:
        self.batch, self.n_rows, self.n_features, self.n_parts = batch, len(batch.y), batch.design.n_features, 1

    def part(self, index: int) -> Iterator[Batch]:
        return split(self.batch)


class _FirstLabelled(Rows):
    def __init__(self, rows: Rows, count: int) -> None:
        self.rows, self.n_rows, self.n_features, self.n_parts = rows, count, rows.n_features, 1

    def part(self, index: int) -> Iterator[Batch]:
        left = self.n_rows
        for chunk in self.rows.chunks():
            known = chunk.labelled().cut(0, left)
            if len(known.y):
                yield known
            if not (left := left - len(known.y)):
                return
