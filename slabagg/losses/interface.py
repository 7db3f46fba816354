"""What the rest of the package may ask of a loss."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import entr

from slabagg.numerics.arrays import Floats


class Derivatives(NamedTuple):
    """Of a loss, at each of n margins."""

    values: Floats
    negative_gradients: Floats
    curvatures: Floats


class Loss(ABC):
    title: ClassVar[str]  # in a sentence, such as "log loss"
    score_name: ClassVar[str]  # what a coefficient adds to
    intervals: ClassVar[str]  # what kind the coefficients' intervals are
    gives_probabilities: ClassVar[bool] = False
    column: ClassVar[str] = "prediction"  # in rounds.parquet and in predictions
    unit = 1.0  # the loss that counts as one nat

    @abstractmethod
    def issue(self, log_votes: Floats) -> Floats:
        """Return the prediction, from the logs of the mixture's votes (n, 2) for the lower and the upper outcome."""

    @abstractmethod
    def of_predictions(self, issued: Floats, y: Floats) -> Floats:
        """Return each round's loss, or NaN where there is no label."""

    @abstractmethod
    def of_best_constant(self, mean: float, variance: float) -> float:
        """Return the least loss a row of a constant prediction, for labels with these moments."""


@dataclass(frozen=True)
class MarginLoss(Loss):
    """A convex loss of the margin y ⟨x, θ⟩ / γ for y = ±1. Its module also has the functions in `kernels.py`."""

    n_rows: int
    margin: float = 1.0  # γ

    @abstractmethod
    def positive_vote(self, issued: float) -> float:
        """Return the share of the votes for +1 that a prediction stands for."""

    @abstractmethod
    def regret_bound(self, rank: int, comparator_loss: float) -> float:
        """Return what the theorem allows the total loss above the comparator's."""


class LogLikelihoodLoss(MarginLoss):
    """Minus the log of a label's probability, which is smooth in the margin. The prediction is that of +1."""

    title = "log loss"
    column = "p_positive"
    gives_probabilities = True
    intervals = "credible intervals under a weak prior, close to maximum likelihood's"
    steepest_slope: ClassVar[float] = math.inf

    @staticmethod
    @abstractmethod
    def derivatives(margins: Floats) -> Derivatives:
        """Return the loss and its derivatives to full precision, for the certificate."""

    @staticmethod
    @abstractmethod
    def dual_values(a: Floats) -> Floats:
        """Return φ(a) = inf over margins z of loss(z) + a z, for a from 0 to the steepest slope."""

    def issue(self, log_votes: Floats) -> Floats:
        """Return the probability of +1, with a floor that costs under a nat and keeps every loss finite."""
        floor = probability_floor(self.n_rows)
        return floor + (1 - 2 * floor) * positive_share(log_votes)

    def of_predictions(self, issued: Floats, y: Floats) -> Floats:
        losses = -np.log(np.where(y > 0, issued, 1 - issued))
        losses[np.isnan(y)] = np.nan
        return losses

    def of_best_constant(self, mean: float, variance: float) -> float:
        return float(entr(max(1 + mean, 0) / 2) + entr(max(1 - mean, 0) / 2))

    def positive_vote(self, issued: float) -> float:
        return issued


def positive_share(log_votes: Floats) -> Floats:
    """Return the share of the votes that is for the upper outcome, from their logs (n, 2)."""
    return 1 / (1 + np.exp(np.minimum(log_votes[:, 0] - log_votes[:, 1], 700)))


def probability_floor(n_rows: int) -> float:
    """Return the least probability that is issued for either of two classes."""
    return 1 / (2 * max(n_rows, 1000))
