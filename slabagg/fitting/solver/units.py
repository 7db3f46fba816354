"""The centre and scale of each feature, in which the prior is stated, and which features share a prior variance."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from slabagg.design.moments import ColumnMoments
from slabagg.design.rounding import constant_columns
from slabagg.design.rows import MOST_DIMENSIONS
from slabagg.design.standardization import LARGE_ENTRY, median_deviations, robust_units
from slabagg.fitting.solver.summary import RowSummary, frame_rows
from slabagg.numerics.arrays import Bools, Floats, Ints

WILD_REACH = 1e3  # robust scales from the centre
SCREENING_ROWS = 512  # for a quick test, which passes the columns that might be wild
TWO_VALUED = 1e-9  # how near a variance comes to the most that its mean and range allow


class PriorKind(IntEnum):
    NUMBER = 0
    INDICATOR = 1
    LEVEL = 2
    CURVE = 3


class FeatureGroups(NamedTuple):
    """The features of a group share a variance, and the groups of a kind share a distribution of variances."""

    group: Ints  # (features,), numbered from 0 with no gap
    kind: Ints  # (features,)

    @classmethod
    def of_numbers(cls, n_features: int) -> "FeatureGroups":
        return cls(np.arange(n_features), np.full(n_features, PriorKind.NUMBER))


class FeatureUnits(NamedTuple):
    """A feature enters the score as (x - centre) / scale. All arrays are (features,)."""

    intercept: bool
    centre: Floats
    scale: Floats  # infinite for a feature that carries nothing
    mean_square: Floats  # of the standardized feature, wild values apart
    reach: Floats  # its largest size
    share: Floats  # of the rows in which the feature is not zero
    two_valued: Bools
    wild: Bools  # a few values dwarf the others, and were kept from setting the scale

    @classmethod
    def as_given(cls, n_features: int, reach: float) -> "FeatureUnits":
        """Return the units that change no feature, for features whose largest size is `reach`."""
        ones = np.ones(n_features)
        two_valued = np.zeros(n_features, bool)
        wild = np.full(n_features, reach > WILD_REACH)
        return cls(False, np.zeros(n_features), ones, ones, reach * ones, ones, two_valued, wild)


def choose_units(summary: RowSummary, groups: FeatureGroups, intercept: bool, robust: bool = True) -> FeatureUnits:
    """Take each feature's mean and standard deviation, except that rarity does not shrink a scale.

    Else the rarest features would get the widest priors. A level has scale 1, and a two-valued feature half its range.
    A feature that is nonzero in a share p < ½ of the rows has its sd over √(4p(1 - p)), which agrees with that.
    If `robust`, a feature with wild values gets its winsorized mean and standard deviation instead.
    """
    moments = summary.features
    low, high = moments.range()
    share = moments.nonzero / moments.weight
    centre = np.clip(moments.mean, low, high) if intercept else np.zeros(len(low))
    spread = moments.sd.copy() if intercept else np.hypot(moments.sd, moments.mean)
    two_valued = _is_two_valued(moments) & (intercept | (low == 0) | (high == 0))
    rarity = np.minimum(share, 0.5)
    with np.errstate(all="ignore"):
        scale = np.where(two_valued, high / 2 - low / 2, spread / np.sqrt(4 * rarity * (1 - rarity)))

    sampled, X, weights = _dense_sample(summary)
    constant = ((low == high) & (intercept | (low == 0))) | ~(scale > 0)
    constant[sampled] |= constant_columns(X, low[sampled], high[sampled], intercept)
    wild = np.zeros(len(low), bool)
    if robust:
        _, deviation = median_deviations(X[:SCREENING_ROWS], weights[:SCREENING_ROWS], intercept)
        reaches_far = moments.half_reach(centre)[sampled] / LARGE_ENTRY > deviation
        doubtful = (deviation > 0) & reaches_far & ~constant[sampled]
        doubtful_moments = moments.take(sampled[doubtful])
        robust_centre, robust_scale = robust_units(X[:, doubtful], weights, doubtful_moments, intercept)
        is_wild = doubtful_moments.half_reach(robust_centre) / (WILD_REACH / 2) > robust_scale
        wild[sampled[doubtful][is_wild]] = True
        centre[wild] = robust_centre[is_wild]
        scale[wild] = robust_scale[is_wild]
        spread[wild] = robust_scale[is_wild]

    centre[constant & (low <= 0) & (high >= 0)] = 0.0
    scale[constant] = np.inf
    scale[groups.kind != PriorKind.NUMBER] = 1.0
    with np.errstate(over="ignore"):
        reach = moments.half_reach(centre) / scale * 2
    two_valued &= ~constant & ~wild
    return FeatureUnits(intercept, centre, scale, (spread / scale) ** 2, reach, share, two_valued, wild)


@np.errstate(all="ignore")
def _is_two_valued(moments: ColumnMoments) -> Bools:
    """Tell which columns attain the Bhatia-Davis bound, variance ≤ (high - mean)(mean - low)."""
    half_range = moments.high / 2 - moments.low / 2
    above = (moments.high / 2 - moments.mean / 2) / half_range
    below = (moments.mean / 2 - moments.low / 2) / half_range
    return (moments.sd / half_range) ** 2 >= (1 - TWO_VALUED) * 4 * above * below


def _dense_sample(summary: RowSummary) -> tuple[Ints, Floats, Floats]:
    """Return the features that can be made dense, their sampled values, and the sampled rows' weights."""
    n_features = len(summary.features.low)
    batch = summary.sample.first(frame_rows(n_features)).batch
    if n_features <= MOST_DIMENSIONS:
        return np.arange(n_features), batch.X, batch.weights()
    return batch.design.block_features, batch.design.block, batch.weights()
