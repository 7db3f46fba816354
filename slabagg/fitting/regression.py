"""Batch learning under the squared loss."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Coefficients, survey
from slabagg.design.rows import MOST_DIMENSIONS, Rows, labelled_rows
from slabagg.design.span import LARGEST_ENTRY, TAME_NORM, Span
from slabagg.errors import InputError
from slabagg.experts.ridge.ladder import RidgeLadder
from slabagg.experts.ridge.mixture import LOG_PRIOR, RESIDUAL_ROUNDING, RidgeMixture, RidgeRungs, tamed_products
from slabagg.fitting.conversions.replay import shuffled
from slabagg.fitting.conversions.ridge_average import Dependence, LadderPath, RidgeAverage, RidgePath
from slabagg.fitting.inference.training import Training
from slabagg.fitting.outcome import Fit
from slabagg.fitting.solver.learner import learn_scales
from slabagg.fitting.solver.likelihoods import GaussianLikelihood
from slabagg.fitting.solver.units import FeatureGroups
from slabagg.losses.squared import SquaredLoss
from slabagg.models.linear import Linear
from slabagg.models.score import LinearScore, ScoreRegressor
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import Triangle
from slabagg.online.planning.regression import choose_rule, inductive_penalty, predictor_name, resolve_dense
from slabagg.settings import Settings

MOST_REFINEMENTS = 10
CLEAR_EVIDENCE = 2.0  # nats: the ladder's evidence is exact, and the other approximate
ROWS_FOR_ANY_PRIOR = 200  # for each feature: least squares is then within 0.5% of the true model's error


def fit_regression(rows: Rows, settings: Settings, training: Training | None = None) -> Fit:
    n_labels = rows.fold(lambda chunk: len(chunk.labelled().y), int.__add__)
    if not n_labels:
        raise InputError("no row has a response: a fit needs at least one")
    if settings.sparsity is not None:
        from slabagg.fitting.conversions.sparse_regression import (
            fit_sparse,  # late: a dense fit loads none of its compiled code
        )

        return fit_sparse(rows, settings)
    rule, notices = choose_rule(rows, settings)
    if settings.average == "last" and settings.algorithm != "clipped" and settings.prior != "inductive":
        notices = []  # these predictions do not depend on the range
    settings = resolve_dense(settings, notices)
    if settings.prior == "adaptive" and settings.average == "last":
        return _posterior_mean(
            training or Training(rows, FeatureGroups.of_numbers(rows.n_features)), n_labels, settings, rule, notices
        )
    return _ridge_average(rows, settings, rule, notices)


def _posterior_mean(
    training: Training, n_labels: int, settings: Settings, rule: SquaredLoss, notices: list[str]
) -> Fit:
    """The ladder's closed form, unless it does not apply, or a scale for each column has clearly more evidence."""
    rows: Rows | None = training.given if training.given.n_features <= MOST_DIMENSIONS and not training.curves else None
    if rows and training.is_weighted and (rows := training.repeated()):
        n_labels = rows.n_rows
    if rows is None:
        return _with_scales(training, settings, rule, notices)[0]
    ladder, log_evidence = _ladder_mean(rows, n_labels, settings, rule, notices)
    if log_evidence is None or n_labels > ROWS_FOR_ANY_PRIOR * rows.n_features:
        return ladder
    scaled, own_evidence = _with_scales(training, settings, rule, notices)
    chosen = scaled if own_evidence > log_evidence + CLEAR_EVIDENCE else ladder
    return replace(chosen, dimension=ladder.dimension, mode=scaled.mode)


