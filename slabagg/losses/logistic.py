"""The logistic loss log(1 + exp(-z)) of a margin z = y⟨x, θ⟩, at learning rate 1."""

import math

import numpy as np
from scipy.special import entr, log_expit, xlog1py

from slabagg.losses.interface import Derivatives, LogLikelihoodLoss
from slabagg.numerics import normal
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.simd import exp_negative, log1p_unit

# σ(z) ≈ Σ weight · Φ(z / width), by weighted least squares: within 1e-4, and within 1% of σ(-|z|) up to |z| = 14.
PROBIT_WEIGHTS = (0.2001818347, 0.474862553, 0.2687955179, 0.0536395041, 0.0025205903)
PROBIT_WIDTHS = (1.07291505, 1.5784099, 2.23206106, 3.03943944, 4.06744663)
SMALL_VARIANCE = 0.05  # below it, a first-order expansion is as good as the probits and ten times as fast


class LogisticLoss(LogLikelihoodLoss):
    score_name = "log-odds"
    steepest_slope = 1.0

    @staticmethod
    def derivatives(margins: Floats) -> Derivatives:
        odds = np.exp(-np.minimum(np.abs(margins), 300))
        lesser = odds / (1 + odds)
        values = np.log1p(odds) - np.minimum(margins, 0)
        return Derivatives(values, np.where(margins > 0, lesser, 1 - lesser), lesser * (1 - lesser))

    @staticmethod
    def dual_values(a: Floats) -> Floats:
        return entr(a) - xlog1py(1 - a, -a)

    def regret_bound(self, rank: int, comparator_loss: float) -> float:
        """Return 6 d log(eT). With no dimension, the floor's cost is all the regret that there can be."""
        return 6 * max(rank, 1) * math.log(math.e * self.n_rows)


LOSS = LogisticLoss


def log_votes(margins: Floats) -> Floats:
    return np.asarray(log_expit(margins))


@compiled
def mistake_cost() -> float:
    return math.inf


@compiled
def issued_factor(right_vote: float, wrong_vote: float) -> float:
    return right_vote


def newton_terms(margins: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    gradients = np.empty(len(margins))
    curvatures = np.empty(len(margins))
    return _fill_newton_terms(margins, weights, gradients, curvatures), gradients, curvatures


@compiled
def _fill_newton_terms(margins: Floats, weights: Floats, gradients: Floats, curvatures: Floats) -> float:
    """Fill in w σ(-z) and w σ(z) σ(-z), and return Σ w log(1 + exp(-z)). All arrays are (n,)."""
    total = 0.0
    for i in range(len(margins)):
        total += weights[i] * value(margins[i])
    for i in range(len(margins)):
        gradients[i] = weights[i] * vote(-margins[i])
        curvatures[i] = gradients[i] * vote(margins[i])
    return total


@compiled
def value(z: float) -> float:
    return log1p_unit(exp_negative(abs(z))) + (-z if z < 0 else 0.0)


@compiled
def vote(z: float) -> float:
    odds = exp_negative(abs(z))
    return (odds if z < 0 else 1.0) / (1 + odds)


@compiled
def negative_gradient(z: float) -> float:
    return vote(-z)


@compiled
def tilted(mean: float, variance: float) -> tuple[float, float, float]:
    if not variance < SMALL_VARIANCE:
        return _tilted_by_probits(mean, variance)
    # E f(z) ≈ f(mean) + f''(mean) variance / 2.
    p = vote(mean)
    q = vote(-mean)
    half = variance / 2
    log_mass = half * q * (q - p) - value(mean)
    slope = q + half * p * q * (p - 3 * q)
    curvature = p * q * (1 + half * ((q - p) * (3 * q - p) - 4 * p * q))
    return log_mass, slope, curvature


@compiled
def mean_votes(mean: float, variance: float) -> tuple[float, float]:
    if variance < SMALL_VARIANCE:
        lesser = vote(-abs(mean))
        lesser *= 1 + variance / 2 * (1 - lesser) * (1 - 2 * lesser)
    else:
        lesser = math.exp(_tilted_by_probits(-abs(mean), variance)[0])
    if mean > 0:
        return lesser, 1 - lesser
    return 1 - lesser, lesser


@compiled
def _tilted_by_probits(mean: float, variance: float) -> tuple[float, float, float]:
    """Compute `tilted` from E Φ(z / width) = Φ(mean / √(width² + variance))."""
    is_reflected = mean < -variance / 2  # σ(z) = exp(z) σ(-z) keeps the true exponential tail, which probits lack
    centre = -mean - variance if is_reflected else mean
    spread = math.sqrt(PROBIT_WIDTHS[-1] * PROBIT_WIDTHS[-1] + variance)
    if centre < normal.FAR_TAIL * spread:  # the variance is then so large that the sigmoid is a step
        log_mass, slope, curvature = normal.tilted_by_step(centre, spread)
    else:
        mass = 0.0
        first = 0.0
        second = 0.0
        for k in range(len(PROBIT_WEIGHTS)):
            inverse = 1 / math.sqrt(PROBIT_WIDTHS[k] * PROBIT_WIDTHS[k] + variance)
            z = centre * inverse
            density = PROBIT_WEIGHTS[k] * normal.pdf(z) * inverse
            mass += PROBIT_WEIGHTS[k] * normal.cdf(z)
            first += density
            second += density * z * inverse
        log_mass = math.log(mass)
        slope = first / mass
        curvature = slope * slope + second / mass
    if is_reflected:
        return log_mass + mean + variance / 2, 1 - slope, curvature
    return log_mass, slope, curvature
