"""Expectation propagation for Gaussian posteriors, one row at a time.

A posterior is its mean and a root R with covariance RᵀR: updating the root keeps the covariance positive however far
it collapses. A row's site is the (precision, precision × mean) of the Gaussian that approximates its likelihood,
and its cavity is the posterior without that site (Minka, 2001).
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled, inlined

LEAST_SHRINK = 1e-10  # of one variance in one step; also the least that a cavity may keep of a precision
LEAST_WEIGHT = 1e-250
MOST_SWEEPS = 60
DIVERGED_NORM = 1e10  # a mean this many squared prior standard deviations from zero has diverged
# A CUSUM of the log loss, in nats: what each round loses beyond the allowance adds up, and past the limit it refits.
LOSS_ALLOWANCE, MOST_EXCESS_LOSS = 1.0, 8.0

# What the filters record of a round. It starts at zero.
#   negative, positive: the mixture's votes for -1 and +1
#   gain: the factor by which the label multiplies the total weight
#   information: the largest, over the posteriors, of variance × (curvature + slope²)
#   log_loss: minus the label's log evidence, averaged over the posteriors by weight
ROUND_RECORD = np.dtype([(name, np.float64) for name in ("negative", "positive", "gain", "information", "log_loss")])
ScoreMoments = tuple[float, float]  # the mean and the variance of ⟨u, θ⟩


class FilterState(NamedTuple):
    """The posteriors that a filter updates. Its arrays change in place."""

    means: Floats  # (posteriors, rank)
    roots: Floats  # (posteriors, rank, rank)
    weights: Floats  # (posteriors, readouts), which sum to one
    readouts: Floats  # (readouts,): multiples of the variance to predict with
    pending: Floats  # (rank, rank): the whitened precision that `filter_lazily` has yet to add to the first root
    excess_loss: float  # the CUSUM before the first round


@inlined
def _project(mean: Floats, root: Floats, row: Floats, image: Floats, direction: Floats) -> ScoreMoments:
    """The score's mean and variance. Leaves R·row in `image` and covariance·row in `direction`."""
    centre = variance = 0.0
    for j in range(len(row)):
        centre += mean[j] * row[j]
    for j in range(len(row)):
        direction[j] = 0.0
    for i in range(len(row)):
        value = 0.0
        for j in range(len(row)):
            value += root[i, j] * row[j]
        image[i] = value
        variance += value * value
    for i in range(len(row)):
        for j in range(len(row)):
            direction[j] += image[i] * root[i, j]
    return centre, variance


@inlined
def _shift(mean: Floats, root: Floats, image: Floats, direction: Floats, step: float, shrink: float) -> None:
    """mean += step · direction, and root -= shrink · image directionᵀ."""
    for i in range(len(mean)):
        mean[i] += step * direction[i]
        factor = shrink * image[i]
        for j in range(len(mean)):
            root[i, j] -= factor * direction[j]


@inlined
def _matched(kind: int, centre: float, variance: float) -> tuple[float, float, float, float]:
    """Match the moments of a Gaussian margin times the likelihood: log mass, slope, curvature, the variance's ratio."""
    log_mass, slope, curvature = kernels.tilted(kind, centre, variance)
    curvature = max(0.0, min(curvature, (1 - LEAST_SHRINK) / variance))
    return log_mass, slope, curvature, 1 - curvature * variance


@inlined
def play_round(
    kind: int, score: ScoreMoments, label: float, weights: Floats, readouts: Floats, record: np.void, site: Floats
) -> tuple[float, float, float]:
    """Add one posterior's votes to the record and reweigh its readouts, given its score's mean and variance.

    Returns the slope and curvature of the label's log evidence, and the ratio of the new variance to the old.
    """
    centre, variance = score
    share = 0.0
    for r in range(len(readouts)):
        against, favour = kernels.mean_votes(kind, centre, readouts[r] * variance)
        record["negative"] += weights[r] * against
        record["positive"] += weights[r] * favour
        share += weights[r]
        if not np.isnan(label):
            right, wrong = (favour, against) if label > 0 else (against, favour)
            weights[r] = max(weights[r] * kernels.issued_factor(kind, right, wrong), LEAST_WEIGHT)
            record["gain"] += weights[r]
    if np.isnan(label):
        return 0.0, 0.0, 1.0
    log_mass, slope, curvature, ratio = _matched(kind, label * centre, variance)
    site[0], site[1] = curvature / ratio, (slope + curvature * label * centre) / ratio
    record["information"] = max(record["information"], variance * (curvature + slope * slope))
    record["log_loss"] -= share * log_mass
    return slope, curvature, ratio


