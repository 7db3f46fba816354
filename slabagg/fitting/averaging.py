"""The posteriors of the paper's expert and of the ladder, given all rows, and the weights that average them."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_softmax, logsumexp

from slabagg.design.frame import Frame
from slabagg.experts.ladder import ladder_rungs
from slabagg.experts.one_slab import paper_alpha, prior_shape
from slabagg.experts.samplers.gaussian.propagation import LEAST_SHRINK, Propagated, propagate
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.gaussian.scores import gaussian_votes
from slabagg.experts.samplers.sampler import Mixture
from slabagg.fitting.solver.summary import FRAME_ROWS
from slabagg.losses import kernels
from slabagg.models.posteriors import WeightedPosterior
from slabagg.numerics.arrays import Floats
from slabagg.numerics.limits import TINY

PAPER_MASS = 0.5  # in the prior
PROPAGATION_TOLERANCE = 0.002
MOST_PROPAGATION_WORK = 3e7  # rows × dimension²
FAILED_LOG_WEIGHT = -1e200


class Prior(NamedTuple):
    """One expert's, or a ladder's."""

    mass: float
    rungs: Rungs
    shape: Floats  # θ in the frame's coordinates is this times the θ that the rungs are about
    alpha: float = 0.0  # see WeightedPosterior

    @classmethod
    def of_paper(cls, frame: Frame) -> Self:
        alpha = paper_alpha(frame.n_rows + 1)
        return cls(PAPER_MASS, Rungs.standard(frame.rank), prior_shape(frame.gram, alpha), alpha)

    @classmethod
    def of_ladder(cls, frame: Frame, mass: float) -> Self:
        return cls(mass, ladder_rungs(frame), np.eye(frame.rank))


class SignedRows(NamedTuple):
    """Rows in a frame's coordinates. They and their offsets are times the label, so each gives a margin."""

    rows: Floats
    offsets: Floats
    weights: Floats
    draw_weights: Floats  # how much of each weight is left out to predict its row


class Average(NamedTuple):
    posteriors: list[WeightedPosterior]  # one for each prior
    log_evidence: float  # the log of Σ prior mass × evidence
    left_out_log_votes: Floats  # (rows, 2): against and for each row's label, from the other rows


def average_posteriors(kind: kernels.LossKind, priors: list[Prior], signed: SignedRows) -> Average:
    """Find each rung's posterior by expectation propagation, with a weight that the rows' order does not decide.

    The weight is the geometric mean of the evidence and of how well each row is predicted from the others. The
    evidence alone is too timid on separable data, and the left-out score alone too bold on a few rows.
    """
    order = _sweep_order(signed)
    signed = SignedRows(*(field[order] for field in signed))
    posteriors = []
    rungs: list[_RungPosterior] = []
    for prior in priors:
        shaped = signed._replace(rows=signed.rows @ prior.shape)
        found = [_learn_rung(kind, prior, number, shaped) for number in range(len(prior.rungs.masses))]
        posteriors.append(_mix_rungs(prior, found))
        rungs += found

    votes = np.concatenate([rung.left_out_log_votes for rung in rungs])
    weights = log_softmax(np.concatenate([rung.left_out_log_weights for rung in rungs]), axis=0)
    left_out = logsumexp(weights[:, :, None] + votes, axis=0)
    return Average(posteriors, float(logsumexp([rung.log_evidence for rung in rungs])), left_out[np.argsort(order)])


def propagation_load(n_rows: float, dimension: int) -> float:
    """Return the rows, or the work if that is more, as a share of the most for which posteriors are found.

    They are found on the sample, which must hold every row. With more rows, the average gains nothing over a mode.
    """
    return n_rows * max(1 / FRAME_ROWS, dimension**2 / MOST_PROPAGATION_WORK)


def log_gains(kind: kernels.LossKind, log_votes: Floats) -> Floats:
    """Return what a label adds to an expert's log-weight, given its log-votes (..., 2) against and for that label."""
    cost = kernels.mistake_cost_of(kind)
    return log_votes[..., 1] if cost == math.inf else -cost * np.exp(log_votes[..., 0])


class _RungPosterior(NamedTuple):
    mean: Floats
    root: Floats
    log_weights: Floats  # (readouts,)
    log_evidence: float  # with the prior mass
    left_out_log_votes: Floats  # (readouts, rows, 2)
    left_out_log_weights: Floats  # (readouts, rows): what the log-weights would be without each row


def _learn_rung(kind: kernels.LossKind, prior: Prior, number: int, signed: SignedRows) -> _RungPosterior:
    readouts = prior.rungs.readouts
    variances = prior.rungs.variances[number]
    found = propagate(kind, signed.rows, variances, PROPAGATION_TOLERANCE, signed.weights, signed.offsets)
    centres, spreads = _left_out_margins(found, signed)
    votes = gaussian_votes(kind, np.tile(centres, len(readouts)), np.outer(readouts, spreads).ravel())
    log_votes = np.log(np.maximum(votes, TINY)).reshape(len(readouts), -1, 2)
    gains = log_gains(kind, log_votes)
    scores = gains @ signed.weights
    if found.diverged or np.isnan(found.log_evidence + scores).any():
        failed = np.full(gains.shape, FAILED_LOG_WEIGHT)
        return _RungPosterior(found.mean, found.root, failed[:, 0], failed[0, 0], np.zeros(log_votes.shape), failed)

    log_mass = math.log(prior.mass * prior.rungs.masses[number])
    log_weights = log_mass - math.log(len(readouts)) + (found.log_evidence + scores) / 2
    # A row's part of the evidence is its gain under the first readout, which is the posterior itself.
    without_rows = log_weights[:, None] - signed.draw_weights * (gains[0] + gains) / 2
    # The evidence counts for no more than the left-out score, which exposes rows that are separable by chance.
    log_evidence = log_mass + min(found.log_evidence, scores[0])
    return _RungPosterior(found.mean, found.root, log_weights, log_evidence, log_votes, without_rows)


def _left_out_margins(found: Propagated, signed: SignedRows) -> tuple[Floats, Floats]:
    """Return each margin's mean and variance under the posterior divided by the site of one draw of its row."""
    precisions, precision_means = found.sites.T * (signed.draw_weights / signed.weights)
    centres = signed.rows @ found.mean
    images = signed.rows @ found.root.T
    variances = np.einsum("ij,ij->i", images, images)
    kept = np.maximum(1 - precisions * variances, LEAST_SHRINK)
    return (centres - variances * precision_means) / kept + signed.offsets, variances / kept


def _mix_rungs(prior: Prior, rungs: list[_RungPosterior]) -> WeightedPosterior:
    log_weights = np.array([rung.log_weights for rung in rungs])
    means = np.array([rung.mean for rung in rungs])
    roots = np.array([rung.root for rung in rungs])
    mixture = Mixture(np.exp(log_softmax(log_weights)), means, roots, prior.rungs.readouts)
    return WeightedPosterior(float(logsumexp(log_weights)), mixture.mapped(prior.shape), prior.alpha)


def _sweep_order(signed: SignedRows) -> np.ndarray:
    """Sort the rows by their margins under least squares, for which the coordinates are white.

    Propagation stops short of its fixed point, so its order must not depend on that of the rows or of the columns.
    """
    return np.argsort(-(signed.rows @ (signed.weights @ signed.rows)), kind="stable")
