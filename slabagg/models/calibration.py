"""Outcomes in the order of their predictions, and what is read from them: calibration groups and the AUC."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Floats
from slabagg.numerics.ranked_sums import RankedSums

CALIBRATION_GROUPS = 10
RANKED_BINS = 2**17  # distinct predictions that are told apart


class CalibrationGroups(NamedTuple):
    """Each is (groups,), from the lowest predictions to the highest."""

    predicted: Floats  # the mean prediction
    observed: Floats  # the mean outcome
    weight: Floats


def ranked_outcomes(predicted: Floats, observed: np.ndarray, weight: Floats, bins: int = RANKED_BINS) -> RankedSums:
    """Return the sums of weight, weight × predicted and weight × observed, for one row or more of positive weight."""
    return RankedSums.of(predicted, [weight, weight * predicted, weight * observed], bins)


def calibration_groups(ranked: RankedSums) -> CalibrationGroups:
    """Return up to CALIBRATION_GROUPS groups of about equal weight. Equal predictions stay in one group."""
    weight, predicted, observed = ranked.in_groups(CALIBRATION_GROUPS)
    return CalibrationGroups(predicted / weight, observed / weight, weight)


def area_under_curve(ranked: RankedSums) -> tuple[float, float]:
    """Return the AUC and a bound on its error, or NaNs if only one outcome occurs.

    A pair in one bin counts half. Unless its predictions are equal, that may be wrong by half.
    """
    weight, _, positive = ranked.sums
    negative = np.maximum(weight - positive, 0)
    if not positive.any() or not negative.any():
        return math.nan, math.nan
    positive = positive / positive.sum()
    negative = negative / negative.sum()
    auc = positive @ (np.cumsum(negative) - negative / 2)
    error = (positive * negative)[ranked.low < ranked.high].sum() / 2
    return min(float(auc), 1.0), float(error)
