"""One pass over a dataset in file order: predict each row, then learn its label."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from slabagg.engine.coordinator import Coordinator
from slabagg.experts.group import Block
from slabagg.io import arrow
from slabagg.io.dataset import Dataset
from slabagg.numerics.arrays import State, nest, unnest
from slabagg.online.trace import Trace


class Session:
    """Between two blocks it can be stored, and a fresh one restored from that goes on with the same answers."""

    def __init__(self, dataset: Dataset, coordinator: Coordinator) -> None:
        self.dataset, self.coordinator = dataset, coordinator
        self.position, self.total_loss = 0, 0.0
        self.trace = Trace(dataset.n_rows, coordinator.plan.families)

    def play(self) -> Iterator[pa.Table]:
        """The rows of rounds.parquet from `position` on, a block at a time."""
        dataset, size = self.dataset, self.coordinator.plan.block_rows
        for part in range(dataset.n_parts):
            if part + 1 < dataset.n_parts and dataset.part_start(part + 1) <= self.position:
                continue
            copied = dataset.passthrough(part)
            for chunk in dataset.part(part):
                whole = Block(chunk.start + np.arange(len(chunk.y)), chunk.X, chunk.y)
                for start in range(max(0, self.position - chunk.start), len(chunk.y), size):
                    block = whole.cut(start, start + size)
                    yield self._play(block, copied.slice(self.position - dataset.part_start(part), len(block.y)))

    def _play(self, block: Block, copied: pa.Table) -> pa.Table:
        rounds = self.coordinator.play(block)
        unlabelled = np.isnan(block.y)
        cumulative = np.cumsum(np.r_[self.total_loss, np.where(unlabelled, 0.0, rounds.loss)])[1:]
        self.trace.record(self.position, rounds, cumulative)
        self.position, self.total_loss = self.position + len(block.y), float(cumulative[-1])
        return arrow.table(
            {
                "row": block.rows,
                **dict(zip(copied.column_names, copied.columns, strict=True)),
                self.coordinator.plan.game.column: rounds.issued,
                "loss": arrow.from_numpy(rounds.loss, ~unlabelled),
                "cumulative_loss": cumulative,
            }
        )

    def state(self) -> State:
        own = {"position": np.array(self.position), "total_loss": np.array(self.total_loss)}
        return own | nest("trace", self.trace.state()) | nest("coordinator", self.coordinator.state())

    def restore(self, state: State) -> None:
        self.position, self.total_loss = int(state["position"]), float(state["total_loss"])
        self.trace.restore(unnest("trace", state))
        self.coordinator.restore(unnest("coordinator", state))
