"""The first pass of a fit: each feature's range and moments over the labelled rows, and a sample of them."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import NO_LEVEL, Batch, Indices, SparseRows
from slabagg.design.rows import MOST_DIMENSIONS, Rows
from slabagg.fitting.solver.sample import LARGEST_KEY, Sample, draw_among, keyed_rows, union
from slabagg.fitting.solver.sums import fold_runs
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled, inlined

SMALLEST_UNIT = 1e-300
FRAME_ROWS, FRAME_ROWS_PER_FEATURE, WIDE_SAMPLE_ROWS = 3000, 4, 256
START_ROWS, START_ROWS_PER_FEATURE = 16384, 40
ROWS_PER_START_ROW = 4  # with fewer, starting on a sample saves nothing
# A tally's fields: for each class the least and the greatest stored value and their count; then sums in units of UNIT.
_LOW, _HIGH, _STORED, _NONZERO, _UNIT, _SUM, _SQUARES, _FIELDS = 0, 2, 4, 6, 7, 8, 9, 10


class ColumnMoments(NamedTuple):
    """Weighted, and held so that no square of a value is formed."""

    weight: float
    low: Floats  # (2, columns): among the rows with y ≤ 0, and among the others; infinite if there is none
    high: Floats
    nonzero: Floats  # (columns,): the weight of the rows
    mean: Floats
    sd: Floats

    def plus(self, other: "ColumnMoments") -> "ColumnMoments":
        if not self.weight or not other.weight:
            return self if self.weight else other
        weight = self.weight + other.weight
        mine, theirs = self.weight / weight, other.weight / weight
        half_gap = other.mean / 2 - self.mean / 2
        within = np.hypot(mine**0.5 * self.sd, theirs**0.5 * other.sd)
        return ColumnMoments(
            weight,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.nonzero + other.nonzero,
            self.mean + theirs * half_gap + theirs * half_gap,
            np.hypot(within, 2 * (mine * theirs) ** 0.5 * half_gap),
        )

    def range(self) -> tuple[Floats, Floats]:
        return self.low.min(axis=0), self.high.max(axis=0)


class RowSummary(NamedTuple):
    n_labelled: int  # rows, whatever their weights
    features: ColumnMoments
    target: ColumnMoments  # of y, as one column
    class_weights: Floats  # by the index of a class, if y is one
    sample: Sample
    is_whole: bool  # the sample has every distinct row


def summarize(rows: Rows, n_classes: int = 1) -> RowSummary:
    """It takes a second pass if most rows are repeated or unlabelled."""
    size = frame_rows(rows.n_features) if rows.n_features <= MOST_DIMENSIONS else WIDE_SAMPLE_ROWS
    size = max(size, start_rows(rows.n_rows, rows.n_features))
    limit = min(LARGEST_KEY, LARGEST_KEY * (size + size // 2) // rows.n_rows)
    n_labelled, features, target, classes, pieces = fold_runs(
        rows, partial(_measure, limit, n_classes), _merge, _FIELDS * rows.n_features
    )
    sample = union(pieces, size)
    if limit < LARGEST_KEY and len(sample.keys) < size:
        sample = draw_among(rows, size)
    return RowSummary(n_labelled, features, target, classes, sample, len(sample.keys) < size)


def class_ranges(rows: Rows, summary: RowSummary) -> tuple[Floats, Floats]:
    """Return each feature's least and greatest value in each of two classes, as arrays (2, features)."""
    return summary.features.low, summary.features.high


def frame_rows(n_features: int) -> int:
    """How many sampled rows show which features are independent, and how they are correlated."""
    return max(FRAME_ROWS, FRAME_ROWS_PER_FEATURE * n_features)


def start_rows(n_rows: int, n_features: int) -> int:
    """How many sampled rows a search starts on, or 0."""
    size = max(START_ROWS, START_ROWS_PER_FEATURE * n_features)
    return size if n_features <= MOST_DIMENSIONS and n_rows >= ROWS_PER_START_ROW * size else 0


_Partial = tuple[int, ColumnMoments, ColumnMoments, Floats, list[Sample]]


def _merge(a: _Partial, b: _Partial) -> _Partial:
    return a[0] + b[0], a[1].plus(b[1]), a[2].plus(b[2]), a[3] + b[3], a[4] + b[4]


