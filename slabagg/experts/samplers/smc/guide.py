"""A Gaussian approximation of the target, which preconditions the particles' proposals."""

from typing import NamedTuple

import numpy as np

from slabagg.experts.samplers.smc.target import ALWAYS_INSIDE, Target, add_scaled, row_power
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.triangular import cholesky, inverse_lower

PARTICLES_PER_DIMENSION = 6  # with this many, their covariance weighs as much as the curvature


class Guide(NamedTuple):
    mean: Floats  # (rank, 1)
    factor: Floats  # (rank, rank): the covariance's lower Cholesky factor
    inverse_factor: Floats


@compiled
def fit_guide(target: Target, theta: Floats) -> Guide:
    """From equally weighted particles.

    The particles' own covariance is poor when they are few for the dimension, so it is blended with the inverse of the
    posterior's curvature, smoothed over the particles' spread.
    """
    rank, count = theta.shape
    mean, centred = np.zeros((rank, 1)), np.empty((rank, count))
    for j in range(rank):
        mean[j, 0] = theta[j].sum() / count
        for p in range(count):
            centred[j, p] = theta[j, p] - mean[j, 0]
    covariance = centred @ centred.T / count

    root = inverse_lower(cholesky(_curvature(target, mean, covariance)))
    share = count / (count + PARTICLES_PER_DIMENSION * rank)
    covariance *= share
    add_scaled(covariance, 1 - share, root.T @ root)
    factor = cholesky(covariance)
    return Guide(mean, factor, inverse_lower(factor))


@compiled
def _curvature(target: Target, mean: Floats, covariance: Floats) -> Floats:
    n, rank = target.rows.shape
    scaled = target.rows @ covariance
    for i in range(n):
        centre = variance = 0.0
        for j in range(rank):
            centre += target.rows[i, j] * mean[j, 0]
            variance += target.rows[i, j] * scaled[i, j]
        power = row_power(target, i)
        # Far from a margin of zero the loss is linear, so power · loss(m) ≈ loss(power · m).
        weight = power**2 * max(0.0, kernels.tilted(target.kind, power * centre, power**2 * abs(variance))[2])
        if target.slots[i] != ALWAYS_INSIDE:  # the row counts if most particles have it in their slab
            weight *= 2 * np.count_nonzero(target.sides[target.slots[i]]) < target.sides.shape[1]
        for j in range(rank):
            scaled[i, j] = weight * target.rows[i, j]
    precision = scaled.T @ target.rows
    if len(target.factors):
        add_scaled(precision, 1.0, target.factors[0] @ target.factors[0].T)
    else:
        for j in range(rank):
            precision[j, j] += 1.0
    return precision
