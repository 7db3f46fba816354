"""The step that `fit` and `run` both end with: each coefficient's 95% interval, what matters, and the caveats."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from slabagg.design.frame import Coefficients
from slabagg.design.rows import MOST_DIMENSIONS
from slabagg.fitting.inference.caveats import estimate_caveats, leak_notices, reference_notices, separation_notices
from slabagg.fitting.inference.estimate import Estimate
from slabagg.fitting.inference.importance import find_importance
from slabagg.fitting.inference.margins import TooCostlyError, margin_estimate
from slabagg.fitting.inference.overlap import overlapping_classes
from slabagg.fitting.inference.parameters import Factor, Parameters, choose_parameters, factors_of
from slabagg.fitting.inference.squared import least_squares
from slabagg.fitting.inference.weak_prior import SCORE_SD
from slabagg.fitting.solver.learner import LearnedMode, objective_of
from slabagg.fitting.solver.newton import Start
from slabagg.fitting.solver.units import FeatureUnits, choose_units
from slabagg.fitting.training import Training
from slabagg.losses import loss_class
from slabagg.numerics.arrays import Floats
from slabagg.numerics.limits import TINY
from slabagg.settings import Settings
from slabagg.storage.details import Intervals
from slabagg.tables.dataset import Dataset
from slabagg.tables.encoding import Encoding

LEAST_FREEDOM_FOR_SPARSE = 10  # with less, least squares says too little to replace a sparse posterior
LARGEST_START = 100.0  # of a standardized coefficient. A larger one comes from separation, far beyond the weak mode.


class Inference(NamedTuple):
    intervals: Intervals
    notices: list[str]
    facts: dict[str, Any]  # for a summary's diagnostics
    estimate: tuple[Parameters, Estimate] | None = None  # if the search for it converged


def infer(
    dataset: Dataset,
    settings: Settings,
    model: Coefficients | None = None,
    training: Training | None = None,
    mode: LearnedMode | None = None,
    start: Floats | None = None,
) -> Inference:
    """Estimate the coefficients with their intervals, and rank the columns.

    `model` has the predictor's coefficients, with any ramps last. They stand in where there is no estimate, and a
    sparse prior requires them. A fit, which passes its `training` and `mode`, ranks the columns by them. A run ranks by
    the estimates, since its learner depends on the rows' order. `start` is any θ near the estimate, as (1 + features,)
    in units of the margin. It and `model` are for the design's features, which may be shifted from the data's.
    """
    is_fit = training is not None
    training = training or Training.of(dataset, settings)
    inference = _infer_intervals(dataset, settings, model, training, mode, start)
    if inference.estimate and not is_fit:
        coefficients = _coefficients_to_rank(*inference.estimate, is_separated="separated_classes" in inference.facts)
    elif model and training.summary.n_labelled:
        coefficients = np.atleast_2d(model.estimate)
    else:
        return inference
    columns = find_importance(dataset, settings, training, coefficients)
    facts = inference.facts | {"importance": [column._asdict() for column in columns]}
    return inference._replace(notices=leak_notices(columns) + inference.notices, facts=facts)


def _infer_intervals(
    dataset: Dataset,
    settings: Settings,
    model: Coefficients | None,
    training: Training,
    mode: LearnedMode | None,
    start: Floats | None,
) -> Inference:
    encoding = dataset.encoding
    K = training.n_scores
    width = training.given.n_features
    is_wide = (width if K == 1 else K * (1 + width)) > MOST_DIMENSIONS
    if model and settings.sparsity is not None:
        fewest_rows = int(settings.intercept) + width + LEAST_FREEDOM_FOR_SPARSE
        if is_wide or training.summary.features.weight < fewest_rows:
            return _sparse_posterior(model)
    if is_wide:
        reason = f"there are over {MOST_DIMENSIONS:,} {'features' if K == 1 else 'coefficients'}"
        return _unbounded(encoding, settings, model, reason)
    if not training.summary.n_labelled:
        return _unbounded(encoding, settings, model, "no row has a label")

    units = choose_units(training.summary, training.groups, settings.intercept)
    parameters = choose_parameters(training.rows, training.summary, units, _factors_and_curves(encoding, training))
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            found = _estimate(training, settings, units, parameters, mode, start)
        except TooCostlyError:
            return _unbounded(encoding, settings, model, "computing them to full precision would take too long")
        if model and not found.converged:
            return _unbounded(encoding, settings, model, "the search for the estimates did not converge in its time")
        return _read_estimate(encoding, settings, training, parameters, found)


def _factors_and_curves(encoding: Encoding, training: Training) -> list[Factor]:
    factors = factors_of(encoding)
    if training.curves:
        for feature in np.unique(training.curves.features):
            ramps = encoding.n_features + np.flatnonzero(training.curves.features == feature)
            factors.append(Factor("", ramps, is_curve=True))
    return factors


def _estimate(
    training: Training,
    settings: Settings,
    units: FeatureUnits,
    parameters: Parameters,
    mode: LearnedMode | None,
    start: Floats | None,
) -> Estimate:
    summary = training.summary
    if not parameters.width:
        return Estimate(np.empty((training.n_scores, 0)), np.empty((training.n_scores, 0, 0)))
    if settings.loss == "squared":
        return least_squares(training.rows, summary, parameters, training.is_sampled)
    objective = objective_of(training.rows, summary, training.likelihood(settings), units)
    hint: Start | Floats | None = None
    if mode and not units.wild.any():  # a model with wild values may be in other units
        objective = mode.objective
        hint = Start(mode.here, mode.anchor)
    elif start is not None:
        hint = _standardized(start, units)
    found = margin_estimate(objective, parameters, summary.features.weight, hint, training.is_sampled)
    return found._replace(unit=settings.margin)


def _standardized(coefficients: Floats, units: FeatureUnits) -> Floats | None:
    """Return the objective's θ for coefficients in the features' units, or None if it is no use as a start."""
    intercept = coefficients[0] + coefficients[1:] @ units.centre if units.intercept else 0.0
    theta = np.r_[intercept, coefficients[1:] * np.where(np.isfinite(units.scale), units.scale, 0.0)]
    return theta if np.abs(theta).max() <= LARGEST_START else None


def _read_estimate(
    encoding: Encoding, settings: Settings, training: Training, parameters: Parameters, found: Estimate
) -> Inference:
    """Put an estimate in the data's units, with what a reader must know of it."""
    summary = training.summary
    notices = estimate_caveats(encoding, settings, summary, parameters, found)
    facts = _method_facts(encoding, settings, parameters.contrasted)
    separated = []
    if encoding.labels and not np.equal(*summary.target.range()).all():
        classes = list(map(str, encoding.labels.classes))
        overlapping = overlapping_classes(training.rows, summary, coefficients_of(parameters, found, found.theta))
        separated = [name for k, name in enumerate(classes) if k not in overlapping]
        if training.n_scores > 1:
            # A separated class's scores are as uncertain as the prior, and would spread that to all through the mean.
            found = found.against(overlapping or list(range(len(classes))))
            notices += separation_notices(separated, len(classes))
    if separated:
        facts["separated_classes"] = separated
    if loss_class(settings.loss).score_name == "log-odds" and (steps := _odds_steps(encoding, parameters)):
        facts["odds_steps"] = steps
    notices += reference_notices(encoding, parameters.contrasted)
    intervals = _intervals(parameters.reported(encoding), found)
    return Inference(intervals, notices, facts, (parameters, found) if found.converged else None)


