"""The hard-margin support vector machine through the origin, as a least-distance programme."""

import numpy as np

from slabagg.numerics.arrays import Floats

WORKING_ROWS = 200


def max_margin_direction(signed: Floats) -> Floats | None:
    """Find the unit w with the largest least margin on the rows (each times its label), or None if none separates."""
    from scipy.optimize import nnls  # late: it takes a third of a second, and a fit to many rows never needs it

    if not signed.size:
        return None
    target = np.zeros(signed.shape[1] + 1)
    target[-1] = 1.0
    multipliers = nnls(np.vstack([signed.T, np.ones(len(signed))]), target, maxiter=30 * len(signed) + 100)[0]
    direction = multipliers @ signed
    length = (direction @ direction) ** 0.5
    return direction / length if length > 1e-13 and (signed @ direction).min() > 0 else None


def max_margin_direction_of_many(signed: Floats) -> Floats | None:
    """Find `max_margin_direction` in time linear in the rows, by handing the solver only the worst-placed ones."""
    working = np.arange(min(len(signed), WORKING_ROWS))
    while (direction := max_margin_direction(signed[working])) is not None:
        margins = signed @ direction
        closer = np.flatnonzero(margins < margins[working].min() * (1 - 1e-6))
        if not len(closer):
            break
        working = np.r_[working, closer[np.argsort(margins[closer])[:WORKING_ROWS]]]
    return direction
