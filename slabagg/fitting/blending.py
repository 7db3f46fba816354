"""On a small table, the default averages its mode with the posteriors of the paper's expert and of the ladder."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from slabagg.design.frame import Coefficients, Frame
from slabagg.design.rows import MOST_DIMENSIONS, ArrayRows
from slabagg.experts.ladder import LADDER_ENTRY
from slabagg.experts.samplers.sampler import NEGLIGIBLE_WEIGHT
from slabagg.fitting.averaging import PAPER_MASS, Prior, SignedRows, average_posteriors, log_gains, propagation_load
from slabagg.fitting.solver.learner import LearnedMode
from slabagg.fitting.training import Training
from slabagg.losses import kernels
from slabagg.models.posteriors import PosteriorAverage, Snapshot
from slabagg.numerics.arrays import Floats
from slabagg.numerics.limits import TINY
from slabagg.settings import Settings

SCALES_MASS = 0.25  # in the prior. The paper's expert has a half, and the ladder the rest.
FADING_LOADS = (0.4, 1.0)  # the experts' share fades out over these values of `propagation_load`
# It fades in over these rows a dimension. With under two, most labellings are separable (Cover's theorem), and the
# experts would take chance for certainty.
FADING_ROWS_PER_DIMENSION = (1.75, 2.25)


class BlendedExperts(NamedTuple):
    """The experts, and how they share the vote with the mode."""

    kind: kernels.LossKind
    predictor: PosteriorAverage
    coefficients: Coefficients  # in units of the margin
    log_odds: float  # of the experts against the mode, by prior mass and evidence
    presence: float  # from 0 to 1, which their share is multiplied by
    paper_share: float  # of their own weight. The ladder has the rest.
    left_out_log_votes: Floats  # (sampled rows, 2): against and for each row's label

    @property
    def share(self) -> float:
        """Of the votes. It stays below 1, since the mode's share has its logarithm taken."""
        return min(self.presence * float(expit(self.log_odds)), 1 - NEGLIGIBLE_WEIGHT**2)

    def blend_left_out(self, mode_log_votes: Floats, draw_weights: Floats) -> Floats:
        """Return the whole model's left-out votes for the sample's first rows, given the mode's.

        Without a row, the shares too are what they would be without its evidence.
        """
        experts_log_votes = self.left_out_log_votes[: len(mode_log_votes)]
        advantages = log_gains(self.kind, experts_log_votes) - log_gains(self.kind, mode_log_votes)
        shares = self.presence * expit(self.log_odds - draw_weights * advantages)[:, None]
        votes = shares * np.exp(experts_log_votes) + (1 - shares) * np.exp(mode_log_votes)
        return np.log(np.maximum(votes, TINY))


def blend_experts(training: Training, mode: LearnedMode, settings: Settings) -> BlendedExperts | None:
    """Learn the experts of a table with two classes, or return None where they would have no share of the vote."""
    summary = training.summary
    if not summary.is_whole or training.rows.n_features > MOST_DIMENSIONS:
        return None
    sample = summary.sample.batch
    weights = sample.weights()
    n_ramps = len(training.curves.features) if training.curves else 0
    n_features = training.rows.n_features - n_ramps  # the experts have no curves
    dimension = int(settings.intercept) + int(np.count_nonzero(mode.units.mean_square[:n_features]))
    load = propagation_load(max(weights.sum(), len(weights)), dimension)
    presence = float(np.interp(load, FADING_LOADS, (1, 0)))
    if not presence:
        return None

    rows = ArrayRows(sample.X[:, :n_features], sample.y, weights)
    frame = Frame.of(rows, settings.intercept)
    if frame.has_wild_rows and not mode.units.wild.any():  # by the mode's evidence, they belong in the scale
        frame = Frame.of(rows, settings.intercept, robust=False)
    distinct_rows = np.minimum(weights, 1).sum()
    presence *= float(np.interp(distinct_rows / max(frame.rank, 1), FADING_ROWS_PER_DIMENSION, (0, 1)))
    if not presence or not frame.rank:
        return None

    U = frame.coordinates(rows.X, LADDER_ENTRY)
    offsets = np.zeros(len(U)) if sample.offset is None else sample.offset
    signed = SignedRows(sample.y[:, None] * U, sample.y * offsets, weights, training.draw_weights)
    experts = _learn_experts(frame, signed, mode, presence, settings)
    return experts if experts.share >= NEGLIGIBLE_WEIGHT else None


def mean_coefficients(parts: list[Coefficients], shares: list[float]) -> Coefficients:
    """Average the estimates and the standard deviations of a model's parts. One with no ramps has 0 for them."""
    total = np.zeros((2, max(len(part.estimate) for part in parts)))
    for part, share in zip(parts, shares, strict=True):
        total[:, : len(part.estimate)] += share * np.array(part)
    return Coefficients(*total)


def _learn_experts(
    frame: Frame, signed: SignedRows, mode: LearnedMode, presence: float, settings: Settings
) -> BlendedExperts:
    kind = kernels.KINDS[settings.loss]
    priors = [Prior.of_paper(frame), Prior.of_ladder(frame, 1 - PAPER_MASS - SCALES_MASS)]
    average = average_posteriors(kind, priors, signed)
    shares = softmax([posterior.log_weight for posterior in average.posteriors])
    each = [frame.coefficients(*posterior.mixture.moments()) for posterior in average.posteriors]
    return BlendedExperts(
        kind,
        PosteriorAverage(frame, LADDER_ENTRY, [Snapshot(1.0, average.posteriors).pruned()], settings),
        mean_coefficients(each, shares.tolist()),
        average.log_evidence - mode.solution.log_evidence - math.log(SCALES_MASS),
        presence,
        float(shares[0]),
        average.left_out_log_votes,
    )
