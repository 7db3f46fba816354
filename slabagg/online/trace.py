"""The state of a run at a few hundred rows, whatever its length: what the report plots over time."""

import operator

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats, State
from slabagg.online.certificate.comparator import Comparator
from slabagg.online.engine.coordinator import Rounds
from slabagg.tables import arrow

EVEN_MARKS, EARLY_MARKS = 300, 100


class Trace:
    def __init__(self, n_rows: int, families: list[str]) -> None:
        spread = np.r_[np.linspace(1, n_rows, EVEN_MARKS), np.geomspace(1, n_rows, EARLY_MARKS)]
        self.marks, self.families = np.unique(spread.round().astype(np.int64)) - 1, families
        self.cumulative_loss = np.zeros(len(self.marks))
        self.shares = np.zeros((len(families), len(self.marks)))

    def record(self, start: int, rounds: Rounds, cumulative_loss: Floats) -> None:
        inside = slice(*np.searchsorted(self.marks, [start, start + len(cumulative_loss)]))
        offsets = self.marks[inside] - start
        self.cumulative_loss[inside] = cumulative_loss[offsets]
        weights = np.logaddexp.reduce(rounds.family_log_votes[:, offsets], axis=2)
        self.shares[:, inside] = np.exp(weights - np.logaddexp.reduce(weights, axis=0))

    def table(self, rows: Rows, comparator: Comparator) -> pa.Table:
        """Up to each marked row: our loss and that of the best θ over the whole run; and each family's weight there."""
        marks = self.marks

        def losses_between_marks(chunk: Batch) -> Floats:
            segment = np.searchsorted(marks, chunk.positions)
            return np.bincount(segment, comparator.row_losses(chunk), len(marks)).astype(float)

        return arrow.table(
            {
                "row": marks,
                "cumulative_loss": self.cumulative_loss,
                "comparator_loss": np.cumsum(rows.fold(losses_between_marks, operator.add)),
                **{f"weight of {family}": share for family, share in zip(self.families, self.shares, strict=True)},
            }
        )

    def state(self) -> State:
        return {"cumulative_loss": self.cumulative_loss.copy(), "shares": self.shares.copy()}

    def restore(self, state: State) -> None:
        self.cumulative_loss, self.shares = state["cumulative_loss"].copy(), state["shares"].copy()
