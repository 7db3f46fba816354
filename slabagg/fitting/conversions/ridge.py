"""A fit of the paper's dense predictors for the squared loss: after the last round, or averaged over all."""

from dataclasses import replace

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.rows import Rows, labelled_rows
from slabagg.design.span import Span
from slabagg.experts.ridge.ladder import RidgeLadder
from slabagg.experts.ridge.mixture import RidgeRungs
from slabagg.fitting.conversions.replay import shuffled
from slabagg.fitting.conversions.ridge_average import Dependence, LadderPath, RidgeAverage, RidgePath
from slabagg.fitting.outcome import Fit
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import Triangle
from slabagg.online.planning.regression import choose_rule, inductive_penalty, predictor_name, resolve_dense
from slabagg.settings import Settings


def fit_ridge(rows: Rows, settings: Settings) -> Fit:
    """Fit a response under the paper's or the inductive prior, or under any prior with `average` all."""
    rule, notices = choose_rule(rows, settings)
    is_clipped = settings.algorithm == "clipped"
    if settings.average == "last" and settings.prior == "paper" and not is_clipped:
        notices = []  # these predictions do not depend on the range
    settings = resolve_dense(settings, notices)

    rungs = None
    if settings.prior == "inductive":
        span = Span.raw(rows.n_features, settings.intercept)
        test_weight = 0.0
        posterior = Triangle.ridge(span.width, inductive_penalty(rows, settings, rule))
        reason = f"Inductive {predictor_name(settings)}"
    else:
        frame = Frame.of(rows, settings.intercept)
        span = Span.independent(frame)
        test_weight = 1 / (rows.n_rows + 1)
        posterior = span.triangle(rows).times(test_weight)
        reason = f"Transductive {predictor_name(settings)} with each test point inside its prior"
        if settings.prior == "adaptive":
            rungs = RidgeRungs.of(frame)
            reason += ", mixed with a ladder of ridge penalties"

    if settings.average == "all":
        X, y = shuffled(*labelled_rows(rows).gather(), settings.seed)
        reason += ", averaged over all rounds."
    else:
        X = np.empty((0, rows.n_features))
        y = np.empty(0)
        posterior = posterior.plus(span.triangle(rows, rule.scaled))
        reason += ", after the last round."
    y = rule.scaled(y)
    forecast, thetas, gains = posterior.trajectory(span.columns(X), y, np.ones(len(y)))
    half = posterior.inverse_root()
    path = RidgePath(np.vstack([thetas, posterior.estimate()]), gains, *forecast, y, half)
    predictor = RidgeAverage(span, Dependence.of(rows, span), test_weight, path, rule, is_clipped)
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
