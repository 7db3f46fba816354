"""A margin loss or the softmax: the mode under a weak prior, by Newton's method, and its covariance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack, solve_triangular

from slabagg.design.batch import Batch
from slabagg.design.frame import LONGEST_ENTRY
from slabagg.design.rows import ArrayRows
from slabagg.fitting.inference.estimate import Estimate
from slabagg.fitting.inference.levels import LevelLikelihood
from slabagg.fitting.inference.parameters import WILD_ENTRY, Parameters
from slabagg.fitting.solver.curvature import GramHessian, Hessian, ImpreciseError, RootHessian, upper_cholesky
from slabagg.fitting.solver.learner import LearnedMode
from slabagg.fitting.solver.likelihoods import MarginLikelihood
from slabagg.fitting.solver.objective import Evaluation, Objective
from slabagg.fitting.solver.search import LARGEST_DRIFT, drift, step_is_trusted
from slabagg.fitting.solver.softmax import ContrastHessian
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import qr_root

SCORE_SD, INTERCEPT_SD, TWO_VALUED_SD = 2.5, 10.0, 5.0
TAIL = 4.0  # the penalty is TAIL/2 log(1 + q/TAIL) for the Gaussian's q/2, so a large effect is hardly shrunk
LARGEST_LEVEL_VARIANCE = 25.0
LEVEL_STEPS, LEVEL_TOLERANCE = 4, 1e-6  # for each Newton step
LARGE_LEVEL_STEPS, LARGE_LEVEL_TOLERANCE = 25, 0.02  # where one Newton step may be all
MOST_MODE_STEPS = 150
CONVERGED = 1e-9  # the squared length, in standard errors, of the last step
QUADRATIC = 1e-3  # a step with less is taken unchecked, since the loss's rounding may hide its gain
ROWS_FOR_A_START = 50_000  # with fewer, a start from zero costs little
LARGE_WORK = 2e8  # rows × parameters², from which the search stops at a few hundredths of a standard error
LEAST_FREE_PIVOT = 1e-7  # below it, cross-products keep fewer than nine digits


class _Mode(NamedTuple):
    theta: Floats
    factor: Floats  # upper triangular, of the Hessian with the prior
    weak_share: float  # of the weak prior's precision, in its tangent Gaussian there
    level_precisions: Floats
    loss: float
    converged: bool


@dataclass(frozen=True)
class _OuterProducts(MarginLikelihood):
    """Its Hessian is the sum of the outer products of the rows' gradients."""

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        loss, slopes, _ = super().terms(batch, scores)
        return loss, slopes, slopes**2 / batch.weights()


def margin_estimate(objective: Objective, parameters: Parameters, weight: float, model: LearnedMode | None) -> Estimate:
    """`weight` is the rows' total. A `model` in the objective's units lends its last passes.

    With many classes, θ and its root have one more axis in front, for the class.
    """
    likelihood, K = objective.likelihood, objective.n_scores
    problem = _Problem(replace(objective, longest_entry=WILD_ENTRY), parameters, weight)
    if model:
        mode = problem.solve(*problem.start_at(model))
    else:
        start, batch = np.zeros(len(problem.at)), parameters.sample.batch
        if objective.n_labelled > ROWS_FOR_A_START:
            start = _Problem(problem.objective.over(ArrayRows.of(batch)), parameters).solve_from(start).theta
        row = batch.cut(0, 1)._replace(weight=np.full(1, weight))
        mode = problem.solve_from(start, likelihood.terms(row, np.zeros((K, 1) if K > 1 else 1))[0])
    if len(parameters.wild):
        # Newton's method stalls on a wild row, so those were shortened. That changes nothing if all are far on their
        # label's side. Otherwise they hold a coefficient near zero, and the search from zero is the one that works.
        whole = _Problem(replace(problem.objective, longest_entry=LONGEST_ENTRY), parameters, weight)
        if not whole.is_at(mode):
            again = whole.solve_from(np.zeros(len(whole.at)))
            if again.converged and again.loss <= mode.loss + TAIL:
                problem, mode = whole, again
            else:
                mode = mode._replace(converged=False)
    root = np.asarray(lapack.dtrtri(mode.factor)[0])
    if K > 1:
        theta, root = mode.theta[problem.by_class], root[problem.by_class]
        return Estimate(theta, root - root.mean(axis=0), converged=mode.converged)
    assert isinstance(likelihood, MarginLikelihood)
    if kernels.mistake_cost_of(likelihood.kind) < math.inf:  # the loss is no likelihood
        root = problem.sandwich(
            mode, root, _OuterProducts(likelihood.kind), weight / max(weight - parameters.n_free, 1)
        )
    return Estimate(mode.theta, root, converged=mode.converged)


