"""The step that `fit` and `run` both end with: each coefficient's estimate and 95% interval, and their caveats."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from slabagg.design.frame import MOST_DIMENSIONS, Coefficients
from slabagg.fitting.inference.estimate import Estimate
from slabagg.fitting.inference.margins import SCORE_SD, margin_estimate
from slabagg.fitting.inference.parameters import Factor, Parameters, choose_parameters, factors_of
from slabagg.fitting.inference.squared import least_squares
from slabagg.fitting.inference.training import Training
from slabagg.fitting.solver.learner import LearnedMode, objective_of
from slabagg.fitting.solver.summary import RowSummary
from slabagg.fitting.solver.units import choose_units
from slabagg.losses import loss_class
from slabagg.settings import Settings
from slabagg.storage.details import INTERCEPT, Intervals
from slabagg.tables.cells import listed
from slabagg.tables.dataset import Dataset
from slabagg.tables.encoding import Encoding

LEAST_FREEDOM_FOR_SPARSE = 10  # with less, least squares says too little to replace a sparse posterior


class Inference(NamedTuple):
    intervals: Intervals
    method: str  # a sentence
    notices: list[str]
    compared_with: dict[str, str | None] = {}  # for a category column: a level, or None for the average row


def infer(
    dataset: Dataset,
    settings: Settings,
    model: Coefficients | None = None,
    training: Training | None = None,
    mode: LearnedMode | None = None,
) -> Inference:
    """`model` answers where nothing else can, and a sparse prior requires it. The rest saves passes."""
    d, method = dataset.n_features, f"The intervals are {loss_class(settings.loss).intervals}."
    training = training or Training.of(dataset, settings)
    K, width, encoding = training.n_scores, training.given.n_features, dataset.encoding
    is_wide = (width if K == 1 else K * (1 + width)) > MOST_DIMENSIONS
    few = is_wide or training.summary.features.weight < settings.intercept + d + LEAST_FREEDOM_FOR_SPARSE
    if model and settings.sparsity is not None and few:
        return _sparse_posterior(model)
    if is_wide:
        return _unbounded(
            encoding, model, method, f"there are over {MOST_DIMENSIONS:,} {'features' if K == 1 else 'coefficients'}"
        )
    if not (summary := training.summary).n_labelled:
        return _unbounded(encoding, model, method, "no row has a label")

    factors, units = factors_of(encoding), choose_units(summary, training.groups, settings.intercept)
    ramps = training.curves.features if training.curves else np.empty(0)
    curves = [Factor("", d + np.flatnonzero(ramps == own), is_curve=True) for own in np.unique(ramps)]
    parameters = choose_parameters(training.rows, summary, units, factors + curves)
    with np.errstate(over="ignore", invalid="ignore"):
        if not parameters.width:
            found = Estimate(np.empty((K, 0) if K > 1 else 0), np.empty((K, 0, 0) if K > 1 else (0, 0)))
        elif settings.loss == "squared":
            found = least_squares(training.rows, parameters, summary.target)
        else:
            mode = None if units.wild.any() else mode
            objective = (
                mode.objective if mode else objective_of(training.rows, summary, training.likelihood(settings), units)
            )
            found = margin_estimate(objective, parameters, summary.features.weight, mode)._replace(unit=settings.margin)
        parameters = parameters._replace(
            readout=parameters.readout[: 1 + d],
            units=parameters.units[: 1 + d],
            undetermined=parameters.undetermined[: 1 + d],
        )
        intervals = _in_users_units(parameters, found)
    notices = _caveats(encoding.names, parameters, found, summary, settings)
    if shrunk := [factor.name for factor in factors if factor.shrunk]:
        notices.append(
            f"The many levels of {listed(shrunk)} are shrunk toward their average. Their intervals cover 95% of "
            "such levels, but less often one that is both rare and unusual."
        )
    return _compared(Inference(intervals, method, notices), encoding, parameters.contrasted)


def _compared(inference: Inference, encoding: Encoding, contrasted: list[Factor]) -> Inference:
    """With what each column's levels are compared to, and a notice of any reference that could not be used."""
    compared = {factor.name: encoding.references.get(factor.name) for factor in contrasted}
    pairs = {column.name: column.levels[0] for column in encoding.categories.values() if column.n_levels == 2}
    unused = [name for name, level in encoding.references.items() if name not in compared and pairs.get(name) != level]
    notice = f"The reference for {listed(unused)} is not used: without an intercept, its levels stand in for one."
    return inference._replace(notices=inference.notices + [notice] * bool(unused), compared_with=compared)


