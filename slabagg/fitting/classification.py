"""`fit` for the logistic and hinge losses, and for many classes."""

import math
from dataclasses import replace

from scipy.special import expit

from slabagg.design.frame import LONGEST_ENTRY, Coefficients
from slabagg.errors import InputError
from slabagg.fitting.full_slab import Learned, affords_posteriors, learn_beside_scales, learn_full_slab
from slabagg.fitting.inference.training import Training
from slabagg.fitting.options import learns_scales
from slabagg.fitting.outcome import Fit
from slabagg.fitting.separation import find_separation
from slabagg.fitting.solver.learner import LearnedMode, learn_scales
from slabagg.models.score import LinearScore, ScoreClassifier, SoftmaxClassifier
from slabagg.online.planning.choice import choose_sampler
from slabagg.settings import Settings
from slabagg.tables.dataset import Dataset

SCALES_MASS = 0.25  # in the prior. The paper's expert has a half, and the ladder the rest.
# The most for the paper's expert where any labels would be separable. Uncapped, it loses up to 0.4 a row on noise.
SHARE_BY_CHANCE = 0.1
LEAST_SHARE = 1e-4  # of the votes: experts with less are not stored
UNSETTLED = "The search for the model's coefficients stopped before it had converged."


def fit_classification(dataset: Dataset, training: Training, settings: Settings) -> Fit:
    settings = replace(settings, method="full", sampler=choose_sampler("full", settings))
    if settings.algorithm == "pretrained":
        settings = replace(settings, prior="paper", sampler="gaussian", average="all")
    summary, mode, notices = training.summary, None, []
    if not summary.n_labelled:
        raise InputError("no row has a label: a fit needs at least one")
    if learns_scales(settings):
        mode = learn_scales(training.rows, summary, training.groups, training.likelihood(settings), settings.intercept)
        learned, notices = _with_experts(training, mode, settings), [UNSETTLED] * (not mode.solution.converged)
    else:
        learned = learn_full_slab(dataset, settings)
    coefficients = Coefficients(*(settings.margin * own for own in learned.coefficients))
    facts, separation = find_separation(training, dataset.encoding, settings.intercept, coefficients)
    return Fit(
        learned.predictor,
        settings,
        learned.reason,
        learned.dimension,
        coefficients,
        notices=notices + separation,
        diagnostics=learned.facts | facts,
        mode=mode,
        unit=settings.margin,
    )


def _with_experts(training: Training, mode: LearnedMode, settings: Settings) -> Learned:
    """The learned scales, and the full-slab experts where they apply and are affordable, weighted by their evidence."""
    units, summary, K = mode.units, training.summary, training.n_scores
    theta, n_rows = mode.solution.theta.reshape((K, -1) if K > 1 else -1), min(round(summary.features.weight), 2**50)
    score = LinearScore(
        units.centre, units.scale, theta, min(mode.objective.longest_entry, LONGEST_ENTRY), training.curves
    )
    predictor = ScoreClassifier(score, n_rows, settings)
    reason = "The model is the posterior's mode under a prior scale that was learned for each column."
    alone = Learned(
        predictor if K == 1 else SoftmaxClassifier(score, n_rows), mode.coefficients(), mode.dimension, reason, {}
    )
    is_plain = K == 1 and not training.curves and summary.sample.batch.offset is None
    if (
        not is_plain
        or not affords_posteriors(summary.features.weight, mode.dimension, len(units.scale))
        or not (rows := training.repeated())
    ):
        return alone
    experts, log_evidence = learn_beside_scales(rows, len(summary.sample.keys), SCALES_MASS, settings)
    share = float(expit(log_evidence - mode.solution.log_evidence - math.log(SCALES_MASS)))
    if experts.predictor.settings.prior == "paper":
        share = min(share, SHARE_BY_CHANCE)
    reason = (
        "Each prior has its own posterior, weighted by how well it explains the rows. "
        f"The one with a learned scale for each column has {1 - share:.0%} of the weight."
    )
    if share < LEAST_SHARE:
        return alone._replace(dimension=experts.dimension, reason=reason)
    share = min(share, 1 - LEAST_SHARE**2)
    pairs = zip(alone.coefficients, experts.coefficients, strict=True)
    coefficients = Coefficients(*((1 - share) * own + share * theirs for own, theirs in pairs))
    predictor = replace(predictor, experts=experts.predictor, experts_share=share)
    return Learned(predictor, coefficients, experts.dimension, reason, {})
