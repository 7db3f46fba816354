"""The hinge loss (1 - z)₊ of a margin z = y⟨x, θ⟩ in units of γ, at the paper's largest learning rate."""

import math

import numpy as np

from slabagg.losses.interface import MarginLoss, positive_share
from slabagg.numerics import normal
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled

RATE = 0.3  # ηγ
FACTOR = 1 + 2 * RATE  # the paper's 1 + 2ηγ
SMOOTHING = 0.1  # the variance of a Gaussian noise on the margin, which gives the hinge a curvature
LEAST_SD = 1e-12


class HingeLoss(MarginLoss):
    title = "hinge loss"
    score_name = "score"
    intervals = "sandwich intervals for the score with the least expected smoothed hinge loss"

    def issue(self, log_votes: Floats) -> Floats:
        return self.margin * (2 * positive_share(log_votes) - 1)

    def of_predictions(self, issued: Floats, y: Floats) -> Floats:
        return np.maximum(1 - y * issued / self.margin, 0)

    def of_best_constant(self, mean: float, variance: float) -> float:
        return 1 - abs(mean)

    def positive_vote(self, issued: float) -> float:
        return (1 + issued / self.margin) / 2

    def regret_bound(self, rank: int, comparator_loss: float) -> float:
        """Return a bound that grows with the comparator's loss, since the theorem allows a multiple of that."""
        return (FACTOR**2 - 1) * comparator_loss + FACTOR**2 * (7 * rank * math.log(math.pi * self.n_rows) + 1) / RATE


LOSS = HingeLoss


def log_votes(margins: Floats) -> Floats:
    return np.log(np.clip((1 + margins) / 2, np.finfo(float).tiny, 1))


@compiled
def mistake_cost() -> float:
    return 2 * RATE


@compiled
def issued_factor(right_vote: float, wrong_vote: float) -> float:
    return math.exp(-mistake_cost() * wrong_vote)


def newton_terms(margins: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    gradients = np.empty(len(margins))
    curvatures = np.empty(len(margins))
    return _fill_newton_terms(margins, weights, gradients, curvatures), gradients, curvatures


@compiled
def _fill_newton_terms(margins: Floats, weights: Floats, gradients: Floats, curvatures: Floats) -> float:
    """Fill in the weighted derivatives of the smoothed loss, and return its weighted total. All arrays are (n,)."""
    total = 0.0
    for i in range(len(margins)):
        log_mass, slope, curvature = tilted(margins[i], SMOOTHING)
        total -= weights[i] * log_mass
        gradients[i] = weights[i] * slope
        curvatures[i] = weights[i] * curvature if curvature > 0 else 0.0
    return total


@compiled
def value(z: float) -> float:
    return RATE * (1 - z) if z < 1 else 0.0


@compiled
def vote(z: float) -> float:
    if z < -1:
        return 0.0
    return 1.0 if z > 1 else (1 + z) / 2


@compiled
def negative_gradient(z: float) -> float:
    return RATE if z < 1 else 0.0


@compiled
def tilted(mean: float, variance: float) -> tuple[float, float, float]:
    """Integrate two truncated Gaussians that meet at z = 1, whose masses go as 1 / hazard."""
    sd = _sd(variance)
    above = (mean - 1) / sd
    below = -above - RATE * sd
    if -above < normal.FAR_TAIL:
        return 0.0, 0.0, 0.0
    if -below < normal.FAR_TAIL:
        return RATE * (mean - 1) + RATE * RATE * variance / 2, RATE, 0.0
    if sd > 1e6 and below < normal.FAR_TAIL:  # the hinge is a hard constraint at this scale, and the sum would cancel
        return normal.tilted_by_step(mean - 1, sd)
    log_mass_above, hazard_above, _ = normal.tilted_by_step(above, 1.0)
    hazard_below = normal.tilted_by_step(below, 1.0)[1]
    share_below = hazard_above / (hazard_above + hazard_below)
    share_above = hazard_below / (hazard_above + hazard_below)
    kink = RATE * share_below * hazard_below / sd - RATE * RATE * share_below * share_above
    return log_mass_above - math.log(share_above), RATE * share_below, kink


@compiled
def mean_votes(mean: float, variance: float) -> tuple[float, float]:
    sd = _sd(variance)
    if sd > 1e4:  # the ramp is a step at this scale, and the difference below would cancel
        lesser = normal.cdf(-abs(mean) / sd)
    else:
        lesser = (_mean_positive_part(1 - abs(mean), sd) - _mean_positive_part(-1 - abs(mean), sd)) / 2
    if not lesser > 0:
        lesser = 0.0
    if mean > 0:
        return lesser, 1 - lesser
    return 1 - lesser, lesser


@compiled
def _sd(variance: float) -> float:
    return LEAST_SD if variance < LEAST_SD * LEAST_SD else math.sqrt(variance)


@compiled
def _mean_positive_part(mean: float, sd: float) -> float:
    """Return E max(z, 0) for a Gaussian z."""
    z = mean / sd
    if -abs(z) < normal.FAR_TAIL:
        return mean if mean > 0 else 0.0
    return mean * normal.cdf(z) + sd * normal.pdf(z)
