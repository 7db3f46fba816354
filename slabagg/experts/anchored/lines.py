"""The θ that give some anchors their margins, and which rows can be the last anchor."""

import math

import numpy as np

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import RESOLUTION
from slabagg.numerics.stream import Stream, normals
from slabagg.numerics.triangular import dot

MARGIN_SCALE = 2.5  # of the multivariate Cauchy prior on the anchors' margins
LEAST_ENTRY = 1e-136  # smaller entries count as this large, which keeps θ below 1e150 and every margin finite


@compiled
def margin_scale(margins: Floats, stream: Stream) -> float:
    """Draw s given the margins, which are normal with deviation s, where MARGIN_SCALE / s is half-normal."""
    noise = normals(stream, 1, len(margins) + 1)[0]
    return math.sqrt((MARGIN_SCALE**2 + dot(margins, margins)) / dot(noise, noise))


@compiled
def margin_loss(margins: Floats) -> float:
    """Return minus the log of the margins' multivariate Cauchy density, up to a constant."""
    return (len(margins) + 1) / 2 * math.log(MARGIN_SCALE**2 + dot(margins, margins))


@compiled
def assign(to: np.ndarray, values: np.ndarray) -> None:
    """Copy a vector. Unlike a slice assignment, this uses SIMD and compiles at once."""
    for j in range(len(to)):
        to[j] = values[j]


@compiled
def swap(first: np.ndarray, i: int, second: np.ndarray, j: int) -> None:
    held = first[i]
    first[i] = second[j]
    second[j] = held


@compiled
def ranking(values: Floats) -> Ints:
    """Return an argsort by insertion, for a few dozen values."""
    order = np.arange(len(values))
    for i in range(1, len(values)):
        j = i
        while j and values[order[j - 1]] > values[i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i
    return order


@compiled
def largest(row: Floats, width: int) -> tuple[int, float]:
    """Return where the largest of the first entries is, and the next largest as a share of it."""
    where = 0
    first = 0.0
    second = 0.0
    for j in range(width):
        size = abs(row[j])
        second = max(second, min(first, size))
        if size > first:
            where = j
            first = size
    return where, second / first


@compiled
def solutions(equations: Floats) -> tuple[Floats, Ints]:
    """Find all c with equations · [c, 1] = 0, for h independent equations (h, n + 1), which are overwritten.

    Returns a basis (n - h + 1, n + 1) and the n - h free coordinates: [c, 1] = [c[free], 1] · basis.
    Each equation is solved for its largest entry, so its length is irrelevant. Those that one entry dominates go
    first: subtracting (1, 1e-3) from (1, 1e-60) would lose the latter.
    """
    height = len(equations)
    width = equations.shape[1] - 1
    shares = np.empty(height)
    for i in range(height):
        shares[i] = largest(equations[i], width)[1]
    order = ranking(shares)

    # Gaussian elimination: equation order[i] is solved for coordinate solved[i].
    solved = np.empty(height, np.int64)
    is_free = np.ones(width + 1, np.bool_)
    row = np.empty(width + 1)
    for i in range(height):
        assign(row, equations[order[i]])
        column = largest(row, width)[0]
        solved[i] = column
        is_free[column] = False
        for k in range(i + 1, height):
            later = np.uint64(order[k])
            factor = equations[later, column] / row[column]
            for j in range(np.uint64(width + 1)):
                equations[later, j] -= factor * row[j]
            equations[later, column] = 0.0

    # Each basis vector is 1 in one free coordinate, and back substitution gives the solved ones.
    free = np.empty(width - height + 1, np.int64)
    basis = np.zeros((width - height + 1, width + 1))
    column = width
    for k in range(width - height, -1, -1):
        while not is_free[column]:
            column -= 1
        free[k] = column
        basis[k, column] = 1.0
        column -= 1
    for i in range(height - 1, -1, -1):
        assign(row, equations[order[i]])
        for k in range(len(basis)):
            total = 0.0
            for j in range(np.uint64(width + 1)):
                total += row[j] * basis[k, j]
            basis[k, solved[i]] = -total / row[solved[i]]
    return basis, free[:-1]


@compiled
def holding(rows: Floats, anchors: Ints, margins: Floats) -> tuple[Floats, Ints]:
    """Solve ⟨rows[anchor], θ⟩ = margin for h anchors: a basis (d - h + 1, d), and θ = [θ[free], 1] · basis."""
    rank = rows.shape[1]
    equations = np.empty((len(anchors), rank + 1))
    for i in range(len(anchors)):
        assign(equations[i, :rank], rows[anchors[i]])
        equations[i, rank] = -margins[i]
    basis, free = solutions(equations)
    return basis[:, :rank].copy(), free


@compiled
def column_sizes(rows: Floats, anchors: Ints, least: Floats) -> Floats:
    """Return each column's largest absolute entry among the anchors, or `least`."""
    sizes = least.copy()
    for anchor in anchors:
        row = rows[anchor]
        for j in range(len(sizes)):
            sizes[j] = abs(row[j]) if abs(row[j]) > sizes[j] else sizes[j]
    return sizes


@compiled
def resolved(rows: Floats, anchors: Ints, theta: Floats) -> bool:
    """Say whether no anchor's margin is lost in the rounding of θ."""
    return dot(column_sizes(rows, anchors, np.full(len(theta), LEAST_ENTRY)), np.abs(theta)) < 1 / RESOLUTION


@compiled
def can_anchor(row: Floats, held_sizes: Floats, line: Floats, position: float, summed: bool) -> bool:
    """Say whether a row completes the held anchors at θ = line[1] + position · line[0], as far as doubles can tell.

    It must be independent of them, and the state must be `resolved`. If θ is to be `summed` as above, and not
    solved for afresh, the two terms must be resolved too: 1 - 1 is not the 1e-30 that a row of 1e30 needs.
    """
    slope = 0.0
    slope_terms = 0.0
    margin_terms = 0.0
    for j in range(len(row)):
        size = abs(row[j]) if abs(row[j]) > held_sizes[j] else held_sizes[j]
        slope += row[j] * line[0, j]
        slope_terms += size * abs(line[0, j])
        step = position * line[0, j]
        margin_terms += size * (abs(line[1, j]) + abs(step) if summed else abs(line[1, j] + step))
    return RESOLUTION * slope_terms < abs(slope) and margin_terms < 1 / RESOLUTION
