"""What the end of a run needs to know of its labels: their moments, and whether the file is sorted by them."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Floats

FEWEST_EXPECTED_STEPS = 4  # with fewer, chance may have sorted the rows
SORTED_STEP_SHARE = 0.02


class LabelSummary(NamedTuple):
    """Of consecutive rows."""

    n_labels: int = 0
    mean: float = 0.0
    variance: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    first: float = math.nan
    last: float = math.nan
    rises: int = 0  # from one label to the next
    falls: int = 0

    @classmethod
    def of(cls, y: Floats) -> "LabelSummary":
        y = y[~np.isnan(y)]
        if not len(y):
            return cls()
        rises = int(np.count_nonzero(y[1:] > y[:-1]))
        falls = int(np.count_nonzero(y[1:] < y[:-1]))
        return cls(len(y), float(y.mean()), float(y.var()), y.min(), y.max(), y[0], y[-1], rises, falls)

    def followed_by(self, later: "LabelSummary") -> "LabelSummary":
        if not later.n_labels:
            return self
        if not self.n_labels:
            return later
        n_labels = self.n_labels + later.n_labels
        share = later.n_labels / n_labels
        step = later.mean - self.mean
        return LabelSummary(
            n_labels,
            self.mean + share * step,
            (1 - share) * self.variance + share * later.variance + share * (1 - share) * step**2,
            min(self.low, later.low),
            max(self.high, later.high),
            self.first,
            later.last,
            self.rises + later.rises + int(later.first > self.last),
            self.falls + later.falls + int(later.first < self.last),
        )

    @property
    def is_sorted(self) -> bool:
        """Whether the labels almost never rise, or almost never fall. Any learner then looks better than it is.

        Shuffled, they would rise n × variance / range² times if they are of two classes, and otherwise more often.
        """
        if not self.variance:
            return False
        expected = self.n_labels * (math.sqrt(self.variance) / (self.high - self.low)) ** 2
        return bool(expected >= FEWEST_EXPECTED_STEPS and min(self.rises, self.falls) <= SORTED_STEP_SHARE * expected)
