"""The labelled rows that a group has seen."""

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.anchored.design import AnchorDesign
from slabagg.experts.samplers.history import History
from slabagg.experts.samplers.stateful import Stateful
from slabagg.numerics.arrays import Floats


class SeenRows(Stateful):
    """If the design is at hand, positions and labels are enough, so that 32 groups do not hold 32 copies of it."""

    stored = {"history": "_history"}

    def __init__(self, design: AnchorDesign) -> None:
        self.design, self._history = design, History(1 if design.complete else design.rank)

    def __len__(self) -> int:
        return len(self._history)

    def add(self, block: Batch) -> None:
        """Its rows are in the design's coordinates."""
        self._history.add(block.positions[:, None].astype(np.float64) + 1 if self.design.complete else block.X, block.y)

    def signed(self) -> Floats:
        """(n, d): each row times its label."""
        stored = self._history.rows
        if not self.design.complete:
            return stored
        rows = self.design.candidates.take(np.abs(stored[:, 0]).astype(np.int64) - 1, axis=0)
        rows *= np.sign(stored)
        return rows
