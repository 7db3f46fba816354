"""The triangular factor of some rows, by QR."""

import math

import numpy as np

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import RESOLUTION, SHORTEST_NORM
from slabagg.numerics.triangular import dot


@compiled
def factorize(columns: Floats, rows: Ints, work: Floats, factor: Floats) -> None:
    """Set `factor` to Rᵀ for these rows of `columns` (rank, T), by modified Gram-Schmidt.

    A column that depends on the earlier ones gets a diagonal entry that Q does not multiply. So θ's prior is proper,
    and the margins in the slab are as they would be without it.
    """
    rank = len(columns)
    count = len(rows)
    units = work[: rank * count].reshape(rank, count)
    for j in range(rank):
        unit = units[j]
        column = columns[j]
        for i in range(count):
            unit[i] = column[np.uint64(rows[i])]
        norm = math.sqrt(dot(unit, unit))
        for k in range(j):
            earlier = units[k]
            along = dot(earlier, unit)
            factor[j, k] = along
            for i in range(count):
                unit[i] -= along * earlier[i]
        residual = math.sqrt(dot(unit, unit))
        scale = 0.0
        if norm < SHORTEST_NORM:
            factor[j, j] = math.sqrt(max(count, 1))
        elif residual < RESOLUTION * norm:
            factor[j, j] = norm
        else:
            factor[j, j] = residual
            scale = 1 / residual
        for i in range(count):
            unit[i] *= scale
