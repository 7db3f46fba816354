"""Small linear algebra for compiled code, where LAPACK would cost more, or raise on a nearly singular matrix."""

import math

import numpy as np

from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import TINY

LEAST_PIVOT = 1e-15  # as a share of its diagonal entry: anything smaller is rounding


@compiled
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@compiled
def matvec(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Set out = matrix · vector. Four rows share each read of the vector, which saves a third of the time."""
    rest = len(matrix) % 4
    for i in range(rest):
        out[i] = dot(matrix[i], vector)
    for i in range(rest, len(matrix), 4):
        first = second = third = fourth = 0.0
        for j in range(len(vector)):
            first += matrix[i, j] * vector[j]
            second += matrix[i + 1, j] * vector[j]
            third += matrix[i + 2, j] * vector[j]
            fourth += matrix[i + 3, j] * vector[j]
        out[i] = first
        out[i + 1] = second
        out[i + 2] = third
        out[i + 3] = fourth


@compiled
def vecmat(vector: Floats, matrix: Floats, out: Floats) -> None:
    """Set out = vector · matrix."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(vector)):
        entry = vector[i]
        for j in range(len(out)):
            out[j] += entry * matrix[i, j]


@compiled
def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor, from the lower triangle."""
    size = len(matrix)
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = value / factor[j, j]
            else:
                least = LEAST_PIVOT * abs(matrix[i, i]) + TINY
                factor[i, i] = math.sqrt(least if value < least else value)
    return factor


@compiled
def inverse_lower(factor: Floats) -> Floats:
    """Invert a lower triangular matrix by forward substitution."""
    size = len(factor)
    inverse = np.zeros((size, size))
    for i in range(size):
        inverse[i, i] = 1.0
        for k in range(i):
            for j in range(k + 1):
                inverse[i, j] -= factor[i, k] * inverse[k, j]
        for j in range(i + 1):
            inverse[i, j] /= factor[i, i]
    return inverse
