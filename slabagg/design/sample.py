"""The one sample of rows: the distinct rows whose contents hash lowest (a bottom-k sketch).

So the sample is the same in whatever order the rows come and however they are stored. A weight is no part of a row's
key, and the weights of a row's copies add up, so a weighted row is sampled exactly as a repeated one is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slabagg.design.batch import NO_LEVEL, Batch, Design
from slabagg.design.passes import Result
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import KERNEL_CELLS, compiled

Words = NDArray[np.uint64]
LARGEST_KEY = 2**63 - 1


class RowSample(NamedTuple):
    """Distinct rows in the order of their keys. Each has the total weight of its copies, and the first's position."""

    keys: Ints
    batch: Batch

    def first(self, count: int) -> "RowSample":
        """Return the sample of that size."""
        return RowSample(self.keys[:count], self.batch.cut(0, count))


def draw_sample(
    rows: Rows, size: int, select: Callable[[Batch], Batch] | None = None, limit: int | None = None
) -> RowSample:
    """Draw `size` distinct rows of those that `select` leaves of each chunk, or all if there are fewer.

    Labels and offsets tell rows apart, unless `select` removes them. For `limit`, see `fold_and_sample`.
    """
    return fold_and_sample(rows, size, select, len, int.__add__, 0, limit)[1]


def fold_and_sample(
    rows: Rows,
    size: int,
    select: Callable[[Batch], Batch] | None,
    measure: Callable[[list[Batch]], Result],
    merge: Callable[[Result, Result], Result],
    result_cells: int,
    limit: int | None = None,
) -> tuple[Result, RowSample]:
    """Do `fold_runs` over the selected rows, and draw their sample in the same pass.

    Only rows with a key up to `limit` are held: by default, half as many again as are wanted. If repeats or `select`
    leave too few of those, a second pass has no limit. The sample is the same either way.
    """
    if limit is None:
        limit = min(LARGEST_KEY, LARGEST_KEY * (size + size // 2) // rows.n_rows)

    def measure_both(run: list[Batch]) -> tuple[Result, list[RowSample]]:
        selected = run if select is None else [select(chunk) for chunk in run]
        return measure(selected), [union([_rows_up_to(chunk, limit) for chunk in selected], size)]

    def merge_both(
        first: tuple[Result, list[RowSample]], second: tuple[Result, list[RowSample]]
    ) -> tuple[Result, list[RowSample]]:
        pieces = first[1] + second[1]
        if sum(len(piece.keys) for piece in pieces) > 2 * size:  # a union copies the rows, so it waits until it must
            pieces = [union(pieces, size)]
        return merge(first[0], second[0]), pieces

    result, pieces = rows.fold_runs(measure_both, merge_both, result_cells)
    sample = union(pieces, size)
    if limit < LARGEST_KEY and len(sample.keys) < size:
        sample = draw_sample(rows, size, select, LARGEST_KEY)
    return result, sample


def union(samples: Sequence[RowSample], size: int | None = None) -> RowSample:
    """Join samples, adding the weights of equal rows, and keep the `size` rows with the lowest keys."""
    batch = Batch.stacked([sample.batch for sample in samples])
    keys, firsts, weights = lowest_distinct(np.concatenate([sample.keys for sample in samples]), batch.weights(), size)
    return RowSample(keys, batch.take(firsts)._replace(weight=weights))


def lowest_distinct(keys: np.ndarray, weights: Floats, size: int | None) -> tuple[np.ndarray, Ints, Floats]:
    """Return the `size` lowest distinct keys, the index of each one's first copy, and its copies' total weight."""
    distinct, firsts, ranks = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(ranks, weights, len(distinct)).astype(float)
    return distinct[:size], firsts[:size], totals[:size]


def hash_rows(X: Floats, columns: Ints | None = None) -> Words:
    """Hash each row of a dense matrix. `columns` numbers the columns, by default in order."""
    return _mix(_sum_dense_cells(X, np.arange(X.shape[1]) if columns is None else columns))


def _rows_up_to(batch: Batch, limit: int) -> RowSample:
    """Return the rows whose key is at most `limit`, for `union` to put in order."""
    # The label and the offset count as the columns -1 and -2. A NaN has many bit patterns, and no label is infinite.
    labels = np.where(np.isnan(batch.y), np.inf, batch.y)
    sums = _sum_cells(batch.design) + _cell_terms(labels, np.array([-1]))
    if batch.offset is not None:
        sums += _cell_terms(batch.offset, np.array([-2]))
    keys = (_mix(sums) >> np.uint64(1)).astype(np.int64)
    held = np.flatnonzero(keys <= limit)
    return RowSample(keys[held], batch.take(held))


def _sum_cells(design: Design) -> Words:
    """Sum `_cell_terms` over each row. A zero adds nothing, so it does not matter which cells are stored."""
    sums = _sum_dense_cells(design.block, design.block_features)
    if design.levels.size:
        sums += _cell_terms(np.ones(1), design.levels).sum(axis=1, where=design.levels != NO_LEVEL)
    starts, features, values = design.sparse
    if len(values):
        running = np.zeros(len(values) + 1, np.uint64)
        np.cumsum(_cell_terms(values, features), out=running[1:])
        sums += np.diff(running[starts])
    return sums


def _cell_terms(values: Floats, columns: np.ndarray) -> Words:
    """Return a·bits + b·(bits with their bytes reversed) mod 2⁶⁴, for odd a and b that depend on the column.

    This is multilinear hashing. A product carries a difference only upward, so each bit needs a low place in one of the
    two words: round numbers differ only in their top bits, and timestamps only in their bottom ones.
    """
    bits = (values + 0.0).view(np.uint64)  # -0.0 + 0.0 is 0.0
    multipliers, reversed_multipliers = _multipliers(columns)
    return bits * multipliers + bits.byteswap() * reversed_multipliers


def _sum_dense_cells(X: Floats, columns: Ints) -> Words:
    """Sum `_cell_terms` over each row of a matrix."""
    if X.size < KERNEL_CELLS:
        return _cell_terms(X, columns).sum(axis=1)
    sums = np.empty(len(X), np.uint64)
    _fill_row_sums(np.require(X, float, ["C", "W"]).view(np.uint64), *_multipliers(columns), sums)
    return sums


@compiled
def _fill_row_sums(bits: Words, multipliers: Words, reversed_multipliers: Words, sums: Words) -> None:
    """Sum `_cell_terms` over each row of `bits` (n, columns) into `sums` (n,)."""
    odd_bytes = np.uint64(0x00FF00FF00FF00FF)
    odd_pairs = np.uint64(0x0000FFFF0000FFFF)
    for i in range(len(bits)):
        total = np.uint64(0)
        for j in range(len(multipliers)):
            word = bits[i, j] if bits[i, j] << np.uint64(1) else np.uint64(0)  # without the sign of a zero
            swapped = (word & odd_bytes) << np.uint64(8) | (word >> np.uint64(8)) & odd_bytes
            swapped = (swapped & odd_pairs) << np.uint64(16) | (swapped >> np.uint64(16)) & odd_pairs
            swapped = swapped << np.uint64(32) | swapped >> np.uint64(32)
            total += word * multipliers[j] + swapped * reversed_multipliers[j]
        sums[i] = total


def _multipliers(columns: np.ndarray) -> tuple[Words, Words]:
    words = _mix(columns.astype(np.uint64))
    return words | np.uint64(1), words.byteswap() | np.uint64(1)


def _mix(words: Words) -> Words:
    """Apply SplitMix64's output function, a bijection in which every bit affects every other."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words
