"""The first pass of a fit: the summary of the labelled rows' columns, and that of their labels."""

from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.moments import ColumnMoments
from slabagg.design.rows import MOST_DIMENSIONS, Rows
from slabagg.design.sample import RowSample, fold_and_sample
from slabagg.design.summary import FEWEST_SAMPLE_ROWS
from slabagg.numerics.arrays import Floats

FRAME_ROWS = 3000  # the fewest that the sample of a narrow design has
SCORED_CELLS = 2**19  # of the sampled rows on which a report is measured
FRAME_ROWS_PER_FEATURE = 4
START_ROWS = 16384
START_ROWS_PER_FEATURE = 40
ROWS_PER_START_ROW = 4  # with fewer, starting on a sample saves nothing


class RowSummary(NamedTuple):
    n_labelled: int  # rows, whatever their weights
    features: ColumnMoments
    target: ColumnMoments  # of y, as one column
    class_weights: Floats  # by the index of a class, if y is one
    sample: RowSample  # rows that differ in their label or offset are distinct
    is_whole: bool  # the sample has every distinct row


def summarize(rows: Rows, n_classes: int = 1) -> RowSummary:
    """Summarize the labelled rows. It takes a second pass if most rows are repeated or unlabelled."""
    size = frame_rows(rows.n_features) if rows.n_features <= MOST_DIMENSIONS else FEWEST_SAMPLE_ROWS
    size = max(size, start_rows(rows.n_rows, rows.n_features))
    cells = len(ColumnMoments._fields) * rows.n_features
    totals, sample = fold_and_sample(
        rows, size, Batch.labelled, partial(_LabelledTotals.of, n_classes), _LabelledTotals.plus, cells
    )
    return RowSummary(*totals, sample, len(sample.keys) < size)


def class_ranges(rows: Rows, summary: RowSummary) -> tuple[Floats, Floats]:
    """Return each feature's least and greatest value in each of two classes, as arrays (2, features).

    They are only the sample's if its classes overlap in every feature that varies, since then no feature separates.
    """
    negative, positive = _class_moments([summary.sample.batch])
    overlap = (negative.high > positive.low) & (positive.high > negative.low)
    varies = summary.features.low < summary.features.high
    if not summary.is_whole and (varies & ~overlap).any():
        cells = 2 * len(ColumnMoments._fields) * rows.n_features
        negative, positive = rows.fold_runs(_class_moments, _add_class_moments, cells)
    return np.stack([negative.low, positive.low]), np.stack([negative.high, positive.high])


def frame_rows(n_features: int) -> int:
    """Return how many sampled rows show which features are independent, and how they are correlated."""
    return max(FRAME_ROWS, FRAME_ROWS_PER_FEATURE * n_features)


def start_rows(n_rows: int, n_features: int) -> int:
    """Return how many sampled rows a search starts on, or 0."""
    size = max(START_ROWS, START_ROWS_PER_FEATURE * n_features)
    return size if n_features <= MOST_DIMENSIONS and n_rows >= ROWS_PER_START_ROW * size else 0


class _LabelledTotals(NamedTuple):
    """The first fields of a RowSummary."""

    n_labelled: int
    features: ColumnMoments
    target: ColumnMoments
    class_weights: Floats

    @classmethod
    def of(cls, n_classes: int, run: list[Batch]) -> "_LabelledTotals":
        y = np.concatenate([chunk.y for chunk in run])
        weights = np.concatenate([chunk.weights() for chunk in run])
        class_weights = np.zeros(n_classes)
        if n_classes > 1:
            class_weights += np.bincount(y.astype(np.int64), weights, n_classes)
        return cls(len(y), ColumnMoments.of_batches(run), ColumnMoments.of_matrix(y[:, None], weights), class_weights)

    def plus(self, other: "_LabelledTotals") -> "_LabelledTotals":
        return _LabelledTotals(
            self.n_labelled + other.n_labelled,
            self.features.plus(other.features),
            self.target.plus(other.target),
            self.class_weights + other.class_weights,
        )


def _class_moments(run: list[Batch]) -> list[ColumnMoments]:
    """Measure the labelled rows with y ≤ 0, and the others."""
    labelled = [chunk.labelled() for chunk in run]
    negative = ColumnMoments.of_batches([chunk.where(chunk.y <= 0) for chunk in labelled])
    positive = ColumnMoments.of_batches([chunk.where(chunk.y > 0) for chunk in labelled])
    return [negative, positive]


def _add_class_moments(first: list[ColumnMoments], second: list[ColumnMoments]) -> list[ColumnMoments]:
    return list(map(ColumnMoments.plus, first, second))
