"""Many slabs' factors from one QR, at O(d²) for each row in which a slab differs from the reference slab.

The reference holds the rows that most of the slabs hold. Its factor L whitens every row, u = L⁻¹x. A slab's Σuuᵀ is the
reference's, plus the rows that enter, less those that leave. If that is C Cᵀ, the slab's factor is L C. A long row
would round the others away, so it joins afterwards, by a QR of (L C)ᵀ stacked on the slab's long rows.

Every update starts from a new QR, so no error is carried from one move to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.experts.slabs.sampled.qr import factorize
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import RESOLUTION, SHORTEST_NORM
from slabagg.numerics.triangular import cholesky, inverse_lower

MOST_AMPLIFICATION = 2.0**24  # of the sum's rounding, which leaves 29 bits
# A column's backward error grows by the root of that. Nearer to dependence, only a QR can tell the slab's span.
LEAST_UPDATED_RESIDUAL = RESOLUTION * math.sqrt(MOST_AMPLIFICATION)
LONGEST_UPDATED_ROW = 32.0  # times the median row's length, or the longest that the reference's whitened rows can be
UPDATE_TILE_ROWS = 128


class Reference(NamedTuple):
    factor: Floats  # (rank, rank): L
    whitened: Floats  # (T, rank): u
    held: Bools  # (T,)
    long: Bools  # (T,): none of them is held


def update_factors(columns: Floats, inside: Bools, chains: Ints, factors: Floats) -> Bools:
    """Write these chains' factors, given `inside` (all chains, T). False for those left alone, which need a QR."""
    lengths = np.abs(columns).max(axis=0)
    rank = len(columns)
    held = 2 * inside[chains].sum(axis=0, dtype=np.int32) >= len(chains)
    if np.count_nonzero(held) < 2 * rank:  # the slabs have little in common
        held[:] = True
    long = lengths > LONGEST_UPDATED_ROW * np.median(lengths[held])
    rows = np.flatnonzero(held & ~long)
    factor = np.zeros((rank, rank))
    factorize(columns, rows, np.empty(rank * len(rows)), factor)
    whitened = _solve_lower(factor, columns)
    long |= ~(np.einsum("ij,ij->i", whitened, whitened) <= LONGEST_UPDATED_ROW**2)
    return _update(Reference(factor, whitened, held & ~long, long), columns, inside, chains, factors)


@compiled
def _update(reference: Reference, columns: Floats, inside: Bools, chains: Ints, factors: Floats) -> Bools:
    """Do the work of `update_factors`, as the module describes it."""
    _, whitened, held, long = reference
    rank = len(columns)
    n_held = np.count_nonzero(held)
    shared = _gram(whitened, np.flatnonzero(held))
    long_rows = np.flatnonzero(long)
    short = ~long
    others = ~(held | long)
    rows = np.empty(len(held), np.int64)
    done = np.zeros(len(chains), np.bool_)
    for n, p in enumerate(chains):
        in_slab = inside[p]
        leaving = _listed(held, in_slab, False, rows)
        if 2 * len(leaving) < n_held:
            lost = _gram(whitened, leaving)
            gram = shared + _gram(whitened, _listed(others, in_slab, True, rows))
            magnitude = np.trace(gram)
            gram -= lost
        else:
            gram = _gram(whitened, _listed(short, in_slab, True, rows))
            magnitude = np.trace(gram)
        root = cholesky(gram)
        # The sum's rounding is in proportion to `magnitude`, and its least eigenvalue is at least 1 / |C⁻¹|².
        if not 0 < magnitude * (inverse_lower(root) ** 2).sum() <= MOST_AMPLIFICATION:
            continue
        factor = reference.factor @ root
        if not _independent(factor):
            continue
        done[n] = True
        joining = long_rows[in_slab[long_rows]]
        if len(joining):
            stacked = np.empty((rank, rank + len(joining)))
            for j in range(rank):
                for k in range(rank):
                    stacked[j, k] = factor[j, k]
                for k in range(len(joining)):
                    stacked[j, rank + k] = columns[j, joining[k]]
            factorize(stacked, np.arange(stacked.shape[1]), np.empty(stacked.size), factor)
        for j in range(rank):
            for k in range(j + 1):
                factors[p, j, k] = factor[j, k]
    return done


@compiled
def _listed(among: Bools, inside: Bools, wanted: bool, rows: Ints) -> Ints:
    """Return `np.flatnonzero(among & (inside == wanted))` without a branch, as a view of `rows`."""
    count = np.uint64(0)
    for i in range(len(among)):
        rows[count] = i
        count += np.uint64(among[i] & (inside[i] == wanted))
    return rows[:count]


@compiled
def _gram(whitened: Floats, rows: Ints) -> Floats:
    """Sum uuᵀ over these rows of `whitened` (T, rank)."""
    rank = whitened.shape[1]
    total = np.zeros((rank, rank))
    tile = np.empty((UPDATE_TILE_ROWS, rank))
    for start in range(0, len(rows), UPDATE_TILE_ROWS):
        count = min(UPDATE_TILE_ROWS, len(rows) - start)
        for i in range(count):
            row = np.uint64(rows[start + i])
            for j in range(rank):
                tile[i, j] = whitened[row, j]
        total += tile[:count].T @ tile[:count]
    return total


@compiled
def _independent(factor: Floats) -> bool:
    """Tell whether each diagonal entry of a lower factor stands clear of the rounding of its row."""
    for j in range(len(factor)):
        square = 0.0
        for k in range(j + 1):
            square += factor[j, k] ** 2
        if not factor[j, j] >= max(LEAST_UPDATED_RESIDUAL * math.sqrt(square), SHORTEST_NORM):
            return False
    return True


@compiled
def _solve_lower(factor: Floats, columns: Floats) -> Floats:
    """Return the rows L⁻¹x (T, rank), by substitution, which is backward stable however thin the slab is."""
    rank, n_rows = columns.shape
    solved = np.empty((n_rows, rank))
    tile = np.empty((rank, UPDATE_TILE_ROWS))
    for start in range(0, n_rows, UPDATE_TILE_ROWS):
        count = min(UPDATE_TILE_ROWS, n_rows - start)
        for j in range(rank):
            entries = tile[j]
            column = columns[j, start : start + count]
            for i in range(count):
                entries[i] = column[i]
            for k in range(j):
                earlier = tile[k]
                along = factor[j, k]
                for i in range(count):
                    entries[i] -= along * earlier[i]
            for i in range(count):
                entries[i] /= factor[j, j]
            solved[start : start + count, j] = entries[:count]
    return solved