def _with_scales(training: Training, settings: Settings, rule: SquaredLoss, notices: list[str]) -> tuple[Fit, float]:
    """Also the log evidence of the scaled response, for a flat prior on the intercept."""
    summary = training.summary
    origin = summary.target.mean.item() * settings.intercept
    unit = math.hypot(summary.target.sd.item(), summary.target.mean.item() - origin) or 1.0
    likelihood = GaussianLikelihood(origin, unit, summary.target.weight - settings.intercept)
    mode = learn_scales(training.rows, summary, training.groups, likelihood, settings.intercept)
    theta, (estimate, sd) = unit * mode.solution.theta, (unit * own for own in mode.coefficients())
    theta[0], estimate[0] = theta[0] + origin, estimate[0] + origin
    limits = rule.unscaled(np.array([-1.0, 1.0])) if settings.clips else np.array([-np.inf, np.inf])
    n, found = likelihood.observations, mode.solution
    log_evidence = found.log_evidence - n * (math.log(max(n, 1)) / 2 + math.log(unit) - math.log(rule.bound))
    log_evidence += settings.intercept * math.log1p(found.prior[0] * summary.target.weight) / 2
    fit = Fit(
        ScoreRegressor(LinearScore(mode.units.centre, mode.units.scale, theta, LARGEST_ENTRY, training.curves), limits),
        settings,
        "The posterior mean under a prior scale that was learned for each column.",
        mode.dimension,
        Coefficients(estimate, sd),
        notices=notices,
        diagnostics={"noise_sd": unit * mode.solution.dispersion**0.5},
        mode=mode,
        unit=unit,
    )
    return fit, log_evidence


def _ladder_mean(
    rows: Rows, n_labels: int, settings: Settings, rule: SquaredLoss, notices: list[str]
) -> tuple[Fit, float | None]:
    """Also the log evidence, unless some rows are wild."""
    frame = survey(rows, settings.intercept)
    rungs = RidgeRungs.of(frame)
    # Under a stated bound the response is not centred, and an offset would cost the cross-products their precision.
    total = rows.fold(lambda chunk: float(np.nansum(rule.scaled(chunk.y))), float.__add__)
    origin = settings.intercept * total / n_labels

    def measure(chunk: Batch) -> Floats:
        known = chunk.labelled()
        return tamed_products(rungs.coordinates(known.X), rule.scaled(known.y) - origin)

    products: Floats = rows.fold(measure, np.add)
    mixture = rungs.mix(products, n_labels)
    if frame.longest_norm > TAME_NORM:
        span = Span.independent(frame)
        return _with_wild_rows(rows, n_labels, span, rungs.prior_on(span, mixture), settings, rule, notices), None
    fit = Fit(
        Linear.under(settings, rungs.span, rungs.in_columns(mixture.mean, origin), rule),
        settings,
        f"The posterior mean over a ladder of ridge penalties, mostly {rungs.leader(mixture)}.",
        frame.rank,
        rule.unscaled_coefficients(rungs.coefficients(mixture, origin)),
        notices=notices,
        diagnostics={"noise_sd": rule.bound * mixture.noise_variance**0.5},
    )
    return fit, _ladder_evidence(rungs, mixture, products, n_labels)


def _ladder_evidence(rungs: RidgeRungs, mixture: RidgeMixture, products: Floats, n_labels: int) -> float:
    """By Bayes's rule at the leading rung: its prior mass times its evidence, over its posterior weight."""
    first, (kind, rung) = int(rungs.span.intercept), divmod(int(mixture.log_weights.argmax()), len(LOG_PRIOR))
    centred = products[first:, first:] - first * np.outer(products[0, first:], products[0, first:]) / n_labels
    sds = (rungs.spreads if kind == 0 else np.ones_like(rungs.spreads)) / np.sqrt(rungs.penalties[rung])
    matrix, linear = np.eye(len(sds)) + centred[:-1, :-1] * sds * sds[:, None], sds * centred[-1, :-1]
    complexity = np.linalg.slogdet(matrix)[1]
    residual = max(
        centred[-1, -1] - linear @ np.linalg.solve(matrix, linear), RESIDUAL_ROUNDING * products[-1, -1], 1e-300
    )
    return float(
        LOG_PRIOR[rung] - mixture.log_weights.max() - (complexity + (n_labels - first) * math.log(residual)) / 2
    )


