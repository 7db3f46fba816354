"""A margin loss or the softmax: the mode under a weak prior, and its covariance, within a bounded amount of work."""

import math
from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import LONGEST_ENTRY
from slabagg.design.rows import ArrayRows
from slabagg.fitting.inference.estimate import Estimate
from slabagg.fitting.inference.gaussian import cross_products, sandwich_root
from slabagg.fitting.inference.parameters import WILD_ENTRY, Parameters
from slabagg.fitting.inference.weak_prior import TAIL, WeakPosterior, WeakPrior
from slabagg.fitting.solver.curvature import GramHessian, ImpreciseError, RootHessian
from slabagg.fitting.solver.likelihoods import MarginLikelihood
from slabagg.fitting.solver.newton import STEP_ERROR, Mode, Start, find_mode
from slabagg.fitting.solver.objective import Evaluation, Objective, Precision
from slabagg.fitting.solver.summary import ROWS_PER_START_ROW, START_ROWS
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import gram_root
from slabagg.numerics.limits import MOST_STEPS

# Work is counted as the products in a Hessian and its factor: (rows + parameters) × parameters².
LARGE_WORK = 2e8  # from which the search stops within a few hundredths of a standard error
WORK_BUDGET = 1e11  # for all rounds of the search
FEWEST_ROUNDS = 20  # however much they cost, so that a long table gets as many passes as its fit took


class TooCostlyError(ArithmeticError):
    """The search needs more work than it is allowed."""


@dataclass(frozen=True)
class _BudgetedObjective(Objective):
    def refined(self) -> Objective:
        """Refuse a QR factorization that is beyond the budget: it takes a row of the Hessian's root for each class."""
        root_work = self.n_scores * self.n_labelled * self.n_parameters**2
        if self.precision == Precision.DOUBLE and self.n_scores > 1 and root_work * FEWEST_ROUNDS > WORK_BUDGET:
            raise TooCostlyError
        return super().refined()


@dataclass(frozen=True)
class _OuterProducts(MarginLikelihood):
    """Its Hessian is Σ w g gᵀ over the rows' gradients g, or Σ w² g gᵀ for sampling weights."""

    is_sampled: bool

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        loss, slopes, _ = super().terms(batch, scores)
        return loss, slopes, slopes**2 if self.is_sampled else slopes**2 / batch.weights()


def margin_estimate(
    objective: Objective, parameters: Parameters, weight: float, hint: Start | Floats | None, is_sampled: bool
) -> Estimate:
    """Find the mode and its covariance. May raise TooCostlyError.

    `weight` is the rows' total. `hint` is a θ of the objective near the mode, or the last passes of a search for one.
    """
    budgeted = _BudgetedObjective(*(getattr(objective, field.name) for field in fields(objective)))
    shortened = replace(budgeted, longest_entry=WILD_ENTRY)
    search = _WeakSearch(shortened, parameters, weight)
    mode = search.solve(search.start(hint))

    # Newton's method stalls on a wild row, so those were shortened. That changes nothing if all are far on their
    # label's side. Otherwise they hold a coefficient near zero, and the search from zero is the one that works.
    whole = replace(shortened, longest_entry=LONGEST_ENTRY)
    if len(parameters.wild) and not _is_mode_of(whole, search.prior, mode):
        second_search = _WeakSearch(whole, parameters, weight)
        second = second_search.solve(np.zeros(whole.n_parameters))
        if second.converged and second.here.loss <= mode.here.loss + TAIL:
            search = second_search
            mode = second
        else:
            mode = mode._replace(converged=False)

    prior = search.prior
    assert isinstance(mode.posterior, WeakPosterior)
    root = mode.posterior.covariance_root()
    likelihood = objective.likelihood
    is_no_likelihood = isinstance(likelihood, MarginLikelihood) and kernels.mistake_cost_of(likelihood.kind) < math.inf
    if is_sampled or is_no_likelihood:
        inflation = weight / max(weight - parameters.n_free, 1)  # as in MacKinnon and White's HC1
        gradients = inflation**0.5 * _gradients_root(mode, prior, parameters, is_sampled)
        root = sandwich_root(root, [gradients, prior.precision_root(mode.theta)])
    return Estimate(mode.theta[prior.chosen][prior.by_score], root[prior.by_score], converged=mode.converged)


