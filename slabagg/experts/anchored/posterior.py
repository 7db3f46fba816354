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
from slabagg.experts.samplers.smc.steps import LEAST_ESS, resample, temper
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints, State, keyed
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, uniforms
from slabagg.numerics.triangular import dot

TEMPERED_ESS = 0.3  # the effective size that a step of tempering keeps, as a share of the particles
MOST_TEMPERING_STEPS = 1000
MOST_SURPRISE = 5.0  # nats beyond one a round: particles that are all wrong alike keep their effective size
ANCHORED_PARTICLE_KEYS = ("anchors", "margins", "theta")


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


class Weighting(NamedTuple):
    """All that `AnchoredPosterior.filter` changes."""

    weights: Floats
    surprise: Floats
    labels: int


class AnchoredPosterior(Stateful):
    stored = {
        "weights": "weights",
        "stream": "stream",
        "surprise": "surprise",
        "tallies": "tallies",
        "tuning": "tuning",
    }

    def __init__(self, kind: kernels.LossKind, design: AnchorDesign, count: int, stream: Stream) -> None:
        self.kind = kind
        self.design = design
        self.count = count
        self.stream = stream
        self.tallies = ChainTallies()
        self.tuning = ChainTuning()
        self.surprise = np.zeros(1)  # a cumulative sum of the loss beyond a nat a round, never below zero
        self._start_blank(count)

    def _start_blank(self, count: int) -> None:
        shape = (count, self.design.rank)
        self.particles = AnchoredParticles(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape))
        self.weights = np.full(count, 1 / count)

    def draw_prior(self) -> None:
        draw_prior(self.design.candidates, self.design.spanning, self.particles, self.stream)

    def filter(self, U: Floats, y: Floats, out: Filtered) -> int:
        """Predict and reweigh in turn. Return len(y), or the round whose label is left for `absorb`."""
        learned = _filter(self.kind, U, y, self.particles.theta, self.weights, self.surprise, out)
        self.tallies.labels += int(np.count_nonzero(~np.isnan(y[:learned])))
        return learned

    def weighting(self) -> Weighting:
        return Weighting(self.weights.copy(), self.surprise.copy(), self.tallies.labels)

    def rewind(self, weighting: Weighting) -> None:
        """Undo the calls of `filter` since `weighting` was taken."""
        self.weights, self.surprise, self.tallies.labels = weighting

    def absorb(self, signed: Floats) -> float:
        """Learn the labelled rows (n, d) past those already learnt, by raising their likelihood's power to 1.

        Returns the log of their evidence.
        """
        known = self.tallies.labels
        new = Labelled.of(signed[known:])
        powers = np.ones(len(signed))
        power = 0.0
        log_gain = 0.0
        steps = 0
        while power < 1:
            steps += 1
            losses = particle_losses(self.kind, self.particles.theta, new)
            least_ess = TEMPERED_ESS if steps < MOST_TEMPERING_STEPS else 0.0
            tempered = temper(self.weights, losses, 1 - power, least_ess)
            self.weights = tempered.weights
            log_gain += tempered.log_gain
            power = 1.0 if tempered.power == 1 - power else power + tempered.power
            powers[known:] = power
            self._refresh(signed, powers)
        self.tallies.labels = len(signed)
        if steps == MOST_TEMPERING_STEPS:
            self.tallies.unfinished += 1
        return log_gain

    def losses(self, theta: Floats, signed: Floats) -> Floats:
        """Return the loss of each θ of (N, d) on the labelled rows (n, d)."""
        return particle_losses(self.kind, theta, Labelled.of(signed))

    def reseed(self, anchors: Ints, theta: Floats, signed: Floats) -> None:
        """Give half of the weight to one state, and refresh. Later labels decide between it and the rest."""
        self.particles = AnchoredParticles(
            np.vstack([anchors, self.particles.anchors]),
            np.vstack([self.design.candidates[anchors] @ theta, self.particles.margins]),
            np.vstack([theta, self.particles.theta]),
        )
        self.weights = np.r_[1.0, self.weights] / 2
        self._refresh(signed, np.ones(len(signed)))

    def _refresh(self, signed: Floats, powers: Floats) -> None:
        with np.errstate(all="ignore"):  # a root or an axis that overflows only has its moves refused
            target = make_target(self.kind, self.design.candidates, self.particles, signed, powers)
            target = target._replace(axis=refined_axis(target, self.tuning, self.stream))
        n_chains, length = chain_shape(self.count, self.design.rank, len(signed))
        ancestors = resample(self.weights, n_chains, uniforms(self.stream, 1)[0])
        anchors, margins, theta = self.particles
        starts = AnchoredParticles(anchors[ancestors], margins[ancestors], theta[ancestors])
        self._start_blank(n_chains * length)
        moved = run_chains(target, self.tuning.effort(target), starts, self.particles, self.stream)
        self.tuning.adapt(moved)
        self.tallies.add(moved)

    def state(self) -> State:
        return super().state() | keyed(ANCHORED_PARTICLE_KEYS, [field.copy() for field in self.particles])

    def restore(self, state: State) -> None:
        super().restore(state)
        self.particles = AnchoredParticles(*(state[key].copy() for key in ANCHORED_PARTICLE_KEYS))


@compiled
def _filter(
    kind: kernels.LossKind, U: Floats, y: Floats, theta: Floats, weights: Floats, surprise: Floats, out: Filtered
) -> int:
    """Vote on rows U (n, d) with particles θ (N, d), and learn each label unless it calls for a refresh."""
    scores = np.empty(len(theta))
    updated = np.empty(len(theta))
    for t in range(len(y)):
        for p in range(len(theta)):
            scores[p] = dot(U[t], theta[p])
        against = 0.0
        favour = 0.0
        for p in range(len(theta)):
            against += weights[p] * kernels.vote(kind, -scores[p])
            favour += weights[p] * kernels.vote(kind, scores[p])
        out.votes[t, 0] = against
        out.votes[t, 1] = favour
        out.log_gains[t] = 0.0
        if np.isnan(y[t]):
            continue
        for p in range(len(theta)):
            updated[p] = weights[p] * math.exp(-kernels.value(kind, y[t] * scores[p]))
        gain = updated.sum()
        effective_share = gain * gain / dot(updated, updated) / len(updated)
        surprise[0] = max(0.0, surprise[0] - math.log(gain) - 1)
        if surprise[0] > MOST_SURPRISE or effective_share < LEAST_ESS:
            surprise[0] = 0.0
            return t
        out.log_gains[t] = math.log(gain)
        for p in range(len(theta)):
            weights[p] = updated[p] / gain
    return len(y)
