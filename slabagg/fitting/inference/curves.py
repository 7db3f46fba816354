"""Curves as more features: a ramp between each pair of a numeric column's quantiles. No label is read."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.rows import MOST_DIMENSIONS, Rows
from slabagg.experts.scales.ramps import Ramps
from slabagg.fitting.solver.summary import RowSummary
from slabagg.fitting.solver.sums import fold_runs
from slabagg.fitting.solver.units import FeatureGroups, FeatureUnits, PriorKind
from slabagg.numerics.arrays import Floats, Ints, State, keyed, unkeyed

PIECES = 8
OUTER_SHARE = 0.002  # of the rows, beyond each end knot: one wild value would flatten the last ramp
WIDE_RAMPS = 400  # of a wide design, so that they stay in the Hessian's full block
# Quantiles come from a histogram of asinh(STRETCH z), which no order or division of the rows changes.
STRETCH, BINS_PER_UNIT, HALF_BINS = 16.0, 200, 2048
KNOT_BITS = 14  # below a column's scale: rounded knots keep no trace of the order in which its moments were summed
CURVE_KEYS = ("features", "low", "high")


class Curves(NamedTuple):
    """Each is (ramps,), with one feature's ramps together and in order."""

    features: Ints
    low: Floats
    high: Floats

    @classmethod
    def of(cls, rows: Rows, summary: RowSummary, groups: FeatureGroups, units: FeatureUnits, n_scores: int) -> Self:
        """With fewer knots, or none, where all would make the design too wide for a whole Hessian."""
        d, features = rows.n_features, np.flatnonzero((groups.kind == PriorKind.NUMBER) & ~units.two_valued)
        features = features[np.isfinite(units.scale[features])]
        if d > MOST_DIMENSIONS:
            features = np.intersect1d(features, summary.sample.batch.design.block_features)
        room = MOST_DIMENSIONS // n_scores - 1 - d
        pieces = min(PIECES, (room if room >= 0 else WIDE_RAMPS) // max(len(features), 1))
        if pieces < 2 or not len(features):
            return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))
        centre, scale = units.centre[features], units.scale[features]
        counts: Floats = fold_runs(
            rows, partial(_histograms, features, centre, scale), np.add, 2 * HALF_BINS * len(features)
        )
        # Closer together in the tails, where effects turn most often. The shift keeps a share from tying with one.
        shares = OUTER_SHARE + (1 - 2 * OUTER_SHARE) * np.sin(np.linspace(0, np.pi / 2, pieces + 1)) ** 2 + 1e-9
        ramps = []
        for feature, middle, width, own in zip(features, centre, scale, np.cumsum(counts, axis=1), strict=True):
            bins = np.unique(np.searchsorted(own, shares * own[-1]))
            step = 2.0 ** (np.floor(np.log2(width)) - KNOT_BITS)
            knots = middle + width * (np.sinh((bins - HALF_BINS) / BINS_PER_UNIT) / STRETCH)
            knots = np.unique(np.rint(knots / step) * step)
            ramps += [(feature, *pair) for pair in zip(knots, knots[1:], strict=False)] * (len(knots) > 2)
        chosen, low, high = np.reshape(ramps, (-1, 3)).T
        return cls(chosen.astype(np.int64), low.copy(), high.copy())

    def appended(self, design: Design) -> Design:
        """With the ramps as its last features."""
        design = _holding(design, self.features)
        return Ramps(np.searchsorted(design.block_features, self.features), self.low, self.high).appended(design)

    def on_batch(self, batch: Batch) -> Batch:
        return batch._replace(design=self.appended(batch.design))

    def with_groups(self, groups: FeatureGroups) -> FeatureGroups:
        """A column's ramps share one variance, so the curve is a random walk that can shrink to nothing."""
        own = groups.group.max(initial=-1) + 1 + np.unique(self.features, return_inverse=True)[1]
        return FeatureGroups(np.r_[groups.group, own], np.r_[groups.kind, np.full(len(own), PriorKind.CURVE)])

    def state(self) -> State:
        return keyed(CURVE_KEYS, self)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(*unkeyed(CURVE_KEYS, state))


def _holding(design: Design, features: Ints) -> Design:
    """The design, with these features in its block."""
    return design if np.isin(features, design.block_features).all() else Design.of_dense(design.dense)


def _histograms(features: Ints, centre: Floats, scale: Floats, run: list[Batch]) -> Floats:
    counts = np.zeros((len(features), 2 * HALF_BINS))
    for known in map(Batch.labelled, run):
        design = _holding(known.design, features)
        X = design.block[:, np.searchsorted(design.block_features, features)]
        with np.errstate(over="ignore"):
            places = np.rint(np.arcsinh((X - centre) / scale * STRETCH) * BINS_PER_UNIT)
        bins = np.clip(places, -HALF_BINS, HALF_BINS - 1).astype(np.int64) + HALF_BINS
        np.add.at(
            counts.reshape(-1),
            (bins + 2 * HALF_BINS * np.arange(len(features))).ravel(),
            known.weights().repeat(len(features)),
        )
    return counts
