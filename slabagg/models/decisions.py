"""From a classifier's predictions to the class that it names, and how often that is right."""

from typing import Any

import numpy as np

from slabagg.errors import InputError
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats, Ints

UNDECIDED = -1  # of many classes, none reaches the threshold


def check_threshold(model: Model, threshold: float | None) -> None:
    if threshold is None:
        return
    if not 0 <= threshold <= 1:
        raise InputError(f"--threshold is a probability, so it must be from 0 to 1, not {threshold:g}")
    if not model.gives_probabilities:
        raise InputError(f"--threshold is a probability, and the {model.settings.loss} loss gives none: leave it out")


def decide(model: Model, predicted: Floats, threshold: float | None) -> Ints:
    """Return each row's class as its position in `Labels.classes`, or UNDECIDED."""
    if predicted.ndim == 2:
        return np.where(predicted.max(axis=1) >= (threshold or 0.0), predicted.argmax(axis=1), UNDECIDED)
    if threshold is not None:
        return np.where(predicted >= threshold, 1, 0)
    even = 0.5 if model.gives_probabilities else 0.0
    return np.where(predicted > even, 1, 0)


def confusion_matrix(actual: Ints, decided: Ints, weight: Floats, n_classes: int) -> Floats:
    """Return the weight of each pair of an actual class (row) and a decision (column). The last column is UNDECIDED."""
    columns = np.where(decided == UNDECIDED, n_classes, decided)
    cells = np.bincount(actual * (n_classes + 1) + columns, weight, n_classes * (n_classes + 1))
    return np.asarray(cells, float).reshape(n_classes, -1)


@np.errstate(invalid="ignore")
def rates_by_class(confusion: Floats) -> dict[str, Any]:
    """Return each class's precision, which is NaN if it is never predicted, and recall, NaN if it never occurs."""
    right = np.diag(confusion)
    return {"precision": right / confusion[:, :-1].sum(axis=0), "recall": right / confusion.sum(axis=1)}
