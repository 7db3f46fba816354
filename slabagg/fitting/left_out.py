"""The default fit's estimate of its loss on new rows, by approximate leave-one-out on its sample.

What is left out is one observation: a copy of a counted row, or the whole of a sampled one. One Newton step then moves
the row's scores by -(I - Q W)⁻¹ Q g, for their covariance Q, and the observation's curvature W and negative gradient g.
The prior's variances stay as they were learned. Where experts share the vote, their left-out votes join the mode's.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import log_softmax, softmax

from slabagg.design.batch import Batch
from slabagg.design.sample import LARGEST_KEY
from slabagg.design.standardization import standardize
from slabagg.design.summary import FEWEST_SAMPLE_ROWS
from slabagg.fitting.outcome import Fit
from slabagg.fitting.solver.learner import LearnedMode, class_entropy, scores_with_offset
from slabagg.fitting.solver.likelihoods import GaussianLikelihood
from slabagg.fitting.solver.summary import FRAME_ROWS, SCORED_CELLS
from slabagg.fitting.training import Training
from slabagg.losses import kernels, loss_class
from slabagg.models.affine import AffinePredictor
from slabagg.models.calibration import area_under_curve, calibration_groups, ranked_outcomes
from slabagg.numerics.arrays import Floats
from slabagg.settings import Settings
from slabagg.tables import arrow

LEFT_OUT_WORK = 5e8  # rows × scores × parameters²
SLIGHT_OPTIMISM = 0.05  # of the gain over the base rate: below it, the fitted rows show the AUC and the calibration
SEPARATED_DISPERSION = 0.25  # below it, one Newton step understates the mode's held-out loss by up to a half
NEARLY_SEPARATED = (
    "The classes are nearly separated, so the fit cannot estimate its loss on new rows: score it on rows that were "
    "held out."
)
OUT_OF_REACH = "The model is too wide for an estimate of its loss on new rows: score it on rows that were held out."


class NewRowsEstimate(NamedTuple):
    facts: dict[str, Any]
    tables: dict[str, pa.Table]
    notices: list[str]


@np.errstate(over="ignore", invalid="ignore")
def estimate_new_rows(fit: Fit, mode: LearnedMode, training: Training) -> NewRowsEstimate:
    """Return the mode's loss on the fitted rows, plus what the whole model loses beyond it on rows left out."""
    if not mode.objective.is_exact:
        return NewRowsEstimate({}, {}, [OUT_OF_REACH])
    mode_leads = fit.experts is None or fit.experts.share < 0.5
    if mode_leads and fit.settings.loss != "squared" and mode.solution.dispersion < SEPARATED_DISPERSION:
        return NewRowsEstimate({}, {}, [NEARLY_SEPARATED])

    summary = training.summary
    shown = summary.sample.batch.cut(0, SCORED_CELLS // len(mode.units.scale) + FRAME_ROWS)
    few = shown.cut(0, _affordable_rows(mode))
    count = len(few.y)
    draw_weights = training.draw_weights[:count]
    scores = scores_with_offset(mode.linear_score(), shown)
    fitted = _predictions(scores, fit.settings)
    left_out = _predictions(_left_out_scores(mode, few, draw_weights, scores[:, :count]), fit.settings)
    if fit.experts:
        left_out = _by_label(few, fit.experts.blend_left_out(_by_label(few, left_out), draw_weights))

    fitted_losses = _losses(fit, mode, training, shown, fitted)
    excess = _losses(fit, mode, training, few, left_out) - fitted_losses[:count]
    # Horvitz and Thompson's estimate: each distinct row had this chance of being among the first `count`.
    has_all = summary.is_whole and count == len(summary.sample.keys)
    chance = 1.0 if has_all else float(summary.sample.keys[count - 1]) / LARGEST_KEY
    optimism = float(few.weights() @ excess) / chance / summary.features.weight
    loss = _mean_fitted_loss(fit.settings, mode, training, shown, fitted_losses) + optimism
    baseline = _baseline(training, fit.settings)
    if not math.isfinite(loss + baseline):
        return NewRowsEstimate({}, {}, [])

    facts = {"method": "approximate leave-one-out", "loss": loss, "baseline": baseline, "rows": summary.features.weight}
    if not loss_class(fit.settings.loss).gives_probabilities:
        return NewRowsEstimate({"new_rows": facts}, {}, [])
    if count < len(shown.y) and optimism < SLIGHT_OPTIMISM * (baseline - loss) and not fit.experts:
        ranking, calibration = _rank_and_calibrate(shown, np.exp(fitted), training)
    else:
        ranking, calibration = _rank_and_calibrate(few, _at_fitted_base_rate(few, left_out, training), training)
    return NewRowsEstimate({"new_rows": facts | ranking}, {"calibration": calibration}, [])


def _affordable_rows(mode: LearnedMode) -> int:
    objective = mode.objective
    rank = min(objective.n_parameters, objective.n_scores * objective.n_labelled)
    affordable = LEFT_OUT_WORK / (objective.n_scores * objective.n_parameters * rank)
    return int(np.clip(affordable, FEWEST_SAMPLE_ROWS, FRAME_ROWS))


def _left_out_scores(mode: LearnedMode, batch: Batch, draw_weights: Floats, scores: Floats) -> Floats:
    """Return the scores (scores, rows) that each row would get without one draw of itself."""
    K, n = scores.shape
    units = mode.units
    longest_entry = mode.linear_score().longest_entry
    Z = standardize(batch.X, units.centre, units.scale, np.array([float(units.intercept)]), longest_entry, False)
    by_score = np.einsum("kl,ij->iklj", np.eye(K), Z).reshape(n * K, -1)
    Q = np.einsum("iklj,ij->ikl", mode.solution.posterior.solve(by_score).reshape(n, K, K, -1), Z)
    _, slopes, curvatures = mode.objective.likelihood.terms(batch._replace(weight=draw_weights), scores)
    if K == 1:
        return scores - Q[:, 0, 0] * slopes / np.maximum(1 - Q[:, 0, 0] * curvatures, 1e-12)
    p = softmax(scores.T, axis=1)
    W = draw_weights[:, None, None] * p[:, :, None] * (np.eye(K) - p[:, None, :])
    return scores - np.linalg.solve((1 + 1e-12) * np.eye(K) - Q @ W, Q @ slopes.T[:, :, None])[:, :, 0].T


def _predictions(scores: Floats, settings: Settings) -> Floats:
    """Return a response's scores (rows,), or the logs of the classes' votes (rows, classes)."""
    if settings.loss == "squared":
        return scores[0]
    if len(scores) > 1:
        return np.asarray(log_softmax(scores.T, axis=1))
    loss = kernels.MARGIN_LOSSES[kernels.KINDS[settings.loss]]
    return np.asarray(loss.log_votes(np.column_stack([-scores[0], scores[0]])))


def _by_label(batch: Batch, log_votes: Floats) -> Floats:
    """Turn votes for (-1, +1) into votes (against, for) each row's label, or back."""
    return np.where(batch.y[:, None] > 0, log_votes, log_votes[:, ::-1])


def _classes(batch: Batch) -> np.ndarray:
    """Return each label's index. Two classes are held as -1 and +1."""
    return np.maximum(batch.y, 0).astype(np.int64)


def _losses(fit: Fit, mode: LearnedMode, training: Training, batch: Batch, predictions: Floats) -> Floats:
    """Return each row's loss, with the limits and the floor that the model puts on what it predicts."""
    likelihood = mode.objective.likelihood
    if isinstance(likelihood, GaussianLikelihood):
        assert isinstance(fit.predictor, AffinePredictor)
        return (batch.y - np.clip(likelihood.origin + likelihood.unit * predictions, *fit.predictor.limits)) ** 2
    if training.n_scores > 1:
        return -predictions[np.arange(len(predictions)), _classes(batch)]
    loss = loss_class(fit.settings.loss)(training.floor_rows, fit.settings.margin)
    return loss.of_predictions(loss.issue(predictions), batch.y)


def _mean_fitted_loss(settings: Settings, mode: LearnedMode, training: Training, shown: Batch, losses: Floats) -> float:
    """Return the mode's mean loss on all rows: from the solver, if the sample lacks some and it minimized that loss."""
    summary = training.summary
    likelihood = mode.objective.likelihood
    if not summary.is_whole or len(shown.y) < len(summary.sample.keys):
        if isinstance(likelihood, GaussianLikelihood) and not settings.clips:
            return 2 * mode.loss / summary.features.weight * likelihood.unit * likelihood.unit
        if loss_class(settings.loss).gives_probabilities:
            return mode.loss / summary.features.weight
    return float(np.average(losses, weights=shown.weights()))


def _baseline(training: Training, settings: Settings) -> float:
    """Return the loss a row of the best constant."""
    if training.n_scores > 1:
        return class_entropy(training.summary)
    mean = training.summary.target.mean.item()
    sd = training.summary.target.sd.item()
    if settings.loss == "squared":
        return sd * sd
    return loss_class(settings.loss)(1).of_best_constant(mean, sd * sd)


def _at_fitted_base_rate(batch: Batch, log_votes: Floats, training: Training) -> Floats:
    """Return left-out probabilities, with the classes' base rates put back to those of all rows.

    Leaving a row out lowers its own class's rate, which would rank the rows backwards where the features say little.
    That is undone to first order, and differences below one row's effect on the rate become ties.
    """
    p = np.exp(log_votes)
    observed = np.eye(p.shape[1])[_classes(batch)]
    draw_weights = training.draw_weights[: len(p), None]
    class_weights = np.maximum(np.average(p, axis=0, weights=batch.weights()) * training.summary.features.weight, 1)
    restored = log_softmax(log_votes + draw_weights * (observed - p) / class_weights, axis=1)
    centre = np.median(restored, axis=0)
    resolution = draw_weights.max() / class_weights
    return np.asarray(softmax(centre + resolution * np.rint((restored - centre) / resolution), axis=1))


def _rank_and_calibrate(batch: Batch, p: Floats, training: Training) -> tuple[dict[str, float], pa.Table]:
    """Return the AUC or the accuracy, and the calibration table: with many classes, that of the likeliest."""
    weights = batch.weights()
    if training.n_scores == 1:
        predicted = p[:, 1]
        observed = batch.y > 0
    else:
        predicted = p.max(axis=1)
        observed = p.argmax(axis=1) == batch.y
    ranked = ranked_outcomes(predicted, observed, weights)
    facts: dict[str, float] = {}
    if training.n_scores > 1:
        facts["accuracy"] = float(np.average(observed, weights=weights))
    elif observed.any() and not observed.all():
        facts["auc"] = area_under_curve(ranked)[0]
    return facts, arrow.table(dict(zip(("predicted", "observed", "rows"), calibration_groups(ranked), strict=True)))
