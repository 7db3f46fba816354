"""The squared loss (y - ŷ)²: how forecasts become the protocol's two numbers, and how those become one prediction.

Experts work in scaled units, in which the response lies in [-1, 1]. A forecast is a Gaussian posterior for ⟨x, θ⟩,
given by its mean and `shrink` = 1 / (1 + variance); a plain prediction has a shrink of 1.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from slabagg.design.frame import Coefficients
from slabagg.losses.interface import Loss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import RidgeForecast
from slabagg.numerics.limits import TINY

OUTCOMES = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """Vovk's rule for a response within `bound` of `centre`: exponential weights at η = 1 / (2m²)."""

    rate: ClassVar[float] = 1 / 2  # η m²
    title = "squared error"
    score_name = "prediction"
    intervals = "those of least squares, with Student's t"

    centre: float
    bound: float

    @property
    def unit(self) -> float:  # type: ignore[override]
        return self.bound**2

    def of_predictions(self, issued: Floats, y: Floats) -> Floats:
        return (y - issued) ** 2

    def of_best_constant(self, mean: float, variance: float) -> float:
        return variance

    def scaled(self, y: Floats) -> Floats:
        return (y - self.centre) / self.bound

    def unscaled(self, values: Floats) -> Floats:
        return self.centre + self.bound * values

    def unscaled_coefficients(self, coefficients: Coefficients) -> Coefficients:
        estimate = self.bound * coefficients.estimate
        estimate[0] += self.centre
        return Coefficients(estimate, self.bound * coefficients.sd)

    def clipped(self, mean: Floats) -> RidgeForecast:
        """Return the plain prediction nearest to `mean` that the response can reach."""
        return RidgeForecast(np.clip(mean, -1, 1), np.ones_like(mean))

    def log_gain(self, forecast: RidgeForecast, y: Floats | float) -> Floats:
        """Return log E exp(-η (y - ⟨x, θ⟩)²), by which a label changes a log-weight."""
        mean, shrink = forecast
        return np.log(np.maximum(shrink, TINY)) / 2 - self.rate * shrink * (y - mean) * (y - mean)

    def votes(self, forecast: RidgeForecast) -> Floats:
        """Return the log-votes of an expert of weight 1, along a new last axis."""
        return np.stack([self.log_gain(forecast, outcome) for outcome in OUTCOMES], axis=-1)

    def issue(self, log_votes: Floats) -> Floats:
        return self.unscaled((log_votes[..., 1] - log_votes[..., 0]) / 2)


LOSS = SquaredLoss


class WeightedMean(SquaredLoss):
    """Appendix A's rule for predictions within the bound: their mean under exponential weights at η = 1 / (8m²)."""

    rate = 1 / 8

    def votes(self, forecast: RidgeForecast) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log((1 + forecast.mean[..., None] * OUTCOMES) / 2)

    def issue(self, log_votes: Floats) -> Floats:
        return self.unscaled(np.tanh((log_votes[..., 1] - log_votes[..., 0]) / 2))


class Unbounded(SquaredLoss):
    """With no bound there is no rate to mix at, so one group plays alone and its forecast passes through."""

    def clipped(self, mean: Floats) -> RidgeForecast:
        return RidgeForecast(mean, np.ones_like(mean))

    def log_gain(self, forecast: RidgeForecast, y: Floats | float) -> Floats:
        return np.zeros_like(forecast.mean)

    def votes(self, forecast: RidgeForecast) -> Floats:
        return (forecast.mean * forecast.shrink)[..., None] * OUTCOMES
