"""The target density of the particles' moves. With m_i = ⟨rows[i], θ⟩, over the rows in a particle's slab,

    -log π(θ) = |Lᵀθ|² / 2 + Σ_i powers[i] · loss(m_i) + constant,

where L Lᵀ is the prior's precision. Particles are the columns of a (rank, N) array, so loops over them use SIMD.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled, inlined

Sides = NDArray[np.int8]

ALWAYS_INSIDE = -1  # the slot of every row, where the particles have no sides
NO_SIDES: Sides = np.zeros((0, 0), np.int8)
STANDARD_PRIOR: Floats = np.zeros((0, 0, 0))
TILE_CELLS = 2**15  # rows × particles that stay in cache


class Target(NamedTuple):
    """Each particle may have a slab of its own, and with it its own rows and its own prior."""

    kind: kernels.LossKind
    rows: Floats  # (n, rank): the labelled rows, each times its label
    powers: Floats  # (n,): each row's likelihood is raised to its own
    slots: Ints  # (n,): each row's place in `sides`
    sides: Sides  # (slots, N): 0 where the row is in the particle's slab, else its certain label; or NO_SIDES
    factors: Floats  # (N, rank, rank): lower Cholesky factors of the priors' precisions, or STANDARD_PRIOR


def total_losses(target: Target, theta: Floats) -> Floats:
    """Sum each particle's tempered loss over the rows in its slab."""
    total = np.zeros(theta.shape[1])
    for tile in _tiles(target, theta):
        margins = np.dot(target.rows[tile], theta)
        _add_losses(target.kind, margins, target.powers[tile], target.slots[tile], target.sides, total)
    return total


def negative_log_posterior(target: Target, theta: Floats) -> Floats:
    """Return -log π at each particle."""
    return total_losses(target, theta) + squared_norms(standardized(target.factors, theta)) / 2


def log_posterior_gradient(target: Target, theta: Floats) -> Floats:
    """Return ∇ log π at each particle, as an array (rank, N)."""
    gradient = -standardized(target.factors, theta)
    if len(target.factors):
        _multiply_by_factors(target.factors, gradient)
    for tile in _tiles(target, theta):
        rows = target.rows[tile]
        slopes = np.dot(rows, theta)
        _margins_to_slopes(target.kind, slopes, target.powers[tile], target.slots[tile], target.sides)
        gradient += np.dot(rows.T, slopes)
    return gradient


def standardized(factors: Floats, theta: Floats) -> Floats:
    """Return Lᵀθ for each particle, which is standard normal under its prior."""
    if not len(factors):
        return theta
    noise = np.empty(theta.shape)
    _multiply_by_transposes(factors, theta, noise)
    return noise


def unstandardized(factors: Floats, noise: Floats) -> Floats:
    """Invert `standardized`."""
    theta = noise.copy()
    _solve_transposes(factors, theta)
    return theta


def squared_norms(columns: Floats) -> Floats:
    return np.add.reduce(columns * columns)


def _tiles(target: Target, theta: Floats) -> list[slice]:
    height = max(8, TILE_CELLS // theta.shape[1])
    return [slice(start, start + height) for start in range(0, len(target.rows), height)]


@compiled
def _add_losses(
    kind: kernels.LossKind, margins: Floats, powers: Floats, slots: Ints, sides: Sides, total: Floats
) -> None:
    """Add Σ_i powers[i] loss(margins[i, p]) to total[p], over the rows in p's slab. It overwrites the margins."""
    for i in range(len(margins)):
        values = margins[i]
        power = powers[i]
        for p in range(len(values)):
            values[p] = power * kernels.value(kind, values[p])
        _zero_outside(slots[i], sides, values)
        for p in range(len(values)):
            total[p] += values[p]


@compiled
def _margins_to_slopes(kind: kernels.LossKind, margins: Floats, powers: Floats, slots: Ints, sides: Sides) -> None:
    """Replace margins[i, p] by -powers[i] loss'(margins[i, p]), or by 0 if p's slab lacks row i."""
    for i in range(len(margins)):
        values = margins[i]
        power = powers[i]
        for p in range(len(values)):
            values[p] = power * kernels.negative_gradient(kind, values[p])
        _zero_outside(slots[i], sides, values)


@inlined
def _zero_outside(slot: int, sides: Sides, values: Floats) -> None:
    """Zero one row's values (N,) for the particles whose slab lacks it."""
    if slot != ALWAYS_INSIDE:
        for p in range(len(values)):
            values[p] = values[p] if sides[slot, p] == 0 else 0.0


@compiled
def _multiply_by_transposes(factors: Floats, theta: Floats, out: Floats) -> None:
    """Set column p of `out` (rank, N) to Lₚᵀ θₚ."""
    rank = len(theta)
    column = np.empty(rank)
    for p in range(len(factors)):
        for i in range(rank):
            value = theta[i, p]
            column[i] = 0.0
            for j in range(i + 1):
                column[j] += factors[p, i, j] * value
        for i in range(rank):
            out[i, p] = column[i]


@compiled
def _multiply_by_factors(factors: Floats, vectors: Floats) -> None:
    """Replace column p of `vectors` (rank, N) by Lₚ times it."""
    for p in range(len(factors)):
        for i in range(len(vectors) - 1, -1, -1):
            value = 0.0
            for j in range(i + 1):
                value += factors[p, i, j] * vectors[j, p]
            vectors[i, p] = value


@compiled
def _solve_transposes(factors: Floats, vectors: Floats) -> None:
    """Replace column p of `vectors` (rank, N) by Lₚ⁻ᵀ times it, by back substitution."""
    for p in range(len(factors)):
        for i in range(len(vectors) - 1, -1, -1):
            vectors[i, p] /= factors[p, i, i]
            for j in range(i):
                vectors[j, p] -= factors[p, i, j] * vectors[i, p]
