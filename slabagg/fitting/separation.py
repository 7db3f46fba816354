"""Which columns separate the classes. Maximum likelihood has no finite answer there, so the prior sets their size."""

from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Coefficients, survey
from slabagg.design.rounding import constant_columns
from slabagg.design.rows import MOST_DIMENSIONS, Rows, labelled_rows
from slabagg.fitting.inference.training import Training
from slabagg.fitting.solver.summary import class_ranges
from slabagg.numerics.svm import max_margin_direction_of_many
from slabagg.tables.cells import counted
from slabagg.tables.encoding import Encoding

MOST_NAMED = 8
MOST_SVM_CELLS = 2 * 10**6
MOST_SVM_RANK = 300
CONSEQUENCE = "The sizes of such coefficients, and the far ends of their intervals, come from the prior"


def find_separation(
    training: Training, encoding: Encoding, intercept: bool, coefficients: Coefficients
) -> tuple[dict[str, Any], list[str]]:
    """Diagnostics and notices. A column separates partly if the two classes' ranges on it only touch."""
    rows, summary = training.rows, training.summary
    # Among very many features some always do. The test is for two classes, and for a score that is linear in them.
    if rows.n_features > MOST_DIMENSIONS or training.n_scores > 1 or training.curves:
        return {"separating_columns": [], "separable": None}, []
    names = encoding.names
    sample = summary.sample.batch
    low, high = class_ranges(rows, summary)
    if np.isinf(low).any():  # a class is absent
        return {"separating_columns": [], "separable": False}, []
    threshold_above, threshold_below = (
        (low[::-1], high) if intercept else (np.minimum(low[::-1], 0), np.maximum(high, 0))
    )
    wholly = ((high < threshold_above) & (threshold_below < low[::-1])).any(axis=0)
    partly = ((high <= threshold_above) & (threshold_below <= low[::-1])).any(axis=0)
    partly &= ~constant_columns(sample.X, *summary.features.range(), intercept)
    separable = bool(wholly.any()) or _jointly_separable(rows, sample, intercept, coefficients)
    notices = []
    if separable or partly.any():
        touching = low.max(axis=0) if intercept else np.zeros(len(names))
        away = summary.features.nonzero
        if touching[partly].any():
            away = rows.fold(lambda chunk: chunk.labelled().weights() @ (touching != chunk.labelled().X), np.add)
        positive = summary.target.weight * (1 + summary.target.mean.item()) / 2
        counts = np.rint(np.r_[summary.target.weight - positive, positive, away])
        classes = f"{counted(int(counts[0]), 'negative row')} and {counted(int(counts[1]), 'positive row')}"
        if wholly.any():
            columns = _listed([repr(names[j]) for j in np.flatnonzero(wholly)])
            notices.append(f"The classes are separated completely by {columns}, on {classes}. {CONSEQUENCE}")
        if (partly & ~wholly).any():
            behind = [f"{names[j]!r} ({counted(int(counts[2 + j]), 'row')})" for j in np.flatnonzero(partly & ~wholly)]
            notices.append(f"The classes are separated in part by {_listed(behind)}. {CONSEQUENCE}")
        if separable and not wholly.any():
            sd = np.where(coefficients.sd[1:] > 0, coefficients.sd[1:], np.inf)
            leading = _listed([repr(names[j]) for j in np.argsort(-np.abs(coefficients.estimate[1:]) / sd)[:3]])
            notices.append(
                f"The classes are separated completely by the columns together, led by {leading}, on {classes}. "
                + CONSEQUENCE
            )
    return {"separating_columns": [names[j] for j in np.flatnonzero(partly)], "separable": separable}, notices


def _jointly_separable(rows: Rows, sample: Batch, intercept: bool, coefficients: Coefficients) -> bool:
    """Exactly if the rows are few; else whether the fitted coefficients make no mistake."""
    rank = min(intercept + rows.n_features, rows.n_rows)
    if rows.n_rows * rank <= MOST_SVM_CELLS and rank <= MOST_SVM_RANK:
        held = labelled_rows(rows)
        coordinates = survey(held, intercept).coordinates(held.X, 1.0)
        return max_margin_direction_of_many(held.y[:, None] * coordinates) is not None

    def errs(chunk: Batch) -> bool:
        return bool(np.any(chunk.y * (coefficients.estimate[0] + chunk.design.matvec(coefficients.estimate[1:])) <= 0))

    return not errs(sample) and not rows.fold(lambda chunk: errs(chunk.labelled()), max)


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return ", ".join(items[:MOST_NAMED]) + more
