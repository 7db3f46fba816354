"""Batch learning under the sparse priors: the online groups, run over the rows in a random order."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import WILD_NORM, Coefficients
from slabagg.design.response import response_range
from slabagg.design.rows import ArrayRows, Rows
from slabagg.design.span import Span, long_row_factors
from slabagg.experts.group import Group
from slabagg.experts.sparse.moments import CLEAR_IMPORTANCE, merge_sparse
from slabagg.experts.sparse.populations import shares
from slabagg.experts.sparse.spike_slab import SpikeAndSlab
from slabagg.fitting.conversions.replay import Replay, shuffled
from slabagg.fitting.outcome import Fit
from slabagg.losses.squared import SquaredLoss
from slabagg.models.affine import AffinePredictor
from slabagg.models.predictor import Predictor
from slabagg.numerics.arrays import Bools, Floats, State, nest, unnest
from slabagg.numerics.givens import Triangle
from slabagg.online.engine.plan import Plan
from slabagg.online.planning.regression import plan_regression
from slabagg.settings import Settings

ROWS_AT_ONCE = 512
REFIT_PENALTY = 1.0  # on standardized features: one row's worth


@dataclass(frozen=True)
class LastRound:
    """What a plan's groups issue after their last round. The prior holds the training rows, not the test point."""

    kind: ClassVar[str] = "last-round"

    X: Floats
    y: Floats
    plan: Plan

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        X = design.dense
        votes = [_play(group, X, np.full(len(X), np.nan)) for group in self.plan.groups]
        return self.plan.loss.issue(np.logaddexp.reduce(votes, axis=0))

    def state(self) -> State:
        state = {"X": self.X, "y": self.y}
        for number, group in enumerate(self.plan.groups):
            state |= nest(f"group{number}", group.state())
        return state

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        plan = plan_regression(ArrayRows(state["X"].copy(), state["y"].copy()), settings)
        for number, group in enumerate(plan.groups):
            group.restore(unnest(f"group{number}", state))
        return cls(state["X"], state["y"], plan)


def fit_sparse(rows: Rows, settings: Settings) -> Fit:
    """Fit a response under the sparse prior that the settings name."""
    response_range(rows, settings.bound)  # before the shuffle, so that an error names the user's row
    X, y = shuffled(*rows.gather(), settings.seed)
    plan = plan_regression(ArrayRows(X, y), settings)
    adaptive = [group for group in plan.groups if isinstance(group, SpikeAndSlab)]
    groups = cast(list[Group], adaptive) or plan.groups
    for group in groups:
        _play(group, X, y)
    facts = merge_sparse([group.diagnostics() for group in groups])
    coefficients = Coefficients(*np.array(facts["coefficients"]))
    reason = plan.reason
    notices = list(plan.notices)
    importance = np.array(facts["importance"])

    predictor: Predictor
    if settings.average == "all":
        predictor = Replay(X, y, plan.settings)
        notices.append("Under a sparse prior, average all runs the training rows again for each row that it predicts.")
    elif adaptive:
        theta = shares(np.array(facts["group_log_weights"])) @ np.array([group.moments().mean for group in adaptive])
        span = adaptive[0].span
        rule = adaptive[0].rule
        known = Batch.of(0, X, y).labelled()
        if (long_row_factors(span.columns(known.X)) < 1).any():
            theta, coefficients, importance = _with_wild_rows(known, span, importance, rule)
        predictor = AffinePredictor.of_span(settings, span, theta, rule)
        reason = "The posterior mean under a spike and slab that learns the noise level, sampled."
        notices = []
    else:
        predictor = LastRound(X, y, plan)
    return Fit(predictor, plan.settings, reason, plan.dimension, coefficients, importance, notices)


def _with_wild_rows(
    known: Batch, span: Span, importance: Floats, rule: SquaredLoss
) -> tuple[Floats, Coefficients, Floats]:
    """Refit on all rows the features that most chains hold: the chains weigh wild rows down, and the loss does not.

    The chains hardly see a feature that acts only in wild rows. Those are added by forward selection, under the
    extended BIC. Returns θ, the coefficients and the importances.
    """
    Z = span.columns(known.X)
    y = rule.scaled(known.y)
    first = int(span.intercept)
    held = np.r_[np.ones(first, bool), importance[span.features] > CLEAR_IMPORTANCE]
    penalties = np.r_[np.zeros(first), np.full(len(span.features), REFIT_PENALTY)]
    wild = np.abs(Z).max(axis=0) > WILD_NORM / span.width**0.5
    importance = importance.copy()

    def refit(columns: Bools) -> Triangle:
        return Triangle(np.diag(np.r_[penalties[columns], 0.0])).plus(Triangle.of(Z[:, columns], y))

    posterior = refit(held)
    worthwhile = (len(y) * span.width**2) ** (-1 / len(y))  # the ratio of residuals at which the extended BIC ties
    while len(others := np.flatnonzero(wild & ~held)):
        candidates = Z[:, others]
        if span.intercept:
            candidates -= candidates.mean(axis=0)
        pulls = (y - Z[:, held] @ posterior.estimate()) @ candidates
        best = others[np.argmax(np.abs(pulls) / np.sqrt(np.sum(candidates**2, axis=0) + REFIT_PENALTY))]
        wider = refit(held | (np.arange(span.width) == best))
        if not wider.residual < worthwhile * posterior.residual:
            break
        posterior = wider
        held[best] = True
        importance[span.features[best - first]] = 1.0

    chosen = replace(span, features=span.features[held[first:]], contrasts=None)
    theta = np.zeros(span.width)
    theta[held] = posterior.estimate()
    root = (posterior.residual / max(len(y) - chosen.width, 1)) ** 0.5 * posterior.inverse_root()
    return theta, rule.unscaled_coefficients(chosen.gaussian_coefficients(theta[held], root)), importance


def _play(group: Group, X: Floats, y: Floats) -> Floats:
    block = Batch.of(0, X, y)
    votes = [group.play(block.cut(start, start + ROWS_AT_ONCE)) for start in range(0, len(y), ROWS_AT_ONCE)]
    return np.concatenate([np.empty((0, 2)), *votes])
