"""A fit of the full-slab experts: the paper's prior, the ladder, and Algorithm 3."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import LONGEST_ENTRY, Coefficients, Frame, survey
from slabagg.design.rows import MOST_DIMENSIONS, MappedRows, Rows, labelled_rows
from slabagg.experts.ladder import LADDER_ENTRY, ladder_rungs
from slabagg.experts.one_slab import paper_alpha, prior_shape
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Mixture, Sampler
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.fitting.conversions.pretrained import learn_pretrained
from slabagg.fitting.conversions.replay import shuffled
from slabagg.fitting.learners import Prior, learn_at_once, learn_in_turn
from slabagg.fitting.solver.learner import NEWTON_ENTRY, mode_under, objective_of
from slabagg.fitting.solver.likelihoods import MarginLikelihood
from slabagg.fitting.solver.priors import DiagonalPrior
from slabagg.fitting.solver.summary import summarize
from slabagg.fitting.solver.units import FeatureUnits
from slabagg.losses import kernels
from slabagg.models.posteriors import PosteriorAverage, Snapshot, WeightedPosterior
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.stream import new_stream
from slabagg.settings import Settings

FEW_ROWS, FEW_ROWS_PER_DIMENSION = 3000, 50
PROPAGATION_WORK = 3e7  # rows × dimension², up to which every rung gets a posterior of its own
STORED_PARTICLES = 1024


class Learned(NamedTuple):
    predictor: Any
    coefficients: Coefficients  # in units of the margin
    dimension: int
    reason: str
    facts: dict[str, Any]


def affords_posteriors(n_rows: float, dimension: int, n_features: int) -> bool:
    """Whether expectation propagation is affordable, and the rows few enough for it to differ from the mode."""
    few = n_rows <= max(FEW_ROWS, FEW_ROWS_PER_DIMENSION * dimension)
    return few and n_features <= MOST_DIMENSIONS and n_rows * (1 + dimension**2) <= PROPAGATION_WORK


def learn_full_slab(rows: Rows, settings: Settings) -> Learned:
    if settings.algorithm == "pretrained":
        frame, snapshots, facts = learn_pretrained(*_labelled(rows, settings), settings.intercept)
        reason = f"Half the rows train a separator, and half weigh it against an EWA with α = {facts['alpha']:.3g}."
        return _learned(PosteriorAverage(frame, LONGEST_ENTRY, snapshots, settings), reason, facts)
    found = [_learn_in(rows, frame, settings) for frame in _frames(rows, settings)]
    return found[0] if len(found) == 1 else min(found, key=lambda own: own.predictor.total_loss(rows))


def learn_beside_scales(rows: Rows, n_distinct: int, scales_mass: float, settings: Settings) -> tuple[Learned, float]:
    """The default's other experts, and the log of their prior mass times their evidence.

    With at most two rows for each dimension, most labellings are separable, so the ladder would take chance for
    certainty. The paper's expert stays, and votes ½ off the rows' span.
    """
    found = []
    for frame in _frames(rows, settings):
        own = settings if n_distinct > 2 * frame.rank else replace(settings, prior="paper")
        found.append(_at_once(rows, frame, _priors(frame, own, scales_mass), own))
    return found[0] if len(found) == 1 else min(found, key=lambda own: own[0].predictor.total_loss(rows))


def _frames(rows: Rows, settings: Settings) -> list[Frame]:
    """Wild rows may be far from the boundary, or may hold a code or a column's real values: the labels decide."""
    if settings.radius is not None:
        return [Frame.as_given(rows.n_features, settings.intercept, rows.n_rows)]
    frame = survey(rows, settings.intercept)
    return [frame, survey(rows, settings.intercept, robust=False)] if frame.has_wild_rows else [frame]


def _priors(frame: Frame, settings: Settings, scales_mass: float = 0.0) -> list[Prior]:
    """The paper's prior first, and then the ladder if there is one."""
    if settings.radius is not None:
        sd = settings.radius / settings.margin / math.sqrt(2 * math.pi)
        return [Prior(0.5, Rungs.standard(frame.rank), sd * np.eye(frame.rank))]
    alpha = paper_alpha(frame.n_rows + 1)
    paper = Prior(0.5, Rungs.standard(frame.rank), prior_shape(frame.gram, alpha), alpha)
    if settings.prior == "paper":
        return [paper]
    return [paper, Prior(0.5 - scales_mass, ladder_rungs(frame), np.eye(frame.rank))]


