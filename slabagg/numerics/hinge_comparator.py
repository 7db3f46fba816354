"""The least total hinge loss of any θ: a linear programme, bounded below by its dual.

For any a in [0, 1]ᵀ with Σ aₜ yₜ xₜ = 0, the normalized loss of every θ is at least Σ aₜ. That dual has one constraint
for each dimension, and its multipliers are the best θ. On many rows, only those near the margin stay variables.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from slabagg.numerics import losses
from slabagg.numerics.arrays import Floats
from slabagg.numerics.comparator import Comparator
from slabagg.numerics.frame import Frame
from slabagg.numerics.newton import Objective, minimize, shortenings
from slabagg.numerics.rows import Chunk, Rows, add_fields

LONGEST_ENTRY = 1e7  # what the solver's tolerances allow
WHOLE_PROGRAMME_ROWS = 20_000
MOST_VARIABLES = 1_000_000
CLOSE_ENOUGH = 0.02


class _Band(NamedTuple):
    rows: list[Floats]  # near the margin, each times its label
    whole: list[Floats]  # 1 for each of them that was not shortened
    violators: Floats  # the sum of the rows well inside the margin, whose aₜ is fixed at 1
    count: int  # of those, the ones that were not shortened


def hinge_comparator(rows: Rows, frame: Frame) -> Comparator:
    theta, width = np.zeros(frame.rank), np.inf
    best = _candidate(rows, frame, theta)
    if rows.n_rows > WHOLE_PROGRAMME_ROWS:
        for cap in shortenings(frame, LONGEST_ENTRY):
            theta = minimize(Objective(losses.HINGE, rows, frame, cap), theta, np.full(frame.rank, 1e-6), 0.1).theta
        width = WHOLE_PROGRAMME_ROWS / rows.n_rows / 4
    while frame.rank:
        band = rows.fold(partial(_band, frame, theta, width), add_fields)
        variables = np.concatenate(band.rows)
        if len(variables) > MOST_VARIABLES:
            return best
        if len(variables):
            gains = np.concatenate(band.whole)
            solution = linprog(-gains, A_eq=variables.T, b_eq=-band.violators, bounds=(0, 1))
            if solution.success:
                # A hair longer, since a separating θ meets its margins only to the solver's tolerance.
                tries = (_candidate(rows, frame, -solution.eqlin.marginals * stretch) for stretch in (1, 1 + 1e-5))
                found = min(best, *tries, key=lambda candidate: candidate.upper)
                best = found._replace(lower=min(found.upper, max(best.lower, band.count - solution.fun)))
        if best.upper - best.lower < CLOSE_ENOUGH or width == np.inf:
            return best
        width = 3 * width if width < 1e6 else np.inf
    return best._replace(lower=best.upper)


def _band(frame: Frame, theta: Floats, width: float, whole: Chunk) -> _Band:
    chunk = whole.labelled()
    Z = frame.standardized(chunk.X, LONGEST_ENTRY)
    intact = np.abs(Z).max(axis=1) < LONGEST_ENTRY * (1 - 1e-12)
    signed = chunk.y[:, None] * (Z @ frame.basis)
    excess = (signed @ theta - 1) / np.maximum(1, np.linalg.norm(signed, axis=1) / frame.typical_norm)
    near, inside = np.abs(excess) <= width, excess < -width
    return _Band([signed[near]], [intact[near].astype(float)], inside @ signed, int(np.sum(inside & intact)))


def _candidate(rows: Rows, frame: Frame, theta: Floats) -> Comparator:
    def row_losses(chunk: Chunk) -> Floats:
        return np.fmax(1 - chunk.y * (frame.standardized(chunk.X) @ (frame.basis @ theta)), 0.0)

    return Comparator(0.0, rows.fold(lambda chunk: float(row_losses(chunk).sum()), float.__add__), row_losses)
