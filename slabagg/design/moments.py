"""Each column's range, mean and standard deviation, for any weights and units, at the cost of the stored entries."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.compiled import KERNEL_CELLS, compiled_strictly
from slabagg.numerics.limits import TINY

REDUCED_ROW_CELLS = 1024  # NumPy is slow to reduce short rows, so they are joined to this length


class ColumnMoments(NamedTuple):
    """Weighted. Each array is (columns,), and no square is held, since it might overflow."""

    weight: float
    low: Floats  # infinite if there is no row
    high: Floats
    nonzero: Floats  # the weight of the rows in which the column is not zero
    mean: Floats
    sd: Floats

    @classmethod
    def of_batches(cls, batches: Sequence[Batch]) -> "ColumnMoments":
        """Measure the features of one or more batches, in which every weight is positive."""
        block = reduce(cls.plus, (cls.of_matrix(batch.design.block, batch.weights()) for batch in batches))
        design = batches[0].design
        if design.is_dense:
            return block
        moments = _entry_moments(batches, block.weight)
        for of_all_features, of_block in zip(moments[1:], block[1:], strict=True):
            of_all_features[design.block_features] = of_block
        return moments

    @classmethod
    def of_matrix(cls, X: Floats, weights: Floats) -> "ColumnMoments":
        """Measure the columns of a dense matrix, whose rows have positive weights."""
        weight = float(weights.sum())
        if not X.size:
            return _no_values(weight, X.shape[1])
        low = reduce_columns(np.minimum, X)
        high = reduce_columns(np.maximum, X)
        origin, unit = _origin_and_unit(low, high)
        nonzero, sums, squares = _weighted_sums(X, weights, origin, 1 / unit)
        mean, sd = _mean_and_sd(sums / weight, squares / weight, origin, unit)
        return cls(weight, low, high, nonzero, mean, sd)

    def plus(self, other: "ColumnMoments") -> "ColumnMoments":
        """Return the moments of both sets of rows together, by Chan's formula."""
        if not other.weight:
            return self
        if not self.weight:
            return other
        weight = self.weight + other.weight
        share = self.weight / weight
        other_share = other.weight / weight
        half_gap = other.mean / 2 - self.mean / 2
        within = np.hypot(share**0.5 * self.sd, other_share**0.5 * other.sd)
        between = 2 * (share * other_share) ** 0.5 * half_gap
        return ColumnMoments(
            weight,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.nonzero + other.nonzero,
            self.mean + other_share * half_gap + other_share * half_gap,
            np.hypot(within, between),
        )

    def take(self, columns: Ints | Bools) -> "ColumnMoments":
        return ColumnMoments(self.weight, *(array[columns] for array in self[1:]))

    def range(self) -> tuple[Floats, Floats]:
        return self.low, self.high

    def half_reach(self, centre: Floats) -> Floats:
        """Return half the distance from `centre` to each column's farthest value. A half cannot overflow."""
        return np.maximum(self.high / 2 - centre / 2, centre / 2 - self.low / 2)


