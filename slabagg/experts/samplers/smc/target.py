"""The target density of the particles' moves. With m_i = ⟨rows[i], θ⟩, over the rows in a particle's slab,

    -log π(θ) = |Lᵀθ|² / 2 + overall_power · (Σ_{i<n} loss(m_i) + power · loss(m_n)) + constant,

where L Lᵀ is the prior's precision. Particles are the columns of a (rank, N) array, so loops over them use SIMD.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled

Sides = NDArray[np.int8]

ALWAYS_INSIDE = -1
NO_SIDES: Sides = np.zeros((0, 0), np.int8)
STANDARD_PRIOR: Floats = np.zeros((0, 0, 0))
TILE_CELLS = 8192


class Target(NamedTuple):
    """Each particle may have a slab of its own, and with it its own rows and its own prior."""

    kind: int
    rows: Floats  # (n, rank): the labelled rows, each times its label
    power: float  # the last row's likelihood is raised to this
    slots: Ints  # (n,): each row's place in `sides`, or ALWAYS_INSIDE
    sides: Sides  # (slots, N): 0 where the row is in the particle's slab, else the label that it is certain of
    factors: Floats  # (N, rank, rank): lower Cholesky factors of the priors' precisions, or STANDARD_PRIOR
    overall_power: float = 1.0  # the whole likelihood is raised to this


@compiled
def total_losses(target: Target, theta: Floats) -> Floats:
    """Each particle's loss, summed over the rows in its slab."""
    n, count = len(target.rows), theta.shape[1]
    total, own, tile = np.zeros(count), np.empty(count), max(8, TILE_CELLS // count)
    for start in range(0, n, tile):
        margins = target.rows[start : start + tile] @ theta
        for i in range(len(margins)):
            row_losses(target.kind, margins[i], own)
            _keep_inside(target, start + i, own)
            for p in range(count):
                total[p] += own[p]
    return total


@compiled
def negative_log_posterior(target: Target, theta: Floats) -> Floats:
    """Minus the log of each particle's unnormalized posterior density."""
    return total_losses(target, theta) + squared_norms(standardized(target.factors, theta)) / 2


@compiled
def log_posterior_gradient(target: Target, theta: Floats) -> Floats:
    """∇ log π at each particle: (rank, N)."""
    rank, count = theta.shape
    total, tile = standardized(target.factors, theta), max(8, TILE_CELLS // count)
    for p in range(len(target.factors)):
        for i in range(rank - 1, -1, -1):
            value = 0.0
            for j in range(i + 1):
                value += target.factors[p, i, j] * total[j, p]
            total[i, p] = value
    total = -total
    for start in range(0, len(target.rows), tile):
        rows = target.rows[start : start + tile]
        slopes = rows @ theta
        for i in range(len(rows)):
            _negative_gradients(target.kind, slopes[i])
            _keep_inside(target, start + i, slopes[i])
        add_scaled(total, 1.0, rows.T @ slopes)
    return total


@compiled
def standardized(factors: Floats, theta: Floats) -> Floats:
    """Lᵀθ for each particle, which is standard normal under its prior."""
    if len(factors) == 0:
        return theta.copy()
    out, own = np.empty(theta.shape), np.empty(len(theta))
    for p in range(len(factors)):
        for i in range(len(theta)):
            value, own[i] = theta[i, p], 0.0
            for j in range(i + 1):
                own[j] += factors[p, i, j] * value
        for i in range(len(theta)):
            out[i, p] = own[i]
    return out


@compiled
def unstandardized(factors: Floats, noise: Floats) -> Floats:
    """The inverse of `standardized`."""
    theta = noise.copy()
    for p in range(len(factors)):
        for i in range(len(theta) - 1, -1, -1):
            theta[i, p] /= factors[p, i, i]
            for j in range(i):
                theta[j, p] -= factors[p, i, j] * theta[i, p]
    return theta


@compiled
def squared_norms(columns: Floats) -> Floats:
    total = np.zeros(columns.shape[1])
    for j in range(columns.shape[0]):
        for p in range(columns.shape[1]):
            total[p] += columns[j, p] ** 2
    return total


@compiled
def add_scaled(total: Floats, factor: float, term: Floats) -> None:
    for j in range(total.shape[0]):
        for p in range(total.shape[1]):
            total[j, p] += factor * term[j, p]


@compiled
def row_losses(kind: int, margins: Floats, out: Floats) -> None:
    for p in range(len(margins)):
        out[p] = kernels.value(kind, margins[p])


@compiled
def _negative_gradients(kind: int, margins: Floats) -> None:
    for p in range(len(margins)):
        margins[p] = kernels.negative_gradient(kind, margins[p])


@compiled
def _keep_inside(target: Target, row: int, values: Floats) -> None:
    """Zero the values of particles whose slab lacks the row, and temper the rest."""
    if target.slots[row] != ALWAYS_INSIDE:
        sides = target.sides[target.slots[row]]
        for p in range(len(values)):
            values[p] = values[p] if sides[p] == 0 else 0.0
    power = row_power(target, row)
    if power != 1:
        for p in range(len(values)):
            values[p] *= power


@compiled
def row_power(target: Target, row: int) -> float:
    return target.overall_power * (target.power if row == len(target.rows) - 1 else 1.0)