def _with_wild_rows(
    rows: Rows, n_labels: int, span: Span, prior: Triangle, settings: Settings, rule: SquaredLoss, notices: list[str]
) -> Fit:
    """Wild rows were weighted down to choose the prior. The loss counts them in full, and so must the posterior."""

    def measure(theta: Floats, chunk: Batch) -> Triangle:
        known = chunk.labelled()
        Z = span.columns(known.X)
        return Triangle.of(Z, rule.scaled(known.y) - Z @ theta)

    # Iterative refinement, since the rounding of a wild row can be as large as an ordinary row.
    theta = np.zeros(span.width)
    for _ in range(MOST_REFINEMENTS):
        posterior = prior.relative_to(theta).plus(rows.fold(partial(measure, theta), Triangle.plus))
        theta = theta + posterior.estimate()
        noise_sd = (posterior.residual / max(n_labels - span.intercept, 1)) ** 0.5
        if np.linalg.norm(posterior.root()[:-1, -1]) <= noise_sd:  # the step gained less than one row's loss
            break
    return Fit(
        Linear.under(settings, span, theta, rule),
        settings,
        "The posterior mean under a ridge penalty that was chosen with the longest rows weighted down.",
        span.width,
        rule.unscaled_coefficients(span.gaussian_coefficients(theta, noise_sd * posterior.inverse_root())),
        notices=notices,
        diagnostics={"noise_sd": rule.bound * noise_sd},
    )


def _ridge_average(rows: Rows, settings: Settings, rule: SquaredLoss, notices: list[str]) -> Fit:
    rungs = None
    if settings.prior == "inductive":
        span, test_weight = Span.raw(rows.n_features, settings.intercept), 0.0
        posterior = Triangle.ridge(span.width, inductive_penalty(rows, settings, rule))
        reason = f"Inductive {predictor_name(settings)}"
    else:
        frame = survey(rows, settings.intercept)
        span, test_weight = Span.independent(frame), 1 / (rows.n_rows + 1)
        posterior = span.triangle(rows).times(test_weight)
        rungs = RidgeRungs.of(frame) if settings.prior == "adaptive" else None
        reason = f"Transductive {predictor_name(settings)} with each test point inside its prior"

    if settings.average == "all":
        X, y = shuffled(*labelled_rows(rows).gather(), settings.seed)
        reason += f"{', mixed with a ladder of ridge penalties' if rungs else ''}, averaged over all rounds."
    else:
        X, y = np.empty((0, rows.n_features)), np.empty(0)
        posterior = posterior.plus(span.triangle(rows, rule.scaled))
        reason += ", after the last round."
    y = rule.scaled(y)
    forecast, thetas, gains = posterior.trajectory(span.columns(X), y, np.ones(len(y)))
    half = posterior.inverse_root()
    path = RidgePath(np.vstack([thetas, posterior.estimate()]), gains, *forecast, y, half)
    predictor = RidgeAverage(span, Dependence.of(rows, span), test_weight, path, rule, settings.algorithm == "clipped")
    coefficients = span.gaussian_coefficients(posterior.estimate(), half)
    if rungs:
        ladder = RidgeLadder(rungs, rule, 0.0)
        predictor = replace(predictor, ladder=(rungs.span, _ladder_path(ladder, X, y)))
        coefficients = ladder.coefficients()
    return Fit(predictor, settings, reason, span.width, rule.unscaled_coefficients(coefficients), notices=notices)


def _ladder_path(ladder: RidgeLadder, X: Floats, y: Floats) -> LadderPath:
    thetas = ladder.trajectory(X, y)
    forecast = ladder.rule.clipped(np.sum(ladder.rungs.span.columns(X) * thetas[:-1], axis=1))
    return LadderPath(thetas, np.cumsum(np.r_[0.0, ladder.rule.log_gain(forecast, y)]))
