"""A fit's estimate of its loss on new rows, by approximate leave-one-out on its sample.

Without one copy of a row, one Newton step moves its scores by -(I - Q W)⁻¹ Q g, for their covariance Q, and that
copy's curvature W and negative gradient g. The prior's variances stay as they were learned.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit, log_softmax, softmax

from slabagg.design.batch import Batch
from slabagg.design.standardization import standardize
from slabagg.fitting.inference.training import Training
from slabagg.fitting.options import learns_scales
from slabagg.fitting.outcome import Fit
from slabagg.fitting.solver.learner import LearnedMode, class_entropy
from slabagg.fitting.solver.likelihoods import GaussianLikelihood
from slabagg.fitting.solver.sample import LARGEST_KEY
from slabagg.fitting.solver.summary import RowSummary
from slabagg.losses import kernels, loss_class
from slabagg.numerics.arrays import Floats
from slabagg.settings import Settings
from slabagg.tables import arrow

LEFT_OUT_WORK, FEWEST_LEFT_OUT, MOST_LEFT_OUT = 5e8, 200, 3000  # rows × scores × parameters², and rows
SHOWN_CELLS = 2**18  # of further fitted rows that are scored
SLIGHT_OPTIMISM = 0.02  # of the loss: below it, the fitted rows themselves show the calibration
CALIBRATION_BINS = 10
SEPARATED_DISPERSION = 0.25  # below it, one Newton step understates the held-out loss by up to a half
NEARLY_SEPARATED = (
    "The classes are nearly separated, so the fit cannot estimate its loss on new rows: score it on rows that were "
    "held out."
)
OUT_OF_REACH = "The model is too wide for an estimate of its loss on new rows: score it on rows that were held out."


class NewRowsEstimate(NamedTuple):
    facts: dict[str, Any]
    tables: dict[str, pa.Table]
    notices: list[str]


def new_rows_of(fit: Fit, training: Training) -> NewRowsEstimate:
    """Only the default learner has one."""
    if not learns_scales(fit.settings):
        return NewRowsEstimate({}, {}, [])
    if fit.mode and not fit.mode.objective.is_exact:
        return NewRowsEstimate({}, {}, [OUT_OF_REACH])
    if fit.mode and fit.settings.loss != "squared" and fit.mode.solution.dispersion < SEPARATED_DISPERSION:
        return NewRowsEstimate({}, {}, [NEARLY_SEPARATED])
    summary = training.summary
    if fit.mode:
        method, (loss, tables) = "approximate leave-one-out", _left_out_loss(fit.mode, summary, fit.settings)
    else:  # a regression that is as good as least squares
        method, noise, tables = "final prediction error", fit.diagnostics["noise_sd"], {}
        loss = noise * noise * (1 + fit.dimension / summary.features.weight)
    baseline = _baseline(summary, fit.settings, training.n_scores)
    facts = {"method": method, "loss": loss, "baseline": baseline, "rows": summary.features.weight}
    return NewRowsEstimate({"new_rows": facts} if math.isfinite(loss + baseline) else {}, tables, [])


@np.errstate(over="ignore", invalid="ignore")
def _left_out_loss(mode: LearnedMode, summary: RowSummary, settings: Settings) -> tuple[float, dict[str, pa.Table]]:
    """The loss on the fitted rows, plus the optimism on as much of the sample as is affordable; and any calibration."""
    objective, units, K = mode.objective, mode.units, mode.objective.n_scores
    batch, d = summary.sample.batch.cut(0, SHOWN_CELLS // len(units.scale) + MOST_LEFT_OUT), objective.n_parameters
    is_whole = summary.is_whole and len(batch.y) == len(summary.sample.keys)
    count = min(
        len(batch.y),
        MOST_LEFT_OUT,
        max(FEWEST_LEFT_OUT, int(LEFT_OUT_WORK / (K * d * min(d, K * objective.n_labelled)))),
    )
    Z = standardize(
        batch.X,
        units.centre,
        units.scale,
        np.array([float(units.intercept)]),
        min(objective.longest_entry, 1e100),
        False,
    )
    scores = Z @ mode.solution.theta.reshape(K, -1).T + (0.0 if batch.offset is None else batch.offset[:, None])
    few, weights = batch.cut(0, count), batch.weights()
    moved = _left_out_scores(mode, few, Z[:count], scores[:count])
    fitted, left_out = _losses(mode, settings, batch, scores), _losses(mode, settings, few, moved)
    # Each distinct row had this chance of being among the first `count`.
    chance = 1.0 if is_whole and count == len(batch.y) else float(summary.sample.keys[count - 1]) / LARGEST_KEY
    total = summary.features.weight
    optimism = float(weights[:count] @ (left_out - fitted[:count])) / chance / total
    loss = float(np.average(fitted, weights=weights))
    gives_probabilities = loss_class(settings.loss).gives_probabilities
    if gives_probabilities and not is_whole:
        loss = mode.here.loss / total
    if not gives_probabilities:
        return loss + optimism, {}
    slight = count < len(batch.y) and optimism < SLIGHT_OPTIMISM * loss
    return loss + optimism, {"calibration": _calibration(batch, scores) if slight else _calibration(few, moved)}


def _left_out_scores(mode: LearnedMode, batch: Batch, Z: Floats, scores: Floats) -> Floats:
    (n, K), copy = scores.shape, batch._replace(weight=np.minimum(batch.weights(), 1))
    rows = np.einsum("kl,ij->iklj", np.eye(K), Z).reshape(n * K, -1)
    Q = np.einsum("iklj,ij->ikl", mode.solution.posterior.solve(rows).reshape(n, K, K, -1), Z)
    if K == 1:
        _, slopes, curvatures = mode.objective.likelihood.terms(copy, scores[:, 0].copy())
        return scores - (Q[:, 0, 0] * slopes / np.maximum(1 - Q[:, 0, 0] * curvatures, 1e-12))[:, None]
    slopes = mode.objective.likelihood.terms(copy, scores.T)[1]
    p = softmax(scores.T, axis=0)
    W = np.einsum("i,ki,ikl->ikl", copy.weights(), p, np.eye(K) - p.T[:, None, :])
    return scores - np.linalg.solve((1 + 1e-12) * np.eye(K) - Q @ W, Q @ slopes.T[:, :, None])[:, :, 0]


def _losses(mode: LearnedMode, settings: Settings, batch: Batch, scores: Floats) -> Floats:
    likelihood = mode.objective.likelihood
    if isinstance(likelihood, GaussianLikelihood):
        return (batch.y - likelihood.origin - likelihood.unit * scores[:, 0]) ** 2
    if scores.shape[1] > 1:
        return np.asarray(-log_softmax(scores, axis=1)[np.arange(len(scores)), batch.y.astype(np.int64)])
    loss = loss_class(settings.loss)(mode.objective.n_labelled, settings.margin)
    votes = kernels.MARGIN_LOSSES[kernels.KINDS[settings.loss]].log_votes(np.hstack([-scores, scores]))
    return loss.of_predictions(loss.issue(votes), batch.y)


def _baseline(summary: RowSummary, settings: Settings, n_scores: int) -> float:
    if n_scores > 1:
        return class_entropy(summary)
    mean, sd = summary.target.mean.item(), summary.target.sd.item()
    return sd * sd if settings.loss == "squared" else loss_class(settings.loss)(1).of_best_constant(mean, sd * sd)


def _calibration(batch: Batch, scores: Floats) -> pa.Table:
    """For bins of about equal weight. With many classes, of the likeliest class."""
    if scores.shape[1] == 1:
        predicted, observed = expit(scores[:, 0]), batch.y > 0
    else:
        predicted, observed = softmax(scores, axis=1).max(axis=1), scores.argmax(axis=1) == batch.y
    place = np.unique(predicted, return_inverse=True)[1]
    weights = batch.weights()
    masses = np.bincount(place, weights)
    bins = (CALIBRATION_BINS * (np.cumsum(masses) - masses / 2) / masses.sum()).astype(np.int64)[place]
    rows, expected, found = (np.bincount(bins, weights * own) for own in (1.0, predicted, observed))
    used = rows > 0
    return arrow.table(
        {"predicted": expected[used] / rows[used], "observed": found[used] / rows[used], "rows": rows[used]}
    )
