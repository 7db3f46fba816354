"""One partial EWA by sequential Monte Carlo: exact up to an error that shrinks as the particles grow.

The target is ∝ N(θ; 0, I) exp(-Σ_t loss(y_t ⟨u_t, θ⟩)), one label at a time (Chopin, 2002).

Under the paper's prior, margins start near T, and the posterior collapses by that factor on the round when the data
stops being separable. So an unlikely label's likelihood is tempered, with resampling and moves after each step.
"""

import math

import numpy as np

from slabagg.experts.samplers.history import History
from slabagg.experts.samplers.sampler import Forecast, Mixture
from slabagg.experts.samplers.smc.moves import DECORRELATED, MOVES, Tuning, rejuvenate
from slabagg.experts.samplers.smc.steps import LEAST_ESS, resample, reweight, temper
from slabagg.experts.samplers.smc.target import (
    ALWAYS_INSIDE,
    NO_SIDES,
    STANDARD_PRIOR,
    Sides,
    Target,
    total_losses,
)
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, normals, uniforms

MOST_CYCLES = 12
CERTAIN_SCORE = 1e9  # stands for the infinite score of a row outside a slab


class ParticleSampler(Stateful):
    """θ has a standard normal prior; the rows come scaled to match.

    A subclass gives each particle a slab of its own, through `sides` and `factors` (see Target).
    """

    sides = NO_SIDES
    factors = STANDARD_PRIOR
    stored = {
        "theta": "theta",
        "weights": "weights",
        "stream": "stream",
        "tuning": "tuning",
        "history": "history",
        "slots": "history_slots",
        "refreshes": "n_refreshes",
        "stuck": "n_stuck",
    }

    def __init__(
        self, kind: kernels.LossKind, rank: int, count: int, stream: Stream, is_one_of_many: bool = False
    ) -> None:
        """Draw from the prior. If the sampler `is_one_of_many`, compiling the loop over its moves pays."""
        self.kind = kind
        self.is_one_of_many = is_one_of_many
        self.stream = stream
        self.tuning = Tuning.initial(len(MOVES))
        half = normals(stream, rank, (count + 1) // 2)
        self.theta = np.concatenate([half, -half], axis=1)  # mirrored, so that the prior predicts exactly ½
        self.weights = np.full(self.theta.shape[1], 1 / self.theta.shape[1])
        self.history = History(rank)
        self.history_slots = np.empty(0, np.int64)
        self.n_refreshes = 0
        self.n_stuck = 0

    def play(self, U: Floats, y: Floats) -> Forecast:
        return self._play(U, y, np.full(len(y), ALWAYS_INSIDE))

    def _play(self, U: Floats, y: Floats, slots: Ints) -> Forecast:
        self.history_slots = np.concatenate([self.history_slots, slots[~np.isnan(y)]])
        votes = np.zeros((len(y), 2))
        log_gains = np.zeros(len(y))
        start = 0
        while start < len(y):
            stop = _advance(self.kind, U, y, slots, self.theta, self.weights, self.sides, start, votes, log_gains)
            self.history.add(U[start : stop + 1], y[start : stop + 1])
            if stop < len(y):
                log_gains[stop] = self._temper(U[stop], y[stop], slots[stop])
                if log_gains[stop] == -np.inf:
                    break
            start = stop + 1
        return Forecast.of(self.kind, votes, y, log_gains)

    def _temper(self, row: Floats, label: float, slot: int) -> float:
        """Raise the last label's likelihood from power 0 to 1, and return the log evidence's increment."""
        power = 0.0
        log_gain = 0.0
        while True:
            step = temper(self.weights, self._label_losses(row, label, slot), 1 - power)
            self.weights = step.weights
            log_gain += step.log_gain
            if step.power == 1 - power:
                return log_gain
            power += step.power
            self._refresh(power)

    def _label_losses(self, row: Floats, label: float, slot: int) -> Floats:
        """Return each particle's loss on one label."""
        target = Target(self.kind, label * row[None], np.ones(1), np.array([slot]), self.sides, self.factors)
        losses = total_losses(target, self.theta)
        if slot != ALWAYS_INSIDE:
            losses[self.sides[slot] == -label] = kernels.mistake_cost_of(self.kind)
        return losses

    def _refresh(self, power: float) -> None:
        """Resample the particles and move them, with the last label's likelihood at this power."""
        count = len(self.weights)
        self._inherit(resample(self.weights, count, uniforms(self.stream, 1)[0]))
        self.weights = np.full(count, 1 / count)
        self.n_refreshes += 1
        if self._move(power) > 3 * DECORRELATED:
            self.n_stuck += 1

    def _inherit(self, ancestors: Ints) -> None:
        self.theta = self.theta.take(ancestors, axis=1)

    def _move(self, power: float) -> float:
        return rejuvenate(self._target(power), self.theta, self.tuning, self.stream, MOST_CYCLES, self.is_one_of_many)

    def _target(self, power: float) -> Target:
        slots = self.history_slots[: len(self.history)]
        powers = np.ones(len(slots))
        powers[-1:] = power
        return Target(self.kind, self.history.rows, powers, slots, self.sides, self.factors)

    def posterior(self) -> Mixture:
        return Mixture.of_points(self.weights, self.theta.T)

    def tallies(self) -> dict[str, float]:
        return {"refreshes": self.n_refreshes, "stuck": self.n_stuck, **self.tuning.tallies(MOVES)}


@compiled
def _advance(
    kind: kernels.LossKind,
    U: Floats,
    y: Floats,
    slots: Ints,
    theta: Floats,
    weights: Floats,
    sides: Sides,
    start: int,
    votes: Floats,
    log_gains: Floats,
) -> int:
    """Predict and reweight from round `start` on, until a label would leave too few effective particles.

    Returns that round, predicted but not learned, or len(y). U is (n, rank), and theta (rank, N). The weights change in
    place. It fills `votes` (n, 2), and `log_gains` (n,) with each label's increment of the log evidence.
    """
    count = len(weights)
    scores = np.empty(count)
    losses = np.empty(count)
    updated = np.empty(count)
    for t in range(start, len(y)):
        slot = slots[t]
        for p in range(count):
            scores[p] = 0.0
        for j in range(len(theta)):
            entry = U[t, j]
            for p in range(count):
                scores[p] += entry * theta[j, p]
        if slot != ALWAYS_INSIDE:
            for p in range(count):
                scores[p] = scores[p] if sides[slot, p] == 0 else CERTAIN_SCORE * sides[slot, p]
        against = 0.0
        favour = 0.0
        for p in range(count):
            against += weights[p] * kernels.vote(kind, -scores[p])
            favour += weights[p] * kernels.vote(kind, scores[p])
        votes[t, 0] = against / (against + favour)
        votes[t, 1] = favour / (against + favour)

        label = y[t]
        if math.isnan(label):
            continue
        for p in range(count):
            losses[p] = kernels.value(kind, label * scores[p])
        if slot != ALWAYS_INSIDE:
            for p in range(count):
                if sides[slot, p] != 0:
                    losses[p] = 0.0 if sides[slot, p] == label else kernels.mistake_cost(kind)
        ess, log_gain = reweight(weights, losses, 1.0, updated)
        if not ess >= LEAST_ESS:
            return t
        log_gains[t] = log_gain
        for p in range(count):
            weights[p] = updated[p]
    return len(y)
