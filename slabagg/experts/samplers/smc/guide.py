"""A Gaussian approximation of the target, which preconditions the particles' proposals."""

from typing import NamedTuple

import numpy as np

from slabagg.experts.samplers.smc.target import Target
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.triangular import cholesky, inverse_lower

PARTICLES_PER_DIMENSION = 6  # with this many, their covariance weighs as much as the curvature


class Guide(NamedTuple):
    mean: Floats  # (rank, 1)
    factor: Floats  # (rank, rank): the covariance's lower Cholesky factor
    inverse_factor: Floats

    def whiten(self, theta: Floats) -> Floats:
        return np.dot(self.inverse_factor, theta - self.mean)

    def unwhiten(self, position: Floats) -> Floats:
        return np.dot(self.factor, position) + self.mean


def fit_guide(target: Target, theta: Floats) -> Guide:
    """Fit a Gaussian to equally weighted particles.

    Their covariance is poor when they are few for the dimension, so it is blended with the inverse of the posterior's
    curvature, smoothed over the particles' spread.
    """
    rank, count = theta.shape
    mean = theta.sum(axis=1, keepdims=True) / count
    centred = theta - mean
    covariance = centred @ centred.T / count
    root = inverse_lower(cholesky(_smoothed_precision(target, mean[:, 0], covariance)))
    share = count / (count + PARTICLES_PER_DIMENSION * rank)
    factor = cholesky(share * covariance + (1 - share) * (root.T @ root))
    return Guide(mean, factor, inverse_lower(factor))


def _smoothed_precision(target: Target, mean: Floats, covariance: Floats) -> Floats:
    # Far from a margin of zero the loss is linear, so power · loss(m) ≈ loss(power · m).
    rows = target.rows * target.powers[:, None]
    curvatures = np.empty(len(rows))
    _fill_curvatures(target.kind, rows @ mean, np.vecdot(rows @ covariance, rows), curvatures)
    if target.sides.size:  # a row counts if most particles have it in their slab
        outside = np.count_nonzero(target.sides[target.slots], axis=1)
        curvatures[2 * outside >= target.sides.shape[1]] = 0.0
    prior = target.factors[0] @ target.factors[0].T if len(target.factors) else np.eye(len(mean))
    return (rows.T * curvatures) @ rows + prior


@compiled
def _fill_curvatures(kind: kernels.LossKind, means: Floats, variances: Floats, curvatures: Floats) -> None:
    """For Gaussian margins (n,), give minus the second derivative of log E exp(-loss) in the mean, or 0."""
    for i in range(len(means)):
        curvature = kernels.tilted(kind, means[i], abs(variances[i]))[2]
        curvatures[i] = curvature if curvature > 0 else 0.0
