"""The default batch learner: the mode of a linear model, with a learned prior variance for each source column."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from slabagg.design.batch import Batch
from slabagg.design.frame import LONGEST_ENTRY, Coefficients, sample_frame
from slabagg.design.rows import MOST_DIMENSIONS, SPARSE_SHARE, ArrayRows, Rows
from slabagg.fitting.solver.curvature import GramHessian, Hessian, ImpreciseError, LaplacePosterior, upper_cholesky
from slabagg.fitting.solver.likelihoods import ScoreLikelihood
from slabagg.fitting.solver.newton import Mode, approach_mode, find_mode
from slabagg.fitting.solver.objective import Evaluation, Objective
from slabagg.fitting.solver.priors import DiagonalPrior, LearnedPrior
from slabagg.fitting.solver.summary import RowSummary, frame_rows, start_rows
from slabagg.fitting.solver.units import FeatureGroups, FeatureUnits, PriorKind, choose_units
from slabagg.fitting.solver.variances import GroupVariances
from slabagg.models.affine import LinearScore
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.limits import EPSILON

# Newton's method stalls on wild rows, so they are shortened to each of these entries in turn, and then to the last.
SHORTENED_ENTRIES = (1e2, 1e3, 1e4)
NEWTON_ENTRY = 1e5  # a longer row acts as a constraint all the same, and its curvature would drown the others'
ROWS_FOR_CONTRASTS = 10  # for each feature: with fewer, chance makes columns nearly collinear
SURPRISING_SLOPE = 3.0  # in standard errors: the score test of a direction that the prior holds at zero
FAINT_PIVOT = 1e-3  # the share of a column's variance that the others leave unexplained


class FoundMode(NamedTuple):
    theta: Floats
    variances: Floats  # the posterior's, for a dispersion of 1
    prior: Floats  # its variances
    posterior: LaplacePosterior
    dispersion: float
    log_evidence: float
    converged: bool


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
        """The design's rank, where one score's Hessian shows it, and otherwise an upper bound."""
        hessian = self.anchor.hessian
        if isinstance(hessian, GramHessian) and self.objective.is_exact:
            return hessian.rank()
        varying = int(np.count_nonzero(self.units.mean_square))
        return min(int(self.units.intercept) + varying, self.objective.n_labelled)

    @property
    def loss(self) -> float:
        """The rows' total loss at the mode, to second order from the last pass."""
        assert self.anchor.hessian
        step = self.solution.theta - self.here.theta
        return max(self.here.loss + float(step @ (self.anchor.hessian.times(step) / 2 - self.here.descent)), 0.0)

    def linear_score(self) -> LinearScore:
        """Return the mode as a function of rows as the solver took them. Its θ has a row for each score."""
        theta = self.solution.theta.reshape(self.objective.n_scores, -1)
        return LinearScore(self.units.centre, self.units.scale, theta, self.objective.longest_entry)

    def coefficients(self) -> Coefficients:
        """Return the mode and its standard deviations in the features' units. Many classes have a row each."""
        found = self.solution
        n_scores = self.objective.n_scores
        zero_row = np.r_[float(self.units.intercept), -self.units.centre / self.units.scale]
        estimate = found.theta.reshape(n_scores, -1).copy()
        estimate[:, 0] = estimate @ zero_row
        variances = found.variances.reshape(n_scores, -1).copy()
        if n_scores == 1:  # nothing reads the sd of a class's intercept
            variances[0, 0] = abs(zero_row @ found.posterior.solve(zero_row))
            estimate = estimate[0]
            variances = variances[0]
        scale = np.r_[1.0, self.units.scale]
        return Coefficients(estimate / scale, np.sqrt(found.dispersion * variances) / scale)


def learn_scales(
    rows: Rows, summary: RowSummary, groups: FeatureGroups, likelihood: ScoreLikelihood, intercept: bool
) -> LearnedMode:
    """Find the mode and the prior's variances together.

    The evidence has several maxima where values are wild or columns nearly collinear. Each then gets a search, and the
    highest wins.
    """
    units = choose_units(summary, groups, intercept)
    # A response follows a long row however long it is, so a plain scale loses only a contrast of two wild columns.
    # Beside an entry of 1 / EPSILON, that contrast is lost in rounding all the same.
    has_wild_contrast = np.count_nonzero(units.wild) > 1 and units.reach[units.wild].max() < 1 / EPSILON
    if likelihood.is_quadratic and units.wild.any() and not has_wild_contrast:
        units = choose_units(summary, groups, intercept, robust=False)
    found = [_learn_variances(objective_of(rows, summary, likelihood, units), summary, groups)]
    if units.wild.any():  # they may be far from the boundary, or be a code on rows of both classes
        plain = choose_units(summary, groups, intercept, robust=False)
        found.append(_learn_variances(objective_of(rows, summary, likelihood, plain), summary, groups))
    widened = _contrast_variances(found[0], summary, groups)
    if widened is not None:
        found.append(_learn_variances(found[0].objective, summary, groups, widened))
    return max(found, key=lambda mode: mode.solution.log_evidence)


def scores_with_offset(score: LinearScore, batch: Batch) -> Floats:
    """Return (scores, rows), for a `LearnedMode.linear_score`."""
    scores = score.of(batch.design).T
    return scores if batch.offset is None else scores + batch.offset


