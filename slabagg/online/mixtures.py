"""Mixing a rival's predictions into a base's, so that the total loss never exceeds the base's by more than a constant.

Whatever bounds the base's regret therefore bounds the mixture's, with that constant added: see docs/reference/drift.md.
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
FAVOURED_ODDS = 20.0
HINGE_STAKE = 16.0  # savings grow under a rival that is right in over 1/2 + 1/(2 × this) of the disagreements


class RivalMixture(Stateful, ABC):
    """The rival has `share` of the prior. The part `held_back` is released over time, so that it can lead late too."""

    loss_of_a_nat = 1.0

    def __init__(self, share: float, held_back: float) -> None:
        self.share = share
        self.held_back = held_back
        self.n_labels = 0
        self.weight = share * (1 - held_back)  # the rival's, after the last label

    @property
    def most_excess_loss(self) -> float:
        """The most by which the total loss can exceed the base's, if each label is learned before the next row."""
        return -math.log1p(-self.share) * self.loss_of_a_nat

    def play(self, base: Floats, rival: Floats, y: Floats) -> Floats:
        """Return the mixed predictions, reweighing the two after each label."""
        counts = np.cumsum(np.r_[self.n_labels, ~np.isnan(y)])
        self.n_labels = int(counts[-1])
        return base + self._weights(base, rival, y, counts) * (rival - base)

    def favour_rival(self) -> None:
        """Start with nearly all the weight on the rival, if that can be done at no cost to `most_excess_loss`."""

    @abstractmethod
    def _weights(self, base: Floats, rival: Floats, y: Floats, counts: Ints) -> Floats:
        """Return the rival's weight in each round. `counts` (n + 1,) are the labels before each, and after the last."""

    def _released(self, counts: Ints) -> Floats:
        """Return the part of the rival's share that it has after so many labels."""
        return 1 - self.held_back * HALF_RELEASED_AT / (counts + HALF_RELEASED_AT)


class BayesMixture(RivalMixture):
    """For probabilities: Bayes's rule over the base, and over experts that follow it and then switch to the rival."""

    stored = {"labels": "n_labels", "log_mass": "log_mass", "weight": "weight"}

    def __init__(self, share: float, held_back: float) -> None:
        super().__init__(share, held_back)
        self.log_mass = math.log(self.weight)  # prior × likelihood of those that have switched, over the base's

    def _log_ratios(self, base: Floats, rival: Floats, y: Floats, counts: Ints) -> Floats:
        """Return the log of each label's likelihood under the rival over that under the base."""
        return np.log(np.where(y > 0, rival / base, (1 - rival) / (1 - base)))

    def _weights(self, base: Floats, rival: Floats, y: Floats, counts: Ints) -> Floats:
        switched = self.share * self._released(counts)
        log_ratios = np.cumsum(np.r_[0.0, np.where(np.isnan(y), 0.0, self._log_ratios(base, rival, y, counts))])
        # mass ← mass × ratio + newly switched, for all rounds at once.
        with np.errstate(divide="ignore"):
            arrivals = np.r_[self.log_mass, np.log(np.diff(switched))]
        log_masses = log_ratios + np.logaddexp.accumulate(arrivals - log_ratios)
        weights = expit(log_masses - np.log1p(-switched))
        self.log_mass = float(log_masses[-1])
        self.weight = float(weights[-1])
        return weights[:-1]


class NoiseMixture(BayesMixture):
    """For a response: the same under Gaussian noise as large as the two's errors so far. It promises nothing."""

    stored = BayesMixture.stored | {"squared_errors": "squared_errors"}
    loss_of_a_nat = math.inf
    squared_errors = 0.0

    def favour_rival(self) -> None:
        self.log_mass += math.log(FAVOURED_ODDS)

    def _log_ratios(self, base: Floats, rival: Floats, y: Floats, counts: Ints) -> Floats:
        base_errors = np.nan_to_num((y - base) ** 2)
        rival_errors = np.nan_to_num((y - rival) ** 2)
        totals = np.cumsum(np.r_[self.squared_errors, base_errors + rival_errors])
        self.squared_errors = float(totals[-1])
        return (base_errors - rival_errors) / np.maximum(totals[1:], np.finfo(float).tiny) * counts[1:]


class SquaredSavings(NoiseMixture):
    """For a bounded response: no more weight than the savings can cover. The share costs what it would under Vovk."""

    stored = NoiseMixture.stored | {"savings": "savings"}

    def __init__(self, share: float, held_back: float, rule: SquaredLoss) -> None:
        super().__init__(share, held_back)
        self.rule = rule
        self.loss_of_a_nat = rule.unit / rule.rate
        self.savings = self.most_excess_loss * (1 - held_back)

    def _weights(self, base: Floats, rival: Floats, y: Floats, counts: Ints) -> Floats:
        weights = super()._weights(base, rival, y, counts)
        steps = rival - base
        worst = steps**2 + 2 * steps * (base - self.rule.centre) + 2 * np.abs(steps) * self.rule.bound
        instalments = self.most_excess_loss * np.diff(self._released(counts))
        self.savings = _limit_weights(self.savings, 2 * steps * (y - base), steps**2, worst, instalments, weights)
        return weights


class HingeSavings(RivalMixture):
    """For the hinge loss, which is linear between -γ and γ: as much weight as the savings are of a fixed stake."""

    stored = {"labels": "n_labels", "savings": "savings", "weight": "weight"}
    loss_of_a_nat = HINGE_STAKE

    def __init__(self, share: float, held_back: float, margin: float) -> None:
        super().__init__(share, held_back)
        self.margin = margin
        self.savings = self.most_excess_loss * (1 - held_back)

    def _weights(self, base: Floats, rival: Floats, y: Floats, counts: Ints) -> Floats:
        weights = np.ones(len(y))
        saved = y * (rival - base) / self.margin
        instalments = self.most_excess_loss * np.diff(self._released(counts))
        self.savings = _limit_weights(self.savings, saved, 0 * weights, HINGE_STAKE * weights, instalments, weights)
        self.weight = min(self.savings / HINGE_STAKE, 1.0)
        return weights


@compiled
def _limit_weights(
    savings: float, linear: Floats, quadratic: Floats, stakes: Floats, instalments: Floats, weights: Floats
) -> float:
    """Lower each weight w until w × stake ≤ savings, and return the last savings. All arrays are (n,).

    A round saves linear × w - quadratic × w² of loss, which no label makes less than -stake × w.
    """
    for t in range(len(weights)):
        if weights[t] * stakes[t] > savings:
            weights[t] = savings / stakes[t] if savings > 0 else 0.0
        if not math.isnan(linear[t]):
            savings += weights[t] * (linear[t] - weights[t] * quadratic[t]) + instalments[t]
    return savings
