"""The least total hinge loss of any θ within a ball.

For any a in [0, 1]ᵀ, every θ of norm at most b loses at least Σ aₜ - b |Σ aₜ yₜ xₜ|. The central path of a logarithmic
barrier gives both θ and a, with a gap that shrinks along it.
"""

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows, labelled_rows
from slabagg.numerics.arrays import Floats
from slabagg.numerics.double_double import weighted_sum
from slabagg.numerics.limits import EPSILON
from slabagg.online.certificate.basis import Whitening
from slabagg.online.certificate.comparator import CLOSE_ENOUGH, Comparator

MOST_BARRIER_STEPS = 50
ROUNDED_AWAY = "the radius times the longest row is too large for floats to resolve it"


def ball_comparator(rows: Rows, radius: float, intercept: bool) -> Comparator:
    """Bound the least total loss of the θ whose norm is at most `radius`."""

    def signed(chunk: Batch) -> Floats:
        X = np.column_stack([np.ones(len(chunk.y)), chunk.X]) if intercept else chunk.X
        return radius * chunk.y[:, None] * X  # θ is then in the unit ball

    S = signed(Batch.of(0, *labelled_rows(rows).gather()))
    theta = np.zeros(S.shape[1])
    best = theta
    lower = 0.0
    upper = float(len(S))
    softness = 1.0 + float(np.abs(S).max(initial=0.0))
    while upper - lower > CLOSE_ENOUGH and softness > 1e-6 / (len(S) + 1):
        theta = _centre(S, theta, softness)
        lower = max(lower, _dual_value(S, np.clip(_barrier(S, theta, softness)[1], 0, 1)))
        loss = float(np.maximum(1 - S @ theta, 0).sum())
        if loss < upper:
            best = theta
            upper = loss
        softness /= 5
    return Comparator(lower, upper, lambda chunk: np.fmax(1 - signed(chunk) @ best, 0.0), ROUNDED_AWAY)


def _dual_value(S: Floats, a: Floats) -> float:
    """Return the bound that `a` gives, less all that rounding can have added, in S itself too."""
    residual = np.abs(weighted_sum(a, S)) + 4 * EPSILON * (a @ np.abs(S))
    rounding = (64 + S.shape[1]) * EPSILON
    return float(a.sum() * (1 - rounding) - np.hypot.reduce(residual) * (1 + rounding))


def _barrier(S: Floats, theta: Floats, softness: float) -> tuple[float, Floats, Floats]:
    """Return the barrier's value with each row's slack minimized out, and each row's aₜ and curvature."""
    room = 1 - theta @ theta
    if room <= 0:
        return np.inf, theta, theta
    shortfall = 1 - S @ theta
    root = np.hypot(shortfall, 2 * softness)
    small = softness + 2 * softness**2 / (root + np.abs(shortfall))
    slack = small + np.maximum(shortfall, 0)
    surplus = small + np.maximum(-shortfall, 0)
    value = slack.sum() - softness * (np.log(slack).sum() + np.log(surplus).sum() + np.log(room))
    return float(value), softness / surplus, softness / (slack**2 + surplus**2)


def _centre(S: Floats, theta: Floats, softness: float) -> Floats:
    """Minimize the barrier by Newton's method, which gives the central path's point at this softness."""
    for _ in range(MOST_BARRIER_STEPS):
        value, a, curvatures = _barrier(S, theta, softness)
        steepness = 2 / (1 - theta @ theta)
        descent = a @ S - softness * steepness * theta
        of_ball = steepness * np.eye(len(theta)) + np.outer(theta, theta) * steepness**2
        root = Whitening.of((S.T * curvatures) @ S + softness * of_ball).root
        step = root @ (descent @ root)
        if step @ descent < 1e-12 * softness:
            break
        for length in 0.5 ** np.arange(50):
            if _barrier(S, theta + length * step, softness)[0] <= value + 1e-13 * abs(value):
                theta = theta + length * step
                break
    return theta
