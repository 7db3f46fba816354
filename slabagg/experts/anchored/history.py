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
        self.design = design
        self._history = History(1 if design.complete else design.rank)

    def __len__(self) -> int:
        return len(self._history)

    def add(self, block: Batch) -> None:
        """Keep a block's labelled rows, which are in the design's coordinates."""
        if self.design.complete:
            self._history.add(block.positions[:, None].astype(np.float64) + 1, block.y)
        else:
            self._history.add(block.X, block.y)

    def signed(self) -> Floats:
        """Return each row times its label, (n, d)."""
        stored = self._history.rows
        if not self.design.complete:
            return stored
        rows = self.design.candidates.take(np.abs(stored[:, 0]).astype(np.int64) - 1, axis=0)
        rows *= np.sign(stored)
        return rows
