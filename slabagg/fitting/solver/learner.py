"""The default batch learner: the mode of a linear model, with a learned prior variance for each source column."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from slabagg.design.frame import Coefficients, sample_frame
from slabagg.design.rows import MOST_DIMENSIONS, ArrayRows, Rows
from slabagg.fitting.solver.curvature import GramHessian, ImpreciseError, upper_cholesky
from slabagg.fitting.solver.likelihoods import ScoreLikelihood
from slabagg.fitting.solver.objective import Evaluation, Objective
from slabagg.fitting.solver.search import FoundMode, Search
from slabagg.fitting.solver.softmax import ContrastHessian, SoftmaxLikelihood, SoftmaxObjective
from slabagg.fitting.solver.summary import RowSummary, frame_rows, start_rows
from slabagg.fitting.solver.units import FeatureGroups, FeatureUnits, PriorKind, choose_units
from slabagg.fitting.solver.variances import GroupVariances
from slabagg.numerics.arrays import Floats

NEWTON_ENTRY = 1e5  # a longer row acts as a constraint all the same, and its curvature would drown the others'
FIRST_CAP = 100.0
ROWS_FOR_CONTRASTS = 10  # for each feature: with fewer, chance makes columns nearly collinear
SURPRISING_SLOPE = 3.0  # in standard errors: the score test of a direction that the prior holds at zero
FAINT_PIVOT = 1e-3  # the share of a column's variance that the others leave unexplained


class LearnedMode(NamedTuple):
    solution: FoundMode
    objective: Objective
    here: Evaluation  # the last pass
    anchor: Evaluation  # the last with a Hessian

    @property
    def units(self) -> FeatureUnits:
        return self.objective.units

    @property
    def dimension(self) -> int:
        """At least the design's rank."""
        return min(self.units.intercept + int(np.count_nonzero(self.units.mean_square)), self.objective.n_labelled)

    def coefficients(self) -> Coefficients:
        """In the features' own units. With many classes, each array has a row for each."""
        found, scale, K = self.solution, np.r_[1.0, self.units.scale], self.objective.n_scores
        at_zero = np.r_[float(self.units.intercept), -self.units.centre / self.units.scale]
        estimate, variances = found.theta.reshape(K, -1).copy(), found.variances.reshape(K, -1).copy()
        estimate[:, 0] = estimate @ at_zero
        if K == 1:  # nothing reads the sd of a class's intercept
            variances[0, 0] = abs(at_zero @ found.posterior.solve(at_zero))
        rows = 0 if K == 1 else slice(None)
        return Coefficients((estimate / scale)[rows], (np.sqrt(found.dispersion * variances) / scale)[rows])


def objective_of(rows: Rows, summary: RowSummary, likelihood: ScoreLikelihood, units: FeatureUnits) -> Objective:
    block_features = summary.sample.batch.design.block_features
    if isinstance(likelihood, SoftmaxLikelihood):
        return SoftmaxObjective(rows, likelihood, units, block_features, summary.n_labelled)
    return Objective(rows, likelihood, units, block_features, summary.n_labelled)


def learn(
    rows: Rows, summary: RowSummary, groups: FeatureGroups, likelihood: ScoreLikelihood, intercept: bool
) -> LearnedMode:
    """The evidence has several maxima where values are wild or columns nearly collinear, so each gets a search."""
    units = choose_units(summary, groups, intercept, robust=not likelihood.is_quadratic)
    found = [_learn_in(objective_of(rows, summary, likelihood, units), summary, groups)]
    if units.wild.any():  # they may be far from the boundary, or be a code on rows of both classes
        plain = choose_units(summary, groups, intercept, robust=False)
        found.append(_learn_in(objective_of(rows, summary, likelihood, plain), summary, groups))
    if (wide := _contrast_variances(found[0], summary, groups)) is not None:
        found.append(_learn_in(found[0].objective, summary, groups, wide))
    return max(found, key=lambda own: own.solution.log_evidence)


