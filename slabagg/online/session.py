"""One pass over a dataset in file order: predict each row, then learn its label."""

import logging
from collections import deque
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Batch
from slabagg.design.rows import consecutive_runs
from slabagg.numerics.arrays import State, nest, unnest
from slabagg.numerics.threads import read_ahead
from slabagg.online.carried import EarlierRun
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.forecaster import Forecaster
from slabagg.online.label_summary import LabelSummary
from slabagg.online.late_labels import LateLabels
from slabagg.online.trace import Trace
from slabagg.tables import arrow
from slabagg.tables.dataset import Dataset

log = logging.getLogger("slabagg")


class Session:
    """Between two blocks it can be stored, and a fresh one restored from that goes on with the same answers."""

    def __init__(self, dataset: Dataset, coordinator: Coordinator, earlier: EarlierRun | None = None) -> None:
        self.dataset = dataset
        self.coordinator = coordinator
        self.earlier = earlier
        self.forecaster = Forecaster(coordinator, dataset)
        if earlier:
            self.forecaster.go_on_from(earlier.learned, earlier.places_in(dataset.encoding))
        every = coordinator.plan.settings.labels_every
        self._late = LateLabels(self.forecaster, every) if every > 1 else None
        self.position = 0
        self.total_loss = 0.0
        self.static_loss = 0.0  # without the drifting experts
        self.labels = LabelSummary()
        self.trace = Trace(dataset.n_rows, coordinator.plan.families)

    def play(self, stop: int | None = None) -> Iterator[pa.Table]:
        """Yield the rows of rounds.parquet from `position` up to `stop`, a block at a time.

        Without a `stop`, any labels that still wait are learned after the last block.
        """
        for run in read_ahead(self._runs(self.position, self.dataset.n_rows if stop is None else stop)):
            for block, copied in run:
                yield self._play(block, copied)
        if self._late and stop is None:
            self._late.release()

    def _runs(self, start: int, stop: int) -> Iterator[list[tuple[Batch, pa.Table]]]:
        """Yield the rows from `start` to `stop` in runs of blocks, each with the columns that are copied from it."""
        for part in range(self.dataset.n_parts):
            first = self.dataset.part_start(part)
            if max(start, first) >= min(stop, self.dataset.part_start(part + 1)):
                continue
            copied = self.dataset.passthrough(part)
            for run in consecutive_runs(self._blocks_of_part(part, start, stop)):
                yield [(block, copied.slice(block.positions[0] - first, len(block.y))) for block in run]

    def _blocks_of_part(self, part: int, start: int, stop: int) -> Iterator[Batch]:
        size = self.coordinator.plan.block_rows
        for chunk in self.dataset.part(part):
            first = int(chunk.positions[0])
            if first >= stop:
                return
            end = min(stop - first, len(chunk.y))
            for offset in range(max(0, start - first), end, size):
                yield chunk.cut(offset, min(offset + size, end))

    def _play(self, block: Batch, copied: pa.Table) -> pa.Table:
        loss = self.coordinator.plan.loss
        issued = (self._late or self.forecaster).play(block)
        is_labelled = ~np.isnan(block.y)
        losses = loss.of_predictions(issued.predictions, block.y)
        cumulative = _running_sums(self.total_loss, losses, is_labelled)
        static_losses = losses
        if not np.array_equal(issued.static, issued.predictions):
            static_losses = loss.of_predictions(issued.static, block.y)
        self.static_loss = float(_running_sums(self.static_loss, static_losses, is_labelled)[-1])
        self.total_loss = float(cumulative[-1])
        self.trace.record(self.position, issued, cumulative)
        self.labels = self.labels.followed_by(LabelSummary.of(block.y))
        self.position += len(block.y)
        return arrow.table(
            {
                "row": block.positions,
                **dict(zip(copied.column_names, copied.columns, strict=True)),
                loss.column: issued.predictions,
                "loss": arrow.from_numpy(losses, is_labelled),
                "cumulative_loss": cumulative,
            }
        )

    def state(self) -> State:
        totals = {"position": self.position, "total_loss": self.total_loss, "static_loss": self.static_loss}
        state = {key: np.array(value) for key, value in totals.items()}
        return state | self.forecaster.state() | nest("trace", self.trace.state())

    def restore(self, state: State) -> bool:
        """Go on after the rounds that `state` had issued. Return False if their labels had to be learned again."""
        position = int(state["position"])
        is_restored = self.forecaster.restore(state)
        if is_restored:
            self.trace.restore(unnest("trace", state))
            self._summarize_labels(position)
            self._predict_waiting_rows(position)
        else:
            log.warning("The checkpoint is of another release or processor, so its labels are learned again.")
            deque(self.play(position), maxlen=0)
            self.trace.cumulative_loss = state["trace/cumulative_loss"].copy()
        self.position = position
        self.total_loss = float(state["total_loss"])
        self.static_loss = float(state.get("static_loss", state["total_loss"]))
        return is_restored

    def _summarize_labels(self, position: int) -> None:
        for run in self._runs(0, position):
            for block, _ in run:
                self.labels = self.labels.followed_by(LabelSummary.of(block.y))

    def _predict_waiting_rows(self, position: int) -> None:
        if not self._late:
            return
        for run in self._runs(position - position % self._late.every, position):
            for block, _ in run:
                self._late.play(block)


def _running_sums(start: float, losses: np.ndarray, is_labelled: np.ndarray) -> np.ndarray:
    """Return the totals after each row, added one by one so that no cut into blocks changes their rounding."""
    terms = np.where(is_labelled, losses, 0.0)
    terms[0] += start
    return np.cumsum(terms)
