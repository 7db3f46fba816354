"""How a design's features are scaled, and which of them share a full covariance. It reads no label."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch, Design, SparseRows
from slabagg.design.curves import Curves
from slabagg.design.rows import Rows
from slabagg.design.standardization import LARGE_ENTRY, robust_units, standardize
from slabagg.design.summary import column_summary
from slabagg.experts.samplers.gaussian.factorized import SplitRows
from slabagg.numerics.arrays import Floats, Ints

MOST_JOINT_FEATURES = 256  # a row costs their square
MOST_JOINT_WITH_RAMPS = 768  # a column's ramps are so alike that a diagonal covariance suits them badly


class SourceKind(IntEnum):
    """The source columns of one kind pull one another's prior variances together."""

    NUMBER = 0
    MANY_LEVELS = 1
    RAMPS = 2


class Features(NamedTuple):
    intercept: bool
    joint: Ints  # the features with a full covariance, which the intercept joins
    centre: Floats  # (features,); 0 for one that is not stored for every row
    scale: Floats
    sources: Ints  # (features,): each one's source column
    kinds: Ints  # (source columns,): each one's SourceKind
    entries_a_row: float
    ramps: Curves | None = None  # the last features, which no design holds

    @classmethod
    def of(cls, rows: Rows, intercept: bool, curves: bool = False) -> "Features":
        """Standardize the dense features. The others are only divided by their largest size, so zeros stay zeros."""
        moments, (_, sample), _ = column_summary(rows)
        centre = np.zeros(rows.n_features)
        largest = np.maximum(moments.high, -moments.low)
        scale = np.where(largest > 0, largest, 1.0)

        block = sample.design.block
        dense = sample.design.block_features
        dense_moments = moments.take(dense)
        centre[dense], spread = robust_units(block, sample.weights(), dense_moments, intercept)
        # A dummy is scaled by its range, since standardizing a rare one would give it the widest prior.
        low, high = dense_moments.range()
        two_valued = ((block == low) | (block == high)).all(axis=0) & np.isfinite(spread) & (high > low)
        scale[dense] = np.where(two_valued, high / 2 - low / 2, spread)

        joint = _joint_features(rows.n_features, dense, MOST_JOINT_FEATURES)
        kinds = np.where(np.bincount(rows.sources) > 2, SourceKind.MANY_LEVELS, SourceKind.NUMBER)
        entries_a_row = sample.design.n_entries / len(sample.y)
        features = cls(intercept, joint, centre, scale, rows.sources, kinds, entries_a_row)
        if not curves:
            return features
        ramps = Curves.at_quantiles(rows, dense[np.isfinite(spread) & ~two_valued], centre, scale)
        return features._with_ramps(ramps, sample) if len(ramps.features) else features

    def _with_ramps(self, ramps: Curves, sample: Batch) -> "Features":
        """Add each column's ramps as one more source, with one variance."""
        count = len(ramps.features)
        design = ramps.appended(sample.design)
        centres = np.zeros(count)
        if self.intercept:
            centres = np.average(design.block[:, -count:], axis=0, weights=sample.weights())
        curved, ramp_sources = np.unique(ramps.features, return_inverse=True)
        return self._replace(
            joint=_joint_features(design.n_features, design.block_features, MOST_JOINT_WITH_RAMPS),
            centre=np.r_[self.centre, centres],
            scale=np.r_[self.scale, np.ones(count)],
            sources=np.r_[self.sources, len(self.kinds) + ramp_sources],
            kinds=np.r_[self.kinds, np.full(len(curved), SourceKind.RAMPS)],
            entries_a_row=self.entries_a_row + count,
            ramps=ramps,
        )

    def split(self, design: Design) -> SplitRows:
        """Scale the rows, and part the joint features from the rest. A wild value is clipped to a large one."""
        if self.ramps:
            design = self.ramps.appended(design)
        if len(self.joint) == design.n_features:
            design = Design.of_dense(design.dense)
        values = design.sparse.values / self.scale[design.sparse.features]
        sparse = design.sparse._replace(values=np.clip(values, -LARGE_ENTRY, LARGE_ENTRY))
        dense = design.block_features
        constant = np.ones(int(self.intercept))
        Z = standardize(design.block, self.centre[dense], self.scale[dense], constant, LARGE_ENTRY, True)
        n_rows = len(design)
        if len(self.joint) == len(dense):
            return SplitRows(Z, design.levels, sparse, SparseRows.empty(n_rows))
        starts = np.arange(n_rows + 1) * len(dense)
        block = SparseRows(starts, np.tile(dense.astype(np.int32), n_rows), Z[:, len(constant) :].ravel())
        return SplitRows(Z[:, : len(constant)].copy(), design.levels, sparse, block)


def _joint_features(n_features: int, dense: Ints, most: int) -> Ints:
    """Return all features if they are few enough, else the dense ones if those are, else none."""
    if n_features <= most:
        return np.arange(n_features)
    return dense if len(dense) <= most else dense[:0]
