"""What the solver asks of a loss."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from slabagg.design.batch import Batch
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats

# On separable rows the correction would grow without end. Of 2, 4, 10, 30, 100 and 10,000, this had about the least
# held-out loss on tissue, wine and digits together.
LARGEST_POWER = 30.0
LEAST_NOISE = 1e-26  # the variance of rounding, in units of the response's


class ScoreLikelihood(ABC):
    is_quadratic: ClassVar[bool] = False

    @property
    def n_scores(self) -> int:
        return 1

    @abstractmethod
    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        """The total loss, and each row's negative gradient and curvature in its score, times its weight."""

    @abstractmethod
    def dispersion(self, least: float, freedom: float, curvature: float) -> float:
        """φ, such that the posterior is exp(-(loss + θᵀV⁻¹θ / 2) / φ).

        `least` is the least value of that sum, `freedom` the number of parameters that the rows determine, and
        `curvature` the rows' total.
        """

    def log_evidence(self, least: float, log_determinant: float) -> float:
        return -least - log_determinant / 2


@dataclass(frozen=True)
class MarginLikelihood(ScoreLikelihood):
    kind: int

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        loss, slopes, curvatures = kernels.MARGIN_LOSSES[self.kind].newton_terms(batch.y * scores, batch.weights())
        return loss, batch.y * slopes, curvatures

    def dispersion(self, least: float, freedom: float, curvature: float) -> float:
        return 1.0 if kernels.mistake_cost_of(self.kind) < math.inf else 1 / power_correction(freedom, curvature)


@dataclass(frozen=True)
class GaussianLikelihood(ScoreLikelihood):
    """Half the squared error of (y - origin) / unit. The prior's variances are in units of the noise's."""

    is_quadratic = True
    origin: float
    unit: float
    observations: float  # the rows' total weight, less one for an intercept

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        residuals, weights = batch.y / self.unit - self.origin / self.unit - scores, batch.weights()
        slopes = weights * residuals
        return float(np.dot(slopes, residuals)) / 2, slopes, weights

    def dispersion(self, least: float, freedom: float, curvature: float) -> float:
        return max(2 * least / max(self.observations, 1), LEAST_NOISE)

    def log_evidence(self, least: float, log_determinant: float) -> float:
        return -(self.observations * math.log(self.dispersion(least, 0, 0)) + log_determinant) / 2


def power_correction(freedom: float, curvature: float) -> float:
    """Laplace's method ignores the scores' posterior variance q, and so learns prior variances that are too small.

    Averaged over q, the log loss of a score s is about β loss(s / β), for β² = 1 + π q / 8. So s / β, which is also
    the score to predict with, has the likelihood's power β. The rows' mean q is β freedom / curvature.
    """
    half = math.pi / 16 * freedom / max(curvature, 1e-100)
    return min(half + math.hypot(1, half), LARGEST_POWER)
