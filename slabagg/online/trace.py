"""The state of a run at a bounded number of rows, whatever its length: what the report plots over time."""

import numpy as np
import pyarrow as pa

from slabagg.numerics.arrays import Floats, State
from slabagg.online.forecaster import Issued
from slabagg.online.marks import trace_marks
from slabagg.tables import arrow

MOST_KEPT_PREDICTIONS = 2**15


class Trace:
    def __init__(self, n_rows: int, families: list[str]) -> None:
        self.marks = trace_marks(n_rows)
        self.families = families
        self.cumulative_loss = np.zeros(len(self.marks))
        self.shares = np.zeros((len(families), len(self.marks)))
        self.stride = -(-n_rows // MOST_KEPT_PREDICTIONS) | 1  # odd, so as to miss no side of rows that come in pairs
        self.predictions = np.zeros(-(-n_rows // self.stride))  # of the rows whose position is a multiple of that

    def record(self, start: int, issued: Issued, cumulative_loss: Floats) -> None:
        """Take in the rounds from row `start` on."""
        kept = issued.predictions[-start % self.stride :: self.stride]
        first = -(-start // self.stride)
        self.predictions[first : first + len(kept)] = kept

        inside = slice(*np.searchsorted(self.marks, [start, start + len(cumulative_loss)]))
        offsets = self.marks[inside] - start
        self.cumulative_loss[inside] = cumulative_loss[offsets]
        weights = np.logaddexp.reduce(issued.family_log_votes[:, offsets], axis=2)
        self.shares[:, inside] = np.exp(weights - np.logaddexp.reduce(weights, axis=0))

    def table(self, comparator_loss: Floats) -> pa.Table:
        """Return at each mark the run's loss so far, that of the best θ over all rows, and each family's weight."""
        weights = {f"weight of {family}": share for family, share in zip(self.families, self.shares, strict=True)}
        losses = {"cumulative_loss": self.cumulative_loss, "comparator_loss": comparator_loss}
        return arrow.table({"row": self.marks, **losses, **weights})

    def state(self) -> State:
        arrays = {"cumulative_loss": self.cumulative_loss, "shares": self.shares, "predictions": self.predictions}
        return {key: array.copy() for key, array in arrays.items()}

    def restore(self, state: State) -> None:
        self.cumulative_loss = state["cumulative_loss"].copy()
        self.shares = state["shares"].copy()
        self.predictions = state.get("predictions", self.predictions).copy()  # only drifting experts need them