def find_mode(objective: Objective, summary: RowSummary, scales: GroupVariances | Floats) -> LearnedMode:
    """Start on the sample if the rows are many. Newton's method stalls on wild rows, so they lengthen by degrees."""
    reach = objective.units.reach[objective.units.wild].max(initial=0.0)
    caps = [cap for cap in FIRST_CAP * 10.0 ** np.arange(3) if cap < reach] + [NEWTON_ENTRY if reach else math.inf]
    theta, guess, batch = np.zeros(objective.n_parameters), None, summary.sample.batch
    if start_rows(summary.n_labelled, objective.rows.n_features) and objective.is_exact:
        search = Search(replace(objective.over(ArrayRows.of(batch)), longest_entry=caps[0]), scales, theta)
        search.approach()
        theta = search.finish().theta
        assert search.anchor.hessian
        guess = search.anchor.hessian.scaled(summary.features.weight / batch.weights().sum())
        objective = replace(objective, least_precision=max(objective.least_precision, search.objective.least_precision))
    for cap in caps:
        search = Search(
            replace(objective, longest_entry=cap), scales, theta, summary.features.weight * class_entropy(summary)
        )
        search.approach(guess)
        solution = search.finish()
        theta, guess, objective = solution.theta, search.anchor.hessian, search.objective
    return LearnedMode(solution, objective, search.here, search.anchor)


def class_entropy(summary: RowSummary) -> float:
    """The log loss a row of predicting each class's share."""
    positive = np.clip((1 + summary.target.mean.item()) / 2, 0, 1)
    weights = summary.class_weights if len(summary.class_weights) > 1 else np.array([positive, 1 - positive])
    return float(entr(weights / weights.sum()).sum())


def _learn_in(
    objective: Objective, summary: RowSummary, groups: FeatureGroups, start: Floats | None = None
) -> LearnedMode:
    # A number that is nonzero in a row or two has two values only by chance.
    repeats = (summary.features.nonzero > 2.5) | (objective.units.scale == 0.5)
    indicators = objective.units.two_valued & repeats & (groups.kind == PriorKind.NUMBER)
    kinds = np.where(indicators, PriorKind.INDICATOR, groups.kind)
    scales = GroupVariances(groups.group, kinds, objective.units.mean_square, objective.n_scores)
    if start is not None:
        scales.widen(start)
    return find_mode(objective, summary, scales)


def _contrast_variances(found: LearnedMode, summary: RowSummary, groups: FeatureGroups) -> Floats | None:
    """Prior variances wide enough to see the small difference of nearly collinear columns, if it seems to matter."""
    units, hessian, d = found.units, found.anchor.hessian, len(groups.kind)
    numbers = np.flatnonzero((groups.kind == PriorKind.NUMBER) & np.isfinite(units.scale) & ~units.two_valued)
    if d > MOST_DIMENSIONS or len(numbers) < 2 or summary.features.weight < ROWS_FOR_CONTRASTS * len(numbers):
        return None
    if not found.objective.is_exact:
        return None
    hessian = hessian.whole if isinstance(hessian, ContrastHessian) else hessian
    if isinstance(hessian, GramHessian):
        try:
            upper_cholesky(hessian.among(np.r_[np.zeros(int(units.intercept), np.int64), 1 + numbers]), FAINT_PIVOT)
            return None
        except ImpreciseError:
            pass
    X = summary.sample.first(frame_rows(d)).batch.X.take(numbers, axis=1)
    frame = sample_frame(X, units.centre[numbers], units.scale[numbers], units.intercept)
    faint = frame.basis[:, int(units.intercept) :][:, frame.spreads**2 < FAINT_PIVOT]
    slopes = found.here.descent.reshape(-1, 1 + d)[:, np.r_[0, 1 + numbers]] @ faint
    if not np.any(slopes**2 > SURPRISING_SLOPE**2 * found.here.curvature * found.solution.dispersion):
        return None
    variances = np.zeros(d)
    variances[numbers] = np.sum(frame.basis[1:] ** 2, axis=1)
    return variances
