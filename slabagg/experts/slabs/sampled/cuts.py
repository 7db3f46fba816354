"""The slab that holds the k rows nearest to a hyperplane."""

import numpy as np

from slabagg.experts.samplers.smc.target import Sides
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled, compiled_strictly

TILE_CHAINS = 16
TILE_ROWS = 1024


@compiled
def cut_slabs(columns: Floats, directions: Floats, sizes: Ints) -> tuple[Floats, Sides]:
    """Return the half-widths (N,) and sides (T, N), from the columns (rank, T), the normals (rank, N) and each k.

    Every row's score is summed in the same order, so that repeated rows tie.
    """
    n_rows = columns.shape[1]
    half_widths = np.zeros(len(sizes))
    sides = np.empty((len(sizes), n_rows), np.int8)
    tile = np.empty((TILE_CHAINS, n_rows))
    distances = np.empty(n_rows)
    for p in range(len(sizes)):
        if p % TILE_CHAINS == 0:
            _score(columns, directions[:, p : p + TILE_CHAINS].T.copy(), tile)
        scores = tile[p % TILE_CHAINS]
        for i in range(n_rows):
            distances[i] = abs(scores[i])
        width = _kth_least(distances, sizes[p]) if sizes[p] else 0.0
        half_widths[p] = width
        for i in range(n_rows):
            side = 1 if scores[i] > 0 else -1
            sides[p, i] = side if abs(scores[i]) > width else 0
    return half_widths, sides.T.copy()


@compiled_strictly
def _score(columns: Floats, directions: Floats, scores: Floats) -> None:
    """Set the first n rows of `scores` to directions (n, rank) @ columns. BLAS may round equal rows differently."""
    rank, n_rows = columns.shape
    for start in range(0, n_rows, TILE_ROWS):
        stop = min(start + TILE_ROWS, n_rows)
        for p in range(len(directions)):
            sums = scores[p, start:stop]
            w = directions[p]
            sums[:] = 0.0
            for j in range(0, rank - 3, 4):  # four columns at a time, so that each sum is loaded a quarter as often
                a = columns[j, start:stop]
                b = columns[j + 1, start:stop]
                c = columns[j + 2, start:stop]
                d = columns[j + 3, start:stop]
                wa, wb, wc, wd = w[j : j + 4]
                for i in range(len(sums)):
                    sums[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i])
            for j in range(rank - rank % 4, rank):
                a = columns[j, start:stop]
                wa = w[j]
                for i in range(len(sums)):
                    sums[i] += wa * a[i]


@compiled
def _kth_least(values: Floats, k: int) -> float:
    """Select the k-th least, from 1, by quickselect, which overwrites the values.

    The loops count by adding comparisons. A branch, as in `np.partition`, would be mispredicted half the time.
    """
    count = len(values)
    while True:
        pivot = values[count * 3 // 8]
        below = 0
        above = 0
        for i in range(count):
            below += values[i] < pivot
            above += values[i] > pivot
        if below < k <= count - above:
            return pivot
        sign = 1.0 if k <= below else -1.0
        kept = np.uint64(0)
        for i in range(count):
            value = values[i]
            values[kept] = value
            kept += np.uint64(sign * value < sign * pivot)
        if k <= below:
            count = below
        else:
            k -= count - above
            count = above