def coefficients_of(parameters: Parameters, found: Estimate, theta: Floats) -> Floats:
    """Return a θ of the estimate as coefficients of the features, (scores, 1 + features)."""
    coefficients = theta @ parameters.readout.T * found.unit / parameters.units
    coefficients[:, 0] += found.origin
    return coefficients


@np.errstate(over="ignore", invalid="ignore")
def _coefficients_to_rank(parameters: Parameters, found: Estimate, is_separated: bool) -> Floats:
    """Return the estimate less its noise. Under separation, the covariance does not measure that."""
    return coefficients_of(parameters, found, found.theta if is_separated else found.shrunk_theta())


def _intervals(parameters: Parameters, found: Estimate) -> Intervals:
    estimate = coefficients_of(parameters, found, found.theta)
    root = parameters.readout @ found.root
    largest = np.abs(root).max(axis=-1, initial=TINY)  # so that the squares stay finite
    sd = largest * np.linalg.norm(root / largest[..., None], axis=-1)
    sd = np.hypot(sd, np.where(parameters.undetermined, SCORE_SD, 0.0)) * found.unit / parameters.units
    if len(estimate) == 1:
        estimate = estimate[0]
        sd = sd[0]
    is_bounded = ~parameters.undetermined & (found.freedom > 0 and found.converged)
    return _wald_intervals(estimate, sd, is_bounded, found.freedom)