def objective_of(rows: Rows, summary: RowSummary, likelihood: ScoreLikelihood, units: FeatureUnits) -> Objective:
    """Return the objective of the rows that `summary` describes."""
    return Objective(rows, likelihood, units, summary.sample.batch.design.block_features, summary.n_labelled)


def mode_under(prior: DiagonalPrior, objective: Objective, summary: RowSummary) -> LearnedMode:
    """Find the mode from zero: first on the sample if the rows are many, and with wild rows lengthened by degrees."""
    longest_entries = [LONGEST_ENTRY]
    if objective.units.wild.any() and not objective.likelihood.is_quadratic:
        reach = objective.units.reach[objective.units.wild].max()
        longest_entries = [*(entry for entry in SHORTENED_ENTRIES if entry < reach), NEWTON_ENTRY]

    theta = np.zeros(objective.n_parameters)
    guess = None
    if start_rows(summary.n_labelled, objective.rows.n_features) and objective.is_exact:
        sample = summary.sample.batch
        on_sample = replace(objective.over(ArrayRows.of(sample)), longest_entry=longest_entries[0])
        mode = _search(on_sample, prior, theta, None, null_loss=0.0)
        assert mode.anchor.hessian
        theta = mode.theta
        guess = mode.anchor.hessian.scaled(summary.features.weight / sample.weights().sum())
        objective = replace(objective, least_precision=mode.objective.least_precision)

    null_loss = summary.features.weight * class_entropy(summary)
    for longest_entry in longest_entries:
        mode = _search(replace(objective, longest_entry=longest_entry), prior, theta, guess, null_loss)
        theta = mode.theta
        guess = mode.anchor.hessian
        objective = mode.objective

    posterior = mode.posterior
    log_evidence = objective.likelihood.log_evidence(mode.least, posterior.log_determinant) + prior.log_occam
    found = FoundMode(
        theta, posterior.variances(), prior.variances, posterior, prior.dispersion, log_evidence, mode.converged
    )
    return LearnedMode(found, objective, mode.here, mode.anchor)


def class_entropy(summary: RowSummary) -> float:
    """Return the log loss a row of predicting each class's share."""
    weights = summary.class_weights
    if len(weights) == 1:
        positive = np.clip((1 + summary.target.mean.item()) / 2, 0, 1)
        weights = np.array([positive, 1 - positive])
    return float(entr(weights / weights.sum()).sum())


def _search(objective: Objective, prior: DiagonalPrior, theta: Floats, guess: Hessian | None, null_loss: float) -> Mode:
    prior.begin(objective, null_loss)
    start = approach_mode(objective, prior, theta, prior.variances / 2 if theta.any() else prior.variances, guess)
    prior.restart()
    return find_mode(objective, prior, start)


def _learn_variances(
    objective: Objective, summary: RowSummary, groups: FeatureGroups, least_start: Floats | None = None
) -> LearnedMode:
    units = objective.units
    # A rare count, such as a word's, is an indicator whether or not it happens to pass 1 in some row.
    is_indicator = (groups.kind == PriorKind.NUMBER) & (units.two_valued | (units.share < SPARSE_SHARE))
    kinds = np.where(is_indicator, PriorKind.INDICATOR, groups.kind)
    scales = GroupVariances(groups.group, kinds, units.mean_square, objective.n_scores)
    if least_start is not None:
        scales.widen(least_start)
    rarity = np.where(groups.kind == PriorKind.NUMBER, np.interp(units.share, (0, 2 * SPARSE_SHARE), (1, 0)), 0.0)
    return mode_under(LearnedPrior(scales, rarity), objective, summary)


def _contrast_variances(mode: LearnedMode, summary: RowSummary, groups: FeatureGroups) -> Floats | None:
    """Return prior variances wide enough to see the small difference of nearly collinear columns, if it matters."""
    units = mode.units
    n_features = len(groups.kind)
    numbers = np.flatnonzero((groups.kind == PriorKind.NUMBER) & np.isfinite(units.scale) & ~units.two_valued)
    if n_features > MOST_DIMENSIONS or not mode.objective.is_exact:
        return None
    if len(numbers) < 2 or summary.features.weight < ROWS_FOR_CONTRASTS * len(numbers):
        return None
    assert mode.anchor.hessian
    parameters = np.r_[0, 1 + numbers]
    if _has_clear_pivots(mode.anchor.hessian.whole, parameters if units.intercept else parameters[1:]):
        return None

    X = summary.sample.first(frame_rows(n_features)).batch.X.take(numbers, axis=1)
    frame = sample_frame(X, units.centre[numbers], units.scale[numbers], units.intercept)
    faint_axes = frame.basis[:, int(units.intercept) :][:, frame.spreads**2 < FAINT_PIVOT]
    # Rao's score test along each faint axis.
    slopes = mode.here.descent.reshape(-1, 1 + n_features)[:, parameters] @ faint_axes
    if not np.any(slopes**2 > SURPRISING_SLOPE**2 * mode.here.curvature * mode.solution.dispersion):
        return None
    variances = np.zeros(n_features)
    variances[numbers] = np.sum(frame.basis[1:] ** 2, axis=1)
    return variances


def _has_clear_pivots(hessian: Hessian, parameters: Ints) -> bool:
    if not isinstance(hessian, GramHessian):
        return False
    try:
        upper_cholesky(hessian.among(parameters), FAINT_PIVOT)
    except ImpreciseError:
        return False
    return True
