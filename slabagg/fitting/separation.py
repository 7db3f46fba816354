"""Which columns separate the classes. Maximum likelihood has no finite answer there, so the prior sets their size."""

from typing import Any

import numpy as np

from slabagg.design.frame import Coefficients, Frame
from slabagg.design.rounding import constant_columns
from slabagg.design.rows import MOST_DIMENSIONS, labelled_rows
from slabagg.errors import joined
from slabagg.fitting.inference.overlap import overlapping_classes
from slabagg.fitting.solver.summary import class_ranges
from slabagg.fitting.training import Training
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.svm import max_margin_direction_of_many
from slabagg.tables.cells import counted, listed
from slabagg.tables.encoding import Encoding

MOST_SVM_CELLS = 2 * 10**6
MOST_SVM_RANK = 300
CONSEQUENCE = "The sizes of such coefficients, and the far ends of their intervals, come from the prior"


def find_separation(
    training: Training, encoding: Encoding, intercept: bool, coefficients: Coefficients
) -> tuple[dict[str, Any], list[str]]:
    """Return diagnostics and notices on the columns that separate two classes, alone or together."""
    # Among very many features some always do. The test is for two classes, and for a score that is linear in them.
    if training.rows.n_features > MOST_DIMENSIONS or training.n_scores > 1 or training.curves:
        return {"separating_columns": [], "separable": None}, []
    low, high = class_ranges(training.rows, training.summary)
    if np.isinf(low).any():  # a class is absent
        return {"separating_columns": [], "separable": False}, []
    wholly, partly = _separating_features(low, high, intercept)
    partly &= ~constant_columns(training.summary.sample.batch.X, *training.summary.features.range(), intercept)
    is_separable = bool(wholly.any()) or _is_jointly_separable(training, intercept, coefficients)

    names = encoding.names
    notices = []
    if wholly.any():
        columns = listed([names[j] for j in np.flatnonzero(wholly)])
        notices.append(f"The classes are separated completely by {columns}, on {_class_sizes(training)}.")
    if (partly & ~wholly).any():
        features = np.flatnonzero(partly & ~wholly)
        meeting_points = low.max(axis=0) if intercept else np.zeros(len(names))
        counts = _rows_away_from(training, meeting_points, partly)
        columns = joined(features.tolist(), lambda j: f"{names[j]!r} ({counted(round(counts[j]), 'row')})")
        notices.append(f"The classes are separated in part by {columns}.")
    if is_separable and not wholly.any():
        notices.append(f"The classes are separated completely by the columns together, on {_class_sizes(training)}.")
    facts = {"separating_columns": [names[j] for j in np.flatnonzero(partly)], "separable": is_separable}
    return facts, [f"{notice} {CONSEQUENCE}" for notice in notices]


def _separating_features(low: Floats, high: Floats, intercept: bool) -> tuple[Bools, Bools]:
    """Return for which features one class's range lies below the other's, and for which it at most touches it.

    `low` and `high` are (2 classes, features). Without an intercept, the threshold between the ranges must be 0.
    """
    other_low = low[::-1]
    ceiling = other_low if intercept else np.minimum(other_low, 0)
    floor = high if intercept else np.maximum(high, 0)
    wholly = (high < ceiling) & (floor < other_low)
    partly = (high <= ceiling) & (floor <= other_low)
    return wholly[0] | wholly[1], partly[0] | partly[1]


def _rows_away_from(training: Training, points: Floats, wanted: Bools) -> Floats:
    """Return the weight of the rows in which each wanted feature differs from its point."""
    if not points[wanted].any():
        return training.summary.features.nonzero
    return training.rows.fold(lambda chunk: chunk.labelled().weights() @ (points != chunk.labelled().X), np.add)


def _class_sizes(training: Training) -> str:
    labels = training.summary.target
    positive = labels.weight * (1 + labels.mean.item()) / 2
    return f"{counted(round(labels.weight - positive), 'negative row')} and {counted(round(positive), 'positive row')}"


def _is_jointly_separable(training: Training, intercept: bool, coefficients: Coefficients) -> bool:
    """Return whether the fitted coefficients make no mistake; or, if the rows are few, whether any make none."""
    rows = training.rows
    if not overlapping_classes(rows, training.summary, coefficients.estimate[None]):
        return True
    rank = min(int(intercept) + rows.n_features, rows.n_rows)
    if rows.n_rows * rank > MOST_SVM_CELLS or rank > MOST_SVM_RANK:
        return False
    held = labelled_rows(rows)
    coordinates = Frame.of(held, intercept).coordinates(held.X, 1.0)
    return max_margin_direction_of_many(held.y[:, None] * coordinates) is not None