class _Problem:
    """θ has the entries of `parameters` for each score, which are some of the objective's.

    The free ones of every score come first, and then each shrunk column's for every score.
    """

    def __init__(self, objective: Objective, parameters: Parameters, weight: float = 0.0) -> None:
        K, own = (
            objective.n_scores,
            np.r_[np.zeros(int(parameters.span.intercept), np.int64), 1 + parameters.span.features],
        )
        self.objective, self.n_free, self.level_counts = objective, K * parameters.n_free, K * parameters.level_counts
        blocks = np.repeat(np.arange(1 + len(self.level_counts)), np.r_[parameters.n_free, parameters.level_counts])
        order = np.argsort(np.tile(blocks, K), kind="stable")
        self.at = (own + (1 + objective.rows.n_features) * np.arange(K)[:, None]).ravel()[order]
        self.by_class = np.argsort(order).reshape(K, -1)
        weak = _weak_prior(parameters)
        self.weak, self.weak_gram = (block_diag(*[matrix] * K) for matrix in (weak, weak.T @ weak))
        self.is_large = max(objective.n_labelled, weight) * len(self.at) ** 2 >= LARGE_WORK

    def start_at(self, model: LearnedMode) -> tuple[Evaluation, Evaluation]:
        """The model's last pass and last Hessian, or a new pass where the model uses features that are left out."""
        here, theta = model.here, model.here.theta[self.at]
        if np.array_equal(self._embedded(theta), here.theta):
            return here, model.anchor
        anchor, factor = self._factor(model.anchor, self._weak_share(theta), np.ones(len(theta) - self.n_free))
        assert anchor.hessian
        here = self._evaluate(lapack.dpotrs(factor, anchor.hessian.times(here.theta)[self.at])[0])
        return here, here

    def solve_from(self, theta: Floats, loss_at_zero: float = math.inf) -> _Mode:
        here = self._evaluate(theta)
        if not here.loss <= loss_at_zero:
            here = self._evaluate(np.zeros(len(theta)))
        return self.solve(here, here)

    def solve(self, here: Evaluation, anchor: Evaluation) -> _Mode:
        """`anchor` is the last pass with a Hessian."""
        free, sizes, last = self.n_free, self.level_counts, math.inf
        variances = np.ones(len(sizes))
        for _ in range(MOST_MODE_STEPS):
            theta = here.theta[self.at]
            share, precisions = self._weak_share(theta), np.repeat(1 / variances, sizes)
            anchor, factor = self._factor(anchor, share, precisions)
            pull = np.r_[share * (self.weak @ theta[:free]) @ self.weak, np.zeros(len(precisions))]
            descent = here.descent[self.at] - pull
            if len(sizes):
                variances = self._learn_levels(factor, theta, descent, variances)
                precisions = np.repeat(1 / variances, sizes)
                descent[free:] -= precisions * theta[free:]
            whitened, bend = solve_triangular(factor, np.c_[descent, pull], trans="T", check_finite=False).T
            # The log's own curvature, by Sherman and Morrison's formula, where the Hessian stays well positive.
            bend *= math.sqrt(2 / TAIL)
            direction = whitened + bend * (bend @ whitened) / max(1 - float(bend @ bend), 0.2)
            step, size = solve_triangular(factor, direction, check_finite=False), float(direction @ whitened)
            done = self.is_large and step_is_trusted(self.objective, anchor, self._embedded(theta + step), size)
            if done or size < CONVERGED or last <= size < QUADRATIC**2:  # the last is as near as rounding lets it come
                return _Mode(theta + step, factor, share, precisions, here.loss, True)
            value = here.loss + self._penalty(theta, precisions)
            for length in 0.25 ** np.arange(20):
                trial = theta + length * step
                current = self.is_large and drift(self.objective, anchor, self._embedded(trial)) <= LARGEST_DRIFT
                there = self._evaluate(trial, hessian=not current)
                allowance = QUADRATIC if size < QUADRATIC else -1e-4 * length * size
                if there.loss + self._penalty(trial, precisions) <= value + allowance:
                    break
            else:
                break
            here, anchor, last = there, anchor if current else there, size
        return _Mode(theta, factor, share, precisions, here.loss, size < QUADRATIC)

    def is_at(self, mode: _Mode) -> bool:
        """Whether another problem's mode is this one's too."""
        here, factor = self._factor(self._evaluate(mode.theta), mode.weak_share, mode.level_precisions)
        free, levels = np.split(mode.theta, [self.n_free])
        descent = (
            here.descent[self.at]
            - np.r_[mode.weak_share * (self.weak @ free) @ self.weak, mode.level_precisions * levels]
        )
        pull = solve_triangular(factor, descent, trans="T", check_finite=False)
        return bool(abs(here.loss - mode.loss) < QUADRATIC and pull @ pull < QUADRATIC)

    def sandwich(self, mode: _Mode, root: Floats, gradients: MarginLikelihood, inflation: float) -> Floats:
        """A root of H⁻¹ (Σ g gᵀ + prior) H⁻¹, over the rows' gradients g."""
        outer = replace(self.objective, likelihood=gradients).evaluate(self._embedded(mode.theta), True).hessian
        middle = self._prior_root(mode.weak_share, mode.level_precisions) @ root
        if isinstance(outer, RootHessian):
            return root @ np.vstack([inflation**0.5 * outer.root[:, self.at] @ root, middle]).T
        assert isinstance(outer, GramHessian)
        values, vectors = np.linalg.eigh(inflation * root.T @ outer.among(self.at) @ root + middle.T @ middle)
        return np.asarray(root @ (vectors * np.sqrt(np.maximum(values, 0))))

    def _evaluate(self, theta: Floats, hessian: bool = True) -> Evaluation:
        return self.objective.evaluate(self._embedded(theta), hessian)

    def _embedded(self, theta: Floats) -> Floats:
        whole = np.zeros(self.objective.n_parameters)
        whole[self.at] = theta
        return whole

    def _factor(self, anchor: Evaluation, share: float, precisions: Floats) -> tuple[Evaluation, Floats]:
        """The anchor, with a more precise Hessian if need be, and the factor of that Hessian with the prior."""
        while isinstance(hessian := _whole(anchor.hessian), GramHessian):
            matrix, free = hessian.among(self.at), self.n_free
            matrix[:free, :free] += share * self.weak_gram
            matrix[np.diag_indices(len(matrix))] += np.r_[np.zeros(free), precisions]
            try:
                least = np.maximum(hessian.least_pivot, LEAST_FREE_PIVOT * (np.arange(len(matrix)) < free))
                return anchor, upper_cholesky(matrix, least)
            except ImpreciseError:
                self.objective = self.objective.refined()
                anchor = self.objective.evaluate(anchor.theta, True)
        assert isinstance(hessian, RootHessian)
        return anchor, qr_root(np.vstack([hessian.root[:, self.at], self._prior_root(share, precisions)]))

    def _prior_root(self, share: float, precisions: Floats) -> Floats:
        weak = np.pad(share**0.5 * self.weak, ((0, 0), (0, len(precisions))))
        return np.vstack([weak, np.pad(np.diag(np.sqrt(precisions)), ((0, 0), (self.n_free, 0)))])

    def _weak_share(self, theta: Floats) -> float:
        return float(1 / (1 + np.sum((self.weak @ theta[: self.n_free]) ** 2) / TAIL))

    def _penalty(self, theta: Floats, precisions: Floats) -> float:
        return float(precisions @ theta[self.n_free :] ** 2 - TAIL * math.log(self._weak_share(theta))) / 2

    def _learn_levels(self, factor: Floats, theta: Floats, descent: Floats, variances: Floats) -> Floats:
        """`descent` leaves out the levels' prior. Their corner of `factor` is changed to suit the new variances."""
        free, sizes = self.n_free, self.level_counts
        corner = factor[free:, free:]
        precision = corner.T @ corner - np.diag(np.repeat(1 / variances, sizes))
        reduced = solve_triangular(factor, descent, trans="T", check_finite=False)[free:] @ corner
        levels = LevelLikelihood(
            sizes, precision, reduced + precision @ theta[free:], 1 - 1 / self.objective.n_scores or 1.0
        )
        effort = (LARGE_LEVEL_STEPS, LARGE_LEVEL_TOLERANCE) if self.is_large else (LEVEL_STEPS, LEVEL_TOLERANCE)
        variances = levels.learn_variances(variances, LARGEST_LEVEL_VARIANCE, *effort, lambda mean, prior: 1.0)
        corner[:] = levels.factor(variances)
        return variances


def _whole(hessian: Hessian | None) -> Hessian | None:
    return hessian.whole if isinstance(hessian, ContrastHessian) else hessian


def _weak_prior(parameters: Parameters) -> Floats:
    """The root of a precision on the free θ. A rare two-valued column varies little, so its range bounds it too."""
    span, first = parameters.span, int(parameters.span.intercept)
    sds = np.full(parameters.n_free, SCORE_SD)
    sds[:first] = INTERCEPT_SD
    free = span.features[: parameters.n_free - first]
    X = parameters.sample.batch.X.take(free, axis=1)
    low, high = X.min(axis=0), X.max(axis=0)
    two_valued = np.flatnonzero(((low == X) | (high == X)).all(axis=0))
    scale = span.scale[free[two_valued]]
    ranges = np.zeros((len(two_valued), parameters.n_free))
    ranges[np.arange(len(two_valued)), first + two_valued] = high[two_valued] / scale - low[two_valued] / scale
    return np.vstack([parameters.whitening / sds[:, None], ranges / TWO_VALUED_SD])
