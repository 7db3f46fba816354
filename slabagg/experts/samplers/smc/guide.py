"""A Gaussian approximation of the target, which preconditions the particles' proposals."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from slabagg.experts.samplers.smc.target import ALWAYS_INSIDE, Sides, Target, add_scaled
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.triangular import cholesky, inverse_lower

PARTICLES_PER_DIMENSION = 6  # with this many, their covariance weighs as much as the curvature


class Guide(NamedTuple):
    mean: Floats  # (rank, 1)
    factor: Floats  # (rank, rank): the covariance's lower Cholesky factor
    inverse_factor: Floats


@register_jitable
def to_guide(guide: Guide, theta: Floats) -> Floats:
    """Return the particles in the coordinates in which the guide is standard normal."""
    return np.dot(guide.inverse_factor, theta - guide.mean)


@register_jitable
def from_guide(guide: Guide, position: Floats) -> Floats:
    """Invert `to_guide`."""
    return np.dot(guide.factor, position) + guide.mean


@register_jitable
def fit_guide(target: Target, theta: Floats) -> Guide:
    """Fit a Gaussian to equally weighted particles.

    Their covariance is poor when they are few for the dimension, so it is blended with the inverse of the posterior's
    curvature, smoothed over the particles' spread.
    """
    rank, count = theta.shape
    mean = np.dot(theta, np.full((count, 1), 1 / count))
    centred = theta - mean
    covariance = np.dot(centred, centred.T) / count
    root = inverse_lower(cholesky(_smoothed_precision(target, mean, covariance)))
    share = count / (count + PARTICLES_PER_DIMENSION * rank)
    blend = np.zeros((rank, rank))
    add_scaled(covariance, share, blend)
    add_scaled(np.dot(root.T, root), 1 - share, blend)
    factor = cholesky(blend)
    return Guide(mean, factor, inverse_lower(factor))


@register_jitable
def _smoothed_precision(target: Target, mean: Floats, covariance: Floats) -> Floats:
    weighted = np.dot(target.rows, covariance)
    _weigh_by_curvature(target.kind, target.rows, target.powers, target.slots, target.sides, mean, weighted)
    precision = np.eye(len(mean)) if len(target.factors) == 0 else np.dot(target.factors[0], target.factors[0].T)
    add_scaled(np.dot(weighted.T, target.rows), 1.0, precision)
    return precision


@compiled
def _weigh_by_curvature(
    kind: kernels.LossKind, rows: Floats, powers: Floats, slots: Ints, sides: Sides, mean: Floats, products: Floats
) -> None:
    """Replace `products`, which holds Σx for each row x (n, rank), by x times the curvature of its smoothed loss.

    That is minus the second derivative of log E exp(-loss) for the margin N(⟨x, mean⟩, xᵀΣx). It is 0 for a row that
    most particles' slabs lack.
    """
    for i in range(len(rows)):
        centre = 0.0
        variance = 0.0
        for j in range(len(mean)):
            centre += rows[i, j] * mean[j, 0]
            variance += rows[i, j] * products[i, j]
        outside = 0
        if slots[i] != ALWAYS_INSIDE:
            for p in range(sides.shape[1]):
                outside += abs(sides[slots[i], p])
        # Far from a margin of zero the loss is linear, so power · loss(m) ≈ loss(power · m).
        power = powers[i]
        curvature = power * power * kernels.tilted(kind, power * centre, power * power * abs(variance))[2]
        if not curvature > 0 or (outside > 0 and 2 * outside >= sides.shape[1]):
            curvature = 0.0
        for j in range(len(mean)):
            products[i, j] = curvature * rows[i, j]
