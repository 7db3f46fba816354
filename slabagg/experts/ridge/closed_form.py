"""The paper's dense predictors: Vovk-Azoury-Warmuth and clipped ridge, under either Gaussian prior."""

from slabagg.design.span import Span
from slabagg.experts.group import Expert
from slabagg.experts.regressor import SingleForecast
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import RidgeForecast, Triangle


class Ridge(SingleForecast):
    """Exponential weights from the prior exp(-η θᵀAθ), in closed form. `prior` is the triangle of A.

    Vovk's substitution turns its forecast into mean × shrink, which is the Vovk-Azoury-Warmuth prediction.
    """

    key = "ridge"
    family = "ridge"
    n_experts = 1
    is_cheap = True
    stored = SingleForecast.stored | {"cells": "cells"}

    def __init__(
        self, span: Span, prior: Triangle, clipped: bool, description: str, rule: SquaredLoss, log_prior: float
    ) -> None:
        super().__init__(rule, log_prior)
        self.span = span
        self.cells = prior.cells.copy()
        self.clipped = clipped
        self.description = description

    def forecast(self, X: Floats, y: Floats) -> RidgeForecast:
        forecast = Triangle(self.cells).learn(self.span.columns(X), y)
        return self.rule.clipped(forecast.mean) if self.clipped else forecast

    def experts(self) -> list[Expert]:
        return [Expert(self.description, self.log_weight)]
