"""Each slab whitened on its own: a triangular L with L Lᵀ = Σxxᵀ on the slab's span, from the QR of its rows.

If X_K = QR and Rθ is standard normal, then so is the vector of margins X_K θ within the column space of X_K. That is
the paper's prior, up to its scale, whatever the slab's rank.
"""

import numpy as np

from slabagg.experts.samplers.smc.target import Sides
from slabagg.experts.slabs.sampled.qr import factorize
from slabagg.experts.slabs.sampled.updates import update_factors
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.compiled import compiled

LEAST_UPDATED_RANK = 10  # below it a QR is as fast, as measured at T = 1,000 on wild rows
LEAST_UPDATED_ROWS = 4  # for each dimension: an update has O(d³) work of its own
FEWEST_UPDATED_DESIGNS = 4  # the slabs' rows in all, over T: the shared factor costs about two QRs of the design


def slab_factors(columns: Floats, sides: Sides) -> Floats:
    """Return the factors (chains, rank, rank), from the design's columns (rank, T) and the chains' sides (T, chains).

    Large slabs are updated from one shared factor where that is accurate. Each of the others gets its own QR.
    """
    rank, n_rows = columns.shape
    inside = np.ascontiguousarray((sides == 0).T)
    factors = np.zeros((len(inside), rank, rank))
    done = np.zeros(len(inside), bool)
    if rank >= LEAST_UPDATED_RANK:
        sizes = inside.sum(axis=1, dtype=np.int32)
        large = np.flatnonzero(sizes > LEAST_UPDATED_ROWS * rank)
        if sizes[large].sum() >= FEWEST_UPDATED_DESIGNS * n_rows:
            done[large] = update_factors(columns, inside, large, factors)
    _factorize_slabs(columns, inside, np.flatnonzero(~done), factors)
    return factors


@compiled
def _factorize_slabs(columns: Floats, inside: Bools, chains: Ints, factors: Floats) -> None:
    """Write these chains' factors, each by a QR of the rows that `inside` (all chains, T) marks."""
    rank, n_rows = columns.shape
    rows = np.empty(n_rows, np.int64)
    work = np.empty(rank * n_rows)
    for p in chains:
        count = 0
        for i in range(n_rows):
            rows[count] = i
            count += inside[p, i]  # a branch here would be mispredicted half the time
        factorize(columns, rows[:count], work, factors[p])


@compiled
def anchor_factors(columns: Floats, anchors: Ints) -> Floats:
    """Return the factors (chains, rank, rank) of the rows that `anchors` (chains, rank) lists."""
    rank = len(columns)
    factors = np.zeros((len(anchors), rank, rank))
    work = np.empty(rank * rank)
    for p in range(len(factors)):
        factorize(columns, anchors[p], work, factors[p])
    return factors


def log_determinants(factors: Floats) -> Floats:
    """Return the log of each prior's normalizer, up to a constant."""
    return np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1)


def log_volumes(factors: Floats, sides: Sides) -> Floats:
    """Return ½ log det of the mean of xxᵀ over each slab: low if it is thin, and high if it holds a very long row."""
    return log_determinants(factors) - factors.shape[1] / 2 * np.log(np.maximum((sides == 0).sum(axis=0), 1))
