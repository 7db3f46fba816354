"""The centre and scale of each feature, in which the prior is stated, and which features share a prior variance."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from slabagg.design.frame import robust_location
from slabagg.design.rounding import constant_columns
from slabagg.design.rows import MOST_DIMENSIONS
from slabagg.design.standardization import Deviations
from slabagg.fitting.solver.summary import RowSummary, frame_rows
from slabagg.numerics.arrays import Bools, Floats, Ints

WILD_REACH = 1e3  # robust scales from the centre
SCREENING_ROWS, SCREENING_REACH = 512, 100.0  # a quick test, which passes the columns that might be wild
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
        ones, no = np.ones(n_features), np.zeros(n_features, bool)
        return cls(False, 0 * ones, ones, ones, reach * ones, ones, no, no | (reach > WILD_REACH))


def choose_units(summary: RowSummary, groups: FeatureGroups, intercept: bool, robust: bool = True) -> FeatureUnits:
    """The mean and the standard deviation, except that rarity does not shrink a scale.

    Else the rarest features would get the widest priors. A level has scale 1, and a two-valued feature half its range.
    A feature that is nonzero in a share p < ½ of the rows has its sd over √(4p(1 - p)), which agrees with that.
    """
    moments, (low, high) = summary.features, summary.features.range()
    half_range, share = high / 2 - low / 2, moments.nonzero / moments.weight
    centre = np.clip(moments.mean, low, high) * intercept
    spread = moments.sd.copy() if intercept else np.hypot(moments.sd, moments.mean)
    is_number = groups.kind == PriorKind.NUMBER
    with np.errstate(all="ignore"):
        most = (high / 2 - moments.mean / 2) / half_range * ((moments.mean / 2 - low / 2) / half_range) * 4
        two_valued = (moments.sd / half_range) ** 2 >= (1 - TWO_VALUED) * most
        two_valued &= intercept | (low == 0) | (high == 0)
        rarity = np.minimum(share, 0.5)
        scale = np.where(two_valued, half_range, spread / np.sqrt(4 * rarity * (1 - rarity)))

    design = summary.sample.first(frame_rows(len(low))).batch.design
    seen, X = (
        (np.arange(len(low)), design.dense) if len(low) <= MOST_DIMENSIONS else (design.block_features, design.block)
    )
    constant = ((low == high) & (intercept | (low == 0))) | ~(scale > 0)
    constant[seen] |= constant_columns(X, low[seen], high[seen], intercept)
    wild = np.zeros(len(low), bool)
    if robust:
        typical = Deviations.of(X[:SCREENING_ROWS], intercept).typical
        doubtful = (typical > 0) & (typical < _half_reach(low, high, centre)[seen] / SCREENING_REACH) & ~constant[seen]
        at = seen[doubtful]
        middle, width = robust_location(X[:, doubtful], low[at], high[at], intercept)
        far = _half_reach(low[at], high[at], middle) / (WILD_REACH / 2) > width
        at = at[far]
        wild[at], two_valued[at], centre[at], scale[at], spread[at] = True, False, middle[far], width[far], width[far]
    centre[constant & (low <= 0) & (high >= 0)] = 0.0
    scale = np.where(is_number, np.where(constant, np.inf, scale), 1.0)
    with np.errstate(over="ignore"):
        reach = _half_reach(low, high, centre) / scale * 2
    return FeatureUnits(intercept, centre, scale, (spread / scale) ** 2, reach, share, two_valued & ~constant, wild)


def _half_reach(low: Floats, high: Floats, centre: Floats) -> Floats:
    return np.maximum(high / 2 - centre / 2, centre / 2 - low / 2)
