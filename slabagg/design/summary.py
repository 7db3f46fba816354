"""The one summary of a design's columns, from which every centre and scale is derived."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.moments import ColumnMoments
from slabagg.design.rows import MOST_DIMENSIONS, Rows
from slabagg.design.sample import RowSample, fold_and_sample
from slabagg.design.standardization import SAMPLE_ROWS

FEWEST_SAMPLE_ROWS = 256  # however many dense columns there are


class ColumnSummary(NamedTuple):
    moments: ColumnMoments  # of all rows
    sample: RowSample  # for what takes a median
    is_whole: bool  # the sample has every distinct row


_summaries: WeakKeyDictionary[Rows, ColumnSummary] = WeakKeyDictionary()


def column_summary(rows: Rows) -> ColumnSummary:
    """Summarize the columns without reading a label. Later calls for the same rows take no pass."""
    if rows not in _summaries:
        size = _sample_size(rows)
        cells = len(ColumnMoments._fields) * rows.n_features
        moments, sample = fold_and_sample(
            rows, size, Batch.without_labels, ColumnMoments.of_batches, ColumnMoments.plus, cells
        )
        _summaries[rows] = ColumnSummary(moments, sample, len(sample.keys) < size)
    return _summaries[rows]


def _sample_size(rows: Rows) -> int:
    """Return SAMPLE_ROWS, or fewer if they would hold more dense cells than those of a narrow design can."""
    if rows.n_features <= MOST_DIMENSIONS:
        return SAMPLE_ROWS
    dense_columns = max(1, len(next(rows.chunks()).design.block_features))
    return int(np.clip(SAMPLE_ROWS * MOST_DIMENSIONS // dense_columns, FEWEST_SAMPLE_ROWS, SAMPLE_ROWS))
