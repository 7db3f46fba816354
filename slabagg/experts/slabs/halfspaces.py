"""Every way in which a halfspace splits a set of points, found in exact arithmetic.

A point x is the vector (1, x), and a split is a cell of the arrangement of the hyperplanes normal to these vectors.
Every cell has a facet, so the cells are found by walking down to each hyperplane and stepping off it to both sides.
Ties and collinear points are vectors that vanish together on the way down.
"""

import math
from fractions import Fraction

import numpy as np

from slabagg.numerics.arrays import Bools, Floats

Vectors = dict[int, tuple[int, ...]]  # by the point's bit


class TooManyHalfspaces(Exception):
    """The enumeration passed its limit."""


def cover_count(points: int, dimension: int) -> int:
    """Return Cover's count for points in general position in an affine space, which no other position exceeds."""
    return 2 * sum(math.comb(points - 1, i) for i in range(dimension + 1))


def halfspaces(points: Floats, most: int) -> Bools:
    """Mark which of the distinct `points` lie in each halfspace, empty and full included: (splits, points)."""
    columns = [_integers(column) for column in points.T]
    vectors = {1 << i: (1, *(column[i] for column in columns)) for i in range(len(points))}
    size = (len(points) + 7) // 8
    packed = b"".join(cell.to_bytes(size, "little") for cell in sorted(_cells(vectors, {}, most)))
    bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(-1, size), axis=1, bitorder="little")
    return bits[:, : len(points)].astype(bool)


def _integers(column: Floats) -> list[int]:
    """Scale a column to whole numbers, reading each as the decimal it prints as: 0.1, 0.2, 0.3 are evenly spaced."""
    fractions = [Fraction(repr(value)) for value in column.tolist()]
    common = math.lcm(*(fraction.denominator for fraction in fractions))
    return [int(fraction * common) for fraction in fractions]


def _cells(vectors: Vectors, known: dict[int, set[int]], most: int) -> set[int]:
    """Return each cell as the bits of the vectors that are positive in it. The vectors are nonzero."""
    everything = sum(vectors)
    if not vectors:
        return {0}
    if everything in known:
        return known[everything]
    cells: set[int] = set()
    visited = 0
    for bit, pivot in vectors.items():
        if visited & bit:
            continue
        along, against, rest = _restrict(vectors, pivot)
        visited |= along | against
        cells.update(cell | side for cell in _cells(rest, known, most) for side in (along, against))
        if len(cells) > most:
            raise TooManyHalfspaces
    known[everything] = cells
    return cells


def _restrict(vectors: Vectors, pivot: tuple[int, ...]) -> tuple[int, int, Vectors]:
    """Return the vectors parallel to the pivot, by direction, and the others restricted to its hyperplane."""
    axis = next(j for j, entry in enumerate(pivot) if entry)
    lead = abs(pivot[axis])
    sign = 1 if pivot[axis] > 0 else -1
    others = [(j, sign * entry) for j, entry in enumerate(pivot) if j != axis]
    along = 0
    against = 0
    rest = {}
    for bit, vector in vectors.items():
        image = [lead * vector[j] - entry * vector[axis] for j, entry in others]
        if common := math.gcd(*image):
            rest[bit] = tuple(entry // common for entry in image)
        elif sign * vector[axis] > 0:
            along |= bit
        else:
            against |= bit
    return along, against, rest
