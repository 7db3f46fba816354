"""The parameters that are estimated, and the way from them back to one coefficient for each feature."""

from typing import NamedTuple

import numpy as np

from slabagg.design.frame import Frame, sample_frame
from slabagg.design.rows import Rows
from slabagg.design.span import Span
from slabagg.fitting.solver.sample import Sample, draw_among, union
from slabagg.fitting.solver.summary import RowSummary, frame_rows
from slabagg.fitting.solver.units import FeatureGroups, FeatureUnits, PriorKind
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.tables.encoding import Encoding

MOST_UNSHRUNK_LEVELS = 12
WILD_ENTRY = 1e6  # in standardized units
OUTSIDE_SPAN = 1e-5  # the sine of an angle: above what float32 rounding leaves in a dependence


class Factor(NamedTuple):
    """A category column with a dummy for every level."""

    name: str
    features: Ints
    reference: int | None = None  # the level that the others are reported against, if not the average row
    is_curve: bool = False  # the features are a numeric column's ramps instead

    @property
    def shrunk(self) -> bool:
        return self.is_curve or len(self.features) > MOST_UNSHRUNK_LEVELS


def factors_of(encoding: Encoding) -> list[Factor]:
    return [
        Factor(
            column.name,
            encoding.starts[at] + np.arange(column.n_levels),
            column.position(encoding.references[column.name]) if column.name in encoding.references else None,
        )
        for at, column in encoding.categories.items()
        if column.n_levels > 2
    ]


def groups_of(encoding: Encoding) -> FeatureGroups:
    """A category column's levels share a prior variance, and every other feature has its own."""
    opens, kind = np.ones(encoding.n_features, bool), np.full(encoding.n_features, PriorKind.NUMBER)
    for factor in factors_of(encoding):
        opens[factor.features[1:]], kind[factor.features] = False, PriorKind.LEVEL
    return FeatureGroups(np.cumsum(opens) - 1, kind)


class Parameters(NamedTuple):
    """θ has an entry for each of the columns. The first `n_free` are not shrunk."""

    span: Span  # the intercept, independent features standardized, and then the dummies of shrunk levels
    sample: Sample
    whitening: Floats  # (n_free, n_free): from θ to uncorrelated scores of unit variance
    level_counts: Ints  # for each shrunk column
    readout: Floats  # (1 + features, len(θ)): the coefficients are readout @ θ / units, the intercept first
    units: Floats  # (1 + features,)
    undetermined: Bools  # (1 + features,)
    wild: Ints  # the features with a value beyond WILD_ENTRY
    contrasted: list[Factor]  # those whose levels are reported as differences

    @property
    def n_free(self) -> int:
        return len(self.whitening)

    @property
    def width(self) -> int:
        return self.readout.shape[1]


def choose_parameters(rows: Rows, summary: RowSummary, given: FeatureUnits, factors: list[Factor]) -> Parameters:
    intercept, totals = given.intercept, summary.features
    # Without an intercept, the first column with few levels stands in for it.
    base = None if intercept else next((factor for factor in factors if not factor.shrunk), None)
    centred = [factor for factor in factors if factor is not base and (intercept or base) and not factor.is_curve]
    shrunk = [factor.features for factor in factors if factor.shrunk]
    references = [own.features[totals.nonzero[own.features].argmax()] for own in centred if not own.shrunk]
    levels = np.concatenate([np.empty(0, np.int64), *shrunk])
    free = np.setdiff1d(np.arange(rows.n_features), np.r_[levels, references])
    frame, sample = _spanning(rows, summary, given, free)

    first, chosen = int(intercept), Span.independent(frame).features
    n_free, axes = first + len(chosen), frame.basis[1:, first:] * frame.spreads  # axes: (free, rank), orthonormal
    whitening = np.eye(n_free)
    whitening[:first, first:], whitening[first:, first:] = frame.shift[chosen], (axes[chosen] * frame.spreads).T
    finite, varying = np.isfinite(given.scale), np.isfinite(frame.scale)
    centre, scale = np.where(finite, given.centre, 0.0), np.where(finite, given.scale, 1.0)
    features = np.r_[free[chosen], levels]

    readout = np.zeros((1 + rows.n_features, first + len(features)))
    readout[0, :first], readout[1 + features, first + np.arange(len(features))] = 1.0, 1.0
    undetermined = np.zeros(len(readout), bool)
    outside = 1 - np.sum(axes**2, axis=1) > OUTSIDE_SPAN**2
    undetermined[1 + free] = outside
    if (dependent := outside & varying).any():  # of all solutions, the shortest in standardized units
        at, shortest = 1 + free[dependent], axes[dependent] @ axes[chosen].T
        readout[0, first:n_free] += frame.shift[dependent] @ (readout[at, first:n_free] - shortest)
        readout[at, first:n_free] = shortest
        origin = (frame.shift + centre[free] / scale[free]) * dependent
        undetermined[0] = np.linalg.norm(origin - axes @ (origin @ axes)) > OUTSIDE_SPAN * max(1, abs(origin).max())
    readout[0] -= (centre / scale) @ readout[1:]

    units = np.r_[1.0, scale]
    constant = np.zeros(1, np.int64) if base is None else 1 + base.features
    for factor in centred:  # each level against the reference or the average row, whose effect goes to the constant
        at, shares = 1 + factor.features, totals.nonzero[factor.features] / totals.weight
        if factor.reference is not None:
            shares = np.eye(1, len(at), factor.reference)[0]
        readout[at], units[at] = readout[at] / units[at, None], 1.0
        average = shares @ readout[at]
        readout[at] -= average
        readout[constant] += units[constant, None] * average
        undetermined[np.r_[at, constant]] |= undetermined[at[shares > 0]].any()

    counts, wild = np.array(list(map(len, shrunk)), np.int64), features[given.reach[features] > WILD_ENTRY]
    span = Span(intercept, features, centre, scale)
    return Parameters(span, sample, whitening, counts, readout, units, undetermined, wild, centred)


def _spanning(rows: Rows, summary: RowSummary, units: FeatureUnits, free: Ints) -> tuple[Frame, Sample]:
    """The frame of the free features, on a sample that has grown until it spans all labelled rows."""
    scale, size = np.where(units.mean_square > 0, units.scale, np.inf)[free], frame_rows(rows.n_features)
    most = units.intercept + int(np.isfinite(scale).sum())

    def frame_of(own: Sample) -> Frame:
        return sample_frame(own.batch.X.take(free, axis=1), units.centre[free], scale, units.intercept)

    def beyond(frame: Frame) -> Sample:
        return draw_among(rows, 4 * (most - frame.rank) + 64, lambda chunk: ~frame.spans(chunk.X.take(free, axis=1)))

    sample = summary.sample.first(size)
    frame = frame_of(sample)
    while frame.rank < most and len(sample.keys) >= size:
        larger = union([sample, beyond(frame)])
        if len(larger.keys) == len(sample.keys) or (wider := frame_of(larger)).rank <= frame.rank:
            break
        frame, sample = wider, larger
    return frame, sample
