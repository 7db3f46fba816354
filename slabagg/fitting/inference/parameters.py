"""The parameters that are estimated, and the way from them back to one coefficient for each feature."""

from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame, sample_frame
from slabagg.design.rows import Rows
from slabagg.design.sample import LARGEST_KEY, RowSample, draw_sample, union
from slabagg.design.span import Span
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
    def is_shrunk(self) -> bool:
        return self.is_curve or len(self.features) > MOST_UNSHRUNK_LEVELS


def factors_of(encoding: Encoding) -> list[Factor]:
    """Return the category columns with three levels or more."""
    factors = []
    for at, column in encoding.categories.items():
        if column.n_levels > 2:
            level = encoding.references.get(column.name)
            reference = None if level is None else column.position(level)
            factors.append(Factor(column.name, encoding.starts[at] + np.arange(column.n_levels), reference))
    return factors


def groups_of(encoding: Encoding) -> FeatureGroups:
    """Return the groups that share a prior variance: a category column's levels, or any other feature alone."""
    starts_group = np.ones(encoding.n_features, bool)
    kind = np.full(encoding.n_features, PriorKind.NUMBER)
    for factor in factors_of(encoding):
        starts_group[factor.features[1:]] = False
        kind[factor.features] = PriorKind.LEVEL
    return FeatureGroups(np.cumsum(starts_group) - 1, kind)


class Parameters(NamedTuple):
    """θ has an entry for each of the columns. The first `n_free` are not shrunk."""

    span: Span  # the intercept, independent features standardized, and then the dummies of shrunk levels
    sample: RowSample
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

    def reported(self, encoding: Encoding) -> "Parameters":
        """Return the same with a readout of no ramps, and of the intercept before any feature was shifted."""
        kept = slice(1 + encoding.n_features)
        readout = self.readout[kept].copy()
        readout[0] -= (encoding.shifts / self.units[kept][1:]) @ readout[1:]
        return self._replace(readout=readout, units=self.units[kept], undetermined=self.undetermined[kept])


def choose_parameters(rows: Rows, summary: RowSummary, given: FeatureUnits, factors: list[Factor]) -> Parameters:
    """Choose independent columns to estimate, and build the linear map from their θ to all features' coefficients."""
    # Without an intercept, the first column with few levels stands in for it.
    stand_in = None if given.intercept else next((factor for factor in factors if not factor.is_shrunk), None)
    contrasted = []
    if given.intercept or stand_in:
        contrasted = [factor for factor in factors if factor is not stand_in and not factor.is_curve]
    level_weights = summary.features.nonzero
    commonest = [
        factor.features[level_weights[factor.features].argmax()] for factor in contrasted if not factor.is_shrunk
    ]
    shrunk = [factor.features for factor in factors if factor.is_shrunk]
    levels = np.concatenate([np.empty(0, np.int64), *shrunk])
    free = np.setdiff1d(np.arange(rows.n_features), np.r_[levels, commonest])

    frame, sample = _spanning_frame(rows, summary, given, free)
    independent = Span.independent(frame).features
    features = np.r_[free[independent], levels]
    varies = np.isfinite(given.scale)
    span = Span(given.intercept, features, np.where(varies, given.centre, 0.0), np.where(varies, given.scale, 1.0))
    parameters = Parameters(
        span=span,
        sample=sample,
        whitening=_whitening(frame, independent),
        level_counts=np.array(list(map(len, shrunk)), np.int64),
        readout=np.zeros((1 + rows.n_features, span.width)),
        units=np.r_[1.0, span.scale],
        undetermined=np.zeros(1 + rows.n_features, bool),
        wild=features[given.reach[features] > WILD_ENTRY],
        contrasted=contrasted,
    )
    _fill_readout(parameters, frame, free, independent)
    constant = np.zeros(1, np.int64) if stand_in is None else 1 + stand_in.features
    for factor in contrasted:
        shares = level_weights[factor.features] / summary.features.weight
        if factor.reference is not None:
            shares = np.eye(1, len(shares), factor.reference)[0]
        _contrast_levels(parameters, 1 + factor.features, shares, constant)
    return parameters


def _whitening(frame: Frame, independent: Ints) -> Floats:
    first = int(frame.intercept)
    whitening = np.eye(first + len(independent))
    whitening[:first, first:] = frame.shift[independent]
    whitening[first:, first:] = (frame.axes[independent] * frame.spreads).T
    return whitening


def _fill_readout(parameters: Parameters, frame: Frame, free: Ints, independent: Ints) -> None:
    """Fill `readout` and `undetermined`. Dependent features share out the shortest solution in standardized units."""
    span = parameters.span
    readout = parameters.readout
    first = int(span.intercept)
    slopes = slice(first, parameters.n_free)
    readout[0, :first] = 1.0
    readout[1 + span.features, first + np.arange(len(span.features))] = 1.0

    axes = frame.axes
    is_outside = 1 - np.sum(axes**2, axis=1) > OUTSIDE_SPAN**2
    parameters.undetermined[1 + free] = is_outside
    is_dependent = is_outside & np.isfinite(frame.scale)
    if is_dependent.any():
        at = 1 + free[is_dependent]
        shortest = axes[is_dependent] @ axes[independent].T
        readout[0, slopes] += frame.shift[is_dependent] @ (readout[at, slopes] - shortest)
        readout[at, slopes] = shortest
        # The intercept is the score of the row of zeros, which is determined only if that row lies in the span.
        origin = np.where(is_dependent, frame.shift + span.centre[free] / span.scale[free], 0.0)
        distance = np.linalg.norm(origin - axes @ (origin @ axes))
        parameters.undetermined[0] = distance > OUTSIDE_SPAN * max(1, abs(origin).max())
    readout[0] -= (span.centre / span.scale) @ readout[1:]


def _contrast_levels(parameters: Parameters, levels: Ints, shares: Floats, constant: Ints) -> None:
    """Make these rows of the readout differences from their average by `shares`, which moves to the `constant` rows."""
    readout = parameters.readout
    readout[levels] /= parameters.units[levels, None]
    parameters.units[levels] = 1.0
    average = shares @ readout[levels]
    readout[levels] -= average
    readout[constant] += parameters.units[constant, None] * average
    parameters.undetermined[np.r_[levels, constant]] |= parameters.undetermined[levels[shares > 0]].any()


def _spanning_frame(rows: Rows, summary: RowSummary, units: FeatureUnits, free: Ints) -> tuple[Frame, RowSample]:
    """Return the frame of the free features, on a sample that has grown until it spans all labelled rows."""
    scale = np.where(units.mean_square > 0, units.scale, np.inf)[free]
    full_rank = int(units.intercept) + int(np.isfinite(scale).sum())
    size = frame_rows(rows.n_features)

    def frame_of(sample: RowSample) -> Frame:
        return sample_frame(sample.batch.X.take(free, axis=1), units.centre[free], scale, units.intercept)

    sample = summary.sample.first(size)
    frame = frame_of(sample)
    while frame.rank < full_rank and len(sample.keys) >= size:
        wanted = 4 * (full_rank - frame.rank) + 64
        larger = union([sample, draw_sample(rows, wanted, partial(_outside_span, frame, free), LARGEST_KEY)])
        if len(larger.keys) == len(sample.keys) or (wider := frame_of(larger)).rank <= frame.rank:
            break
        frame = wider
        sample = larger
    return frame, sample


def _outside_span(frame: Frame, free: Ints, chunk: Batch) -> Batch:
    known = chunk.labelled()
    return known.where(~frame.spans(known.X.take(free, axis=1)))
