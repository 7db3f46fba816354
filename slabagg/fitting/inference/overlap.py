"""Which classes a linear score tells apart without a mistake."""

from functools import partial

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.fitting.solver.summary import RowSummary
from slabagg.numerics.arrays import Bools, Floats


def overlapping_classes(rows: Rows, summary: RowSummary, coefficients: Floats) -> list[int]:
    """Return the largest set of classes that mistakes link together, or none if the coefficients make no mistake.

    `coefficients` is (scores, 1 + features). Only if the sample shows no link to some class are all rows read.
    """
    linked = _linked(_confusions(coefficients, summary.sample.batch))
    if not linked.all() and not summary.is_whole:
        linked = _linked(rows.fold(partial(_confusions, coefficients), np.logical_or))
    largest = np.flatnonzero(linked[linked.sum(axis=1).argmax()]).tolist()
    return largest if len(largest) > 1 else []


@np.errstate(over="ignore", invalid="ignore")
def _confusions(coefficients: Floats, chunk: Batch) -> Bools:
    """Return a matrix whose cell (k, l) says whether some row of class k scores class l at least as high."""
    known = chunk.labelled()
    scores = coefficients[:, :1] + known.design.matmat(np.ascontiguousarray(coefficients[:, 1:]))
    classes = known.y.astype(np.int64)
    if len(scores) == 1:
        scores = np.vstack([np.zeros(len(classes)), scores])
        classes = np.maximum(classes, 0)
    rivals, rows = np.nonzero(~(scores < scores[classes, np.arange(len(classes))]))
    confusions = np.zeros((len(scores), len(scores)), bool)
    confusions[classes[rows], rivals] = True
    return confusions


def _linked(confusions: Bools) -> Bools:
    """Return the transitive closure of the confusions in either direction, by repeated squaring."""
    linked = confusions | confusions.T | np.eye(len(confusions), dtype=bool)
    for _ in range(len(linked).bit_length()):
        linked = linked.astype(float) @ linked > 0
    return linked
