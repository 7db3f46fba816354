"""The least total hinge loss of any θ: a linear programme, bounded below by its dual.

For any a in [0, 1]ᵀ with Σ aₜ yₜ xₜ = 0, the normalized loss of every θ is at least Σ aₜ. That dual has one constraint
for each dimension, and its multipliers are the best θ. On many rows, only those near the margin stay variables.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from slabagg.numerics import losses
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.comparator import Comparator
from slabagg.numerics.frame import Frame, survey
from slabagg.numerics.newton import Objective, minimize, shortenings
from slabagg.numerics.rows import Chunk, Rows, add_fields

LONGEST_ENTRY = 1e7  # what the solver's tolerances allow
WHOLE_PROGRAMME_ROWS = 20_000
MOST_VARIABLES = 1_000_000
CLOSE_ENOUGH = 0.02
MOST_LEVELS = 8
LEAST_RESOLVED = 1e4  # rows that spread this many times less than the frame's scale get a frame of their own


class _Band(NamedTuple):
    rows: list[Floats]  # near the margin, each times its label
    positions: list[Ints]
    whole: list[Floats]  # 1 for each of them that was not shortened
    violators: Floats  # the sum of the rows well inside the margin, whose aₜ is fixed at 1
    n_violators: int  # of those, the ones that were not shortened


def hinge_comparator(rows: Rows, frame: Frame) -> Comparator:
    """A lower bound counts only if the rows that it rests on are resolved by the coordinates that it was found in."""
    best, objective = _candidate(rows, frame, np.zeros(frame.rank)), Objective(losses.HINGE, rows, frame, LONGEST_ENTRY)
    if not frame.rank:
        return best._replace(lower=best.upper)
    for _ in range(MOST_LEVELS):
        best, lower, keep = _solve(best, objective)
        if lower < CLOSE_ENOUGH or not keep:
            break
        closer = survey(rows, frame.intercept, keep)
        if not closer.rank or not np.any(closer.scale < objective.frame.scale / LEAST_RESOLVED):
            return best._replace(lower=min(lower, best.upper))
        objective = replace(objective, frame=closer, keep=keep)
    return best


def _solve(best: Comparator, objective: Objective) -> tuple[Comparator, float, Callable[[Chunk], Bools] | None]:
    """The better of `best` and the programme's θ; the dual's value; and the rows that it rests on."""
    rows, frame = objective.rows, objective.frame
    guess, width = np.zeros(frame.rank), np.inf
    if frame.n_rows > WHOLE_PROGRAMME_ROWS:
        for cap in shortenings(frame, LONGEST_ENTRY):
            guess = minimize(replace(objective, longest_entry=cap), guess, np.full(frame.rank, 1e-6), 0.1).theta
        width = WHOLE_PROGRAMME_ROWS / frame.n_rows / 4
    lower, support = 0.0, None
    while True:
        band = rows.fold(partial(_band, objective, guess, width), add_fields)
        variables = np.concatenate(band.rows)
        if len(variables) > MOST_VARIABLES:
            break
        if len(variables):
            solution = linprog(-np.concatenate(band.whole), A_eq=variables.T, b_eq=-band.violators, bounds=(0, 1))
            if solution.success:
                lower, theta = band.n_violators - solution.fun, -solution.eqlin.marginals
                support = partial(_supporting, objective, guess, width, np.concatenate(band.positions)[solution.x > 0])
                # Also a hair longer, since a separating θ meets its margins only to the solver's tolerance.
                tries = (_candidate(rows, frame, theta * stretch) for stretch in (1, 1 + 1e-5))
                best = min(best, *tries, key=lambda candidate: candidate.upper)
        if best.upper - lower < CLOSE_ENOUGH or width == np.inf:
            break
        width = 3 * width if width < 1e6 else np.inf
    return best, lower, support


def _place(objective: Objective, theta: Floats, chunk: Chunk) -> tuple[Floats, Bools, Floats]:
    """Each row times its label; whether it was not shortened; and how far beyond the margin it is, NaN if left out."""
    frame = objective.frame
    Z = frame.standardized(chunk.X, LONGEST_ENTRY)
    signed = chunk.y[:, None] * (Z @ frame.basis)
    excess = (signed @ theta - 1) / np.maximum(1, np.linalg.norm(signed, axis=1) / frame.typical_norm)
    intact = np.abs(Z).max(axis=1) < LONGEST_ENTRY * (1 - 1e-12)
    return signed, intact, np.where(objective.keep(chunk), excess, np.nan) if objective.keep else excess


def _band(objective: Objective, theta: Floats, width: float, chunk: Chunk) -> _Band:
    signed, intact, excess = _place(objective, theta, chunk)
    near, inside = np.abs(excess) <= width, excess < -width
    positions, gains = chunk.start + np.flatnonzero(near), intact[near].astype(float)
    return _Band([signed[near]], [positions], [gains], signed[inside].sum(axis=0), int(np.sum(inside & intact)))


def _supporting(objective: Objective, theta: Floats, width: float, positions: Ints, chunk: Chunk) -> Bools:
    """The rows whose aₜ is positive: those that the solver chose, and those fixed at 1."""
    chosen = np.isin(chunk.start + np.arange(len(chunk.y)), positions)
    return chosen | (_place(objective, theta, chunk)[2] < -width)


def _candidate(rows: Rows, frame: Frame, theta: Floats) -> Comparator:
    def row_losses(chunk: Chunk) -> Floats:
        return np.fmax(1 - chunk.y * (frame.standardized(chunk.X) @ (frame.basis @ theta)), 0.0)

    return Comparator(0.0, rows.fold(lambda chunk: float(row_losses(chunk).sum()), float.__add__), row_losses)