def _measure(limit: int, n_classes: int, run: list[Batch]) -> _Partial:
    design = run[0].design
    tallies = np.zeros((design.n_features * (not design.is_dense), _FIELDS))
    tallies[:, _LOW:_HIGH], tallies[:, _HIGH:_STORED], tallies[:, _UNIT] = np.inf, -np.inf, SMALLEST_UNIT
    blocks, targets, samples, counts = [], [], [], np.zeros(2, np.int64)
    by_class = np.zeros(n_classes)
    for known in map(Batch.labelled, run):
        design, weights, classes = known.design, known.weights(), (known.y > 0).astype(np.int64)
        blocks.append(ColumnMoments(*_block_moments(design.block, classes, weights)))
        targets.append(ColumnMoments(*_block_moments(known.y.reshape(-1, 1), classes, weights)))
        samples.append(keyed_rows(known, limit))
        counts += np.bincount(classes, minlength=2)
        if n_classes > 1:
            by_class += np.bincount(known.y.astype(np.int64), weights, n_classes)
        if not design.is_dense:
            _tally_entries(design.levels, design.sparse, classes, weights, tallies)
    features = block = reduce(ColumnMoments.plus, blocks)
    if not design.is_dense:
        features = _entry_moments(tallies, counts, block.weight)
        for whole, part in zip(features[1:], block[1:], strict=True):
            whole[..., design.block_features] = part
    return int(counts.sum()), features, reduce(ColumnMoments.plus, targets), by_class, [union(samples)]


def _entry_moments(tallies: Floats, counts: Ints, weight: float) -> ColumnMoments:
    fields = tallies.T
    has_zero = fields[_STORED:_NONZERO] < counts[:, None]
    low = np.minimum(fields[_LOW:_HIGH], np.where(has_zero, 0, np.inf))
    high = np.maximum(fields[_HIGH:_STORED], np.where(has_zero, 0, -np.inf))
    mean, square = fields[_SUM] / (weight or 1), fields[_SQUARES] / (weight or 1)
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    return ColumnMoments(weight, low, high, fields[_NONZERO].copy(), mean * fields[_UNIT], sd * fields[_UNIT])


@compiled
def _block_moments(X: Floats, classes: Ints, weights: Floats) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
    n, d = X.shape
    low, high = np.full((2, d), np.inf), np.full((2, d), -np.inf)
    for i in range(n):
        c = classes[i]
        for j in range(d):
            low[c, j] = X[i, j] if X[i, j] < low[c, j] else low[c, j]
            high[c, j] = X[i, j] if X[i, j] > high[c, j] else high[c, j]
    middle, inverse, nonzero, mean, sd, weight = np.zeros(d), np.ones(d), np.zeros(d), np.zeros(d), np.zeros(d), 0.0
    for j in range(d if n else 0):
        least, greatest = min(low[0, j], low[1, j]), max(high[0, j], high[1, j])
        middle[j], inverse[j] = least / 2 + greatest / 2, 1 / max(greatest / 2 - least / 2, SMALLEST_UNIT)
    for i in range(n):
        w = weights[i]
        weight += w
        for j in range(d):
            z = (X[i, j] - middle[j]) * inverse[j]
            nonzero[j] += w if X[i, j] != 0 else 0.0
            mean[j] += w * z
            sd[j] += w * z * z
    for j in range(d if n else 0):
        sd[j] = np.sqrt(max(sd[j] / weight - (mean[j] / weight) ** 2, 0.0)) / inverse[j]
        mean[j] = middle[j] + mean[j] / weight / inverse[j]
    return weight, low, high, nonzero, mean, sd


@inlined
def _tally(tallies: Floats, j: int, value: float, c: int, weight: float) -> None:
    tallies[j, _LOW + c] = min(tallies[j, _LOW + c], value)
    tallies[j, _HIGH + c] = max(tallies[j, _HIGH + c], value)
    tallies[j, _STORED + c] += 1
    if abs(value) > tallies[j, _UNIT]:
        ratio = tallies[j, _UNIT] / abs(value)
        tallies[j, _SUM] *= ratio
        tallies[j, _SQUARES] *= ratio * ratio
        tallies[j, _UNIT] = abs(value)
    z = value / tallies[j, _UNIT]
    tallies[j, _NONZERO] += weight if value != 0 else 0.0
    tallies[j, _SUM] += weight * z
    tallies[j, _SQUARES] += weight * z * z


@compiled
def _tally_entries(levels: Indices, sparse: SparseRows, classes: Ints, weights: Floats, tallies: Floats) -> None:
    for i in range(len(weights)):
        for column in range(levels.shape[1]):
            if levels[i, column] != NO_LEVEL:
                _tally(tallies, levels[i, column], 1.0, classes[i], weights[i])
        for k in range(sparse.starts[i], sparse.starts[i + 1]):
            _tally(tallies, sparse.features[k], sparse.values[k], classes[i], weights[i])
