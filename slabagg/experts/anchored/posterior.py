"""The anchored posterior as weighted particles: waste-free sequential Monte Carlo, with pivots as its moves.

A refresh resamples a few particles, runs a chain from each, and keeps every recorded state as a particle.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slabagg.experts.anchored.chains import run_chains
from slabagg.experts.anchored.design import AnchorDesign
from slabagg.experts.anchored.prior import draw_prior
from slabagg.experts.anchored.target import AnchoredParticles, Labelled, Moved, particle_losses
from slabagg.experts.anchored.tuning import ChainTuning, chain_shape, make_target, refined_axis
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, State, keyed
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, uniforms
from slabagg.numerics.triangular import dot

REFRESH_SIZE, LEAST_SIZE = 0.5, 0.3  # effective sizes, as shares: the one that calls for a refresh, and for tempering
MOST_TEMPERING_STEPS = 1000
ANCHORED_PARTICLE_KEYS = ("anchors", "margins", "theta")
MOST_SURPRISE = 5.0  # nats beyond one a round: particles that are all wrong alike keep their effective size


@dataclass
class ChainTallies(Stateful):
    stored = {
        "labels": "labels",
        "refreshes": "refreshes",
        "pivots": "pivots",
        "moved_pivots": "moved_pivots",
        "trajectories": "trajectories",
        "moved_trajectories": "moved_trajectories",
        "unfinished": "unfinished",
    }

    labels: int = 0  # that the weights account for
    refreshes: int = 0
    pivots: int = 0
    moved_pivots: int = 0
    trajectories: int = 0
    moved_trajectories: int = 0
    unfinished: int = 0  # times that tempering ran out of steps

    def add(self, moved: Moved) -> None:
        self.refreshes += 1
        self.pivots += moved.pivots
        self.moved_pivots += moved.moved_pivots
        self.trajectories += moved.trajectories
        self.moved_trajectories += moved.moved_trajectories


class Filtered(NamedTuple):
    votes: Floats  # (n, 2)
    log_gains: Floats  # (n,)


class AnchoredPosterior(Stateful):
    stored = {
        "weights": "weights",
        "stream": "stream",
        "surprise": "surprise",
        "tallies": "tallies",
        "tuning": "tuning",
    }

    def __init__(self, kind: int, design: AnchorDesign, count: int, stream: Stream) -> None:
        self.kind, self.design, self.count, self.stream = kind, design, count, stream
        self.particles, self.weights = _blank(count, design.rank), np.full(count, 1 / count)
        self.tallies, self.tuning, self.surprise = ChainTallies(), ChainTuning(), np.zeros(1)

    def draw_prior(self) -> None:
        draw_prior(self.design.candidates, self.design.spanning, self.particles, self.stream)

    def filter(self, U: Floats, y: Floats, out: Filtered) -> int:
        """Predict and reweigh in turn. Returns len(y), or the round whose label is left for `absorb`."""
        done = _filter(self.kind, U, y, self.particles.theta, self.weights, self.surprise, out)
        self.tallies.labels += int(np.count_nonzero(y[:done] == y[:done]))
        return done

    def absorb(self, signed: Floats) -> float:
        """Learn the labelled rows (n, d) past those already learnt, by raising their likelihood's power to 1.

        Returns the log of their evidence.
        """
        known, powers, log_gain = self.tallies.labels, np.ones(len(signed)), 0.0
        new, power = Labelled(signed[known:].T.copy(), np.ones(len(signed) - known)), 0.0
        for steps_left in range(MOST_TEMPERING_STEPS - 1, -1, -1):
            loss = particle_losses(self.kind, self.particles.theta, new)
            least = loss[self.weights > 0].min()
            excess = np.maximum(loss - least, 0)
            step = _longest_step(self.weights, excess, 1 - power) if steps_left else 1 - power
            self.weights *= np.exp(-step * excess)
            log_gain += math.log(self.weights.sum()) - step * least
            self.weights /= self.weights.sum()
            power = powers[known:] = 1.0 if step == 1 - power else power + step
            self._refresh(signed, powers)
            if power == 1:
                break
        self.tallies.labels = len(signed)
        self.tallies.unfinished += not steps_left
        return log_gain

    def _refresh(self, signed: Floats, powers: Floats) -> None:
        with np.errstate(all="ignore"):  # a root or an axis that overflows only has its moves refused
            target = make_target(self.kind, self.design.candidates, self.particles, signed, powers)
            target = target._replace(axis=refined_axis(target, self.tuning, self.stream))
        chains, length = chain_shape(self.count, self.design.rank, len(signed))
        cumulative = np.cumsum(self.weights)
        ancestors = np.searchsorted(
            cumulative, (np.arange(chains) + uniforms(self.stream, 1)) / chains * cumulative[-1]
        )
        starts, count = AnchoredParticles(*(field[ancestors] for field in self.particles)), chains * length
        self.particles, self.weights = _blank(count, self.design.rank), np.full(count, 1 / count)
        moved = run_chains(target, self.tuning.effort(target), starts, self.particles, self.stream)
        self.tuning.adapt(moved)
        self.tallies.add(moved)

    def state(self) -> State:
        return super().state() | keyed(ANCHORED_PARTICLE_KEYS, [field.copy() for field in self.particles])

    def restore(self, state: State) -> None:
        super().restore(state)
        self.particles = AnchoredParticles(*(state[key].copy() for key in ANCHORED_PARTICLE_KEYS))


def _blank(count: int, rank: int) -> AnchoredParticles:
    return AnchoredParticles(np.zeros((count, rank), np.int64), np.zeros((count, rank)), np.zeros((count, rank)))


@compiled
def _effective_share(weights: Floats) -> float:
    total = weights.sum()
    return total * total / dot(weights, weights) / len(weights)


@compiled
def _filter(kind: int, U: Floats, y: Floats, theta: Floats, weights: Floats, surprise: Floats, out: Filtered) -> int:
    scores, updated = np.empty(len(theta)), np.empty(len(theta))
    for t in range(len(y)):
        for p in range(len(theta)):
            scores[p] = dot(U[t], theta[p])
        against = favour = 0.0
        for p in range(len(theta)):
            against += weights[p] * kernels.vote(kind, -scores[p])
            favour += weights[p] * kernels.vote(kind, scores[p])
        out.votes[t, 0], out.votes[t, 1], out.log_gains[t] = against, favour, 0.0
        if np.isnan(y[t]):
            continue
        for p in range(len(theta)):
            updated[p] = weights[p] * math.exp(-kernels.value(kind, y[t] * scores[p]))
        gain = updated.sum()
        surprise[0] = max(0.0, surprise[0] - math.log(gain) - 1)
        if surprise[0] > MOST_SURPRISE or _effective_share(updated) < REFRESH_SIZE:
            surprise[0] = 0.0
            return t
        out.log_gains[t] = math.log(gain)
        for p in range(len(theta)):
            weights[p] = updated[p] / gain
    return len(y)


@compiled
def _longest_step(weights: Floats, loss: Floats, most: float) -> float:
    """The power, up to `most`, of exp(-loss) that leaves enough effective particles. It may be as small as 1e-300."""
    if _effective_share(weights * np.exp(-most * loss)) >= LEAST_SIZE:
        return most
    low, high = -700.0, math.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        enough = _effective_share(weights * np.exp(-math.exp(middle) * loss)) >= LEAST_SIZE
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)
