"""Algorithm 3: an EWA under a very wide prior, mixed with a separator that was trained on the other half."""

import math
from typing import Any

import numpy as np

from slabagg.design.frame import LONGEST_ENTRY, Frame
from slabagg.design.rows import ArrayRows
from slabagg.errors import InputError
from slabagg.experts.one_slab import prior_shape
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Mixture
from slabagg.fitting.averaging import Prior
from slabagg.fitting.conversions.rounds import learn_in_turn, snapshot_rounds
from slabagg.losses import kernels
from slabagg.models.posteriors import Snapshot, WeightedPosterior
from slabagg.numerics.arrays import Floats
from slabagg.numerics.svm import max_margin_direction_of_many

WIDEST_MARGINS = 1e8  # the prior's spread; the paper's T⁴ is past what float64 resolves beside a margin of 1


def learn_pretrained(X: Floats, y: Floats, intercept: bool) -> tuple[Frame, list[Snapshot], dict[str, Any]]:
    """Learn labelled rows in random order, and return the frame, the snapshots of the average, and diagnostics."""
    T = len(y) // 2
    if T < 2:
        raise InputError(f"algorithm pretrained splits the rows in two, and needs at least 4 labels, not {len(y)}")
    frame = Frame.of(ArrayRows(X[:T], y[:T]), intercept)
    U = frame.coordinates(X[:T])
    separating = max_margin_direction_of_many(y[T:, None] * frame.coordinates(X[T:]))
    direction = np.eye(1, frame.rank)[0] if separating is None else separating

    paper = float(T + 1) ** -9
    alpha = max(paper, 1 / (2 * T * WIDEST_MARGINS**2))
    prior = Prior(0.5, Rungs.standard(frame.rank), prior_shape(frame.gram, alpha), alpha)
    snapshots = learn_in_turn([(prior, GaussianSampler(kernels.KINDS["logistic"], prior.rungs))], U, y[:T], "all")

    floor = 1 / (2 * T)
    gains = np.where(y[:T] * (U @ direction) >= 0, math.log1p(-floor), math.log(floor))
    log_weights = np.cumsum(np.r_[math.log(0.5), gains])[snapshot_rounds(T, "all")[0]]
    separator = Mixture.of_points(np.ones(1), LONGEST_ENTRY * direction[None])  # so long that it votes 0 or 1
    for snapshot, log_weight in zip(snapshots, log_weights.tolist(), strict=True):
        snapshot.posteriors.append(WeightedPosterior(log_weight, separator, floor=floor))
    last_ewa, last_separator = (posterior.log_weight for posterior in snapshots[-1].posteriors)
    facts = {
        "alpha": alpha,
        "paper_alpha": paper,
        "pretraining_separable": separating is not None,
        "separator_weight": math.exp(last_separator - np.logaddexp(last_ewa, last_separator)),
    }
    return frame, snapshots, facts
