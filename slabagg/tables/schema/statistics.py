"""Statistics of columns of numbers: what is missing, their range, and a typical value for each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slabagg.design.moments import reduce_columns
from slabagg.design.rows import CELLS_PER_CHUNK
from slabagg.design.sample import hash_rows, lowest_distinct
from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats, Ints

SAMPLE_CELLS = 2**20
MOST_SAMPLE_ROWS = 2048

CellNamer = Callable[[int, int], str]  # names a row and a column, for a message


class NumberStatistics(NamedTuple):
    """Of the rows that have weight.

    The sample is the different rows whose contents hash lowest, so neither order nor slices can change it.
    """

    n_gaps: Ints
    gap_weights: Floats
    low: Floats  # NaN for a column with no value
    high: Floats
    keys: NDArray[np.uint64]
    sample: Floats
    weights: Floats  # how many rows each of the sample stands for

    @classmethod
    def of(
        cls, X: Floats, cell: CellNamer, weights: Floats | None = None, ranks: Ints | None = None
    ) -> "NumberStatistics":
        """Summarize rows, and refuse infinities. `ranks` are the columns' identities in the hash."""
        if weights is not None and not weights.all():
            count_missing(X, 0, cell)
            X = X[weights > 0]
            weights = weights[weights > 0]
        if weights is None:
            weights = np.broadcast_to(1.0, len(X))
        n_gaps = np.zeros(X.shape[1], np.int64)
        gap_weights = np.zeros(X.shape[1])
        low, high = np.full((2, X.shape[1]), np.nan)
        keys = np.empty(len(X), np.uint64)
        step = max(CELLS_PER_CHUNK // X.shape[1], 1)
        for first in range(0, len(X), step):
            rows = slice(first, first + step)
            block = X[rows]
            least, most = extremes(block)
            if not (np.isfinite(least).all() and np.isfinite(most).all()):
                is_gap = np.isnan(block)
                n_gaps += count_missing(block, first, cell)
                gap_weights += np.einsum("i,ij->j", weights[rows], is_gap)
                block = np.where(is_gap, np.nan, block)  # NaN has many bit patterns
                least, most = extremes(block, skip_gaps=True)
            low = np.fmin(low, least)
            high = np.fmax(high, most)
            keys[rows] = hash_rows(block, ranks)
        return cls(n_gaps, gap_weights, low, high, *_sample(keys, X, weights))

    def merge(self, other: "NumberStatistics") -> "NumberStatistics":
        return NumberStatistics(
            self.n_gaps + other.n_gaps,
            self.gap_weights + other.gap_weights,
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
            *_sample(
                np.r_[self.keys, other.keys], np.r_[self.sample, other.sample], np.r_[self.weights, other.weights]
            ),
        )

    def medians(self) -> Floats:
        """Return each column's median in the sample, which is all rows of a small table; or 0 if it has no value."""
        columns = np.ascontiguousarray(self.sample.T)  # a contiguous row sorts several times as fast
        order = np.argsort(columns, axis=1)
        values = np.take_along_axis(columns, order, axis=1)
        below = np.cumsum(np.where(np.isnan(values), 0.0, self.weights[order]), axis=1)
        middle = np.argmax(2 * below >= below[:, -1:], axis=1)
        return np.nan_to_num(values[np.arange(len(values)), middle])

    def moments(self) -> tuple[Floats, Floats]:
        """Return each column's mean and standard deviation in the sample."""
        tiny = np.finfo(float).tiny
        weights = np.where(np.isnan(self.sample), 0.0, self.weights[:, None])
        shares = weights / np.maximum(weights.sum(axis=0), tiny)
        values = np.nan_to_num(self.sample)
        units = np.maximum(np.abs(values).max(axis=0), tiny)  # in which the squares stay finite
        values = values / units
        means = np.sum(shares * values, axis=0)
        variances = np.sum(shares * (values - means) ** 2, axis=0)
        return units * means.clip(-1, 1), units * np.sqrt(variances.clip(0, 1))


def hashing_ranks(names: list[str]) -> Ints:
    """Rank columns by name, so that their order cannot change the sample either. x2 comes before x10."""
    return np.argsort(sorted(range(len(names)), key=lambda at: (len(names[at]), names[at])))


def extremes(X: Floats, skip_gaps: bool = False) -> tuple[Floats, Floats]:
    """Return each column's least and greatest value, where X has rows. A gap makes them NaN unless it is skipped."""
    least, most = (np.fmin, np.fmax) if skip_gaps else (np.minimum, np.maximum)
    if not X.flags.c_contiguous:
        return least.reduce(X, axis=0), most.reduce(X, axis=0)
    return reduce_columns(least, X), reduce_columns(most, X)


def count_missing(X: Floats, start: int, cell: CellNamer) -> Ints:
    """Count each column's gaps in rows that begin at `start`, and refuse infinities."""
    if np.isfinite(X).all():
        return np.zeros(X.shape[1], np.int64)
    if np.isinf(X).any():
        row, column = np.argwhere(np.isinf(X))[0].tolist()
        raise InputError(
            f"{cell(start + row, column)}: {X[row, column]} is not a finite number: correct it, or leave it empty"
        )
    return np.isnan(X).sum(axis=0)


def _sample(keys: NDArray[np.uint64], rows: Floats, weights: Floats) -> tuple[NDArray[np.uint64], Floats, Floats]:
    """Return the keys, the rows and the total weights of the different rows that hash lowest."""
    size = min(SAMPLE_CELLS // rows.shape[1], MOST_SAMPLE_ROWS)
    if len(keys) > 2 * size:  # unless many rows repeat, the others need no sorting
        low = np.flatnonzero(keys <= np.partition(keys, 2 * size)[2 * size])
        lowest, firsts, totals = lowest_distinct(keys[low], weights[low], size)
        if len(lowest) == size:
            return lowest, rows[low[firsts]], totals
    lowest, firsts, totals = lowest_distinct(keys, weights, size)
    return lowest, rows[firsts], totals
