"""Mixing a rival's predictions into a base's, so that the total loss never exceeds the base's by more than a constant.

Whatever bounds the base's regret therefore bounds the mixture's, with that constant added: see docs/drift.md.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit

from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled

HALF_RELEASED_AT = 1000  # labels
HINGE_STAKE = 16.0  # savings grow under a rival that is right in over 1/2 + 1/(2 × this) of the disagreements


class RivalMixture(Stateful, ABC):
    """The rival has `share` of the prior. The part `held_back` is released over time, so that it can lead late too."""

    weight: float  # the rival's, in the next round
    loss_of_a_nat = 1.0

    def __init__(self, share: float, held_back: float) -> None:
        self.share = share
        self.held_back = held_back
        self.n_labels = 0

    @property
    def most_excess_loss(self) -> float:
        """The most by which the total loss can exceed the base's, if each label is learned before the next row."""
        return -math.log1p(-self.share) * self.loss_of_a_nat

    @abstractmethod
    def play(self, base: Floats, rival: Floats, y: Floats) -> Floats:
        """Return the mixed predictions, reweighing the two after each label."""

    def _count(self, y: Floats) -> Ints:
        """Count the labels in, and return their number before each row and after the last: (n + 1,)."""
        counts = np.cumsum(np.r_[self.n_labels, ~np.isnan(y)])
        self.n_labels = int(counts[-1])
        return counts

    def _released(self, counts: Ints) -> Floats:
        """Return the part of the rival's share that it has after so many labels."""
        return 1 - self.held_back * HALF_RELEASED_AT / (counts + HALF_RELEASED_AT)


class BayesMixture(RivalMixture):
    """For probabilities: Bayes's rule over the base, and over experts that follow it and then switch to the rival."""

    stored = {"labels": "n_labels", "log_mass": "log_mass", "weight": "weight"}

    def __init__(self, share: float, held_back: float) -> None:
        super().__init__(share, held_back)
        self.weight = share * (1 - held_back)
        self.log_mass = math.log(self.weight)  # prior × likelihood of those that have switched, over the base's

    def play(self, base: Floats, rival: Floats, y: Floats) -> Floats:
        switched = self.share * self._released(self._count(y))
        ratios = np.where(y > 0, rival / base, (1 - rival) / (1 - base))
        log_ratios = np.cumsum(np.r_[0.0, np.where(np.isnan(y), 0.0, np.log(ratios))])
        # mass ← mass × ratio + newly switched, for all rounds at once.
        with np.errstate(divide="ignore"):
            arrivals = np.r_[self.log_mass, np.log(np.diff(switched))]
        log_masses = log_ratios + np.logaddexp.accumulate(arrivals - log_ratios)
        weights = expit(log_masses - np.log1p(-switched))
        self.log_mass = float(log_masses[-1])
        self.weight = float(weights[-1])
        return base + weights[:-1] * (rival - base)


class SavingsMixture(RivalMixture):
    """For a convex loss: follows the rival only so far that no label could cost more than has been saved."""

    stored = {"labels": "n_labels", "savings": "savings", "weight": "weight"}

    def __init__(self, share: float, held_back: float, loss_of_a_nat: float) -> None:
        super().__init__(share, held_back)
        self.loss_of_a_nat = loss_of_a_nat
        self.savings = self.most_excess_loss * (1 - held_back)
        self.weight = share * (1 - held_back)

    @abstractmethod
    def _terms(self, base: Floats, steps: Floats, y: Floats, counts: Ints) -> tuple[Floats, Floats, Floats]:
        """Return a, b and c: base + w × step saves a w - b w² of loss, and no label makes that less than -c w."""

    def play(self, base: Floats, rival: Floats, y: Floats) -> Floats:
        counts = self._count(y)
        steps = rival - base
        linear, quadratic, stakes = self._terms(base, steps, y, counts)
        instalments = self.most_excess_loss * np.diff(self._released(counts))
        weights = np.empty(len(y))
        self.savings = _follow(self.savings, linear, quadratic, stakes, instalments, weights)
        if len(labelled := np.flatnonzero(~np.isnan(y))):
            self.weight = min(self.savings / float(stakes[labelled[-1]]), 1.0)
        return base + weights * steps


class HingeSavings(SavingsMixture):
    """Between -γ and γ the hinge loss is linear, and a label costs 2 at most."""

    def __init__(self, share: float, held_back: float, margin: float) -> None:
        super().__init__(share, held_back, HINGE_STAKE)
        self.margin = margin

    def _terms(self, base: Floats, steps: Floats, y: Floats, counts: Ints) -> tuple[Floats, Floats, Floats]:
        return y * steps / self.margin, np.zeros(len(y)), np.full(len(y), HINGE_STAKE)


class SquaredSavings(SavingsMixture):
    """The share costs what it would in Vovk's mixture, but weight moves at the pace of the noise, not of the range."""

    stored = SavingsMixture.stored | {"base_loss": "base_loss"}

    def __init__(self, share: float, held_back: float, rule: SquaredLoss) -> None:
        super().__init__(share, held_back, rule.unit / rule.rate)
        self.rule = rule
        self.base_loss = 0.0

    def _terms(self, base: Floats, steps: Floats, y: Floats, counts: Ints) -> tuple[Floats, Floats, Floats]:
        residuals = y - base
        totals = np.cumsum(np.r_[self.base_loss, np.nan_to_num(residuals**2)])
        self.base_loss = float(totals[-1])
        worst = steps**2 + 2 * steps * (base - self.rule.centre) + 2 * np.abs(steps) * self.rule.bound
        kelly = 4 * totals[:-1] / np.maximum(counts[:-1], 1)  # the stake at which savings grow fastest
        return 2 * steps * residuals, steps**2, np.maximum(np.maximum(worst, kelly), 1e-24 * self.rule.unit)


class RivalAlone(RivalMixture):
    """For a response with no bound, where no mixture can promise anything. The rival is itself a mixture."""

    stored = {}
    weight = 1.0
    loss_of_a_nat = math.inf

    def play(self, base: Floats, rival: Floats, y: Floats) -> Floats:
        return rival


@compiled
def _follow(
    savings: float, linear: Floats, quadratic: Floats, stakes: Floats, instalments: Floats, weights: Floats
) -> float:
    """Fill `weights` with savings / stake, up to 1, and return the last savings."""
    for t in range(len(weights)):
        weights[t] = savings / stakes[t] if savings < stakes[t] else 1.0
        if not math.isnan(linear[t]):
            savings += weights[t] * (linear[t] - weights[t] * quadratic[t]) + instalments[t]
    return savings
