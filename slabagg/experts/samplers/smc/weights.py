"""Importance weights: reweighting by labels, the effective sample size, tempering and resampling."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.experts.samplers.smc.target import ALWAYS_INSIDE, Sides, row_losses
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.simd import exp_negative
from slabagg.numerics.stream import Stream, uniforms

LEAST_ESS = 0.5  # as a share of the particles


class ParticleCloud(NamedTuple):
    theta: Floats  # (rank, N)
    weights: Floats  # (N,), which sum to one
    sides: Sides  # see Target


class RowsToPlay(NamedTuple):
    U: Floats  # (n, rank)
    y: Floats  # (n,): ±1, or NaN
    slots: Ints  # (n,): see Target


@compiled
def advance(kind: int, rows: RowsToPlay, cloud: ParticleCloud, start: int, votes: Floats, log_evidence: Floats) -> int:
    """Predict and reweight from round `start` on, until a label would leave too few effective particles.

    Returns that round, predicted but not learned, or len(y). The weights change in place. Fills `votes` (n, 2), and
    `log_evidence` (n,) with each label's increment.
    """
    (U, y, slots), (theta, weights, sides) = rows, cloud
    count = len(weights)
    for t in range(start, len(y)):
        scores = row_scores(U[t], theta)
        margins = scores.copy()
        if slots[t] != ALWAYS_INSIDE:
            for p in range(count):
                margins[p] = scores[p] if sides[slots[t], p] == 0 else 1e9 * sides[slots[t], p]
        down = up = 0.0
        for p in range(count):
            down += weights[p] * kernels.vote(kind, -margins[p])
            up += weights[p] * kernels.vote(kind, margins[p])
        votes[t, 0], votes[t, 1] = down / (down + up), up / (down + up)
        if not np.isnan(y[t]):
            updated, ess, log_mean = reweighted(weights, label_losses(kind, scores, y[t], slots[t], sides), 1.0)
            if not ess >= LEAST_ESS:
                return t
            log_evidence[t] = log_mean
            for p in range(count):
                weights[p] = updated[p]
    return len(y)


@compiled
def row_scores(row: Floats, theta: Floats) -> Floats:
    scores = np.zeros(theta.shape[1])
    for j in range(len(row)):
        for p in range(len(scores)):
            scores[p] += row[j] * theta[j, p]
    return scores


@compiled
def label_losses(kind: int, scores: Floats, label: float, slot: int, sides: Sides) -> Floats:
    """Each particle's loss on one label."""
    losses = np.empty(len(scores))
    row_losses(kind, label * scores, losses)
    if slot != ALWAYS_INSIDE:
        for p in range(len(scores)):
            if sides[slot, p] != 0:
                losses[p] = 0.0 if sides[slot, p] == label else kernels.mistake_cost(kind)
    return losses


@compiled
def reweighted(weights: Floats, losses: Floats, power: float) -> tuple[Floats, float, float]:
    """The weights times exp(-power · loss), normalized; their ESS as a share; and the log of the normalizer."""
    least = math.inf
    for p in range(len(weights)):
        least = losses[p] if losses[p] < least and weights[p] > 0 else least
    updated, total, squares = np.empty(len(weights)), 0.0, 0.0
    for p in range(len(weights)):
        excess = power * (losses[p] - least)
        weight = weights[p] * exp_negative(abs(excess))
        updated[p] = weight if weight > 1e-100 else 0.0
    for p in range(len(weights)):
        total += updated[p]
        squares += updated[p] ** 2
    return updated / total, total**2 / squares / len(weights), math.log(total) - power * least


@compiled
def tempering_step(weights: Floats, losses: Floats, most: float) -> float:
    """About the largest power up to `most` that keeps the ESS, by bisection on its logarithm."""
    if reweighted(weights, losses, most)[1] >= LEAST_ESS:
        return most
    largest = 1e-3
    for value in losses:
        largest = value if largest < value < math.inf else largest
    low, high = min(most, 1e-3 / largest), most
    while high > 1.1 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        if reweighted(weights, losses, middle)[1] >= LEAST_ESS:
            low = middle
        else:
            high = middle
    return low


@compiled
def resample(weights: Floats, stream: Stream) -> Ints:
    """Systematic resampling: each new particle's ancestor, never one of weight zero."""
    count = len(weights)
    last = count - 1
    while weights[last] == 0:
        last -= 1
    ancestors, offset, ancestor, reached = np.empty(count, np.int64), uniforms(stream, 1)[0], 0, weights[0]
    for p in range(count):
        while reached < (p + offset) / count and ancestor < last:
            ancestor += 1
            reached += weights[ancestor]
        ancestors[p] = ancestor
    return ancestors
