"""The best fixed parameter in hindsight, as an interval that holds its loss."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats
from slabagg.online.marks import sums_at_marks, trace_marks

CLOSE_ENOUGH = 0.02  # a search ends at this gap, in nats
ILL_CONDITIONED = "the rows differ too much in scale, or the columns too little, for 32 digits to resolve it"


class Comparator(NamedTuple):
    lower: float  # never above the infimum, so regret is never understated
    upper: float  # the loss of a θ that was found
    row_losses: Callable[[Batch], Floats]  # that θ's loss on each row; 0 where there is no label
    cause: str = ILL_CONDITIONED  # of the gap, should it be wide
    coefficients: Floats | None = None  # of that θ in the data's units, intercept first, if they are known
    losses_at_marks: Floats | None = None  # that θ's loss up to each of the trace's marks, if its search summed that

    @classmethod
    def found(cls, rows: Rows, row_losses: Callable[[Batch], Floats]) -> "Comparator":
        """Measure a θ's loss, with no lower bound yet."""
        return cls(0.0, rows.fold(lambda chunk: float(row_losses(chunk).sum()), float.__add__), row_losses)

    def running_losses(self, rows: Rows) -> Floats:
        """Return the found θ's loss up to each of `trace_marks`."""
        if self.losses_at_marks is not None:
            return self.losses_at_marks
        marks = trace_marks(rows.n_rows)
        return rows.fold(lambda chunk: sums_at_marks(self.row_losses(chunk), chunk.positions, marks), np.add)

    @property
    def gap(self) -> float:
        return max(self.upper - self.lower, 0.0)

    def at_least(self, lower: float) -> "Comparator":
        return self._replace(lower=max(self.lower, lower))

    def or_better(self, other: "Comparator") -> "Comparator":
        """Return the better θ of two, with the better lower bound."""
        return other.at_least(self.lower) if other.upper < self.upper else self.at_least(other.lower)


class Guarantee(NamedTuple):
    """The best θ of a theorem's class, and the regret that the theorem allows against it."""

    comparator: Comparator
    regret_bound: float
    remarks: tuple[str, ...] = ()


class Theorem(Protocol):
    def __call__(self, rows: Rows, start: Floats | None = None) -> Guarantee:
        """Find the guarantee for these rows. `start` is a guess at `Comparator.coefficients`, which only saves time."""
