"""One partial EWA by sequential Monte Carlo: exact up to an error that shrinks as the particles grow.

The target is ∝ N(θ; 0, I) exp(-Σ_t loss(y_t ⟨u_t, θ⟩)), one label at a time (Chopin, 2002).

Under the paper's prior, margins start near T, and the posterior collapses by that factor on the round when the data
stops being separable. So an unlikely label's likelihood is tempered, with resampling and moves after each step.
"""

import numpy as np

from slabagg.experts.samplers.history import History
from slabagg.experts.samplers.sampler import Forecast, Mixture
from slabagg.experts.samplers.smc import weights as importance
from slabagg.experts.samplers.smc.moves import DECORRELATED, MOVES, Tuning, rejuvenate
from slabagg.experts.samplers.smc.target import ALWAYS_INSIDE, NO_SIDES, STANDARD_PRIOR, Target
from slabagg.experts.samplers.stateful import Stateful
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.stream import Stream, normals

MOST_CYCLES = 12


class ParticleSampler(Stateful):
    """θ has a standard normal prior; the rows come scaled to match.

    A subclass gives each particle a slab of its own, through `sides` and `factors` (see Target).
    """

    sides, factors = NO_SIDES, STANDARD_PRIOR
    stored = {"theta": "theta", "weights": "weights", "stream": "stream", "tuning": "tuning"}
    stored |= {"history": "history", "slots": "history_slots", "refreshes": "n_refreshes", "stuck": "n_stuck"}

    def __init__(self, kind: int, rank: int, count: int, stream: Stream) -> None:
        self.kind, self.stream, self.tuning = kind, stream, Tuning.initial(len(MOVES))
        half = normals(stream, rank, (count + 1) // 2)
        self.theta = np.concatenate([half, -half], axis=1)  # mirrored, so that the prior predicts exactly ½
        self.weights = np.full(self.theta.shape[1], 1 / self.theta.shape[1])
        self.history, self.history_slots = History(rank), np.empty(0, np.int64)
        self.n_refreshes = self.n_stuck = 0

    def play(self, U: Floats, y: Floats) -> Forecast:
        return self._play(U, y, np.full(len(y), ALWAYS_INSIDE))

    def _play(self, U: Floats, y: Floats, slots: Ints) -> Forecast:
        rows, votes, log_evidence, t = importance.RowsToPlay(U, y, slots), np.zeros((len(y), 2)), np.zeros(len(y)), 0
        self.history_slots = np.concatenate([self.history_slots, slots[y == y]])
        while t < len(y):
            cloud = importance.ParticleCloud(self.theta, self.weights, self.sides)
            stop = importance.advance(self.kind, rows, cloud, t, votes, log_evidence)
            self.history.add(U[t : stop + 1], y[t : stop + 1])
            if stop < len(y):
                log_evidence[stop] = self._temper(U[stop], y[stop], slots[stop])
                if log_evidence[stop] == -np.inf:
                    break
            t = stop + 1
        return Forecast.of(self.kind, votes, y, log_evidence)

    def _temper(self, row: Floats, label: float, slot: int) -> float:
        """Raise the last label's likelihood from power 0 to 1, and return the log evidence's increment."""
        power, log_gain = 0.0, 0.0
        while True:
            losses = importance.label_losses(self.kind, importance.row_scores(row, self.theta), label, slot, self.sides)
            rise = importance.tempering_step(self.weights, losses, 1 - power)
            self.weights, _, log_mean = importance.reweighted(self.weights, losses, rise)
            log_gain += log_mean
            if rise == 1 - power:
                return log_gain
            power += rise
            self._refresh(power)

    def _refresh(self, power: float) -> None:
        self._inherit(importance.resample(self.weights, self.stream))
        self.weights = np.full(len(self.weights), 1 / len(self.weights))
        self.n_refreshes += 1
        self.n_stuck += self._move(power) > 3 * DECORRELATED

    def _inherit(self, ancestors: Ints) -> None:
        self.theta = self.theta.take(ancestors, axis=1)

    def _move(self, power: float) -> float:
        return rejuvenate(self._target(power), self.theta, self.tuning, self.stream, MOST_CYCLES)

    def _target(self, power: float) -> Target:
        slots = self.history_slots[: len(self.history)]
        return Target(self.kind, self.history.rows, power, slots, self.sides, self.factors)

    def posterior(self) -> Mixture:
        return Mixture.of_points(self.weights, self.theta.T)

    def tallies(self) -> dict[str, float]:
        return {"refreshes": self.n_refreshes, "stuck": self.n_stuck, **self.tuning.tallies(MOVES)}
