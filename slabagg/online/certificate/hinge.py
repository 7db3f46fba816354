"""The least total hinge loss of any θ: a linear programme, whose dual point is verified before it counts.

The dual's φ is a itself. It has one constraint for each dimension, and their multipliers give the best θ. A smoothed
hinge is minimized first. That gives coordinates in which the solver's tolerances mean something, and it tells which
rows are near the margin: on many rows, only those stay variables.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows, add_fields
from slabagg.losses.logistic import LogisticLoss
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.double_double import DoubleDouble
from slabagg.online.certificate.basis import Whitening, has_label
from slabagg.online.certificate.comparator import CLOSE_ENOUGH, Comparator
from slabagg.online.certificate.descent import Problem, minimize
from slabagg.online.certificate.duality import DualPoint, dual_bound
from slabagg.online.certificate.scaling import ScaledRows, Scaling, whole_scores
from slabagg.online.certificate.smooth import search

SHARPNESS = 8.0  # c in log(1 + exp(c (1 - margin))) / c; a power of two, so dividing by it is exact
FAR_CURVATURE = 0.1  # keeps a separated direction from being stretched until its rows' costs fall under the tolerance
SOLVER_TOLERANCE = 1e-7  # HiGHS's: a smaller variable is noise, and may belong to a separated row
WHOLE_PROGRAMME_ROWS = 20_000
MOST_VARIABLES = 1_000_000
TOO_MANY = f"over {MOST_VARIABLES:,} rows lie near the margin, which is more than the linear programme takes"


class _Placed(NamedTuple):
    """A chunk, seen from the smoothed minimum."""

    rows: ScaledRows
    signed: Floats  # y u / length
    lengths: Floats  # in typical rows, and at least 1
    shortfalls: Floats  # (1 - margin) / length; NaN where there is no label


class _Band(NamedTuple):
    signed: list[Floats]
    lengths: list[Floats]
    shortfalls: list[Floats]
    positions: list[Ints]
    violators: Floats  # Σ y u over the rows well inside the margin, whose multipliers are fixed at 1


def hinge_comparator(rows: Rows, frame: Frame, start: Floats | None = None) -> Comparator:
    """Bound the least total loss, from a guess at the best coefficients in the data's units if there is one."""
    sharpened = None if start is None else Scaling.of(frame).theta(SHARPNESS * start)
    smoothed = search(rows, frame, LogisticLoss, SHARPNESS, sharpened)[1]
    scaling = smoothed.problem.basis.scaling
    guess = DoubleDouble(*(part / SHARPNESS for part in smoothed.theta))
    best = Comparator.found(rows, partial(_row_losses, scaling, guess))
    if best.gap <= CLOSE_ENOUGH:
        return best
    problem = _whitened(smoothed.problem, smoothed.theta)
    width = WHOLE_PROGRAMME_ROWS / rows.n_rows / 4 if rows.n_rows > WHOLE_PROGRAMME_ROWS else np.inf
    while True:
        band = rows.fold(partial(_band, problem, guess, width), add_fields)
        if sum(map(len, band.positions)) > MOST_VARIABLES:
            return best._replace(cause=TOO_MANY)
        before = best
        best = _solve(best, problem, guess, width, band)
        is_stuck = before.lower > 0 and best.gap > before.gap - CLOSE_ENOUGH / 10  # so the band is not the cause
        if best.gap <= CLOSE_ENOUGH or is_stuck or width == np.inf:
            return best
        width = 3 * width if width < 1e3 else np.inf


def _whitened(problem: Problem, theta: DoubleDouble) -> Problem:
    """Return the problem on all labelled rows, in coordinates where those near the margin have entries of about 1."""
    is_known = problem.basis.has_exact_rank and problem.used is has_label
    basis = problem.basis._replace(has_exact_rank=is_known).completed(problem.rows, has_label)
    problem = replace(problem, basis=basis, used=has_label, least_curvature=FAR_CURVATURE)
    problem = minimize(problem, theta, np.inf).problem
    expansion = problem.expand(theta)
    if not np.isfinite(expansion.loss):
        return problem
    whitening = Whitening.of(expansion.hessian / max(expansion.loss / SHARPNESS, CLOSE_ENOUGH))
    return replace(problem, basis=problem.basis.whitened(whitening, problem.rows, has_label))


def _solve(best: Comparator, problem: Problem, guess: DoubleDouble, width: float, band: _Band) -> Comparator:
    """Solve the programme on a band. Its variables are multiplier × length, and its duals the step from `guess`."""
    signed, lengths, shortfalls = (np.concatenate(field) for field in band[:3])
    if not (len(signed) and np.isfinite(signed).all()):
        return best
    limits = np.column_stack([np.zeros(len(lengths)), lengths])
    solution = linprog(-shortfalls, A_eq=signed.T, b_eq=-band.violators, bounds=limits)
    if not solution.success:
        return best
    basis = problem.basis
    solved = np.where(solution.x > SOLVER_TOLERANCE, np.minimum(solution.x / lengths, 1), 0.0)
    point = partial(_dual_point, problem, guess, width, np.concatenate(band.positions), solved)
    best = best.at_least(dual_bound(problem.rows, basis, point))
    theta = guess.plus(basis.theta(-solution.eqlin.marginals))
    return best.or_better(Comparator.found(problem.rows, partial(_row_losses, basis.scaling, theta)))


def _place(problem: Problem, guess: DoubleDouble, chunk: Batch) -> _Placed:
    rows = problem.scaled(chunk)
    U = rows.times(problem.basis.matrix)
    lengths = np.maximum(U.lengths / np.sqrt(max(problem.basis.rank, 1)), 1)
    return _Placed(rows, U.values * (chunk.y / lengths)[:, None], lengths, (1 - chunk.y * rows.scores(guess)) / lengths)


def _band(problem: Problem, guess: DoubleDouble, width: float, chunk: Batch) -> _Band:
    _, signed, lengths, shortfalls = _place(problem, guess, chunk)
    near = np.abs(shortfalls) <= width
    inside = shortfalls > width
    positions = chunk.positions[near]
    return _Band([signed[near]], [lengths[near]], [shortfalls[near]], [positions], lengths[inside] @ signed[inside])


def _dual_point(
    problem: Problem, guess: DoubleDouble, width: float, positions: Ints, solved: Floats, chunk: Batch
) -> DualPoint:
    placed = _place(problem, guess, chunk)
    multipliers = (placed.shortfalls > width).astype(float)
    here = slice(*np.searchsorted(positions, chunk.positions[[0, -1]] + [0, 1]))
    multipliers[positions[here] - chunk.positions[0]] = solved[here]
    return DualPoint(placed.rows, multipliers, multipliers)


def _row_losses(scaling: Scaling, theta: DoubleDouble, chunk: Batch) -> Floats:
    return np.where(np.isnan(chunk.y), 0.0, np.maximum(1 - chunk.y * whole_scores(scaling, theta, chunk.X), 0))
