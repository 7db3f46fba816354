"""Expectation propagation for Gaussian posteriors, one row at a time.

A posterior is its mean and a root R with covariance RᵀR: updating the root keeps the covariance positive however far
it collapses. A row's site is the (precision, precision × mean) of the Gaussian that stands in for its likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.numerics import losses
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled, inlined

LEAST_SHRINK = 1e-10  # of one variance in one step; also the least that a cavity may keep of a precision
LEAST_WEIGHT = 1e-250
ORDINARY_SURPRISE = 1.0
MOST_SWEEPS = 60
ASTRAY = 1e10  # squared prior standard deviations of a mean
ALARM = 8.0  # nats beyond the ordinary, in a run of rounds


@inlined
def _project(mean: Floats, root: Floats, row: Floats, image: Floats, direction: Floats) -> tuple[float, float]:
    """The score's mean and variance. Leaves R·row in `image` and covariance·row in `direction`."""
    centre = variance = 0.0
    for j in range(len(row)):
        centre += mean[j] * row[j]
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
def _shift(mean: Floats, root: Floats, image: Floats, direction: Floats, pull: float, squeeze: float) -> None:
    for i in range(len(mean)):
        mean[i] += pull * direction[i]
        factor = squeeze * image[i]
        for j in range(len(mean)):
            root[i, j] -= factor * direction[j]


@compiled
def _matched(kind: int, centre: float, variance: float) -> tuple[float, float, float, float]:
    """Match the moments of a Gaussian margin times the likelihood: log mass, slope, curvature, the variance's ratio."""
    log_mass, slope, curvature = losses.tilted(kind, centre, variance)
    curvature = max(0.0, min(curvature, (1 - LEAST_SHRINK) / variance))
    return log_mass, slope, curvature, 1 - curvature * variance


@compiled
def filter_rounds(
    kind: int,
    U: Floats,
    y: Floats,
    means: Floats,
    roots: Floats,
    weights: Floats,
    readouts: Floats,
    surprise: Floats,
    out: Floats,
    sites: Floats,
) -> int:
    """Predict and learn in turn, until a run of surprises calls for a refit. Returns the number of rounds played.

    `weights` (posteriors, readouts) sum to one. A row of `out` gets the two votes, the factor on the total weight, and
    the most that the row told any posterior. `sites` (rounds, posteriors, 2) gets the new sites.
    """
    rank = U.shape[1]
    image, direction = np.empty(rank), np.empty(rank)
    for t in range(len(y)):
        label, down, up, total, told, expected_loss = y[t], 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(len(means)):
            centre, variance = _project(means[k], roots[k], U[t], image, direction)
            share = 0.0
            for r in range(len(readouts)):
                against, favour = losses.mean_votes(kind, centre, readouts[r] * variance)
                down, up, share = down + weights[k, r] * against, up + weights[k, r] * favour, share + weights[k, r]
                if not np.isnan(label):
                    right, wrong = (favour, against) if label > 0 else (against, favour)
                    weights[k, r] = max(weights[k, r] * losses.issued_factor(kind, right, wrong), LEAST_WEIGHT)
                    total += weights[k, r]
            if not np.isnan(label):
                log_mass, slope, curvature, ratio = _matched(kind, label * centre, variance)
                sites[t, k, 0], sites[t, k, 1] = curvature / ratio, (slope + curvature * label * centre) / ratio
                _shift(means[k], roots[k], image, direction, label * slope, curvature / (1 + math.sqrt(ratio)))
                told = max(told, variance * (curvature + slope * slope))
                expected_loss -= share * log_mass
        out[t, 0], out[t, 1], out[t, 2], out[t, 3] = down, up, 1.0, told
        if not np.isnan(label):
            out[t, 2] = total
            for k in range(len(means)):
                for r in range(len(readouts)):
                    weights[k, r] /= total
            surprise[0] = max(0.0, surprise[0] + expected_loss - ORDINARY_SURPRISE)
            if surprise[0] > ALARM:
                return t + 1
    return len(y)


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
    """Sweep until the posterior stays put, changing mean, root and sites in place. A refit gone astray is undone."""
    new_mean, new_root, new_sites, cavities = mean.copy(), root.copy(), sites.copy(), np.zeros(sites.shape)
    sweeps, moved = 0, np.inf
    while sweeps < min(most_sweeps, MOST_SWEEPS) and moved > tolerance * len(mean):
        sweeps, moved = sweeps + 1, _sweep(kind, rows, new_mean, new_root, new_sites, cavities)
    sound = bool(np.sum(new_mean**2 / prior_variances) < ASTRAY and np.isfinite(new_root).all())
    if sound:
        mean[:], root[:], sites[:] = new_mean, new_root, new_sites
    return Refit(sweeps, not sound, cavities)


@compiled
def _sweep(kind: int, rows: Floats, mean: Floats, root: Floats, sites: Floats, cavities: Floats) -> float:
    """Renew each row's site in turn, and return how far the posterior moved, in squared standard deviations.

    Updating after every row, not once for all, is what keeps files sorted by label from making it oscillate.
    """
    image, direction, moved = np.empty(len(mean)), np.empty(len(mean)), 0.0
    for i in range(len(rows)):
        centre, variance = _project(mean, root, rows[i], image, direction)
        precision, pull = sites[i, 0], sites[i, 1]
        kept = 1 - precision * variance
        cavities[i, 0], cavities[i, 1] = centre, variance
        if not kept > LEAST_SHRINK:  # the cavity is lost in rounding, so the site stands
            continue
        cavities[i, 0], cavities[i, 1] = (centre - variance * pull) / kept, variance / kept
        _, slope, curvature, ratio = _matched(kind, cavities[i, 0], cavities[i, 1])
        sites[i, 0], sites[i, 1] = curvature / ratio, (slope + curvature * cavities[i, 0]) / ratio
        change, scale = (slope + precision * centre - pull) / kept, math.sqrt(ratio / kept)
        _shift(mean, root, image, direction, change, (curvature / kept - precision) / kept / (1 + scale))
        moved += change * change * variance + (scale - 1) ** 2
    return moved


@compiled
def left_out_log_weights(kind: int, cavities: Floats, readouts: Floats) -> Floats:
    """For each readout, the log-weight that it earns by predicting each row from all the others."""
    totals = np.zeros(len(readouts))
    for i in range(len(cavities)):
        for r in range(len(readouts)):
            wrong, right = losses.mean_votes(kind, cavities[i, 0], readouts[r] * cavities[i, 1])
            totals[r] += math.log(max(losses.issued_factor(kind, right, wrong), losses.LEAST_VOTE))
    return totals
