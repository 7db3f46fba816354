"""Assumed-density filtering with a Gaussian that has one full block and is diagonal elsewhere. An approximation.

For a row with score mean m and variance v, let g and h be the derivative of log E[likelihood] in m and minus its second
derivative. Matching moments gives mean += Σx g and Σ -= Σx xᵀΣ h, of which only the block and the diagonal are kept.
"""

from typing import NamedTuple

import numpy as np

from slabagg.design.batch import NO_LEVEL, Indices, SparseRows
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled

LEAST_KEPT_VARIANCE = 1e-6  # the share of a score's variance that one label leaves


class SplitRows(NamedTuple):
    """Scaled rows: the block's features, and the others in three parts."""

    joint: Floats  # (n, k)
    levels: Indices
    sparse: SparseRows
    dense: SparseRows


class Likelihood(NamedTuple):
    kind: int  # a margin loss's number
    noise_variance: float  # if positive, the likelihood is Gaussian instead


class FactorizedGaussian(NamedTuple):
    joint_mean: Floats  # (k,)
    joint_covariance: Floats  # (k, k)
    marginals: Floats  # (features, 2): mean and variance side by side, so that a feature is one read from memory


@compiled
def filter_factorized(
    likelihood: Likelihood, rows: SplitRows, y: Floats, posterior: FactorizedGaussian
) -> tuple[Floats, Floats]:
    """Each score's mean and variance, given the labels before it. The posterior learns in place."""
    mean, covariance, marginals = posterior
    centres, variances, direction = np.empty(len(y)), np.empty(len(y)), np.empty(len(mean))
    widest = rows.levels.shape[1] + np.max(np.diff(rows.sparse.starts) + np.diff(rows.dense.starts))
    features, values = np.empty(widest, np.int64), np.empty(widest)
    for t in range(len(y)):
        count, z, centre, variance = _gather(rows, t, features, values), rows.joint[t], 0.0, 1e-300
        for i in range(len(z)):
            total = 0.0
            for j in range(len(z)):
                total += covariance[i, j] * z[j]
            direction[i] = total
        for i in range(len(z)):
            centre, variance = centre + mean[i] * z[i], variance + direction[i] * z[i]
        for e in range(count):
            centre += marginals[features[e], 0] * values[e]
            variance += marginals[features[e], 1] * values[e] * values[e]
        centres[t], variances[t] = centre, max(variance, 1e-300)
        if np.isnan(y[t]):
            continue

        if likelihood.noise_variance > 0:
            curvature = 1 / (likelihood.noise_variance + variances[t])
            slope = (y[t] - centre) * curvature
        else:
            _, slope, curvature = kernels.tilted(likelihood.kind, y[t] * centre, variances[t])
            slope *= y[t]
        curvature = min(max(curvature, 0.0), (1 - LEAST_KEPT_VARIANCE) / variances[t])
        for i in range(len(z)):
            mean[i] += slope * direction[i]
            factor = curvature * direction[i]
            for j in range(len(z)):
                covariance[i, j] -= factor * direction[j]
        for e in range(count):
            own = marginals[features[e], 1] * values[e]
            marginals[features[e], 0] += slope * own
            marginals[features[e], 1] -= curvature * own * own
    return centres, variances


@compiled
def _gather(rows: SplitRows, t: int, features: Ints, values: Floats) -> int:
    """Row t's entries outside the block. Returns their number."""
    count = 0
    for c in range(rows.levels.shape[1]):
        features[count], values[count] = rows.levels[t, c], 1.0
        count += rows.levels[t, c] != NO_LEVEL
    for k in range(rows.sparse.starts[t], rows.sparse.starts[t + 1]):
        features[count], values[count], count = rows.sparse.features[k], rows.sparse.values[k], count + 1
    for k in range(rows.dense.starts[t], rows.dense.starts[t + 1]):
        features[count], values[count], count = rows.dense.features[k], rows.dense.values[k], count + 1
    return count


@compiled
def gaussian_votes(kind: int, centres: Floats, variances: Floats) -> Floats:
    """(n, 2): the expected votes for -1 and +1."""
    votes = np.empty((len(centres), 2))
    for t in range(len(centres)):
        votes[t, 0], votes[t, 1] = kernels.mean_votes(kind, centres[t], variances[t])
    return votes


@compiled
def change_priors(marginals: Floats, sources: Ints, old: Floats, new: Floats) -> tuple[Floats, Floats]:
    """Swap each feature's prior variance, keeping what the labels said of it.

    Returns for each source column Σ mean², and the number of determined coefficients Σ (1 - variance / prior).
    """
    squares, determined = np.zeros(len(new)), np.zeros(len(new))
    for j in range(len(marginals)):
        c = sources[j]
        learned = max(1 / marginals[j, 1] - 1 / old[c], 0.0)
        variance = 1 / (learned + 1 / new[c])
        marginals[j, 0], marginals[j, 1] = marginals[j, 0] * variance / marginals[j, 1], variance
        squares[c] += marginals[j, 0] ** 2
        determined[c] += learned * variance
    return squares, determined