def _unbounded(encoding: Encoding, model: Coefficients | None, method: str, reason: str) -> Inference:
    estimate = model.estimate.copy() if model else np.zeros(1 + encoding.n_features)
    referred = [factor for factor in factors_of(encoding) if factor.reference is not None]
    for factor in referred:
        reference = estimate[..., 1 + factor.features[factor.reference], None].copy()
        estimate[..., 1 + factor.features] -= reference
        estimate[..., :1] += reference
    unknown, notice = np.full(estimate.shape, math.inf), f"No interval is bounded, since {reason}."
    notice += " The estimates are the model's own, which are shrunk." * bool(model)
    return _compared(Inference(Intervals(estimate, unknown, unknown), method, [notice]), encoding, referred)


def _in_users_units(parameters: Parameters, found: Estimate) -> Intervals:
    estimate = found.theta @ parameters.readout.T * found.unit / parameters.units
    estimate[..., 0] += found.origin
    root = parameters.readout @ found.root
    largest = np.abs(root).max(axis=-1, initial=1e-300)
    sd = largest * np.linalg.norm(root / largest[..., None], axis=-1)
    sd = np.hypot(sd, SCORE_SD * parameters.undetermined) * found.unit / parameters.units
    if found.freedom <= 0 or not found.converged:
        return Intervals(estimate, sd, np.full(sd.shape, math.inf))
    quantile = stdtrit(found.freedom, 0.975) if found.freedom < math.inf else ndtri(0.975)
    return Intervals(estimate, sd, np.where(parameters.undetermined, math.inf, quantile * sd))


def _sparse_posterior(model: Coefficients) -> Inference:
    # A feature that no sampled support holds has no spread, which is no evidence that its coefficient is exactly 0.
    intervals = Intervals(model.estimate, model.sd, np.where(model.sd > 0, ndtri(0.975) * model.sd, math.inf))
    notice = (
        "The rows are too few, or the features too many, for least squares, so the intervals are the sparse "
        "prior's. They are shrunk toward 0, and may miss a weak effect."
    )
    return Inference(intervals, "The intervals are the sparse prior's credible intervals.", [notice])


def _caveats(
    names: list[str], parameters: Parameters, found: Estimate, summary: RowSummary, settings: Settings
) -> list[str]:
    notices, first = [], int(not settings.intercept)
    labels = [INTERCEPT, *names][first:]
    if found.freedom <= 0:
        notices.append("No interval is bounded: the columns fit the rows exactly, and leave none to measure the noise.")
    elif unbounded := [name for name, flag in zip(labels, parameters.undetermined[first:], strict=True) if flag]:
        notices.append(
            f"The intervals of {listed(unbounded)} are unbounded: on the labelled rows, each is constant or a "
            "combination of other columns."
        )
    if settings.loss != "squared" and np.equal(*summary.target.range()).all():
        notices.append("The rows hold one class, so the estimates and intervals come from the prior.")
    if len(parameters.wild):
        notices.append(
            f"Some values of {listed([names[j] for j in parameters.wild])} are over a million times the usual spread. "
            "The intervals take them as real: if they are codes, mark them as missing."
        )
    if not found.converged:
        notices.append("No interval is bounded: the estimates could not be computed to full precision.")
    return notices
