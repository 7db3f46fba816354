"""A fit of the full-slab experts alone: the paper's prior, the average over rounds, and Algorithm 3."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import LONGEST_ENTRY, Frame
from slabagg.design.rows import MappedRows, Rows, labelled_rows
from slabagg.experts.ladder import LADDER_ENTRY
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Mixture, Sampler
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.fitting.averaging import PAPER_MASS, Prior, SignedRows, average_posteriors, propagation_load
from slabagg.fitting.conversions.pretrained import learn_pretrained
from slabagg.fitting.conversions.replay import shuffled
from slabagg.fitting.conversions.rounds import learn_in_turn
from slabagg.fitting.outcome import Fit, in_units
from slabagg.fitting.solver.learner import NEWTON_ENTRY, mode_under, objective_of
from slabagg.fitting.solver.likelihoods import MarginLikelihood
from slabagg.fitting.solver.priors import DiagonalPrior
from slabagg.fitting.solver.summary import summarize
from slabagg.fitting.solver.units import FeatureUnits
from slabagg.losses import kernels
from slabagg.models.posteriors import PosteriorAverage, Snapshot, WeightedPosterior
from slabagg.numerics.arrays import Floats
from slabagg.numerics.stream import new_stream
from slabagg.online.planning.choice import choose_sampler
from slabagg.settings import Settings

STORED_PARTICLES = 1024


def fit_full_slab(rows: Rows, settings: Settings) -> Fit:
    """Fit two classes, with no weights and no offset."""
    settings = replace(settings, method="full", sampler=choose_sampler("full", settings))
    if settings.algorithm == "pretrained":
        return _fit_pretrained(rows, replace(settings, prior="paper", sampler="gaussian", average="all"))
    if settings.radius is not None:
        return _fit_in(Frame.as_given(rows.n_features, settings.intercept, rows.n_rows), rows, settings)[0]
    frame = Frame.of(rows, settings.intercept)
    if not frame.has_wild_rows:
        return _fit_in(frame, rows, settings)[0]
    # Wild rows may be far from the boundary, or may hold a code or a column's real values: the labels decide.
    frames = frame, Frame.of(rows, settings.intercept, robust=False)
    found = [_fit_in(frame, rows, settings) for frame in frames]
    return min(found, key=lambda pair: pair[1].total_loss(rows))[0]


def _fit_pretrained(rows: Rows, settings: Settings) -> Fit:
    frame, snapshots, facts = learn_pretrained(*_shuffled_labelled(rows, settings), settings.intercept)
    reason = f"Half the rows train a separator, and half weigh it against an EWA with α = {facts['alpha']:.3g}."
    coefficients = frame.coefficients(*snapshots[-1].posteriors[0].mixture.moments())
    predictor = PosteriorAverage(frame, LONGEST_ENTRY, [snapshot.pruned() for snapshot in snapshots], settings)
    return Fit(predictor, settings, reason, frame.rank, coefficients, diagnostics=facts)


def _fit_in(frame: Frame, rows: Rows, settings: Settings) -> tuple[Fit, PosteriorAverage]:
    """Return the fit in these coordinates, and its predictor."""
    priors = _priors(frame, settings)
    longest_entry = LADDER_ENTRY if settings.prior == "adaptive" else LONGEST_ENTRY
    plays_rounds = settings.average == "all" or settings.sampler == "particles"
    if not plays_rounds and propagation_load(rows.n_rows, frame.rank) > 1:
        return _fit_mode(frame, rows, priors[0], settings)

    X, y = _shuffled_labelled(rows, settings)
    U = frame.coordinates(X, longest_entry)
    if plays_rounds:
        snapshots = learn_in_turn(_samplers(priors, frame.rank, settings), U, y, settings.average)
        which = "the average over all rounds" if settings.average == "all" else "the last round"
        reason = f"The rows were played in random order, and the model is {which}."
    else:
        ones = np.ones(len(y))
        signed = SignedRows(y[:, None] * U, np.zeros(len(y)), ones, ones)
        snapshots = [Snapshot(1.0, average_posteriors(kernels.KINDS[settings.loss], priors, signed).posteriors)]
        reason = "The model is the posterior under the prior asked for."
    leader = max(snapshots[-1].posteriors, key=lambda posterior: posterior.log_weight)
    coefficients = in_units(frame.coefficients(*leader.mixture.moments()), settings.margin)
    predictor = PosteriorAverage(frame, longest_entry, [snapshot.pruned() for snapshot in snapshots], settings)
    return Fit(predictor, settings, reason, frame.rank, coefficients), predictor


def _fit_mode(frame: Frame, rows: Rows, prior: Prior, settings: Settings) -> tuple[Fit, PosteriorAverage]:
    """Find the mode alone, along the prior's axes: with this many rows the posterior is narrow."""
    axes, sds, _ = np.linalg.svd(prior.shape)
    turned = MappedRows(rows, partial(_in_coordinates, replace(frame, basis=frame.basis @ axes)), frame.rank)
    summary = summarize(turned)
    reach = float(np.abs([summary.features.low, summary.features.high]).max(initial=0.0))
    likelihood = MarginLikelihood(kernels.KINDS[settings.loss])
    objective = objective_of(turned, summary, likelihood, FeatureUnits.as_given(frame.rank, reach))
    solution = mode_under(DiagonalPrior(np.r_[1.0, np.maximum(sds, 1e-100) ** 2]), objective, summary).solution

    mean = axes @ solution.theta[1:]
    snapshot = Snapshot(1.0, [WeightedPosterior(0.0, Mixture.of_points(np.ones(1), mean[None]))])
    predictor = PosteriorAverage(frame, NEWTON_ENTRY, [snapshot], settings)
    coefficients = in_units(frame.coefficients(mean, axes * solution.variances[1:] @ axes.T), settings.margin)
    reason = "The model is the posterior's mode under the prior asked for."
    return Fit(predictor, settings, reason, frame.rank, coefficients), predictor


def _priors(frame: Frame, settings: Settings) -> list[Prior]:
    """Return the paper's prior first, and then the ladder if there is one."""
    if settings.radius is not None:
        sd = settings.radius / settings.margin / math.sqrt(2 * math.pi)
        return [Prior(PAPER_MASS, Rungs.standard(frame.rank), sd * np.eye(frame.rank))]
    if settings.prior == "paper":
        return [Prior.of_paper(frame)]
    return [Prior.of_paper(frame), Prior.of_ladder(frame, 1 - PAPER_MASS)]


def _samplers(priors: list[Prior], rank: int, settings: Settings) -> list[tuple[Prior, Sampler]]:
    kind = kernels.KINDS[settings.loss]
    samplers: list[Sampler] = [GaussianSampler(kind, prior.rungs) for prior in priors]
    if settings.sampler == "particles":
        count = settings.particles or STORED_PARTICLES
        samplers[0] = ParticleSampler(kind, rank, count, new_stream(settings.seed, "fit"))
    return list(zip(priors, samplers, strict=True))


def _in_coordinates(frame: Frame, chunk: Batch) -> Batch:
    return chunk._replace(design=Design.of_dense(frame.coordinates(chunk.X, NEWTON_ENTRY)))


def _shuffled_labelled(rows: Rows, settings: Settings) -> tuple[Floats, Floats]:
    return shuffled(*labelled_rows(rows).gather(), settings.seed)
