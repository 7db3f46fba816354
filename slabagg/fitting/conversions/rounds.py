"""Playing rows that are held in memory, and keeping the posteriors that an average needs."""

import math

import numpy as np

from slabagg.experts.samplers.sampler import Sampler
from slabagg.fitting.averaging import Prior
from slabagg.models.posteriors import Snapshot, WeightedPosterior
from slabagg.numerics.arrays import Floats, Ints

EVERY_ROUND_UP_TO = 64
SNAPSHOT_GROWTH = 1.04


def snapshot_rounds(n_labels: int, average: str) -> tuple[Ints, Floats]:
    """Return after how many labels the posterior is kept, and each one's share of the average.

    The average over all n + 1 rounds is exact over the first ones; later rounds are interpolated between kept ones.
    """
    if average == "last":
        return np.array([n_labels]), np.ones(1)
    counts = list(range(min(n_labels, EVERY_ROUND_UP_TO) + 1))
    while counts[-1] < n_labels:
        counts.append(min(n_labels, int(counts[-1] * SNAPSHOT_GROWTH)))
    gaps = np.diff(counts, prepend=-1, append=n_labels + 1)
    return np.array(counts), (gaps[:-1] + gaps[1:]) / 2 / (n_labels + 1)


def learn_in_turn(learners: list[tuple[Prior, Sampler]], U: Floats, y: Floats, average: str) -> list[Snapshot]:
    """Play the rows in order, as a run does, and keep the snapshots that the average needs."""
    log_weights = [math.log(prior.mass) for prior, _ in learners]
    snapshots = []
    start = 0
    for stop, share in zip(*snapshot_rounds(len(y), average), strict=True):
        posteriors = []
        for k, (prior, sampler) in enumerate(learners):
            log_weights[k] += float(sampler.play(U[start:stop] @ prior.shape, y[start:stop]).log_gains.sum())
            posteriors.append(WeightedPosterior(log_weights[k], sampler.posterior().mapped(prior.shape), prior.alpha))
        snapshots.append(Snapshot(float(share), posteriors))
        start = stop
    return snapshots
