"""What the solver asks of a loss: its derivatives in the scores, and how widely its posterior spreads."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from slabagg.design.batch import Batch
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats

# On separable rows the correction would grow without end. Tuned for held-out loss on tissue, wine and digits.
LARGEST_POWER = 30.0
LEAST_NOISE = 1e-26  # the variance of rounding, in units of the response's
LEAST_LOG_PROBABILITY = -60.0  # a smaller one changes no sum, and its subnormal products are slow


class ScoreLikelihood(ABC):
    """A loss of each row's scores. Arrays of scores are (scores, rows)."""

    is_quadratic: ClassVar[bool] = False

    @property
    def n_scores(self) -> int:
        return 1

    @property
    def free_share(self) -> float:
        """The share of the parameters that the loss can determine."""
        return 1.0

    @abstractmethod
    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        """Return the total loss, and its negative gradient and second derivative in each score, times the weights."""

    def power(self, freedom: float, curvature: float) -> float:
        """Return the power to which the posterior is raised: see `power_correction`.

        `freedom` is the number of parameters that the rows determine, and `curvature` the rows' total.
        """
        return 1.0

    def noise(self, least: float) -> float:
        """Return the variance that divides the loss, given the least value of the loss plus the penalty."""
        return 1.0

    def log_evidence(self, least: float, log_determinant: float) -> float:
        """Return Laplace's approximation, given log det(I + V H)."""
        return -least - log_determinant / 2


@dataclass(frozen=True)
class MarginLikelihood(ScoreLikelihood):
    """The logistic or the smoothed hinge loss of y × score, for y = ±1."""

    kind: int

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        margins = batch.y * scores.ravel()
        loss, slopes, curvatures = kernels.MARGIN_LOSSES[self.kind].newton_terms(margins, batch.weights())
        slopes *= batch.y
        return loss, slopes.reshape(scores.shape), curvatures.reshape(scores.shape)

    def power(self, freedom: float, curvature: float) -> float:
        if kernels.mistake_cost_of(self.kind) < math.inf:  # the loss is no log-likelihood
            return 1.0
        return power_correction(freedom, curvature)


@dataclass(frozen=True)
class SoftmaxLikelihood(ScoreLikelihood):
    """The log loss of three or more classes, where y is a class's index.

    Adding one vector to every class's coefficients changes nothing, and the classes share a prior. So the mode's
    coefficients sum to zero over the classes.
    """

    n_classes: int
    total_weight: float

    @property
    def n_scores(self) -> int:
        return self.n_classes

    @property
    def free_share(self) -> float:
        return 1 - 1 / self.n_classes

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        """Return the terms, with the diagonal of w (diag(p) - p pᵀ) as the second derivatives."""
        weights = batch.weights()
        labels = batch.y.astype(np.int64), np.arange(len(batch.y))
        p, log_totals = softmax_of(scores)
        weighted = p * weights
        slopes = -weighted
        slopes[labels] += weights
        return float(weights @ (log_totals - scores[labels])), slopes, weighted * (1 - p)

    def power(self, freedom: float, curvature: float) -> float:
        """Return the power for a difference of two scores, whose doubled variance the classes in contention share."""
        mean_collision = max(1 - curvature / self.total_weight, 1 / self.n_classes)  # the rows' mean of Σ p²
        contending = max(1 / mean_collision, 2.0)
        return power_correction(freedom, curvature * contending / 4)


@dataclass(frozen=True)
class GaussianLikelihood(ScoreLikelihood):
    """Half the squared error of (y - origin) / unit. The prior's variances are in units of the noise's."""

    is_quadratic = True
    origin: float
    unit: float
    observations: float  # the rows' total weight, less one for an intercept

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        weights = batch.weights()
        residuals = batch.y / self.unit - self.origin / self.unit - scores
        slopes = weights * residuals
        return float(np.vdot(slopes, residuals)) / 2, slopes, weights.reshape(scores.shape)

    def noise(self, least: float) -> float:
        return max(2 * least / max(self.observations, 1), LEAST_NOISE)

    def log_evidence(self, least: float, log_determinant: float) -> float:
        return -(self.observations * math.log(self.noise(least)) + log_determinant) / 2


def softmax_of(scores: Floats) -> tuple[Floats, Floats]:
    """Return the classes' probabilities (classes, rows), and each row's log Σ exp(score)."""
    largest = scores.max(axis=0)
    p = np.exp(np.maximum(scores - largest, LEAST_LOG_PROBABILITY))
    totals = p.sum(axis=0)
    p /= totals
    return p, largest + np.log(totals)


def power_correction(freedom: float, curvature: float) -> float:
    """Return the power β of the likelihood that allows for the scores' posterior variance q.

    Laplace's method ignores q, and so learns prior variances that are too small. Averaged over q, the log loss of a
    score s is about β loss(s / β), for β² = 1 + π q / 8. So s / β, which is also the score to predict with, has the
    likelihood's power β. The rows' mean q is β freedom / curvature.
    """
    half = math.pi / 16 * freedom / max(curvature, 1e-100)
    return min(half + math.hypot(1, half), LARGEST_POWER)
