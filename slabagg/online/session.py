"""One pass over a dataset in file order: predict each row, then learn its label."""

import json
import logging
from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Batch
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.trace import Trace
from slabagg.tables import arrow
from slabagg.tables.dataset import Dataset

PROBE_ROWS, PROBE_TOLERANCE = 32, 1e-6

log = logging.getLogger("slabagg")


class Session:
    """Between two blocks it can be stored, and a fresh one restored from that goes on with the same answers."""

    def __init__(self, dataset: Dataset, coordinator: Coordinator) -> None:
        self.dataset, self.coordinator = dataset, coordinator
        self.position, self.total_loss = 0, 0.0
        self.trace = Trace(dataset.n_rows, coordinator.plan.families)

    def play(self, stop: int | None = None) -> Iterator[pa.Table]:
        """The rows of rounds.parquet from `position` up to `stop`, a block at a time."""
        dataset, size = self.dataset, self.coordinator.plan.block_rows
        for part in range(dataset.n_parts):
            if part + 1 < dataset.n_parts and dataset.part_start(part + 1) <= self.position:
                continue
            copied = dataset.passthrough(part)
            for chunk in dataset.part(part):
                first = int(chunk.positions[0])
                whole = chunk if stop is None else chunk.cut(0, stop - first)
                for start in range(max(0, self.position - first), len(whole.y), size):
                    block = whole.cut(start, start + size)
                    yield self._play(block, copied.slice(self.position - dataset.part_start(part), len(block.y)))
                if self.position == stop:
                    return

    def _play(self, block: Batch, copied: pa.Table) -> pa.Table:
        rounds = self.coordinator.play(block)
        unlabelled = np.isnan(block.y)
        cumulative = np.cumsum(np.r_[self.total_loss, np.where(unlabelled, 0.0, rounds.loss)])[1:]
        self.trace.record(self.position, rounds, cumulative)
        self.position, self.total_loss = self.position + len(block.y), float(cumulative[-1])
        return arrow.table(
            {
                "row": block.positions,
                **dict(zip(copied.column_names, copied.columns, strict=True)),
                self.coordinator.plan.loss.column: rounds.issued,
                "loss": arrow.from_numpy(rounds.loss, ~unlabelled),
                "cumulative_loss": cumulative,
            }
        )

    def state(self) -> State:
        own = {"position": np.array(self.position), "total_loss": np.array(self.total_loss)}
        check = {"experts": self._signature(), "probe": self._probe()}
        return own | check | nest("trace", self.trace.state()) | nest("coordinator", self.coordinator.state())

    def restore(self, state: State) -> bool:
        """Go on after the rounds that `state` had issued. False if the experts had to be rebuilt by replaying them.

        Experts are stored in coordinates that are computed anew from the design, and that another processor or release
        may choose differently. So restored ones count only if they predict some rows as they did.
        """
        position, fresh = int(state["position"]), self.coordinator.state()
        is_restored = np.array_equal(state.get("experts", []), self._signature())
        if is_restored:
            self.coordinator.restore(unnest("coordinator", state))
            is_restored = np.allclose(self._probe(), state["probe"], rtol=1e-12, atol=PROBE_TOLERANCE)
        if is_restored:
            self.trace.restore(unnest("trace", state))
        else:
            log.warning("The checkpoint is of another release or processor, so its labels are learned again.")
            self.coordinator.restore(fresh)
            deque(self.play(position), maxlen=0)
            self.trace.cumulative_loss = state["trace/cumulative_loss"].copy()
        self.position, self.total_loss = position, float(state["total_loss"])
        return is_restored

    def _signature(self) -> np.ndarray:
        groups = sorted((group.key, int(group.n_experts)) for group in self.coordinator.plan.groups)
        return np.frombuffer(json.dumps(groups).encode(), np.uint8)

    def _probe(self) -> Floats:
        return self.coordinator.play(self._probe_rows).family_log_votes

    @cached_property
    def _probe_rows(self) -> Batch:
        head = next(self.dataset.chunks()).cut(0, PROBE_ROWS)
        return head._replace(y=np.full(len(head.y), np.nan))
