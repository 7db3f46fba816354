"""The steps that every sequential Monte Carlo sampler here shares: reweighting, tempering and resampling.

Each sampler has its own moves.
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import NEGLIGIBLE
from slabagg.numerics.simd import exp_negative

LEAST_ESS = 0.5  # the effective sample size that is kept, as a share of the particles


class Tempered(NamedTuple):
    power: float
    weights: Floats  # times exp(-power · loss), and normalized
    log_gain: float  # the log of that normalizer


def temper(weights: Floats, losses: Floats, most: float, least_ess: float = LEAST_ESS) -> Tempered:
    """Reweight by exp(-power · loss), for about the largest power up to `most` that keeps `least_ess`."""
    updated = np.empty(len(weights))
    power, log_gain = _bisect(weights, losses, most, least_ess, updated)
    return Tempered(power, updated, log_gain)


def resample(weights: Floats, count: int, offset: float) -> Ints:
    """Draw `count` ancestors by systematic resampling, given one uniform `offset`. None has weight zero."""
    cumulative = weights.cumsum()
    total = cumulative[-1]
    marks = (np.arange(count) + offset) * (total / count)
    return np.minimum(cumulative.searchsorted(marks, side="right"), cumulative.searchsorted(total))


@compiled
def reweight(weights: Floats, losses: Floats, power: float, updated: Floats) -> tuple[float, float]:
    """Fill `updated` with weights · exp(-power · losses), normalized. All arrays are (N,).

    Returns the effective sample size (Σw)² / Σw² as a share of N, and the log of the normalizer.
    """
    count = len(weights)
    least = math.inf
    for p in range(count):
        if losses[p] < least and weights[p] > 0:
            least = losses[p]
    for p in range(count):
        weight = weights[p] * exp_negative(abs(power * (losses[p] - least)))
        updated[p] = weight if weight > NEGLIGIBLE else 0.0
    total = 0.0
    squares = 0.0
    for p in range(count):
        total += updated[p]
        squares += updated[p] * updated[p]
    for p in range(count):
        updated[p] /= total
    return total * total / squares / count, math.log(total) - power * least


@compiled
def _bisect(weights: Floats, losses: Floats, most: float, least_ess: float, updated: Floats) -> tuple[float, float]:
    """Find the power to within a tenth, by bisection on its logarithm. Return it and `reweight`'s log normalizer."""
    ess, log_gain = reweight(weights, losses, most, updated)
    if ess >= least_ess:
        return most, log_gain
    low = most
    for p in range(len(losses)):  # start from a power that changes no weight by more than a thousandth
        if losses[p] < math.inf and low * losses[p] > 1e-3:
            low = 1e-3 / losses[p]
    high = most
    while high > 1.1 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        if reweight(weights, losses, middle, updated)[0] >= least_ess:
            low = middle
        else:
            high = middle
    return low, reweight(weights, losses, low, updated)[1]
