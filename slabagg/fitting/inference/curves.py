"""Which columns of a fit get a curve, and the prior on their ramps."""

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.curves import PIECES, Curves
from slabagg.design.rows import MOST_DIMENSIONS, MappedRows, Rows
from slabagg.fitting.solver.summary import RowSummary
from slabagg.fitting.solver.units import FeatureGroups, FeatureUnits, PriorKind

WIDE_RAMPS = 400  # of a wide design, so that they stay in the Hessian's full block


def choose_curves(rows: Rows, summary: RowSummary, groups: FeatureGroups, units: FeatureUnits, n_scores: int) -> Curves:
    """Place curves on the numeric columns: with fewer knots, or none, where all would make the Hessian too wide."""
    features = np.flatnonzero((groups.kind == PriorKind.NUMBER) & ~units.two_valued & np.isfinite(units.scale))
    if rows.n_features > MOST_DIMENSIONS:
        features = np.intersect1d(features, summary.sample.batch.design.block_features)
    room = MOST_DIMENSIONS // n_scores - 1 - rows.n_features
    if room < 0:
        room = WIDE_RAMPS
    pieces = min(PIECES, room // max(len(features), 1))
    labelled = MappedRows(rows, Batch.labelled, rows.n_features)
    return Curves.at_quantiles(labelled, features, units.centre, units.scale, pieces)


def groups_with_curves(groups: FeatureGroups, curves: Curves) -> FeatureGroups:
    """Add a group for each column's ramps. With one variance, a curve is a random walk that can shrink to nothing."""
    first_group = groups.group.max(initial=-1) + 1
    ramp_groups = first_group + np.unique(curves.features, return_inverse=True)[1]
    ramp_kinds = np.full(len(ramp_groups), PriorKind.CURVE)
    return FeatureGroups(np.r_[groups.group, ramp_groups], np.r_[groups.kind, ramp_kinds])