@inlined
def close_round(label: float, weights: Floats, excess_loss: float, record: np.void) -> float:
    """Normalize the weights, and return the CUSUM after this round."""
    if np.isnan(label):
        record["gain"] = 1.0
        return excess_loss
    for k in range(weights.shape[0]):
        for r in range(weights.shape[1]):
            weights[k, r] /= record["gain"]
    return max(0.0, excess_loss + record["log_loss"] - LOSS_ALLOWANCE)


@compiled
def filter_rounds(
    kind: int, U: Floats, y: Floats, state: FilterState, records: np.ndarray, sites: Floats
) -> tuple[int, float]:
    """Assumed-density filtering, until the CUSUM calls for a refit. Returns the number of rounds played and the CUSUM.

    Fills `records` (rounds,) of ROUND_RECORD and `sites` (rounds, posteriors, 2).
    """
    means, roots, weights, readouts, _, excess_loss = state
    image, direction = np.empty(U.shape[1]), np.empty(U.shape[1])
    for t in range(len(y)):
        label, record = y[t], records[t]
        for k in range(len(means)):
            score = _project(means[k], roots[k], U[t], image, direction)
            slope, curvature, ratio = play_round(kind, score, label, weights[k], readouts, record, sites[t, k])
            if not np.isnan(label):
                _shift(means[k], roots[k], image, direction, label * slope, curvature / (1 + math.sqrt(ratio)))
        excess_loss = close_round(label, weights, excess_loss, record)
        if excess_loss > MOST_EXCESS_LOSS:
            return t + 1, excess_loss
    return len(y), excess_loss


class Refit(NamedTuple):
    sweeps: int
    undone: bool
    cavities: Floats  # (rows, 2): each margin's mean and variance with the row's own label left out


def settle(
    kind: int,
    rows: Floats,
    prior_variances: Floats,
    mean: Floats,
    root: Floats,
    sites: Floats,
    tolerance: float,
    most_sweeps: int = MOST_SWEEPS,
) -> Refit:
    """Sweep to convergence, changing mean, root and sites in place. If the sweeps diverge, nothing is changed."""
    new_mean, new_root, new_sites, cavities = mean.copy(), root.copy(), sites.copy(), np.zeros(sites.shape)
    sweeps, moved = 0, np.inf
    while sweeps < min(most_sweeps, MOST_SWEEPS) and moved > tolerance * len(mean):
        sweeps, moved = sweeps + 1, _sweep(kind, rows, new_mean, new_root, new_sites, cavities)
    finite = bool(np.sum(new_mean**2 / prior_variances) < DIVERGED_NORM and np.isfinite(new_root).all())
    if finite:
        mean[:], root[:], sites[:] = new_mean, new_root, new_sites
    return Refit(sweeps, not finite, cavities)


@compiled
def _sweep(kind: int, rows: Floats, mean: Floats, root: Floats, sites: Floats, cavities: Floats) -> float:
    """Renew each row's site in turn, and return how far the posterior moved, in squared standard deviations.

    Updating after every row, not once for all, is what keeps files sorted by label from making it oscillate.
    """
    image, direction, moved = np.empty(len(mean)), np.empty(len(mean)), 0.0
    for i in range(len(rows)):
        centre, variance = _project(mean, root, rows[i], image, direction)
        precision, precision_mean = sites[i, 0], sites[i, 1]
        kept = 1 - precision * variance
        cavities[i, 0], cavities[i, 1] = centre, variance
        if not kept > LEAST_SHRINK:  # the cavity is lost in rounding, so the site is kept
            continue
        cavities[i, 0], cavities[i, 1] = (centre - variance * precision_mean) / kept, variance / kept
        _, slope, curvature, ratio = _matched(kind, cavities[i, 0], cavities[i, 1])
        sites[i, 0], sites[i, 1] = curvature / ratio, (slope + curvature * cavities[i, 0]) / ratio
        change, scale = (slope + precision * centre - precision_mean) / kept, math.sqrt(ratio / kept)
        _shift(mean, root, image, direction, change, (curvature / kept - precision) / kept / (1 + scale))
        moved += change * change * variance + (scale - 1) ** 2
    return moved
