"""The labelled rows that a sampler has seen."""

import numpy as np

from slabagg.experts.samplers.stateful import Stateful
from slabagg.numerics.arrays import Floats


class History(Stateful):
    """Rows, each times its label, in a buffer that grows by doubling."""

    stored = {"rows": "rows"}

    def __init__(self, rank: int) -> None:
        self._buffer = np.empty((0, rank))
        self.rows = self._buffer

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, U: Floats, y: Floats) -> None:
        """Keep the rows that have a label."""
        labelled = ~np.isnan(y)
        fresh = U[labelled] * y[labelled, None]
        start = len(self.rows)
        stop = start + len(fresh)
        if stop > len(self._buffer) or self.rows.base is not self._buffer:  # restored rows are not in the buffer
            self._buffer = np.concatenate([self.rows, np.empty((max(len(fresh), start), U.shape[1]))])
        self._buffer[start:stop] = fresh
        self.rows = self._buffer[:stop]
