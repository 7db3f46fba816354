"""The least total of a smooth loss over all θ, between a verified dual point and a θ that was found.

Near the minimum, the loss's slopes aₜ at the rows' margins are almost feasible, and the next Newton step says
how to correct it. Rows that a direction separates can lose as little as one likes, so they are set aside (aₜ = 0) and
the rest are bounded in coordinates made for them. Any subset of the rows gives a true bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame, survey
from slabagg.design.rows import PILOT_ROWS, Rows, pilot_rows
from slabagg.losses.interface import LogLikelihoodLoss
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.double_double import DoubleDouble
from slabagg.online.certificate.basis import Basis, Selection
from slabagg.online.certificate.comparator import CLOSE_ENOUGH, Comparator
from slabagg.online.certificate.descent import Minimum, Problem, minimize
from slabagg.online.certificate.duality import DualPoint, dual_bound
from slabagg.online.certificate.scaling import whole_scores

MOST_SEPARATIONS = 12
FIRST_LIMIT, LIMIT_GROWTH = 128.0, 8.0
NEGLIGIBLE_LOSS = CLOSE_ENOUGH / 8
# Newton's, before rows are set aside. A row that only looks separated shows in the second attempt.
TOLERANCES = ((NEGLIGIBLE_LOSS, 1e-7), (1e-14,))
# A binding row's multiplier is at most the others' total, T, over its length. So at this many T its loss is negligible.
LAST_LIMIT = 1e5


def smooth_comparator(rows: Rows, frame: Frame, loss: type[LogLikelihoodLoss]) -> Comparator:
    return search(rows, frame, loss, 0.0)[0]


def search(rows: Rows, frame: Frame, loss: type[LogLikelihoodLoss], target: float) -> tuple[Comparator, Minimum]:
    """For loss(margin - target): the interval, and the minimum that gave its upper end."""
    problem = Problem(rows, Basis.of(frame), loss, target, longest_entry=FIRST_LIMIT)
    best: tuple[Comparator, Minimum] | None = None
    for minimum, is_complete in _minima(problem, frame):
        found = _candidate(minimum, is_whole=minimum.problem.used is problem.used)
        if best is None or not best[0].upper <= found.upper:
            best = found.at_least(best[0].lower if best else 0.0), minimum
        if is_complete and best[0].gap > CLOSE_ENOUGH:
            best = best[0].at_least(dual_bound(rows, minimum.problem.basis, partial(_dual_point, minimum))), best[1]
        if best[0].gap <= CLOSE_ENOUGH:
            break
    assert best
    return best


def _minima(problem: Problem, frame: Frame) -> Iterator[tuple[Minimum, bool]]:
    """Ever more careful attempts, each with whether its basis has every direction of its rows."""
    rows, start = problem.rows, problem.basis.scaling.zero()
    if rows.n_features >= rows.n_rows:  # such rows are nearly always separable, and their exact rank is costly
        yield minimize(problem, start, NEGLIGIBLE_LOSS), False
    elif rows.n_rows > 4 * PILOT_ROWS and (pilot := pilot_rows(rows)).n_rows:
        start = minimize(replace(problem, rows=pilot), start, 0.1).theta
    problem = replace(problem, basis=problem.basis.completed(rows, problem.used))
    for tolerances in TOLERANCES:
        level, theta, count = problem, start, rows.n_rows
        for _ in range(MOST_SEPARATIONS):
            for tolerance in tolerances:
                minimum = _with_long_rows(level, theta, tolerance)
                yield minimum, True
                if minimum.expansion.shortened_loss > NEGLIGIBLE_LOSS:  # long rows contradict one another
                    level = replace(level, longest_entry=FIRST_LIMIT, kept_whole=partial(_is_contested, minimum))
                    minimum = _with_long_rows(level, level.basis.scaling.zero(), tolerance)
                    yield minimum, True
                level, theta = minimum.problem, minimum.theta
            used = partial(_is_inseparable, minimum)
            before, count = count, rows.fold(partial(_count, used), int.__add__)
            if not 0 < count < before:
                break
            basis = Basis.of(survey(rows, frame.intercept, used)).completed(rows, used)
            theta = basis.scaling.translate(theta, level.basis.scaling)
            level = replace(level, basis=basis, used=used)


def _with_long_rows(problem: Problem, theta: DoubleDouble, tolerance: float) -> Minimum:
    """A very long row acts as a constraint, at which Newton's method stalls. So it is lengthened by degrees."""
    while True:
        minimum, limit = minimize(problem, theta, tolerance), problem.longest_entry
        if minimum.expansion.shortened_loss <= NEGLIGIBLE_LOSS or limit > LAST_LIMIT * problem.rows.n_rows:
            return minimum
        problem, theta = replace(minimum.problem, longest_entry=limit * LIMIT_GROWTH), minimum.theta


def _count(used: Selection, chunk: Batch) -> int:
    return int(used(chunk).sum())


def _candidate(minimum: Minimum, is_whole: bool) -> Comparator:
    problem = minimum.problem
    row_losses = partial(_row_losses, problem, minimum.theta)
    if is_whole and not minimum.expansion.shortened_loss:
        return Comparator(0.0, minimum.expansion.loss, row_losses)
    return Comparator.found(problem.rows, row_losses)


def _row_losses(problem: Problem, theta: DoubleDouble, chunk: Batch) -> Floats:
    margins = chunk.y * whole_scores(problem.basis.scaling, theta, chunk.X) - problem.target
    return np.where(np.isnan(chunk.y), 0.0, problem.loss.derivatives(margins).values)


def _dual_point(minimum: Minimum, chunk: Batch) -> DualPoint:
    """The multipliers after the step, to first order. One that the step halves belongs to a separated row."""
    problem, rows = minimum.problem, minimum.problem.scaled(chunk)
    _, slopes, curvatures = problem.terms(chunk, rows, minimum.theta)
    a = slopes - curvatures * chunk.y * rows.scores(minimum.step)
    a = np.where((a > slopes / 2) & (slopes > 0), np.minimum(a, problem.loss.steepest_slope), 0.0)
    return DualPoint(rows, a, problem.loss.dual_values(a) + problem.target * a)


def _is_inseparable(minimum: Minimum, chunk: Batch) -> Bools:
    return _dual_point(minimum, chunk).multipliers > 0


def _is_contested(minimum: Minimum, chunk: Batch) -> Bools:
    rows = minimum.problem.scaled(chunk)
    is_whole = rows.halvings == 0
    return is_whole | (minimum.problem.terms(chunk, rows, minimum.theta).values > NEGLIGIBLE_LOSS / chunk.X.shape[1])
