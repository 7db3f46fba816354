"""The least total of a smooth loss over all θ, between a verified dual point and a θ that was found.

Ordinary rows need only `near_minimum.py`. For the others, the loss's slopes aₜ at the minimum are almost a feasible
point, and the next Newton step says how to correct it. Rows that a direction separates can lose as little as one likes,
so they are set aside (aₜ = 0) and the rest are bounded in coordinates made for them. Any subset gives a true bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.losses.interface import Derivatives, LogLikelihoodLoss
from slabagg.losses.logistic import LogisticLoss
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.double_double import DoubleDouble
from slabagg.numerics.limits import MOST_REFINEMENTS
from slabagg.online.certificate.basis import Basis, Selection, has_label
from slabagg.online.certificate.comparator import CLOSE_ENOUGH, Comparator
from slabagg.online.certificate.descent import Expansion, Minimum, Problem, minimize
from slabagg.online.certificate.duality import DualPoint, dual_bound
from slabagg.online.certificate.near_minimum import ScoreLoss, approach_minimum
from slabagg.online.certificate.scaling import LONGEST_EXACT_ENTRY, Scaling, whole_scores

FIRST_LIMIT = 128.0  # on a row's entries
LIMIT_GROWTH = 8.0
NEGLIGIBLE_LOSS = CLOSE_ENOUGH / 8
# Newton's, before rows are set aside. A row that only looks separated shows in the second attempt.
TOLERANCES = ((NEGLIGIBLE_LOSS, 1e-7), (1e-14,))
# A binding row's multiplier is at most the others' total, T, over its length. So at this many T its loss is negligible.
LAST_LIMIT = 1e5


def smooth_comparator(
    rows: Rows, frame: Frame, loss: type[LogLikelihoodLoss], start: Floats | None = None
) -> Comparator:
    """Bound the least total loss, from a guess at the best coefficients in the data's units if there is one."""
    return search(rows, frame, loss, 0.0, None if start is None else Scaling.of(frame).theta(start))[0]


def search(
    rows: Rows, frame: Frame, loss: type[LogLikelihoodLoss], target: float, start: DoubleDouble | None = None
) -> tuple[Comparator, Minimum]:
    """Return the interval for loss(margin - target), and the minimum that gave its upper end."""
    problem = Problem(rows, Basis.of(frame), loss, target, longest_entry=FIRST_LIMIT)
    best = Comparator(0.0, np.inf, partial(_row_losses, problem, problem.basis.scaling.zero()))
    best_minimum = None
    for found, minimum, needs_bound in _attempts(problem, frame, start):
        if best_minimum is None or not best.upper <= found.upper:
            best = found.at_least(best.lower)
            best_minimum = minimum
        if needs_bound and best.gap > CLOSE_ENOUGH:
            best = best.at_least(dual_bound(rows, minimum.problem.basis, partial(dual_point, minimum)))
        if best.gap <= CLOSE_ENOUGH:
            break
    assert best_minimum
    coefficients = best_minimum.problem.basis.scaling.coefficients(best_minimum.theta)
    return best._replace(coefficients=coefficients), best_minimum


class _Attempt(NamedTuple):
    found: Comparator
    minimum: Minimum
    needs_bound: bool  # and can have one, as its basis has every direction of its rows


def _attempts(problem: Problem, frame: Frame, start: DoubleDouble | None) -> Iterator[_Attempt]:
    """Yield ever more careful attempts."""
    rows = problem.rows
    zero = problem.basis.scaling.zero()
    if rows.n_features >= rows.n_rows:  # such rows are nearly always separable, and their exact rank is costly
        minimum = minimize(problem, zero, NEGLIGIBLE_LOSS)
        yield _Attempt(_candidate(minimum), minimum, False)
    problem = replace(problem, basis=problem.basis.completed(rows, problem.used))

    warm = zero
    if problem.loss is LogisticLoss and not frame.has_wild_rows:
        near = _near_minimum(problem, zero if start is None else start)
        if near.found.gap <= CLOSE_ENOUGH:  # a wider one may mean that floats cancelled, which puts its loss in doubt
            yield near
        if near.found.upper < rows.n_rows * np.logaddexp(0.0, problem.target):  # the loss of 0
            warm = near.minimum.theta
    for theta, tolerances in zip((warm, zero), TOLERANCES, strict=True):
        for minimum in _separating(problem, theta, tolerances):
            yield _Attempt(_candidate(minimum), minimum, True)


