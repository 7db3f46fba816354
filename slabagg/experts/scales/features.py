"""How a design's features are scaled, and which of them share a full covariance. It reads no label."""

from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch, Design, SparseRows
from slabagg.design.frame import robust_location
from slabagg.design.rows import Rows
from slabagg.design.standardization import standardize
from slabagg.experts.samplers.gaussian.factorized import SplitRows
from slabagg.experts.scales.ramps import Ramps
from slabagg.numerics.arrays import Floats, Ints

MOST_JOINT_FEATURES = 256  # a row costs their square
MOST_JOINT_WITH_RAMPS = 768  # a column's ramps are so alike that a diagonal covariance suits them badly
CLIPPED_AT = 100.0  # standard deviations: a wild value then counts as a large one
SCALING_ROWS, SCALING_CELLS = 4096, 2**22


class Features(NamedTuple):
    intercept: bool
    joint: Ints  # the features with a full covariance, which the intercept joins
    centre: Floats  # (features,); 0 for one that is not stored for every row
    scale: Floats
    sources: Ints  # (features,): each one's source column
    kinds: Ints  # (source columns,): 1 for a column of many levels, 2 for a column's ramps, else 0
    entries_a_row: float
    ramps: Ramps | None = None  # the last features, which no design holds

    @classmethod
    def of(cls, rows: Rows, intercept: bool, curves: bool = False) -> "Features":
        template = next(rows.chunks()).design
        dense, n_features = template.block_features, rows.n_features
        stride = rows.n_rows // min(SCALING_ROWS, SCALING_CELLS // max(len(dense), 1)) | 1

        def measure(chunk: Batch) -> tuple[Floats, Floats, Floats, Floats]:
            block, largest = chunk.design.block, np.zeros(n_features if len(chunk.design.sparse.values) else 1)
            np.maximum.at(largest, chunk.design.sparse.features, np.abs(chunk.design.sparse.values))
            return block[chunk.positions % stride == 0], block.min(axis=0), block.max(axis=0), largest

        def merge(a: tuple[Floats, ...], b: tuple[Floats, ...]) -> tuple[Floats, Floats, Floats, Floats]:
            return np.vstack([a[0], b[0]]), np.minimum(a[1], b[1]), np.maximum(a[2], b[2]), np.maximum(a[3], b[3])

        sample, low, high, largest = rows.fold(measure, merge)
        centre, scale = np.zeros(n_features), np.ones(n_features) * np.where(largest > 0, largest, 1.0)
        centre[dense], spread = robust_location(sample, low, high, intercept)
        # By its range, since standardizing a rare dummy would give it the widest prior.
        two_valued = ((sample == low) | (sample == high)).all(axis=0) & np.isfinite(spread) & (high > low)
        scale[dense] = np.where(two_valued, high / 2 - low / 2, spread)

        joint = dense if len(dense) <= MOST_JOINT_FEATURES else dense[:0]
        joint = np.arange(n_features) if n_features <= MOST_JOINT_FEATURES else joint
        kinds = (np.bincount(rows.sources) > 2).astype(np.int64)
        features = cls(intercept, joint, centre, scale, rows.sources, kinds, template.n_entries / len(template))
        return features._with_ramps(sample, dense) if curves else features

    def _with_ramps(self, sample: Floats, dense: Ints) -> "Features":
        """A column's ramps are one more source, with one variance."""
        ramps, first = Ramps.of(sample), len(self.scale)
        if not (count := len(ramps.columns)):
            return self
        curved, own = np.unique(ramps.columns, return_inverse=True)
        choices = np.arange(first + count), np.r_[dense, first : first + count], dense[:0]
        return self._replace(
            joint=next(joint for joint in choices if len(joint) <= MOST_JOINT_WITH_RAMPS),
            centre=np.r_[self.centre, ramps.values(sample).mean(axis=0) * self.intercept],
            scale=np.r_[self.scale, np.ones(count)],
            sources=np.r_[self.sources, len(self.kinds) + own],
            kinds=np.r_[self.kinds, np.full(len(curved), 2)],
            entries_a_row=self.entries_a_row + count,
            ramps=ramps,
        )

    def split(self, design: Design) -> SplitRows:
        n, first = len(design), np.ones(int(self.intercept))
        design = self.ramps.appended(design) if self.ramps else design
        if len(self.joint) == design.n_features:
            design = Design.of_dense(design.dense)
        own, sparse = design.block_features, design.sparse
        sparse = sparse._replace(values=np.clip(sparse.values / self.scale[sparse.features], -CLIPPED_AT, CLIPPED_AT))
        Z = standardize(
            np.require(design.block, float, ["C", "W"]), self.centre[own], self.scale[own], first, CLIPPED_AT, True
        )
        if len(self.joint) == len(own):
            return SplitRows(Z, design.levels, sparse, SparseRows.empty(n))
        rest = SparseRows(np.arange(n + 1) * len(own), np.tile(own.astype(np.int32), n), Z[:, len(first) :].ravel())
        return SplitRows(Z[:, : len(first)].copy(), design.levels, sparse, rest)
