"""A sample of the labelled rows, chosen by their content, so that it is the same in whatever order they come."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import NO_LEVEL, Batch, Indices
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Bools, Ints
from slabagg.numerics.compiled import compiled, inlined

LARGEST_KEY = 2**63 - 1


class Sample(NamedTuple):
    """Distinct rows in the order of their keys, each with the total weight of its copies."""

    keys: Ints
    batch: Batch

    def first(self, count: int) -> "Sample":
        return Sample(self.keys[:count], self.batch.cut(0, count))


def keyed_rows(known: Batch, limit: int = LARGEST_KEY) -> Sample:
    """The labelled rows whose key is at most `limit`, for `union` to put in order."""
    design, bits = known.design, np.uint64
    starts, features, values = design.sparse
    targets = known.y.view(bits) if known.offset is None else _paired(known.y.view(bits), known.offset.view(bits))
    keys = _keys(
        design.block.view(bits), design.block_features, design.levels, starts, features, values.view(bits), targets
    )
    kept = np.flatnonzero(keys <= limit)
    return Sample(keys[kept], known.take(kept))


def union(samples: Sequence[Sample], most: int | None = None) -> Sample:
    batch = Batch.stacked([sample.batch for sample in samples])
    keys, first, copies = np.unique(np.concatenate([own.keys for own in samples]), True, True)
    weights = np.bincount(copies, batch.weight, len(keys)).astype(float)
    return Sample(keys[:most], batch.take(first[:most])._replace(weight=weights[:most]))


def draw_among(rows: Rows, size: int, wanted: Callable[[Batch], Bools] | None = None) -> Sample:
    """The `size` wanted rows with the least keys."""
    least = partial(union, most=size)

    def measure(chunk: Batch) -> Sample:
        known = chunk.labelled()
        return least([keyed_rows(known if wanted is None else known.where(wanted(known)))])

    return rows.fold(measure, lambda first, second: least([first, second]))


@inlined
def _mixed(bits: np.uint64, salt: int) -> np.uint64:
    odd, half = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
    cell = (bits ^ (bits >> half) ^ (np.uint64(salt + 1) * odd)) * odd
    cell = (cell ^ (cell >> half)) * odd  # with one round, rows that swap two values would sometimes collide
    return cell ^ (cell >> half)


@compiled
def _paired(y: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    pairs = y.copy()
    for i in range(len(y)):
        pairs[i] += _mixed(offsets[i], -3)
    return pairs


@compiled
def _keys(
    block: np.ndarray,
    block_features: Ints,
    levels: Indices,
    starts: Ints,
    features: Indices,
    values: np.ndarray,
    targets: np.ndarray,
) -> Ints:
    """A 63-bit hash of the bits of each row's nonzero cells, in whichever part they are stored."""
    zero, one, keys = np.uint64(0), np.uint64(0x3FF0000000000000), np.empty(len(targets), np.int64)
    unsigned = np.uint64(LARGEST_KEY)  # -0.0 is zero too
    for i in range(len(targets)):
        total = _mixed(targets[i], -2)
        for j in range(block.shape[1]):
            total += _mixed(block[i, j], block_features[j]) if block[i, j] & unsigned else zero
        for c in range(levels.shape[1]):
            total += _mixed(one, levels[i, c]) if levels[i, c] != NO_LEVEL else zero
        for k in range(starts[i], starts[i + 1]):
            total += _mixed(values[k], features[k]) if values[k] & unsigned else zero
        keys[i] = _mixed(_mixed(total, 0), 1) >> np.uint64(1)
    return keys
