"""The two kinds of weights. A count stands for that many rows. A sampling weight has no scale, and its row is one."""

import math
from functools import partial

import numpy as np
from scipy.linalg import norm

from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows, MappedRows, Rows
from slabagg.design.sample import RowSample, draw_sample
from slabagg.errors import advice
from slabagg.fitting.solver.summary import RowSummary
from slabagg.numerics.arrays import Floats

WHOLE_TOLERANCE = 1e-4  # a weight this near a whole number looks like a count
FEWEST_TELLING_ROWS = 50  # among fewer, a pattern in whole weights may be chance
LARGE_COUNT = 10.0


def to_effective_size(rows: Rows) -> Rows:
    """Scale sampling weights to sum to Kish's effective number of rows, (Σ w)² / Σ w².

    A weighted mean then has the variance of a plain mean of that many rows, so the prior counts as much as it should.
    """
    total, length = rows.fold(_total_and_length, lambda a, b: (a[0] + b[0], math.hypot(a[1], b[1])))
    if not total:
        return rows
    return MappedRows(rows, partial(_divided, length * (length / total)), rows.n_features)


def weights_of_one_draw(rows: Rows, sample: RowSample) -> Floats:
    """Return Σ w² / Σ w over each sampled row's copies: the weight of one, picked in proportion to its weight."""
    squared = draw_sample(rows, len(sample.keys), _with_squared_weights)
    return squared.batch.weights() / sample.batch.weights()


def count_notices(summary: RowSummary, has_classes: bool) -> list[str]:
    """Warn of weights that were taken as counts, and do not look like them."""
    sign = _sign_of_sampling(summary, has_classes)
    if sign is None:
        return []
    flag = advice("--weight-kind sampling", 'weight_kind="sampling"')
    return [
        f"The weights do not look like counts: {sign}. They were taken as {summary.features.weight:,.6g} rows, which "
        f"sets the shrinkage, the intervals and the estimate for new rows. For survey or balancing weights, use {flag}."
    ]


def _sign_of_sampling(summary: RowSummary, has_classes: bool) -> str | None:
    sample = summary.sample.batch
    weights = sample.weights()
    if np.any(np.abs(weights - np.maximum(np.rint(weights), 1)) > WHOLE_TOLERANCE):
        return "some are not whole numbers"
    if not has_classes or len(weights) < FEWEST_TELLING_ROWS or np.all(weights == 1):
        return None
    if len(np.unique(np.column_stack([sample.y, weights]), axis=0)) == len(np.unique(sample.y)):
        return "each class has one weight"
    # If all groups had two outcomes, a sample of k in n rows would hold both rows of about k² / 2n of them.
    would_show_groups = len(weights) ** 2 / (2 * summary.n_labelled) >= LARGE_COUNT
    if weights.min() >= LARGE_COUNT and would_show_groups and not _shares_features(sample):
        return f"each is {LARGE_COUNT:g} or more, yet no two rows of different classes have the same features"
    return None


def _shares_features(sample: Batch) -> bool:
    """Tell whether some distinct rows differ only in their label, as the outcomes of one counted group do."""
    unlabelled = draw_sample(ArrayRows.of(sample), len(sample.y), Batch.without_labels)
    return len(unlabelled.keys) < len(sample.y)


def _total_and_length(chunk: Batch) -> tuple[float, float]:
    weights = chunk.weights()[~np.isnan(chunk.y)]
    return float(weights.sum()), float(norm(weights))


def _divided(divisor: float, chunk: Batch) -> Batch:
    return chunk._replace(weight=chunk.weights() / divisor)


def _with_squared_weights(chunk: Batch) -> Batch:
    labelled = chunk.labelled()
    return labelled._replace(weight=labelled.weights() ** 2)
