"""Chains that can follow a label of which nearly all of them were certain, and wrong.

Under a likelihood such a label leaves a chain no weight, so it cannot be tempered in.
"""

import math

import numpy as np

from slabagg.experts.samplers.sampler import Forecast
from slabagg.experts.samplers.smc.steps import LEAST_ESS, temper
from slabagg.experts.samplers.smc.target import total_losses
from slabagg.experts.slabs.sampled.chains import Chains
from slabagg.numerics.arrays import Bools, Floats, Ints

BRIDGE_SURVIVORS = 0.35
MOST_BRIDGE_LEVELS = 8
MOST_RESTARTS = 4
LARGEST_COST_STEP = 1.0  # nats, in a restart
LARGEST_MISTAKE_COST = 12.0
MOST_RESTART_STEPS = 40  # for each dimension, in a restart


class BridgedChains(Chains):
    stored = Chains.stored | {"log_evidence": "log_evidence", "restarts": "n_restarts"}
    log_evidence = 0.0
    n_restarts = 0

    def play_rows(self, rows: Ints, y: Floats) -> Forecast:
        """Play rows of the design, up to any label that no chain can be brought to agree with, whose gain is -inf."""
        whole = Forecast(np.zeros((len(y), 2)), np.zeros(len(y)))
        start = 0
        while start < len(y) and self.log_evidence > -math.inf:
            whole.log_votes[start:], whole.log_gains[start:] = super().play_rows(rows[start:], y[start:])
            for gain in whole.log_gains[start:].tolist():
                start += 1
                if gain == -math.inf:
                    before = self.log_evidence
                    self.log_evidence = self._restart()
                    whole.log_gains[start - 1] = self.log_evidence - before
                    break
                self.log_evidence += gain
        return whole

    def _temper(self, row: Floats, label: float, slot: int) -> float:
        log_gain = self._bridge(label, slot) if self.mistake_cost == math.inf else 0.0
        if log_gain == -math.inf:
            return log_gain
        return log_gain + super()._temper(row, label, slot)

    def _bridge(self, label: float, slot: int) -> float:
        """Remove the chains that are certain of the other label: by multilevel splitting on depth, if most are."""
        log_gain = 0.0
        for _ in range(MOST_BRIDGE_LEVELS):
            depths = self.prior.depths(self.slabs, slot, -label)
            order = np.argsort(depths)
            level = depths[order[np.cumsum(self.weights[order]).searchsorted(BRIDGE_SURVIVORS)]]
            shallower = depths[(depths < level) & (self.weights > 0)]
            if level == depths.max() and len(shallower):  # the experts are few, and most share the deepest level
                level = shallower.max()
            log_gain += self._keep(depths <= level)
            self.tolerated = float(level)
            if level > 0 or self.effective_size() < LEAST_ESS * len(self.weights):
                self._refresh(0.0)
            if level == 0:
                return log_gain
        return -math.inf

    def _restart(self) -> float:
        """Reach the posterior from the prior by another path, and return its log evidence.

        While a θ of size T separates the labels in a narrow slab, that slab has nearly all the weight, and it cannot
        widen past a row that θ gets wrong. So the slabs are first fitted to the labels with θ ignored, and only then
        is θ's likelihood tempered in.
        """
        if self.n_restarts == MOST_RESTARTS:
            return -math.inf
        self.n_restarts += 1
        self.labels = self.labels[: len(self.history)]
        self.history_slots = self.history_slots[: len(self.history)]
        self.draw_prior()
        self.tolerated = 0.0
        self.likelihood_power = 0.0
        log_evidence = self._temper_mistakes()
        if log_evidence == -math.inf:
            return log_evidence
        return log_evidence + self._temper_likelihood()

    def _temper_mistakes(self) -> float:
        """Raise the cost of a wrong certain prediction from 0 until enough chains make none, and keep only those."""
        self.mistake_cost = 0.0
        log_gain = 0.0
        while True:
            mistakes = self.mistakes(self.slabs).sum(axis=0, dtype=float)
            if self.weights @ (mistakes == 0) >= BRIDGE_SURVIVORS:
                self.mistake_cost = math.inf
                return log_gain + self._keep(mistakes == 0)
            if self.mistake_cost > LARGEST_MISTAKE_COST:
                return -math.inf
            step = temper(self.weights, mistakes, LARGEST_COST_STEP)
            self.weights = step.weights
            self.mistake_cost += step.power
            log_gain += step.log_gain
            self._refresh(1.0)

    def _temper_likelihood(self) -> float:
        """Raise the power of θ's whole likelihood from 0 to 1."""
        log_gain = 0.0
        for _ in range(MOST_RESTART_STEPS * self.prior.rank):
            self._refresh(1.0)
            left = 1 - self.likelihood_power
            if left == 0:
                return log_gain
            untempered = self._target(1.0)._replace(powers=np.ones(len(self.history)))
            step = temper(self.weights, total_losses(untempered, self.theta), left)
            self.weights = step.weights
            self.likelihood_power = 1.0 if step.power == left else self.likelihood_power + step.power
            log_gain += step.log_gain
        return -math.inf

    def _keep(self, chains: Bools) -> float:
        """Give the other chains no weight, and return the log of the weight that these had."""
        share = self.weights @ chains
        self.weights = self.weights * chains / share
        return math.log(share)

    def tallies(self) -> dict[str, float]:
        return super().tallies() | {"restarts": self.n_restarts}
