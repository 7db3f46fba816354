"""Centring and scaling that one wild value does not move: what frames, spans and slabs all start with."""

import numpy as np

from slabagg.design.moments import ColumnMoments
from slabagg.design.rounding import constant_columns, may_hold_residues, without_residues
from slabagg.design.rows import CELLS_PER_CHUNK
from slabagg.numerics.arrays import Floats
from slabagg.numerics.centring import centred

SAMPLE_ROWS = 4096  # that medians are read from
WINSOR_FENCE = 10.0  # in median deviations
LARGE_ENTRY = 100.0  # in standardized units: a column with none this large holds no wild value
LARGEST_ENTRY = 1e140  # sums of squares stay finite


def standardize(X: Floats, centre: Floats, scale: Floats, first: Floats, longest_entry: float, clip: bool) -> Floats:
    """Return [first, (x - centre) / scale] for each row of X (n, features), where `first` has one entry or none.

    A row with an entry over `longest_entry` is shortened without being turned, or with `clip` only that entry is.
    """
    Z, is_short = centred(X, centre, scale, first, longest_entry)
    if is_short:
        return Z

    entries = Z[:, len(first) :]
    long = np.flatnonzero(~(np.abs(entries) <= longest_entry).all(axis=1))  # with any NaN, which is inf / inf
    limit = longest_entry if clip else 1e300
    entries[long] = np.clip(np.nan_to_num(entries[long]), -limit, limit)
    largest = np.abs(entries[long]).max(axis=1, keepdims=True, initial=0.0)
    with np.errstate(divide="ignore", over="ignore"):
        Z[long] *= np.minimum(1.0, longest_entry / largest)
    return Z


def robust_units(sample: Floats, weights: Floats, moments: ColumnMoments, intercept: bool) -> tuple[Floats, Floats]:
    """Return each column's winsorized mean and standard deviation. A constant column's scale is infinite.

    The fence comes from the sample. Where no row at all lies beyond it, these are the moments of all rows.
    """
    middle, deviation = median_deviations(sample, weights, intercept)
    half_reach = moments.half_reach(middle)
    # Where what varies is too rare for the sample, the farthest value stands for it.
    unit = np.where(deviation > 0, deviation, np.maximum(half_reach, np.finfo(float).tiny))
    with np.errstate(over="ignore"):  # only beyond the fence
        fenced = np.clip((sample / 2 - middle / 2) / unit, -WINSOR_FENCE, WINSOR_FENCE)
        exact_mean = (moments.mean / 2 - middle / 2) / unit
        exact_sd = moments.sd / 2 / unit
    shares = weights / weights.sum()
    fenced_mean = shares @ fenced
    fenced_sd = np.sqrt(shares @ (fenced - fenced_mean) ** 2)

    is_inside = half_reach / WINSOR_FENCE <= unit
    shift = np.where(is_inside, exact_mean, fenced_mean)
    spread = np.where(is_inside, exact_sd, fenced_sd)
    if not intercept:
        spread = np.hypot(spread, shift)
        shift = np.zeros(len(shift))
    spread = np.maximum(spread, SAMPLE_ROWS**-0.5 / 2)  # else a rare value would pass for a wild one
    scale = unit * np.minimum(2 * spread, np.finfo(float).max / np.maximum(unit, 1))
    centre = middle + unit * shift + unit * shift

    constant = constant_columns(sample, moments.low, moments.high, intercept)
    holds_zero = (moments.low <= 0) & (moments.high >= 0)
    centre[constant] = np.where(holds_zero, 0.0, middle)[constant]
    scale[constant] = np.inf
    return centre, scale


def median_deviations(X: Floats, weights: Floats, intercept: bool) -> tuple[Floats, Floats]:
    """Return each column's median, or 0 without an intercept, and half the median of its nonzero distances from that.

    The second is 0 for a constant column, and is a half so that it cannot overflow. Both are continuous in the weights.
    """
    if (weights == 1).all():
        return _unweighted_median_deviations(X, intercept)
    weights = weights / min(weights.mean(), 1.0)  # a median takes one row's worth of weight, which must be little
    middle = np.zeros(X.shape[1])
    deviation = np.zeros(X.shape[1])
    step = max(1, CELLS_PER_CHUNK // len(X))
    for start in range(0, X.shape[1], step):
        at = slice(start, start + step)
        values = np.ascontiguousarray(X[:, at].T)
        masses = np.broadcast_to(weights, values.shape)
        if intercept:
            values, masses = _sorted(values, masses)
            middle[at] = _upper_median(values, masses)
            masses = masses * (1 - _share_of_median(values, masses))
        halves = _half_distances(values.T, middle[at]).T
        # Of two middle distances, the smaller is the one that is not wild.
        deviation[at] -= _upper_median(*_sorted(-halves, np.where(halves == 0, 0.0, masses)))
    return middle, deviation


def _unweighted_median_deviations(X: Floats, intercept: bool) -> tuple[Floats, Floats]:
    """Do the same for weights of 1, several times as fast."""
    n_rows, n_columns = X.shape
    middle = np.partition(X, n_rows // 2, axis=0)[n_rows // 2] if intercept else np.zeros(n_columns)
    halves = np.sort(_half_distances(X, middle), axis=0)
    return middle, halves[n_rows - 1 - np.count_nonzero(halves, axis=0) // 2, np.arange(n_columns)]


def _half_distances(X: Floats, middle: Floats) -> Floats:
    """Return |x - middle| / 2, with zero for what is only rounding."""
    halves = np.abs(X / 2 - middle / 2)
    for j in np.flatnonzero(may_hold_residues(halves, middle)):
        halves[:, j] = without_residues(halves[:, j], middle[j])
    return halves


def _sorted(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Sort each row of `values` (columns, n), and `masses` with it."""
    order = np.argsort(values, axis=1)
    columns = np.arange(len(values))[:, None]
    return values[columns, order], masses[columns, order]


def _upper_median(values: Floats, masses: Floats) -> Floats:
    """Average each row of sorted values over its median window, or return 0 if it has no mass."""
    ends = np.cumsum(masses, axis=1)
    shares = _in_median_window(ends - masses, ends)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    heaviest = values[np.arange(len(values)), shares.argmax(axis=1)]
    # Taken about the heaviest value, so that a window of equal values gives exactly that value.
    half_shift = np.sum(shares * (values / 2 - heaviest[:, None] / 2), axis=1)
    return np.where(ends[:, -1] > 0, heaviest + half_shift + half_shift, 0.0)


def _share_of_median(values: Floats, masses: Floats) -> Floats:
    """Return how much of the median window each sorted value fills, with its ties: 1 if it is the median."""
    ends = np.cumsum(masses, axis=1)
    starts = ends - masses
    is_tie = values[:, 1:] == values[:, :-1]
    starts[:, 1:][is_tie] = 0.0
    ends[:, :-1][is_tie] = np.inf
    tie_starts = np.maximum.accumulate(starts, axis=1)
    tie_ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    return _in_median_window(tie_starts, tie_ends)


def _in_median_window(starts: Floats, ends: Floats) -> Floats:
    """Return the overlap of intervals of cumulative mass with the unit of mass that makes the median.

    For a whole total W that window starts at ⌊W / 2⌋, as for W repeated rows. Between whole totals it slides.
    """
    total = ends[:, -1:]
    window = total // 2 + np.maximum(total % 2 - 1, 0)
    return np.maximum(np.minimum(ends, window + 1) - np.maximum(starts, window), 0)
