"""The target density of the particles' moves. With m_i = ⟨rows[i], θ⟩, over the rows in a particle's slab,

    energy = -log π(θ) = |Lᵀθ|² / 2 + Σ_i powers[i] · loss(m_i) + constant,

where L Lᵀ is the prior's precision. Particles are the columns of a (rank, N) array, so loops over them use SIMD.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled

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


@register_jitable
def total_losses(target: Target, theta: Floats) -> Floats:
    """Sum each particle's tempered loss over the rows in its slab."""
    total = np.zeros(theta.shape[1])
    height = _tile_height(theta)
    for start in range(0, len(target.rows), height):
        tile = slice(start, start + height)
        margins = np.dot(target.rows[tile], theta)
        _add_losses(target.kind, margins, target.powers[tile], target.slots[tile], target.sides, total)
    return total


@register_jitable
def energy(target: Target, theta: Floats) -> Floats:
    """Return -log π at each particle."""
    energies = total_losses(target, theta)
    add_squares(standardized(target.factors, theta), 0.5, energies)
    return energies


@register_jitable
def energy_gradient(target: Target, theta: Floats) -> Floats:
    """Return -∇ log π at each particle, as an array (rank, N)."""
    gradient = standardized(target.factors, theta).copy()
    if len(target.factors) > 0:
        _multiply_by_factors(target.factors, gradient)
    height = _tile_height(theta)
    for start in range(0, len(target.rows), height):
        tile = slice(start, start + height)
        rows = target.rows[tile]
        slopes = np.dot(rows, theta)
        _margins_to_slopes(target.kind, slopes, target.powers[tile], target.slots[tile], target.sides)
        add_scaled(np.dot(rows.T, slopes), -1.0, gradient)
    return gradient


@register_jitable
def standardized(factors: Floats, theta: Floats) -> Floats:
    """Return Lᵀθ for each particle, which is standard normal under its prior."""
    if len(factors) == 0:
        return theta
    noise = np.empty(theta.shape)
    _multiply_by_transposes(factors, theta, noise)
    return noise


@register_jitable
def unstandardized(factors: Floats, noise: Floats) -> Floats:
    """Invert `standardized`."""
    theta = noise.copy()
    _solve_transposes(factors, theta)
    return theta


def squared_norms(columns: Floats) -> Floats:
    total = np.zeros(columns.shape[1])
    add_squares(columns, 1.0, total)
    return total


@register_jitable
def _tile_height(theta: Floats) -> int:
    return max(8, TILE_CELLS // theta.shape[1])


@compiled
def add_squares(columns: Floats, factor: float, total: Floats) -> None:
    """Add factor · |column p|² to total[p], for `columns` (rank, N)."""
    for j in range(len(columns)):
        for p in range(len(total)):
            total[p] += factor * columns[j, p] * columns[j, p]


@compiled
def add_scaled(term: Floats, factor: float, total: Floats) -> None:
    """Add factor · term to `total`, both (rank, N)."""
    for j in range(total.shape[0]):
        for p in range(total.shape[1]):
            total[j, p] += factor * term[j, p]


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


@compiled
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
