"""Curves as more features: a ramp between each pair of a numeric column's knots. No label is read."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Floats, Ints, State, keyed, unkeyed

PIECES = 8
OUTER_SHARE = 0.002  # of the rows, beyond each end knot: one wild value would flatten the last ramp
TIED_PARTS = 4  # one value counts for at most one in so many rows, which leaves knots for a mostly constant column
# Quantiles come from a histogram of asinh(STRETCH z), which no order or division of the rows changes.
STRETCH = 16.0
BINS_PER_UNIT = 200
HALF_BINS = 2048
KNOT_BITS = 14  # below a column's scale: rounded knots keep no trace of the order in which its moments were summed
CURVE_KEYS = ("features", "low", "high")


class Curves(NamedTuple):
    """A ramp rises from -1 at `low` to 1 at `high`, and is flat beyond.

    Each array is (ramps,), with one feature's ramps together and in order.
    """

    features: Ints
    low: Floats
    high: Floats

    @classmethod
    def at_quantiles(cls, rows: Rows, features: Ints, centre: Floats, scale: Floats, pieces: int = PIECES) -> Self:
        """Place up to `pieces` ramps on each of the features, in one pass. `centre` and `scale` are all features'."""
        ramps: list[tuple[int, float, float]] = []
        if len(features) and pieces > 1:
            measure = partial(_histograms, features, centre[features], scale[features])
            histograms: Floats = rows.fold_runs(measure, np.add, 2 * HALF_BINS * len(features))
            for feature, histogram in zip(features, histograms, strict=True):
                knots = _knots(histogram, centre[feature], scale[feature], pieces)
                if len(knots) > 2:
                    ramps += [(feature, low, high) for low, high in zip(knots[:-1], knots[1:], strict=True)]
        curved, low, high = np.reshape(ramps, (-1, 3)).T
        return cls(curved.astype(np.int64), low.copy(), high.copy())

    def values(self, X: Floats) -> Floats:
        """Evaluate the ramps on X (n, ramps), which has each ramp's feature, or (n, 1) if they share one."""
        clipped = np.clip(X, self.low, self.high)
        half_width = np.maximum(self.high / 2 - self.low / 2, np.finfo(float).tiny)  # halves cannot overflow
        return (clipped / 2 - self.low / 2) / half_width * 2 - 1

    def appended(self, design: Design) -> Design:
        """Return the design with the ramps as its last features."""
        design = _with_in_block(design, self.features)
        total = design.n_features + len(self.features)
        block = np.ascontiguousarray(np.hstack([design.block, self.values(_block_columns(design, self.features))]))
        block_features = np.r_[design.block_features, design.n_features : total]
        return replace(design, n_features=total, block=block, block_features=block_features)

    def on_batch(self, batch: Batch) -> Batch:
        return batch._replace(design=self.appended(batch.design))

    def state(self) -> State:
        return keyed(CURVE_KEYS, self)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(*unkeyed(CURVE_KEYS, state))


def _with_in_block(design: Design, features: Ints) -> Design:
    return design if np.isin(features, design.block_features).all() else Design.of_dense(design.dense)


def _block_columns(design: Design, features: Ints) -> Floats:
    return design.block[:, np.searchsorted(design.block_features, features)]


def _histograms(features: Ints, centre: Floats, scale: Floats, run: list[Batch]) -> Floats:
    """Return the weight in each bin, as an array (features, bins)."""
    histograms = np.zeros((len(features), 2 * HALF_BINS))
    middle_bins = HALF_BINS + 2 * HALF_BINS * np.arange(len(features))
    for chunk in run:
        X = _block_columns(_with_in_block(chunk.design, features), features)
        with np.errstate(over="ignore"):
            places = np.rint(np.arcsinh((X - centre) / scale * STRETCH) * BINS_PER_UNIT)
        bins = middle_bins + np.clip(places, -HALF_BINS, HALF_BINS - 1).astype(np.int64)
        np.add.at(histograms.reshape(-1), bins.ravel(), chunk.weights().repeat(len(features)))
    return histograms


def _knots(histogram: Floats, centre: float, scale: float, pieces: int) -> Floats:
    """Return a column's distinct knots. They are closer together in the tails, where effects turn most often."""
    levels = np.sin(np.linspace(0, np.pi / 2, pieces + 1)) ** 2
    shares = OUTER_SHARE + (1 - 2 * OUTER_SHARE) * levels + 1e-9  # the shift keeps a share from tying with a count
    cumulative = np.cumsum(_with_ties_capped(histogram))
    bins = np.searchsorted(cumulative, shares * cumulative[-1])
    step = max(2.0 ** (np.floor(np.log2(scale)) - KNOT_BITS), np.finfo(float).smallest_subnormal)
    with np.errstate(over="ignore"):
        knots = centre + scale * (np.sinh((bins - HALF_BINS) / BINS_PER_UNIT) / STRETCH)
        return np.unique(np.nan_to_num(np.rint(knots / step) * step))


def _with_ties_capped(histogram: Floats) -> Floats:
    """Lower the heaviest bins until none has over 1 / TIED_PARTS of the total, or all that are not empty are equal."""
    masses = np.sort(histogram[histogram > 0])[::-1]
    # With the k heaviest at the cap c, the total is k c + the rest, and c is that total over TIED_PARTS.
    cap = min(masses[k:].sum() / (TIED_PARTS - k) for k in range(TIED_PARTS))
    return np.minimum(histogram, max(cap, masses[-1]))
