"""Centring and scaling rows in one pass over them. Nearly every pass starts with it, and NumPy would take four."""

import numpy as np

from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import KERNEL_CELLS, compiled_strictly


def centred(X: Floats, centre: Floats, scale: Floats, first: Floats, limit: float = np.inf) -> tuple[Floats, bool]:
    """Return [first, (x - centre) / scale] for each row of X, and whether no such quotient is NaN or beyond ±limit."""
    Z = np.empty((len(X), len(first) + len(scale)))
    if X.size < KERNEL_CELLS:
        entries = Z[:, len(first) :]
        Z[:, : len(first)] = first
        with np.errstate(all="ignore"):
            np.divide(X - centre, scale, out=entries)
        return Z, bool((np.abs(entries) <= limit).all())
    X, centre, scale, first = (np.require(array, float, ["C", "W"]) for array in (X, centre, scale, first))
    return Z, _fill_centred(X, centre, scale, first, float(limit), Z) == 0


@compiled_strictly
def _fill_centred(X: Floats, centre: Floats, scale: Floats, first: Floats, limit: float, Z: Floats) -> int:
    """Fill in Z, and count the entries beyond the limit. Unsigned indices let the inner loop vectorize."""
    start = np.uint64(len(first))
    beyond = 0
    for i in range(len(X)):
        for j in range(start):
            Z[i, j] = first[j]
        for j in range(np.uint64(len(scale))):
            value = (X[i, j] - centre[j]) / scale[j]
            Z[i, start + j] = value
            if not abs(value) <= limit:
                beyond += 1
    return beyond
