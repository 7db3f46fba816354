"""The Gaussian form's fast path, for when the labels far outnumber the dimensions.

The mean still follows every label, at O(d) each. The covariance, which one row hardly changes, is fixed for some rounds
and then updated for all of them, so that all O(d²) work is matrix products.
"""

import math

import numpy as np

from slabagg.experts.samplers.gaussian.propagation import MOST_EXCESS_LOSS, FilterState, close_round, play_round
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.triangular import cholesky, inverse_lower

TILE = 128
MOST_PENDING_PRECISION = (
    0.5  # the most precision that may be pending in any direction, as a share of the current precision
)
MOST_ROW_PRECISION = 0.02  # a row that adds more updates the covariance at once


@compiled
def filter_lazily(
    kind: int, U: Floats, y: Floats, state: FilterState, records: np.ndarray, sites: Floats
) -> tuple[int, float]:
    """As `filter_rounds`, for one posterior."""
    means, roots, weights, readouts, pending, excess_loss = state
    mean, root, rank, t = means[0], roots[0], U.shape[1], 0
    while t < len(y) and not excess_loss > MOST_EXCESS_LOSS:
        images, centres = U[t : t + TILE] @ root.T, U[t : t + TILE] @ mean
        drift, pending_trace, played, due = np.zeros(rank), np.trace(pending), 0, False
        while played < len(images) and not (due or excess_loss > MOST_EXCESS_LOSS):
            centre, variance, label, record = centres[played], 0.0, y[t], records[t]
            for j in range(rank):
                centre += images[played, j] * drift[j]
                variance += images[played, j] ** 2
            score = centre, variance
            slope, curvature, ratio = play_round(kind, score, label, weights[0], readouts, record, sites[t, 0])
            gradient, scale = 0.0 if np.isnan(label) else label * slope, math.sqrt(curvature / ratio)
            for j in range(rank):
                drift[j] += gradient * images[played, j]
                images[played, j] *= scale
            pending_trace += scale**2 * variance
            due = pending_trace > MOST_PENDING_PRECISION or scale**2 * variance > MOST_ROW_PRECISION
            excess_loss, played, t = close_round(label, weights, excess_loss, record), played + 1, t + 1
        step, gained = drift @ root, images[:played].T @ images[:played]
        for i in range(rank):
            mean[i] += step[i]
            for j in range(rank):
                pending[i, j] += gained[i, j]
        if due:
            apply_pending(root, pending)
    return t, excess_loss


@compiled
def apply_pending(root: Floats, pending: Floats) -> None:
    """root ← L⁻¹ root, where L Lᵀ = I + pending; then pending ← 0."""
    for j in range(len(root)):
        pending[j, j] += 1.0
    updated = inverse_lower(cholesky(pending)) @ root
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j], pending[i, j] = updated[i, j], 0.0
