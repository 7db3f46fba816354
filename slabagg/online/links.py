"""For each kind of loss, the way between its predictions and the linear scores of the added experts.

Those experts forecast a response, or the probability of +1 under a logistic likelihood, whatever the margin loss.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logit

from slabagg.experts.scales.rung import UNDECIDED_LOG_ODDS
from slabagg.losses.interface import LogLikelihoodLoss, Loss, MarginLoss, probability_floor
from slabagg.losses.squared import SquaredLoss, Unbounded
from slabagg.numerics.arrays import Floats
from slabagg.online.mixtures import BayesMixture, HingeSavings, NoiseMixture, RivalMixture, SquaredSavings

LOG_ODDS_AT_MARGIN = 1.5  # what a hinge score of γ stands for, until the filters have calibrated it


class ScoreLink(ABC):
    is_response: ClassVar[bool] = False
    calibration_variance: ClassVar[float] = 0.0  # of the fixed corrections that `scores` needs even without drift

    @abstractmethod
    def scores(self, issued: Floats) -> Floats:
        """Return the log-odds, or the response, that predictions stand for."""

    @abstractmethod
    def issue(self, forecasts: Floats) -> Floats:
        """Return the predictions for forecasts."""

    @abstractmethod
    def residuals(self, issued: Floats, y: Floats) -> Floats:
        """Return the labels less their predictions, in units of about 1."""

    @abstractmethod
    def mixture(self, share: float, held_back: float = 0.0) -> RivalMixture:
        """Return a new mixture in which a rival has this share of the prior."""

    def errors(self, issued: Floats, y: Floats) -> Floats:
        """Return the residuals and their sizes, (2, n): drift moves the mean of one or the other."""
        residuals = self.residuals(issued, y)
        return np.stack([residuals, np.abs(residuals)])


@dataclass(frozen=True)
class ProbabilityLink(ScoreLink):
    floor: float

    def scores(self, issued: Floats) -> Floats:
        return np.log(issued / (1 - issued))

    def issue(self, forecasts: Floats) -> Floats:
        return np.clip(forecasts, self.floor, 1 - self.floor)

    def residuals(self, issued: Floats, y: Floats) -> Floats:
        return (y + 1) / 2 - issued

    def mixture(self, share: float, held_back: float = 0.0) -> RivalMixture:
        return BayesMixture(share, held_back)


@dataclass(frozen=True)
class MarginLink(ScoreLink):
    calibration_variance: ClassVar[float] = 1.0

    margin: float

    def scores(self, issued: Floats) -> Floats:
        return LOG_ODDS_AT_MARGIN * issued / self.margin

    def issue(self, forecasts: Floats) -> Floats:
        """Vote for the likelier class, where the expected hinge loss is least, but for a narrow ramp."""
        return self.margin * np.clip(logit(np.clip(forecasts, 0, 1)) / UNDECIDED_LOG_ODDS, -1, 1)

    def residuals(self, issued: Floats, y: Floats) -> Floats:
        return y - issued / self.margin

    def mixture(self, share: float, held_back: float = 0.0) -> RivalMixture:
        return HingeSavings(share, held_back, self.margin)


@dataclass(frozen=True)
class ResponseLink(ScoreLink):
    is_response: ClassVar[bool] = True

    rule: SquaredLoss

    def scores(self, issued: Floats) -> Floats:
        return issued

    def issue(self, forecasts: Floats) -> Floats:
        if isinstance(self.rule, Unbounded):
            return forecasts
        return np.clip(forecasts, self.rule.centre - self.rule.bound, self.rule.centre + self.rule.bound)

    def residuals(self, issued: Floats, y: Floats) -> Floats:
        return (y - issued) / self.rule.bound

    def mixture(self, share: float, held_back: float = 0.0) -> RivalMixture:
        if isinstance(self.rule, Unbounded):
            return NoiseMixture(share, held_back)
        return SquaredSavings(share, held_back, self.rule)


def link_of(loss: Loss) -> ScoreLink:
    if isinstance(loss, LogLikelihoodLoss):
        return ProbabilityLink(probability_floor(loss.n_rows))
    if isinstance(loss, MarginLoss):
        return MarginLink(loss.margin)
    assert isinstance(loss, SquaredLoss)
    return ResponseLink(loss)
