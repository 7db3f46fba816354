"""The slab that holds the k rows nearest to a hyperplane."""

import numpy as np

from slabagg.experts.samplers.smc.target import Sides
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled, compiled_strictly

TILE_CHAINS, TILE_ROWS = 16, 1024


@compiled
def cut_slabs(columns: Floats, directions: Floats, sizes: Ints) -> tuple[Floats, Sides]:
    """The half-widths (N,) and sides (T, N), from the columns (rank, T), the normals (rank, N) and each k.

    Every row's score is summed in the same order, so that repeated rows tie.
    """
    n_rows = columns.shape[1]
    half_widths, sides = np.zeros(len(sizes)), np.empty((len(sizes), n_rows), np.int8)
    tile, distances = np.empty((TILE_CHAINS, n_rows)), np.empty(n_rows)
    for p in range(len(sizes)):
        if p % TILE_CHAINS == 0:
            _score(columns, directions[:, p : p + TILE_CHAINS].T.copy(), tile)
        scores = tile[p % TILE_CHAINS]
        for i in range(n_rows):
            distances[i] = abs(scores[i])
        half_widths[p] = width = _kth_least(distances, sizes[p]) if sizes[p] else 0.0
        for i in range(n_rows):
            sides[p, i] = np.int8(scores[i] > width) - np.int8(scores[i] < -width)
    return half_widths, sides.T.copy()


@compiled_strictly
def _score(columns: Floats, directions: Floats, scores: Floats) -> None:
    """directions (n, rank) @ columns, into the first n rows of `scores`. BLAS may round equal rows differently."""
    rank, n_rows = columns.shape
    for start in range(0, n_rows, TILE_ROWS):
        stop = min(start + TILE_ROWS, n_rows)
        for p in range(len(directions)):
            own, w = scores[p, start:stop], directions[p]
            own[:] = 0.0
            for j in range(0, rank - 3, 4):
                a, b = columns[j, start:stop], columns[j + 1, start:stop]
                c, d = columns[j + 2, start:stop], columns[j + 3, start:stop]
                wa, wb, wc, wd = w[j], w[j + 1], w[j + 2], w[j + 3]
                for i in range(len(own)):
                    own[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i])
            for j in range(rank - rank % 4, rank):
                a, wa = columns[j, start:stop], w[j]
                for i in range(len(own)):
                    own[i] += wa * a[i]


@compiled
def _kth_least(values: Floats, k: int) -> float:
    """Quickselect, with k from 1, overwriting the values. Its loops have no branch, unlike those of `np.partition`."""
    count = len(values)
    while True:
        pivot, below, above, kept = values[count * 3 // 8], 0, 0, np.uint64(0)
        for i in range(count):
            below += values[i] < pivot
            above += values[i] > pivot
        if below < k <= count - above:
            return pivot
        sign = 1.0 if k <= below else -1.0
        for i in range(count):
            values[kept] = value = values[i]
            kept += np.uint64(sign * value < sign * pivot)
        k, count = (k, below) if k <= below else (k - count + above, above)