def reduce_columns(pick: np.ufunc, X: Floats) -> Floats:
    """Return `pick.reduce(X, axis=0)` for a minimum or a maximum, where X has rows and columns."""
    n_rows, n_columns = X.shape
    joined = min(n_rows, max(1, REDUCED_ROW_CELLS // n_columns))
    stop = n_rows // joined * joined
    partial = pick.reduce(X[:stop].reshape(-1, joined * n_columns)).reshape(joined, n_columns)
    return pick.reduce(np.concatenate([partial, X[stop:]]))


def _weighted_sums(X: Floats, weights: Floats, origin: Floats, inverse_unit: Floats) -> Floats:
    """Return Σ w [x ≠ 0], Σ w z and Σ w z² for z = (x - origin) / unit, as an array (3, columns)."""
    if X.size < KERNEL_CELLS:
        Z = (X - origin) * inverse_unit
        return np.stack([weights @ (X != 0), weights @ Z, weights @ Z**2])
    totals = np.zeros((3, X.shape[1]))
    X, weights = (np.require(array, float, ["C", "W"]) for array in (X, weights))
    _add_weighted_sums(X, weights, origin, inverse_unit, *totals)
    return totals


@compiled_strictly
def _add_weighted_sums(
    X: Floats, weights: Floats, origin: Floats, inverse_unit: Floats, nonzero: Floats, sums: Floats, squares: Floats
) -> None:
    """Add `_weighted_sums` of X (n, columns) to the last three arrays, each (columns,)."""
    for i in range(len(X)):
        weight = weights[i]
        for j in range(len(origin)):
            z = (X[i, j] - origin[j]) * inverse_unit[j]
            nonzero[j] += weight if X[i, j] != 0 else 0.0
            sums[j] += weight * z
            squares[j] += weight * z * z


class _Entries(NamedTuple):
    """Cells that are stored outside the block. Each array is (entries,)."""

    features: np.ndarray
    values: Floats
    weights: Floats
    rows: Floats | float  # how many rows each entry stands for


def _entry_moments(batches: Sequence[Batch], weight: float) -> ColumnMoments:
    """Measure the features outside the block, counting the zeros that are not stored."""
    n_features = batches[0].design.n_features
    moments = _no_values(weight, n_features)
    if not weight:
        return moments
    pieces = [_level_entries(batches), *map(_sparse_entries, batches)]

    stored = np.zeros(n_features)
    for entries in pieces:
        np.minimum.at(moments.low, entries.features, entries.values)
        np.maximum.at(moments.high, entries.features, entries.values)
        np.add.at(stored, entries.features, entries.rows)
    has_zero = stored < sum(len(batch.y) for batch in batches)
    np.minimum(moments.low, 0, out=moments.low, where=has_zero)
    np.maximum(moments.high, 0, out=moments.high, where=has_zero)

    origin, unit = _origin_and_unit(moments.low, moments.high)  # the origin is 0 wherever a zero is not stored
    sums = np.zeros(n_features)
    squares = np.zeros(n_features)
    for features, values, weights, _ in pieces:
        z = (values - origin[features]) / unit[features]
        np.add.at(moments.nonzero, features, np.where(values == 0, 0.0, weights))
        np.add.at(sums, features, weights * z)
        np.add.at(squares, features, weights * z * z)
    mean, sd = _mean_and_sd(sums / weight, squares / weight, origin, unit)
    return moments._replace(mean=mean, sd=sd)


def _level_entries(batches: Sequence[Batch]) -> _Entries:
    """Return one entry for each level that occurs, with the totals of its rows."""
    n_slots = batches[0].design.n_features + 1  # NO_LEVEL, which is -1, lands in the last
    rows = np.zeros(n_slots)
    weights = np.zeros(n_slots)
    for batch in batches:
        levels = batch.design.levels
        np.add.at(rows, levels.ravel(), 1.0)
        np.add.at(weights, levels.ravel(), batch.weights().repeat(levels.shape[1]))
    features = np.flatnonzero(rows[:-1])
    return _Entries(features, np.ones(len(features)), weights[features], rows[features])


def _sparse_entries(batch: Batch) -> _Entries:
    starts, features, values = batch.design.sparse
    return _Entries(features, values, batch.weights().repeat(np.diff(starts)), 1.0)


def _no_values(weight: float, n_columns: int) -> ColumnMoments:
    nonzero, mean, sd = np.zeros((3, n_columns))
    return ColumnMoments(weight, np.full(n_columns, np.inf), np.full(n_columns, -np.inf), nonzero, mean, sd)


def _origin_and_unit(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Choose z = (x - origin) / unit so that an offset costs the variance no digits, and no square overflows."""
    origin = np.minimum(np.maximum(low, 0.0), high)  # the point of the range that is nearest to zero
    return origin, np.maximum(np.maximum(high - origin, origin - low), TINY)


def _mean_and_sd(mean_z: Floats, mean_square_z: Floats, origin: Floats, unit: Floats) -> tuple[Floats, Floats]:
    return origin + unit * mean_z, unit * np.sqrt(np.maximum(mean_square_z - mean_z**2, 0))
