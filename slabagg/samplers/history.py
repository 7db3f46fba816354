"""The labelled rows that a sampler has seen."""

import numpy as np

from slabagg.numerics.arrays import Floats


class History:
    """Rows, each times its label, in a buffer that grows by doubling."""

    def __init__(self, rows: Floats) -> None:
        self._buffer, self._count = rows.copy(), len(rows)

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Floats:
        return self._buffer[: self._count]

    def add(self, U: Floats, y: Floats) -> None:
        """Keep the rows that have a label."""
        labelled = y == y
        fresh = U[labelled] * y[labelled, None]
        count = self._count + len(fresh)
        if count > len(self._buffer):
            self._buffer = np.concatenate([self.rows, np.empty((max(len(fresh), self._count), U.shape[1]))])
        self._buffer[self._count : count], self._count = fresh, count
