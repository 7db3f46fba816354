"""Chains that can follow a label of which nearly all of them were certain, and wrong.

Under a likelihood such a label leaves a chain no weight, so it cannot be tempered in.
"""

import math

import numpy as np

from slabagg.experts.samplers.sampler import Forecast
from slabagg.experts.samplers.smc.target import total_losses
from slabagg.experts.samplers.smc.weights import LEAST_ESS, reweighted, tempering_step
from slabagg.experts.slabs.sampled.chains import Chains
from slabagg.numerics.arrays import Bools, Floats, Ints

BRIDGE_SURVIVORS = 0.35
MOST_BRIDGE_LEVELS, MOST_RESTARTS = 8, 4
LARGEST_COST_STEP, LARGEST_MISTAKE_COST = 1.0, 12.0  # nats, in a restart
MOST_RESTART_STEPS = 40  # for each dimension, in a restart


class BridgedChains(Chains):
    stored = Chains.stored | {"log_evidence": "log_evidence", "restarts": "n_restarts"}
    log_evidence, n_restarts = 0.0, 0

    def play_rows(self, rows: Ints, y: Floats) -> Forecast:
        """A gain of -inf means that no chain could be brought to agree with that label. No later round is played."""
        whole, start = Forecast(np.zeros((len(y), 2)), np.zeros(len(y))), 0
        while start < len(y) and self.log_evidence > -math.inf:
            whole.log_votes[start:], whole.log_gains[start:] = super().play_rows(rows[start:], y[start:])
            for gain in whole.log_gains[start:].tolist():
                start += 1
                if gain == -math.inf:
                    before, self.log_evidence = self.log_evidence, self._restart()
                    whole.log_gains[start - 1] = self.log_evidence - before
                    break
                self.log_evidence += gain
        return whole

    def _temper(self, row: Floats, label: float, slot: int) -> float:
        log_gain = self._bridge(label, slot) if self.mistake_cost == math.inf else 0.0
        return log_gain + super()._temper(row, label, slot) if log_gain > -math.inf else log_gain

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
        self.labels, self.history_slots = self.labels[: len(self.history)], self.history_slots[: len(self.history)]
        self.draw_prior()
        self.tolerated = self.likelihood_power = self.mistake_cost = log_evidence = 0.0
        while self.weights @ ((mistakes := self.mistakes(self.slabs).sum(axis=0, dtype=float)) == 0) < BRIDGE_SURVIVORS:
            if self.mistake_cost > LARGEST_MISTAKE_COST:
                return -math.inf
            rise, log_gain = self._reweigh(mistakes, LARGEST_COST_STEP)
            self.mistake_cost, log_evidence = self.mistake_cost + rise, log_evidence + log_gain
            self._refresh(1.0)
        self.mistake_cost, log_evidence = math.inf, log_evidence + self._keep(mistakes == 0)

        for _ in range(MOST_RESTART_STEPS * self.prior.rank):
            self._refresh(1.0)
            if (left := 1 - self.likelihood_power) == 0:
                return log_evidence
            rise, log_gain = self._reweigh(
                total_losses(self._target(1.0)._replace(overall_power=1.0), self.theta), left
            )
            self.likelihood_power = 1.0 if rise == left else self.likelihood_power + rise
            log_evidence += log_gain
        return -math.inf

    def _reweigh(self, losses: Floats, most: float) -> tuple[float, float]:
        """By the largest multiple of the losses that keeps the effective size. Returns it and the log gain."""
        rise = tempering_step(self.weights, losses, most)
        self.weights, _, log_gain = reweighted(self.weights, losses, rise)
        return rise, log_gain

    def _keep(self, chains: Bools) -> float:
        share = self.weights @ chains
        self.weights = self.weights * chains / share
        return math.log(share)

    def tallies(self) -> dict[str, float]:
        return super().tallies() | {"restarts": self.n_restarts}
