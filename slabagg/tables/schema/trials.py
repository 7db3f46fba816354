"""Rows that each stand for a group of trials, with a label that counts the successes or gives their share."""

from typing import NamedTuple

import numpy as np

from slabagg.errors import InputError
from slabagg.numerics.arrays import Bools, Floats
from slabagg.tables.cells import as_text, shown
from slabagg.tables.readers.source import Source
from slabagg.tables.schema.evidence import Cell


class Trials(NamedTuple):
    column: str
    label_is_share: bool

    def outcomes(self, labels: Floats, trials: Floats) -> tuple[Floats, Floats]:
        """Return y and the weight of two rows for each group: its successes, and then its failures."""
        is_labelled = ~np.isnan(labels)
        successes = np.where(is_labelled, labels * trials if self.label_is_share else labels, 0.0)
        y = np.where(is_labelled[:, None], [1.0, -1.0], np.nan)
        return y.ravel(), np.c_[successes, trials - successes].ravel()


class SuccessEvidence(NamedTuple):
    """The first label of each kind that shows whether the labels are counts or shares."""

    fraction: Cell | None = None
    above_one: Cell | None = None
    above_trials: Cell | None = None
    one_of_several: Cell | None = None  # 1, which as a count and as a share are different numbers of successes

    @classmethod
    def of(cls, source: Source, label: str, labels: Floats, trials: Floats, start: int) -> "SuccessEvidence":
        """Examine a slice that begins at row `start`, and refuse a negative label."""

        def first(is_such: Bools) -> Cell | None:
            return Cell(start + int(is_such.argmax()), as_text(labels[is_such.argmax()])) if is_such.any() else None

        if negative := first(labels < 0):
            raise InputError(
                f"{source.cell(negative.row, label)}: {negative.value} is negative: "
                "with --trials, give the number of successes or their share"
            )
        return cls(
            fraction=first(np.floor(labels) < labels),
            above_one=first(labels > 1),
            above_trials=first(labels > trials),
            one_of_several=first((labels == 1) & (trials > 1)),
        )

    def merge(self, later: "SuccessEvidence") -> "SuccessEvidence":
        return SuccessEvidence(*(first or second for first, second in zip(self, later, strict=True)))


def find_trials(source: Source, label: str, column: str, evidence: SuccessEvidence, is_share: bool | None) -> Trials:
    """Decide whether the labels are counts or shares. `is_share` is the answer if they are all 0 or 1, where known."""
    fraction, above_one, above_trials, one_of_several = evidence
    if fraction and above_one:
        other = "" if fraction == above_one else f", as the column also has {fraction.value}"
        raise InputError(
            f"{source.cell(above_one.row, label)}: {above_one.value} is neither a share from 0 to 1 nor one of a "
            f"column of whole counts{other}: give the number of successes, or a share such as 0.35 or 35%"
        )
    if fraction or above_one:
        is_share = bool(fraction)
    if above_trials and not is_share:
        raise InputError(
            f"{source.cell(above_trials.row, label)}: the count of successes, {above_trials.value}, is more than the "
            f"trials in {shown(column)}: correct one of them, or write a percentage with %"
        )
    if one_of_several and is_share is None:
        raise InputError(
            f"{source.cell(one_of_several.row, label)}: every label is 0 or 1, so this 1 may be one success or all "
            f"of the trials: if it is all, pass {shown(column)} as --weight instead of --trials; if it is one, divide "
            f"the labels by {shown(column)}"
        )
    return Trials(column, bool(is_share))
