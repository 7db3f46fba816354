"""Full-slab experts for a batch, and the two ways in which they learn rows that are held in memory."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from slabagg.experts.samplers.gaussian.propagation import settle
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.gaussian.scores import left_out_log_weights, log_evidence
from slabagg.experts.samplers.sampler import Mixture, Sampler
from slabagg.models.posteriors import Snapshot, WeightedPosterior
from slabagg.numerics.arrays import Floats, Ints

PROPAGATION_TOLERANCE = 0.002
EVERY_ROUND_UP_TO, SNAPSHOT_GROWTH = 64, 1.04


class Prior(NamedTuple):
    mass: float
    rungs: Rungs
    shape: Floats  # θ in the frame's coordinates is this times the θ that the rungs are about
    alpha: float = 0.0  # see WeightedPosterior


def learn_at_once(kind: int, prior: Prior, signed: Floats) -> tuple[WeightedPosterior, float]:
    """Each rung's posterior given all rows, with a weight that their order does not decide; and log(mass × evidence).

    The weight is the geometric mean of the evidence and of how well each row is predicted from the others. The
    evidence alone is too timid on separable data, and the left-out score alone too bold on a few rows.
    The evidence counts for no more than the left-out score, which exposes rows that are separable by chance.
    """
    rungs, rows = prior.rungs, signed @ prior.shape
    means, roots = np.zeros(rungs.variances.shape), rungs.roots()
    log_weights, log_evidences = np.log(rungs.weights()), np.log(prior.mass * rungs.masses)
    for k, variances in enumerate(rungs.variances):
        posterior = variances, means[k], roots[k], np.zeros((len(rows), 2))
        refit = settle(kind, rows, *posterior, PROPAGATION_TOLERANCE)
        left_out = left_out_log_weights(kind, refit.cavities, rungs.readouts)
        evidence = log_evidence(kind, rows, *posterior, refit.cavities)
        failed = refit.undone or np.isnan(evidence + left_out).any()
        log_weights[k] += -1e300 if failed else (evidence + left_out) / 2
        log_evidences[k] += -1e300 if failed else min(evidence, left_out[0])
    total = float(logsumexp(log_weights))
    mixture = Mixture(np.exp(log_weights - total), means, roots, rungs.readouts)
    weighted = WeightedPosterior(math.log(prior.mass) + total, mixture.mapped(prior.shape), prior.alpha)
    return weighted, float(logsumexp(log_evidences))


def snapshot_rounds(n_labels: int, average: str) -> tuple[Ints, Floats]:
    """After how many labels the posterior is kept, and each one's share of the average.

    The average over all n + 1 rounds is exact over the first ones; later rounds are interpolated between kept ones.
    """
    if average == "last":
        return np.array([n_labels]), np.ones(1)
    counts = [0]
    while counts[-1] < n_labels:
        counts.append(
            min(n_labels, counts[-1] + 1 if counts[-1] < EVERY_ROUND_UP_TO else int(counts[-1] * SNAPSHOT_GROWTH))
        )
    gaps = np.diff(counts, prepend=-1, append=n_labels + 1)
    return np.array(counts), (gaps[:-1] + gaps[1:]) / 2 / (n_labels + 1)


def learn_in_turn(learners: list[tuple[Prior, Sampler]], U: Floats, y: Floats, average: str) -> list[Snapshot]:
    """Play the rows in order, as a run does, and keep the snapshots that the average needs."""
    log_weights, snapshots, start = [math.log(prior.mass) for prior, _ in learners], [], 0
    for stop, share in zip(*snapshot_rounds(len(y), average), strict=True):
        posteriors = []
        for k, (prior, sampler) in enumerate(learners):
            log_weights[k] += float(sampler.play(U[start:stop] @ prior.shape, y[start:stop]).log_gains.sum())
            posteriors.append(WeightedPosterior(log_weights[k], sampler.posterior().mapped(prior.shape), prior.alpha))
        snapshots.append(Snapshot(float(share), posteriors))
        start = stop
    return snapshots