def _near_minimum(problem: Problem, start: DoubleDouble) -> _Attempt:
    """Try the method that costs O(d) a row, which is all that ordinary rows need."""
    loss = ScoreLoss(partial(_logistic_of_scores, problem.target), most_curvature=1 / 4, curvature_rate=1.0)
    near = approach_minimum(problem.rows, problem.basis, loss, start.high[:, 0], CLOSE_ENOUGH)
    theta = DoubleDouble.of(near.theta[:, None])
    problem = replace(problem, longest_entry=LONGEST_EXACT_ENTRY)
    expansion = Expansion(near.loss, 0.0, near.descent, near.hessian)
    minimum = Minimum(problem, theta, expansion, DoubleDouble.of(near.step[:, None]))
    found = Comparator(
        near.lower, near.loss, partial(_row_losses, problem, theta), losses_at_marks=near.losses_at_marks
    )
    return _Attempt(found, minimum, False)


def _logistic_of_scores(target: float, y: Floats, scores: Floats) -> Derivatives:
    values, slopes, curvatures = LogisticLoss.derivatives(y * scores - target)
    return Derivatives(values, y * slopes, curvatures)


def _separating(problem: Problem, theta: DoubleDouble, tolerances: tuple[float, ...]) -> Iterator[Minimum]:
    """Minimize to each tolerance, set aside the rows that the minimum separates, and start again on the rest."""
    rows = problem.rows
    count = rows.n_rows
    for _ in range(MOST_REFINEMENTS):
        for tolerance in tolerances:
            minimum = _with_long_rows(problem, theta, tolerance)
            yield minimum
            if minimum.expansion.shortened_loss > NEGLIGIBLE_LOSS:  # long rows contradict one another
                problem = replace(problem, longest_entry=FIRST_LIMIT, kept_whole=partial(_is_contested, minimum))
                minimum = _with_long_rows(problem, problem.basis.scaling.zero(), tolerance)
                yield minimum
            problem = minimum.problem
            theta = minimum.theta
        used = partial(_is_inseparable, minimum)
        remaining = rows.fold(partial(_count, used), int.__add__)
        if not 0 < remaining < count:
            return
        count = remaining
        basis = Basis.of(Frame.of(rows, problem.basis.scaling.intercept, used)).completed(rows, used)
        theta = basis.scaling.translate(theta, problem.basis.scaling)
        problem = replace(problem, basis=basis, used=used)


def _with_long_rows(problem: Problem, theta: DoubleDouble, tolerance: float) -> Minimum:
    """Minimize while long rows are lengthened by degrees: one acts as a constraint, at which Newton's method stalls."""
    while True:
        minimum = minimize(problem, theta, tolerance)
        limit = problem.longest_entry
        if minimum.expansion.shortened_loss <= NEGLIGIBLE_LOSS or limit > LAST_LIMIT * problem.rows.n_rows:
            return minimum
        problem = replace(minimum.problem, longest_entry=limit * LIMIT_GROWTH)
        theta = minimum.theta


def _count(used: Selection, chunk: Batch) -> int:
    return int(used(chunk).sum())


def _candidate(minimum: Minimum) -> Comparator:
    """Return a minimum's loss on all rows at their full length."""
    problem = minimum.problem
    row_losses = partial(_row_losses, problem, minimum.theta)
    if problem.used is has_label and not minimum.expansion.shortened_loss:
        return Comparator(0.0, minimum.expansion.loss, row_losses)
    return Comparator.found(problem.rows, row_losses)


def _row_losses(problem: Problem, theta: DoubleDouble, chunk: Batch) -> Floats:
    margins = chunk.y * whole_scores(problem.basis.scaling, theta, chunk.X) - problem.target
    return np.where(np.isnan(chunk.y), 0.0, problem.loss.derivatives(margins).values)


def dual_point(minimum: Minimum, chunk: Batch) -> DualPoint:
    """Return the multipliers after the step, to first order. One that the step halves belongs to a separated row."""
    problem = minimum.problem
    rows = problem.scaled(chunk)
    _, slopes, curvatures = problem.terms(chunk, rows, minimum.theta)
    a = slopes - curvatures * chunk.y * rows.scores(minimum.step)
    a = np.where((a > slopes / 2) & (slopes > 0), np.minimum(a, problem.loss.steepest_slope), 0.0)
    return DualPoint(rows, a, problem.loss.dual_values(a) + problem.target * a)


def _is_inseparable(minimum: Minimum, chunk: Batch) -> Bools:
    return dual_point(minimum, chunk).multipliers > 0


def _is_contested(minimum: Minimum, chunk: Batch) -> Bools:
    """Say which rows are short, or still lose something when they are shortened."""
    rows = minimum.problem.scaled(chunk)
    is_whole = rows.halvings == 0
    return is_whole | (minimum.problem.terms(chunk, rows, minimum.theta).values > NEGLIGIBLE_LOSS / chunk.X.shape[1])