def _learn_in(rows: Rows, frame: Frame, settings: Settings) -> Learned:
    priors = _priors(frame, settings)
    if settings.average == "all" or settings.sampler == "particles":
        return _in_turn(rows, frame, priors, settings)
    if affords_posteriors(rows.n_rows, frame.rank, 0):
        return _at_once(rows, frame, priors, settings)[0]
    return _mode(rows, frame, priors[0], settings)


def _at_once(rows: Rows, frame: Frame, priors: list[Prior], settings: Settings) -> tuple[Learned, float]:
    (X, y), longest_entry = _labelled(rows, settings), _longest_entry(settings)
    signed = (y[:, None] * frame.coordinates(X, longest_entry))[_sweep_order(X, y)]
    posteriors, evidences = zip(
        *(learn_at_once(kernels.KINDS[settings.loss], own, signed) for own in priors), strict=True
    )
    predictor = PosteriorAverage(frame, longest_entry, [Snapshot(1.0, list(posteriors))], settings)
    reason = "Each prior has its own posterior, weighted by how well it explains the rows."
    return _learned(predictor, reason, {}), float(logsumexp(evidences))


def _sweep_order(X: Floats, y: Floats) -> Ints:
    """Propagation stops short of its fixed point, so its order is by a hash that ignores the order of the columns."""
    bits = np.column_stack([X + 0.0, np.pi * y]).view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.argsort(bits.sum(axis=1), kind="stable")


def _in_turn(rows: Rows, frame: Frame, priors: list[Prior], settings: Settings) -> Learned:
    (X, y), longest_entry, kind = _labelled(rows, settings), _longest_entry(settings), kernels.KINDS[settings.loss]
    samplers: list[Sampler] = [GaussianSampler(kind, prior.rungs) for prior in priors]
    if settings.sampler == "particles":
        count = settings.particles or STORED_PARTICLES
        samplers[0] = ParticleSampler(kind, frame.rank, count, new_stream(settings.seed, "fit"))
    U = frame.coordinates(X, longest_entry)
    snapshots = learn_in_turn(list(zip(priors, samplers, strict=True)), U, y, settings.average)
    which = "the average over all rounds" if settings.average == "all" else "the last round"
    reason = f"The rows were played in random order, and the model is {which}."
    return _learned(PosteriorAverage(frame, longest_entry, snapshots, settings), reason, {})


def _mode(rows: Rows, frame: Frame, prior: Prior, settings: Settings) -> Learned:
    """With this many rows the posterior is narrow, and the model predicts with its mode alone."""
    axes, sds, _ = np.linalg.svd(prior.shape)
    turned = MappedRows(rows, partial(_in_coordinates, replace(frame, basis=frame.basis @ axes)), frame.rank)
    summary = summarize(turned)
    units = FeatureUnits.as_given(frame.rank, float(np.abs(summary.features.range()).max(initial=0.0)))
    objective = objective_of(turned, summary, MarginLikelihood(kernels.KINDS[settings.loss]), units)
    solution = mode_under(DiagonalPrior(np.r_[1.0, np.maximum(sds, 1e-100) ** 2]), objective, summary).solution
    mean = axes @ solution.theta[1:]
    snapshot = Snapshot(1.0, [WeightedPosterior(0.0, Mixture.of_points(np.ones(1), mean[None]))])
    coefficients = frame.coefficients(mean, axes * solution.variances[1:] @ axes.T)
    reason = "The model is the posterior's mode under the prior asked for."
    return Learned(PosteriorAverage(frame, NEWTON_ENTRY, [snapshot], settings), coefficients, frame.rank, reason, {})


def _in_coordinates(frame: Frame, chunk: Batch) -> Batch:
    return chunk._replace(design=Design.of_dense(frame.coordinates(chunk.X, NEWTON_ENTRY)))


def _learned(predictor: PosteriorAverage, reason: str, facts: dict[str, Any]) -> Learned:
    candidates = predictor.snapshots[-1].posteriors[: 1 if predictor.settings.algorithm == "pretrained" else None]
    leader = max(candidates, key=lambda posterior: posterior.log_weight)
    pruned = replace(predictor, snapshots=[snapshot.pruned() for snapshot in predictor.snapshots])
    return Learned(pruned, predictor.frame.coefficients(*leader.mixture.moments()), predictor.frame.rank, reason, facts)


def _longest_entry(settings: Settings) -> float:
    return LADDER_ENTRY if settings.prior == "adaptive" else LONGEST_ENTRY


def _labelled(rows: Rows, settings: Settings) -> tuple[Floats, Floats]:
    return shuffled(*labelled_rows(rows).gather(), settings.seed)
