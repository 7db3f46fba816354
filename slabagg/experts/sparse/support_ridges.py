"""Transductive ridge regression on many supports at once, each with λ = (its number of columns) / T."""

from dataclasses import dataclass

import numpy as np

from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.givens import plain, rotate

# A ridge this small, on standardized columns, is the pseudo-inverse for a support whose columns are dependent.
TIE_BREAKER = 1e-18


@dataclass(frozen=True)
class SupportRidges:
    columns: Ints  # (supports, widest): each support's columns first
    sizes: Ints
    cells: Floats  # (supports, widest + 1, widest + 1): a triangle in each leading corner, changed in place

    @classmethod
    def resumed(cls, masks: Bools, cells: Floats) -> "SupportRidges":
        columns = np.argsort(~masks, axis=1, kind="stable")[:, : cells.shape[1] - 1]
        return cls(np.ascontiguousarray(columns), masks.sum(axis=1), cells)

    @classmethod
    def fresh(cls, masks: Bools, design: Floats, n_rows: int) -> "SupportRidges":
        """Start before any label. `design` has the cross-products of all `n_rows` rows."""
        sizes = masks.sum(axis=1)
        ridges = cls.resumed(masks, np.tile(TIE_BREAKER * np.eye(sizes.max() + 1), (len(masks), 1, 1)))
        _learn(ridges.columns, sizes, ridges.cells, design, np.zeros(len(design)), sizes / n_rows)
        return ridges

    def learn(self, Z: Floats, y: Floats) -> Floats:
        """Learn the rows, and return each support's unclipped prediction before each: (supports, n)."""
        return _learn(self.columns, self.sizes, self.cells, plain(Z), plain(y), np.ones(len(self.sizes)))


@compiled
def _learn(columns: Ints, sizes: Ints, cells: Floats, Z: Floats, y: Floats, weights: Floats) -> Floats:
    """Rotate the rows Z (n, width) into each support's triangle, at that support's weight."""
    means = np.empty((len(sizes), len(y)))
    for p in range(len(sizes)):
        x = np.empty(sizes[p])
        triangle = cells[p]
        for t in range(len(y)):
            for j in range(len(x)):
                x[j] = Z[t, columns[p, j]]
            means[p, t] = rotate(triangle, x, y[t], weights[p])[0]
    return means
