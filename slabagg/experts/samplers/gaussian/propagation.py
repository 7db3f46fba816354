"""Expectation propagation for Gaussian posteriors, one row at a time.

A posterior is its mean and a root R with covariance RᵀR: updating the root keeps the covariance positive however far
it collapses. A row's site is the (precision, precision × mean) of the Gaussian that approximates its likelihood,
and its cavity is the posterior without that site (Minka, 2001). Rows and offsets are each times their label.
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled

LEAST_SHRINK = 1e-10  # of one variance in one step; also the least that a cavity may keep of a precision
MOST_SWEEPS = 60
DIVERGED_NORM = 1e10  # a mean this many squared prior standard deviations from zero has diverged


@compiled
def project(mean: Floats, root: Floats, row: Floats, image: Floats, direction: Floats) -> tuple[float, float]:
    """Return the mean and variance of ⟨row, θ⟩. It leaves R·row in `image`, and covariance·row in `direction`."""
    size = len(row)
    centre = 0.0
    variance = 0.0
    for j in range(size):
        direction[j] = 0.0
    for i in range(size):  # both products at once, so that each row of the root is fetched once
        entry = 0.0
        for j in range(size):
            entry += root[i, j] * row[j]
        for j in range(size):
            direction[j] += entry * root[i, j]
        image[i] = entry
        centre += mean[i] * row[i]
        variance += entry * entry
    return centre, variance


@compiled
def shift(mean: Floats, root: Floats, image: Floats, direction: Floats, step: float, shrink: float) -> None:
    """Make the rank-one update mean += step · direction, root -= shrink · image directionᵀ."""
    for i in range(len(mean)):
        mean[i] += step * direction[i]
        factor = shrink * image[i]
        for j in range(len(mean)):
            root[i, j] -= factor * direction[j]


@compiled
def match_moments(kind: kernels.LossKind, centre: float, variance: float) -> tuple[float, float, float, float]:
    """Return `kernels.tilted` for a Gaussian margin, and the ratio of the tilted variance to the given one."""
    log_mass, slope, curvature = kernels.tilted(kind, centre, variance)
    if curvature * variance > 1 - LEAST_SHRINK:
        curvature = (1 - LEAST_SHRINK) / variance
    if not curvature > 0:
        curvature = 0.0
    return log_mass, slope, curvature, 1 - curvature * variance


class Refit(NamedTuple):
    sweeps: int
    undone: bool
    cavities: Floats  # (rows, 2): the mean and variance of each ⟨row, θ⟩ with the row's site left out
    log_masses: Floats  # (rows,): the log of each likelihood's expectation under its cavity


def refit(
    kind: kernels.LossKind,
    rows: Floats,
    prior_variances: Floats,
    mean: Floats,
    root: Floats,
    sites: Floats,
    tolerance: float,
    most_sweeps: int = MOST_SWEEPS,
    weights: Floats | None = None,
    offsets: Floats | None = None,
) -> Refit:
    """Sweep to convergence, changing mean, root and sites in place. If the sweeps diverge, nothing is changed.

    A row of weight w, which is at most 1, gets w times the site that matches its moments.
    """
    weights = np.ones(len(rows)) if weights is None else weights
    offsets = np.zeros(len(rows)) if offsets is None else offsets
    new_mean = mean.copy()
    new_root = root.copy()
    new_sites = sites.copy()
    cavities = np.zeros(sites.shape)
    log_masses = np.zeros(len(rows))
    scratch = np.empty((2, len(mean)))
    sweeps = 0
    moved = np.inf
    while sweeps < min(most_sweeps, MOST_SWEEPS) and moved > tolerance * len(mean):
        moved = _sweep(kind, rows, weights, offsets, new_mean, new_root, new_sites, cavities, log_masses, *scratch)
        sweeps += 1
    is_sound = bool(np.sum(new_mean**2 / prior_variances) < DIVERGED_NORM and np.isfinite(new_root).all())
    if is_sound:
        mean[:] = new_mean
        root[:] = new_root
        sites[:] = new_sites
    return Refit(sweeps, not is_sound, cavities, log_masses)


class Propagated(NamedTuple):
    mean: Floats
    root: Floats
    sites: Floats  # (rows, 2): of each ⟨row, θ⟩ without its offset, summed over the row's copies
    log_evidence: float
    diverged: bool  # the posterior is then the prior


def propagate(
    kind: kernels.LossKind,
    rows: Floats,
    prior_variances: Floats,
    tolerance: float,
    weights: Floats | None = None,
    offsets: Floats | None = None,
) -> Propagated:
    """Find the posterior of a centred prior with a diagonal covariance, given rows of positive weight.

    A row of weight 2.3 is two rows of weight 1 and one of weight 0.3, so the cost grows with the total weight.
    """
    weights = np.ones(len(rows)) if weights is None else weights
    offsets = np.zeros(len(rows)) if offsets is None else offsets
    counts = np.ceil(weights).astype(np.int64)
    firsts = np.cumsum(counts) - counts
    copied = np.repeat(np.arange(len(rows)), counts)
    shares = np.ones(len(copied))
    shares[firsts + counts - 1] = weights - (counts - 1)
    copies = np.ascontiguousarray(rows[copied])

    mean = np.zeros(len(prior_variances))
    root = np.diag(np.sqrt(prior_variances))
    sites = np.zeros((len(copies), 2))
    done = refit(kind, copies, prior_variances, mean, root, sites, tolerance, weights=shares, offsets=offsets[copied])

    # The evidence is the integral of prior × sites, with each site scaled to its likelihood's mass under its cavity.
    gaussian = mean @ (sites[:, 1] @ copies) / 2 + np.linalg.slogdet(root)[1] - np.log(prior_variances).sum() / 2
    scales = done.log_masses - _log_site_masses(sites / shares[:, None], done.cavities)
    totals = np.add.reduceat(sites, firsts) if len(rows) else sites
    return Propagated(mean, root, totals, float(gaussian + shares @ scales), done.undone)


def _log_site_masses(sites: Floats, cavities: Floats) -> Floats:
    """Return log E exp(ν s - τ s² / 2) for each site (τ, ν), where s has the mean and variance of its cavity."""
    precision, precision_mean = sites.T
    centre, variance = cavities.T
    exponents = 2 * centre * precision_mean + precision_mean**2 * variance - precision * centre**2
    return (exponents / (1 + precision * variance) - np.log1p(precision * variance)) / 2


@compiled
def _sweep(
    kind: kernels.LossKind,
    rows: Floats,
    weights: Floats,
    offsets: Floats,
    mean: Floats,
    root: Floats,
    sites: Floats,
    cavities: Floats,
    log_masses: Floats,
    image: Floats,
    direction: Floats,
) -> float:
    """Renew each row's site in turn, and return how far the posterior moved, in squared standard deviations.

    Updating after every row, not once for all, is what keeps files sorted by label from making it oscillate.
    """
    moved = 0.0
    for i in range(len(rows)):
        centre, variance = project(mean, root, rows[i], image, direction)
        precision = sites[i, 0]
        precision_mean = sites[i, 1]
        kept = 1 - precision * variance
        has_cavity = kept > LEAST_SHRINK  # otherwise it is lost in rounding, and the site stays as it is
        cavities[i, 0] = (centre - variance * precision_mean) / kept if has_cavity else centre
        cavities[i, 1] = variance / kept if has_cavity else variance
        log_masses[i], slope, curvature, ratio = match_moments(kind, cavities[i, 0] + offsets[i], cavities[i, 1])
        if not has_cavity:
            continue

        # The moments that the weight times the matched site gives to the cavity.
        spread = ratio + weights[i] * (1 - ratio)
        slope *= weights[i] / spread
        curvature *= weights[i] / spread
        ratio /= spread

        sites[i, 0] = curvature / ratio
        sites[i, 1] = (slope + curvature * cavities[i, 0]) / ratio
        step = (slope + precision * centre - precision_mean) / kept
        scale = math.sqrt(ratio / kept)
        shift(mean, root, image, direction, step, (curvature / kept - precision) / kept / (1 + scale))
        moved += step * step * variance + (scale - 1) * (scale - 1)
    return moved
