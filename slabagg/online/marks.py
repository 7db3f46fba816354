"""The rows at which a run's trace is taken: a bounded number, whatever its length."""

import numpy as np

from slabagg.numerics.arrays import Floats, Ints

EVEN_MARKS = 300


def trace_marks(n_rows: int) -> Ints:
    """Return positions that are evenly spaced, and a third as many again that crowd toward the start."""
    spread = np.r_[np.linspace(1, n_rows, EVEN_MARKS), np.geomspace(1, n_rows, EVEN_MARKS // 3)]
    return np.unique(spread.round().astype(np.int64)) - 1


def sums_at_marks(values: Floats, positions: Ints, marks: Ints) -> Floats:
    """Return for each mark the sum of the values at positions up to it. The positions increase."""
    sums = np.zeros(1 + len(values))
    np.cumsum(values, out=sums[1:])
    return sums[np.searchsorted(positions, marks, side="right")]