@np.errstate(divide="ignore", invalid="ignore")
def _wald_intervals(estimate: Floats, sd: Floats, is_bounded: Any, freedom: float = math.inf) -> Intervals:
    """Return 95% intervals and two-sided p-values from Student's t. Where there is no bound, p is 1."""
    statistics = np.where(estimate == 0, 0.0, np.abs(estimate) / sd)
    if freedom == math.inf:
        quantile = ndtri(0.975)
        tails = ndtr(-statistics)
    else:
        quantile = stdtrit(freedom, 0.975)
        tails = stdtr(freedom, -statistics)
    return Intervals(estimate, sd, np.where(is_bounded, quantile * sd, math.inf), np.where(is_bounded, 2 * tails, 1.0))


def _odds_steps(encoding: Encoding, parameters: Parameters) -> dict[str, float]:
    """Return the power of ten below each feature's spread, where one unit is a tiny or a huge part of that."""
    scale = parameters.span.scale[: encoding.n_features]
    steps = {}
    for feature in np.flatnonzero((scale < 0.5) | (scale >= 10)):
        steps[int(feature)] = 10.0 ** math.floor(math.log10(scale[feature]))
    if any(step < 1 for step in steps.values()):
        X = parameters.sample.batch.X
        is_count = (np.rint(X) == X).all(axis=0)
        steps = {feature: step for feature, step in steps.items() if step > 1 or not is_count[feature]}
    return {encoding.names[feature]: step for feature, step in steps.items()}


def _method_facts(encoding: Encoding, settings: Settings, contrasted: list[Factor]) -> dict[str, Any]:
    """Return what kind the intervals are, and for each category column a reference level, or None for the average."""
    kind = loss_class(settings.loss).intervals
    if settings.weight_kind == "sampling":
        kind = "robust (sandwich) intervals for sampling weights"
    compared_with = {factor.name: encoding.references.get(factor.name) for factor in contrasted}
    return {"intervals": f"The intervals are {kind}.", "compared_with": compared_with}


def _unbounded(encoding: Encoding, settings: Settings, model: Coefficients | None, reason: str) -> Inference:
    """Return the model's coefficients, against any reference levels, with no intervals."""
    notice = f"No interval is bounded, since {reason}."
    if model:
        estimate = model.estimate[..., : 1 + encoding.n_features].copy()
        estimate[..., 0] -= estimate[..., 1:] @ encoding.shifts
        notice += " The estimates are the model's, which are shrunk."
    else:
        estimate = np.zeros((encoding.n_scores, 1 + encoding.n_features))
    referred = [factor for factor in factors_of(encoding) if factor.reference is not None]
    for factor in referred:
        reference = estimate[..., 1 + factor.features[factor.reference], None].copy()
        estimate[..., 1 + factor.features] -= reference
        estimate[..., :1] += reference
    unknown = np.full(estimate.shape, math.inf)
    intervals = Intervals(estimate, unknown, unknown, np.ones(estimate.shape))
    notices = [notice, *reference_notices(encoding, referred)]
    return Inference(intervals, notices, _method_facts(encoding, settings, referred))


def _sparse_posterior(model: Coefficients) -> Inference:
    # A feature that no sampled support holds has no spread, which is no evidence that its coefficient is exactly 0.
    intervals = _wald_intervals(model.estimate, model.sd, model.sd > 0)
    notice = (
        "The rows are too few, or the features too many, for least squares, so the intervals are the sparse "
        "prior's. They are shrunk toward 0, and may miss a weak effect."
    )
    return Inference(intervals, [notice], {"intervals": "The intervals are the sparse prior's credible intervals."})
