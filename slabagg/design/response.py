"""The range of a response: all that a regression reads of the labels in advance."""

from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.moments import ColumnMoments
from slabagg.design.rows import Rows
from slabagg.errors import InputError


class ResponseRange(NamedTuple):
    low: float
    high: float
    n_labels: int

    def interval(self, centred: bool) -> tuple[float, float]:
        """Return the centre and half-width of an interval that holds the range: around its middle, or around zero."""
        centre = self.low / 2 + self.high / 2 if centred else 0.0
        return centre, max(self.high - centre, centre - self.low) or 1.0


# With the position and the value of the first response beyond the bound, if there is one.
_CheckedRange = tuple[ResponseRange, list[tuple[int, float]]]


def response_range(rows: Rows, bound: float | None) -> ResponseRange:
    """Find the range of the labels, which must lie within `bound` if there is one."""
    found, beyond = rows.fold(partial(_checked_range, bound or np.inf), _join_ranges)
    if beyond:
        row, value = beyond[0]
        raise InputError(
            f"the response {value!r} in row {row} (counting from 0) lies beyond the bound {bound!r}: "
            f"raise the bound to at least {max(found.high, -found.low)!r}, or leave it out"
        )
    return found


def label_moments(rows: Rows) -> tuple[int, float, float]:
    """Return the labels' count, mean and variance, for rows without weights."""
    moments = rows.fold(_label_moments, ColumnMoments.plus)
    sd = moments.sd.item()
    return int(moments.weight), moments.mean.item(), sd * sd


def _checked_range(bound: float, chunk: Batch) -> _CheckedRange:
    y = chunk.y if chunk.weight is None else np.where(chunk.weight > 0, chunk.y, np.nan)
    labels = y[~np.isnan(y)]
    found = ResponseRange(float(labels.min(initial=np.inf)), float(labels.max(initial=-np.inf)), len(labels))
    return found, [(int(chunk.positions[row]), float(y[row])) for row in np.flatnonzero(np.abs(y) > bound)[:1]]


def _join_ranges(first: _CheckedRange, second: _CheckedRange) -> _CheckedRange:
    left, left_beyond = first
    right, right_beyond = second
    joined = ResponseRange(min(left.low, right.low), max(left.high, right.high), left.n_labels + right.n_labels)
    return joined, left_beyond or right_beyond


def _label_moments(chunk: Batch) -> ColumnMoments:
    labels = chunk.y[~np.isnan(chunk.y)]
    return ColumnMoments.of_matrix(labels[:, None], np.ones(len(labels)))
