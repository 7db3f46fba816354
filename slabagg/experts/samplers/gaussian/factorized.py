"""Assumed-density filtering with a Gaussian that has one full block and is diagonal elsewhere. An approximation.

For a row with score mean m and variance v, let g and h be the derivative of log E[likelihood] in m and minus its second
derivative. Matching moments gives mean += Σx g and Σ -= Σx xᵀΣ h, of which only the block and the diagonal are kept.
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import NO_LEVEL, Indices, SparseRows
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import TINY

LEAST_KEPT_VARIANCE = 1e-6  # the share of a score's variance that one label leaves


class SplitRows(NamedTuple):
    """Scaled rows: the block's features, and the others in three parts."""

    joint: Floats  # (n, k)
    levels: Indices
    sparse: SparseRows
    dense: SparseRows


class Likelihood(NamedTuple):
    kind: kernels.LossKind | None  # of a margin loss
    noise_variance: float  # if positive, the likelihood is Gaussian instead


class FactorizedGaussian(NamedTuple):
    joint_mean: Floats  # (k,)
    joint_covariance: Floats  # (k, k)
    marginals: Floats  # (features, 2): mean and variance side by side, so that a feature is one read from memory


def filter_factorized(
    likelihood: Likelihood, rows: SplitRows, y: Floats, posterior: FactorizedGaussian
) -> tuple[Floats, Floats]:
    """Return each score's mean and variance, given the labels before it. The posterior learns in place."""
    kind = None if likelihood.noise_variance > 0 else likelihood.kind
    centres = np.empty(len(y))
    variances = np.empty(len(y))
    direction = np.empty(len(posterior.joint_mean))
    listed = _side_by_side(rows.sparse, rows.dense)
    has_others = rows.levels.size > 0 or len(listed.values) > 0
    others = (rows.levels, *listed) if has_others else None  # a narrow design need not compile their loops
    noise_variance = float(likelihood.noise_variance)
    _filter(kind, noise_variance, rows.joint, others, y, *posterior, centres, variances, direction)
    return centres, variances


def _side_by_side(first: SparseRows, second: SparseRows) -> SparseRows:
    """Join the entries that two matrices have in each row."""
    if not len(second.values):
        return first
    if not len(first.values):
        return second
    starts = first.starts + second.starts
    features = np.empty(starts[-1], np.int32)
    values = np.empty(starts[-1])
    for part, before in (first, second.starts[:-1]), (second, first.starts[1:]):
        places = np.arange(len(part.values)) + np.repeat(before, np.diff(part.starts))
        features[places] = part.features
        values[places] = part.values
    return SparseRows(starts, features, values)


@compiled
def _filter(
    kind: kernels.LossKind | None,
    noise_variance: float,
    joint: Floats,  # (n, k)
    others: tuple[Indices, Ints, Indices, Floats] | None,  # the levels, and the fields of a SparseRows
    y: Floats,
    mean: Floats,
    covariance: Floats,
    marginals: Floats,
    centres: Floats,  # (n,): filled in, as is the next
    variances: Floats,
    direction: Floats,  # (k,): scratch
) -> None:
    """Apply the module's update for each row. Unsigned indices spare each access a test for a negative one."""
    size = len(mean)
    if others is not None:
        levels, starts, features, values = others
    for t in range(len(y)):
        centre = 0.0
        variance = 0.0
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += covariance[i, j] * joint[t, j]
            direction[i] = total
            centre += mean[i] * joint[t, i]
            variance += total * joint[t, i]
        if others is not None:
            for c in range(levels.shape[1]):
                if levels[t, c] != NO_LEVEL:
                    centre += marginals[np.uint32(levels[t, c]), 0]
                    variance += marginals[np.uint32(levels[t, c]), 1]
            for e in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
                centre += marginals[np.uint32(features[e]), 0] * values[e]
                variance += marginals[np.uint32(features[e]), 1] * values[e] * values[e]
        if variance < TINY:
            variance = TINY
        centres[t] = centre
        variances[t] = variance
        if math.isnan(y[t]):
            continue

        if kind is None:
            curvature = 1 / (noise_variance + variance)
            slope = (y[t] - centre) * curvature
        else:
            _, slope, curvature = kernels.tilted(kind, y[t] * centre, variance)
            slope *= y[t]
        if curvature < 0:
            curvature = 0.0
        if curvature * variance > 1 - LEAST_KEPT_VARIANCE:
            curvature = (1 - LEAST_KEPT_VARIANCE) / variance

        for i in range(size):
            mean[i] += slope * direction[i]
            factor = curvature * direction[i]
            for j in range(size):
                covariance[i, j] -= factor * direction[j]
        if others is not None:
            for c in range(levels.shape[1]):
                if levels[t, c] != NO_LEVEL:
                    gain = marginals[np.uint32(levels[t, c]), 1]
                    marginals[np.uint32(levels[t, c]), 0] += slope * gain
                    marginals[np.uint32(levels[t, c]), 1] -= curvature * gain * gain
            for e in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
                gain = marginals[np.uint32(features[e]), 1] * values[e]
                marginals[np.uint32(features[e]), 0] += slope * gain
                marginals[np.uint32(features[e]), 1] -= curvature * gain * gain


def change_priors(marginals: Floats, sources: Ints, old: Floats, new: Floats) -> tuple[Floats, Floats]:
    """Swap each feature's prior variance, keeping what the labels said of it.

    Returns for each source column Σ mean², and the number of determined coefficients Σ (1 - variance / prior).
    """
    squares = np.zeros(len(new))
    determined = np.zeros(len(new))
    _change_priors(marginals, sources, old, new, squares, determined)
    return squares, determined


@compiled
def _change_priors(
    marginals: Floats, sources: Ints, old: Floats, new: Floats, squares: Floats, determined: Floats
) -> None:
    for j in range(len(marginals)):
        c = sources[j]
        learned = 1 / marginals[j, 1] - 1 / old[c]
        if learned < 0:
            learned = 0.0
        variance = 1 / (learned + 1 / new[c])
        marginals[j, 0] *= variance / marginals[j, 1]
        marginals[j, 1] = variance
        squares[c] += marginals[j, 0] * marginals[j, 0]
        determined[c] += learned * variance
