"""Sums over rows in the order of a value, in bounded memory: what an AUC and quantiles need of a stream."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slabagg.numerics.arrays import Floats

Codes = NDArray[np.uint64]
SIGN_BIT = np.uint64(2**63)


class RankedSums(NamedTuple):
    """A bin for each different value while there are at most `most`. Past that, values that differ only in their last
    `dropped_bits` bits share one, with the fewest bits that suffice. So the rows' order cannot change the bins.
    """

    most: int
    dropped_bits: int
    low: Floats  # (bins,), increasing: the least value in each
    high: Floats
    sums: Floats  # (terms, bins), of which the first is the rows' weight

    @classmethod
    def of(cls, values: Floats, terms: list[Floats], most: int) -> "RankedSums":
        """Sum the terms by value. There is at least one value, and none is NaN."""
        values = values + 0.0  # -0 is 0
        return _binned(most, 0, values, values, np.array(terms), np.argsort(values))

    def merge(self, other: "RankedSums") -> "RankedSums":
        low, high, sums = (np.concatenate(pair, axis=-1) for pair in zip(self[2:], other[2:], strict=True))
        order = np.argsort(low, kind="stable")  # of two sorted runs, so it takes linear time
        return _binned(self.most, max(self.dropped_bits, other.dropped_bits), low, high, sums, order)

    def in_groups(self, count: int) -> Floats:
        """Return (terms, groups): the sums over up to `count` runs of bins, of about equal weight."""
        weights = self.sums[0]
        groups = np.minimum(count * (np.cumsum(weights) - weights / 2) / weights.sum(), count - 1).astype(int)
        return np.add.reduceat(self.sums, np.flatnonzero(np.diff(groups, prepend=-1)), axis=1)


def _binned(most: int, dropped_bits: int, low: Floats, high: Floats, sums: Floats, order: np.ndarray) -> RankedSums:
    """Sort bins by `order`, and join neighbours until at most `most` are left."""
    low = low[order]
    codes = _codes(low)
    steps = codes[1:] ^ codes[:-1]  # neighbours share a bin if these bits are all dropped
    if len(steps) >= most:
        dropped_bits = max(dropped_bits, int(np.partition(steps, -most)[-most]).bit_length())
    starts = np.flatnonzero(np.r_[True, steps >> np.uint64(dropped_bits) != 0])
    high = np.maximum.reduceat(high[order], starts)
    sums = np.add.reduceat(sums.take(order, axis=1), starts, axis=1)
    return RankedSums(most, dropped_bits, low[starts], high, sums)


def _codes(values: Floats) -> Codes:
    """Map floats to integers in the same order."""
    bits = values.view(np.uint64)
    return np.where(values < 0, ~bits, bits | SIGN_BIT)
