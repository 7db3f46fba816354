"""Columns that alone give the label away."""

import numpy as np

from slabagg.design.batch import Batch
from slabagg.numerics.arrays import Floats, Ints

SUSPECTED_COLUMNS = 5  # a model leans on a leak, so it is among the first
LEAK_SHARE_OF_CLASSES = 0.05  # of the label's variance, that a leak leaves unexplained
LEAK_SHARE_OF_RESPONSE = 0.01  # lower, since honest measurements of a number often explain 95% of it


def find_leaks(ranks: Ints, batch: Batch, row_weight: float, n_scores: int, is_regression: bool) -> list[int]:
    """Return which rows of `ranks` (columns, rows) nearly determine the batch's labels, whatever the relation's shape.

    The columns with the largest effects come first. `row_weight` is the mean weight of one row of the table.
    """
    weights = batch.weights()
    labels = batch.y[None] / (np.abs(batch.y).max() or 1.0)
    if n_scores > 1:
        labels = (batch.y == np.arange(n_scores)[:, None]).astype(float)
    labels -= np.average(labels, axis=1, weights=weights)[:, None]
    share = LEAK_SHARE_OF_RESPONSE if is_regression else LEAK_SHARE_OF_CLASSES
    allowed = share * np.sum(labels**2 @ weights)
    suspects = enumerate(ranks[:SUSPECTED_COLUMNS])
    return [at for at, column in suspects if _unexplained(column, labels, weights, row_weight) < allowed]


def _unexplained(ranks: Ints, labels: Floats, weights: Floats, row_weight: float) -> float:
    """Return the labels' sum of squares that one column leaves, by von Neumann's successive differences.

    It is half the squared differences between the labels of neighbouring values, plus the squares among rows of one
    value. For noise that is the whole sum of squares, and it is a small part of that only if many rows agree.
    """
    totals = np.bincount(ranks, weights)
    means = np.array([np.bincount(ranks, weights * label) for label in labels]) / totals
    within = np.sum((labels - means[:, ranks]) ** 2 @ weights)
    between = row_weight * np.sum(np.diff(means, axis=1) ** 2) / 2
    return float(within + between)