class _WeakSearch:
    """Where a search under the weak prior starts, and how much work it gets."""

    def __init__(self, objective: Objective, parameters: Parameters, weight: float) -> None:
        self.objective = objective
        self.parameters = parameters
        self.weight = weight
        width = objective.n_scores * parameters.width
        self.work = (objective.n_labelled + width) * width**2
        self.prior = WeakPrior(objective, parameters)

    def start(self, hint: Start | Floats | None) -> Start | Floats:
        """Return the hint with the unchosen entries at zero; or without one, the mode of the sample or zero."""
        with suppress(ImpreciseError):
            if isinstance(hint, Start):
                return self._from_passes(hint)
        zero = np.zeros(self.objective.n_parameters)
        if self.objective.n_labelled < ROWS_PER_START_ROW * START_ROWS:
            return zero
        batch = self.parameters.sample.batch
        sample = self.objective.over(ArrayRows.of(batch))
        theta = None
        with suppress(ImpreciseError):
            if isinstance(hint, np.ndarray):
                theta = hint if self._is_allowed(hint) else self._projected(hint, sample.evaluate(hint, True))
        if theta is None:
            theta = find_mode(sample, WeakPrior(sample, self.parameters), zero, most_rounds=FEWEST_ROUNDS).theta
        here = self.objective.evaluate(theta, True)
        one_row = batch.cut(0, 1)._replace(weight=np.full(1, self.weight))
        loss_at_zero, _, _ = self.objective.likelihood.terms(one_row, np.zeros((self.objective.n_scores, 1)))
        return Start(here, here) if here.loss <= loss_at_zero else zero

    def solve(self, start: Start | Floats) -> Mode:
        rounds = int(np.clip(WORK_BUDGET / self.work, FEWEST_ROUNDS, MOST_STEPS))
        if self.work >= LARGE_WORK:
            return find_mode(self.objective, self.prior, start, STEP_ERROR, rounds)
        mode = find_mode(self.objective, self.prior, start, STEP_ERROR**3, rounds)
        # The last Hessian may be some steps old, and another costs little.
        return find_mode(mode.objective, self.prior, mode.theta, STEP_ERROR**3, most_rounds=1)

    def _from_passes(self, passes: Start) -> Start | Floats:
        assert passes.anchor.hessian
        if len(self.parameters.level_counts):
            self.prior.learn_levels(passes.here, self.prior.posterior(passes.anchor.hessian, passes.here.theta))
        if self._is_allowed(passes.here.theta):
            return passes
        return self._projected(passes.here.theta, passes.anchor)

    def _is_allowed(self, theta: Floats) -> bool:
        return not np.delete(theta, self.prior.chosen).any()

    def _projected(self, theta: Floats, anchor: Evaluation) -> Floats:
        """Return the chosen entries whose scores are nearest to θ's, in the metric of the anchor's Hessian."""
        assert anchor.hessian
        posterior = self.prior.posterior(anchor.hessian, theta)
        allowed = np.zeros(len(theta))
        allowed[self.prior.chosen] = theta[self.prior.chosen]
        return allowed + posterior.solve(anchor.hessian.times(theta - allowed))


def _is_mode_of(objective: Objective, prior: WeakPrior, mode: Mode) -> bool:
    """Return whether a search of another objective, from a mode, ends at once with the same value."""
    again = find_mode(objective, prior, mode.theta, most_rounds=1)
    return again.converged and abs(again.least - mode.least) < 10 * STEP_ERROR


def _gradients_root(mode: Mode, prior: WeakPrior, parameters: Parameters, is_sampled: bool) -> Floats:
    """Return a root of the sum of the outer products of the rows' gradients, on the chosen entries."""
    objective = mode.objective
    if isinstance(objective.likelihood, MarginLikelihood):  # the objective's sums spare the zeros of many levels
        outer = replace(objective, likelihood=_OuterProducts(objective.likelihood.kind, is_sampled))
        products = outer.evaluate(mode.theta, True).hessian
        if isinstance(products, RootHessian):
            return products.root[:, prior.chosen]
        assert isinstance(products, GramHessian)
        return gram_root(products.among(prior.chosen))

    theta = mode.theta[prior.chosen][prior.by_score]

    def gradients(chunk: Batch) -> Floats:
        Z = parameters.span.columns(chunk.X, objective.longest_entry)
        _, slopes, _ = objective.likelihood.terms(chunk, theta @ Z.T)
        rows = np.empty((len(Z), len(prior.chosen)))
        rows[:, prior.by_score] = slopes.T[:, :, None] * Z[:, None, :]
        return rows

    return gram_root(cross_products(objective.rows, gradients))
