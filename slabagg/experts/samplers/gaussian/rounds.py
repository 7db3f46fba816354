"""Assumed-density filtering: each label is one moment-matched update of rank one, at O(d²) for each posterior."""

import math
from enum import IntEnum

from slabagg.experts.samplers.gaussian.propagation import match_moments, project, shift
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled

LEAST_WEIGHT = 1e-250
# A CUSUM of the log loss, in nats: what each round loses beyond the allowance adds up, and past the limit it refits.
LOSS_ALLOWANCE = 1.0
MOST_EXCESS_LOSS = 8.0


class RoundField(IntEnum):
    """The columns of what is recorded of each round. They start at zero. Older numba indexes only by `.value`."""

    NEGATIVE_VOTE = 0
    POSITIVE_VOTE = 1
    WEIGHT_FACTOR = 2  # by which the label multiplies the total weight
    INFORMATION = 3  # variance × (curvature + slope²), of the last posterior


@compiled
def next_excess_loss(excess_loss: float, log_loss: float) -> float:
    """Return the CUSUM after a round."""
    excess_loss += log_loss - LOSS_ALLOWANCE
    return excess_loss if excess_loss > 0 else 0.0


@compiled
def _add_votes(
    kind: kernels.LossKind,
    centre: float,
    variance: float,
    label: float,
    weights: Floats,
    readouts: Floats,
    record: Floats,
) -> float:
    """Add one posterior's votes to a round's record, and reweigh its readouts. Returns their weight before that."""
    share = 0.0
    for r in range(len(readouts)):
        against, favour = kernels.mean_votes(kind, centre, readouts[r] * variance)
        record[RoundField.NEGATIVE_VOTE.value] += weights[r] * against
        record[RoundField.POSITIVE_VOTE.value] += weights[r] * favour
        share += weights[r]
        if label > 0:
            weights[r] *= kernels.issued_factor(kind, favour, against)
        elif label < 0:
            weights[r] *= kernels.issued_factor(kind, against, favour)
        if not weights[r] >= LEAST_WEIGHT:
            weights[r] = LEAST_WEIGHT
        record[RoundField.WEIGHT_FACTOR.value] += weights[r]
    return share


@compiled
def record_votes(
    kind: kernels.LossKind,
    centres: Floats,
    variances: Floats,
    y: Floats,
    weights: Floats,
    readouts: Floats,
    records: Floats,
) -> None:
    """Record the votes of one posterior whose scores (n,) are known, and reweigh its readouts round by round."""
    for t in range(len(centres)):
        _add_votes(kind, centres[t], variances[t], y[t], weights, readouts, records[t])
        if math.isnan(y[t]):
            records[t, RoundField.WEIGHT_FACTOR.value] = 1.0
        for r in range(len(readouts)):
            weights[r] /= records[t, RoundField.WEIGHT_FACTOR.value]


@compiled
def filter_rounds(
    kind: kernels.LossKind,
    U: Floats,  # (n, rank)
    y: Floats,  # (n,)
    means: Floats,  # (posteriors, rank)
    roots: Floats,  # (posteriors, rank, rank)
    weights: Floats,  # (posteriors, readouts), which sum to one
    readouts: Floats,  # multiples of the variance to predict with
    excess_loss: float,
    records: Floats,  # (n, fields)
    sites: Floats,  # (n, posteriors, 2)
    image: Floats,  # (rank,): scratch, as is the next
    direction: Floats,
) -> tuple[int, float]:
    """Play rounds until the CUSUM calls for a refit, and fill in their records and sites.

    Returns the number of rounds played, and the CUSUM.
    """
    for t in range(len(y)):
        label = y[t]
        log_loss = 0.0
        for k in range(len(means)):
            centre, variance = project(means[k], roots[k], U[t], image, direction)
            share = _add_votes(kind, centre, variance, label, weights[k], readouts, records[t])
            if math.isnan(label):
                continue
            log_mass, slope, curvature, ratio = match_moments(kind, label * centre, variance)
            shift(means[k], roots[k], image, direction, label * slope, curvature / (1 + math.sqrt(ratio)))
            sites[t, k, 0] = curvature / ratio
            sites[t, k, 1] = (slope + curvature * label * centre) / ratio
            records[t, RoundField.INFORMATION.value] = variance * (curvature + slope * slope)
            log_loss -= share * log_mass
        if math.isnan(label):
            records[t, RoundField.WEIGHT_FACTOR.value] = 1.0
            continue
        for k in range(len(means)):
            for r in range(len(readouts)):
                weights[k, r] /= records[t, RoundField.WEIGHT_FACTOR.value]
        excess_loss = next_excess_loss(excess_loss, log_loss)
        if excess_loss > MOST_EXCESS_LOSS:
            return t + 1, excess_loss
    return len(y), excess_loss
