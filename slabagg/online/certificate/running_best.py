"""An estimate of the least logistic loss on the rows so far, kept up to date in one pass. It proves nothing.

It starts from an exact minimum. Earlier rows count as ½ |R (θ - θ̂)|². Each window of new rows takes one Newton step,
and raises the least loss by its own loss at θ̂, less what the step gains. R is updated by Householder reflections,
since a Gram matrix would lose a direction in which the rows are thinner than 1e-8.
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.losses import logistic
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.triangular import dot

WINDOW_ROWS = 256  # they stay in cache
COLUMN_RIDGE = 1e-13  # as a share of a column's length: a thinner direction is rounding


class QuadraticModel(NamedTuple):
    """All three change in place."""

    theta: Floats  # (D,)
    root: Floats  # (D, D): R, upper triangular
    window: Floats  # (WINDOW_ROWS, D): rows times their labels, which are not yet in the other two


class RegretEstimate(NamedTuple):
    labels: int
    loss: float  # of the run, on those labels
    regret: float  # up to the window
    window_rows: int
    window_loss: float


class RegretBand(NamedTuple):
    """Where the estimate may stay, and the label counts from which it is held to each end."""

    low: float
    high: float
    low_from: int
    high_from: int
    end: int  # the label count from which a check is due wherever the estimate is
    factor: float  # regret is the run's loss less this multiple of the least logistic loss


@compiled
def follow(
    model: QuadraticModel, estimate: RegretEstimate, band: RegretBand, Z: Floats, y: Floats, losses: Floats
) -> tuple[RegretEstimate, bool]:
    """Take in labelled rows (n, D) and the run's losses on them, until the estimate leaves the band, if it does.

    A window ends early once the run's loss in it could alone take the regret over the band.
    """
    labels, loss, regret, count, pending = estimate
    for t in range(len(y)):
        for j in range(Z.shape[1]):
            model.window[count, j] = y[t] * Z[t, j]
        labels, count, loss, pending = labels + 1, count + 1, loss + losses[t], pending + losses[t]
        if count == len(model.window) or pending > max(band.high - regret, band.high / 8):
            regret += pending - band.factor * _newton_step(model, count)
            count, pending = 0, 0.0
            is_high = labels >= band.high_from and not regret <= band.high
            if is_high or (labels >= band.low_from and regret < band.low) or labels >= band.end:
                return RegretEstimate(labels, loss, regret, count, pending), True
    return RegretEstimate(labels, loss, regret, count, pending), False


@compiled
def add_curvature(model: QuadraticModel, signed: Floats) -> tuple[float, Floats]:
    """Add rows (n, D), each times its label, to R. Returns their loss at θ̂, and R⁻ᵀ times minus their gradient.

    A row's curvature is raised, if need be, until its quadratic is nowhere negative. So a confident mistake moves θ̂
    no further than to the opposite margin.
    """
    (count, width), root = signed.shape, model.root
    margins, weights, columns = signed @ model.theta, np.empty(count), np.empty((width + 1, count))
    image = np.zeros(width)
    for i in range(count):
        value, slope = logistic.value(margins[i]), logistic.negative_gradient(margins[i])
        weights[i] = math.sqrt(max(slope * (1 - slope), slope * slope / (2 * value + 1e-300), 1e-300))
        margins[i], columns[width, i] = value, slope / weights[i]
    total = margins.sum()
    for j in range(width):
        for i in range(count):
            columns[j, i] = weights[i] * signed[i, j]
        root[j, j] = max(root[j, j], COLUMN_RIDGE * math.sqrt(dot(columns[j], columns[j])), 1e-150)
    for j in range(width):
        own, top = columns[j], root[j, j]
        length = math.sqrt(top * top + dot(own, own))
        for k in range(j + 1, width + 1):
            other, above = columns[k], root[j, k] if k < width else 0.0
            reflected = (top * above + dot(own, other)) / length
            factor = (above + reflected) / (top + length)
            for i in range(count):
                other[i] -= factor * own[i]
            if k < width:
                root[j, k] = reflected
            else:
                image[j] = reflected
        root[j, j] = length
    return total, image


@compiled
def _newton_step(model: QuadraticModel, count: int) -> float:
    """On the first rows of the window. Returns the rise in the least loss."""
    loss, step = add_curvature(model, model.window[:count])
    gain = dot(step, step) / 2
    for j in range(len(step) - 1, -1, -1):
        step[j] = (step[j] - dot(model.root[j][j + 1 :], step[j + 1 :])) / model.root[j, j]
        model.theta[j] += step[j]
    return loss - gain
