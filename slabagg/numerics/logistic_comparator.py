"""The least total logistic loss of any θ, between a dual feasible point and a θ that was found.

For any a in [0, 1]ᵀ with Σ aₜ yₜ xₜ = 0, the loss of every θ is at least Σ H(aₜ), with H the binary entropy. Near the
minimum, aₜ = σ(-margin) is almost such a point, and the next Newton step tells how to correct it. A row may always be
left out (aₜ = 0), which is what happens to rows that can be separated from the rest.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit

from slabagg.numerics import losses
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.comparator import Comparator
from slabagg.numerics.frame import LONGEST_ENTRY, Frame, survey
from slabagg.numerics.newton import PILOT_ROWS, Minimum, Objective, minimize, pilot_rows, shortenings
from slabagg.numerics.rows import Chunk, Rows, add_fields

CLOSE_ENOUGH = 0.02
MOST_LEVELS = 8
SEPARATED = 1e-5  # a row that pulls on θ with less is left out at the next level
ROUNDING = 1e-9  # what Σ aₜ yₜ xₜ may keep, as a share of its terms' sizes
WELL_CONDITIONED = 1e-10


def logistic_comparator(rows: Rows, frame: Frame) -> Comparator:
    best = _descend(_candidate(rows, frame, np.zeros(frame.rank)), rows, frame)
    if best.upper - best.lower >= CLOSE_ENOUGH and frame.has_wild_rows:
        best = _descend(best, rows, survey(rows, frame.intercept, robust=False))
    return best._replace(lower=min(best.lower, best.upper))


def _descend(best: Comparator, rows: Rows, frame: Frame) -> Comparator:
    """Each level works on the rows that the one before could not separate, in coordinates made for them."""
    objective = Objective(losses.LOGISTIC, rows, frame)
    for _ in range(MOST_LEVELS):
        best, objective, minimum = _bound_level(best, objective)
        if best.upper - best.lower < CLOSE_ENOUGH:
            break
        keep = partial(_still_pulling, objective, minimum.theta)
        kept = rows.fold(lambda chunk, keep=keep: int(keep(chunk).sum()), int.__add__)  # type: ignore[misc]
        if not 0 < kept < objective.frame.n_rows:
            break
        objective = Objective(losses.LOGISTIC, rows, survey(rows, frame.intercept, keep), keep=keep)
    return best


def _bound_level(best: Comparator, objective: Objective) -> tuple[Comparator, Objective, Minimum]:
    frame, caps = objective.frame, shortenings(objective.frame)
    theta, no_prior = np.zeros(frame.rank), np.zeros(frame.rank)
    if frame.n_rows > 4 * PILOT_ROWS and not objective.keep:
        pilot = replace(objective, rows=pilot_rows(objective.rows), longest_entry=caps[0])
        if pilot.rows.n_rows:
            theta = minimize(pilot, theta, np.full(frame.rank, 0.01), 0.1).theta
    for cap in caps:
        objective = replace(objective, longest_entry=cap)
        for tolerance in (CLOSE_ENOUGH / 4, SEPARATED / 10):
            minimum = minimize(objective, theta, no_prior, tolerance)
            theta, entropy = minimum.theta, _dual_value(objective, minimum)
            exact = cap == LONGEST_ENTRY and not objective.keep
            found = _candidate(objective.rows, frame, theta, minimum.expansion.energy if exact else None)
            best = (found if found.upper < best.upper else best)._replace(lower=max(best.lower, entropy or 0.0))
            if best.upper - best.lower < CLOSE_ENOUGH:
                return best, objective, minimum
        if entropy is None:
            break
    return best, objective, minimum


def _candidate(rows: Rows, frame: Frame, theta: Floats, total: float | None = None) -> Comparator:
    row_losses = partial(_row_losses, frame, frame.basis @ theta)
    if total is None:
        total = rows.fold(lambda chunk: float(row_losses(chunk).sum()), float.__add__)
    return Comparator(0.0, total, row_losses)


def _row_losses(frame: Frame, direction: Floats, chunk: Chunk) -> Floats:
    margins = chunk.y * (frame.standardized(chunk.X) @ direction)
    return np.where(np.isnan(margins), 0.0, np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0))


class _Dual(NamedTuple):
    entropy: float
    balance: Floats  # Σ aₜ yₜ xₜ
    size: Floats  # Σ aₜ |xₜ|
    outside: int  # how many aₜ are not in [0, 1]


def _dual_value(objective: Objective, minimum: Minimum) -> float | None:
    """The lower bound, or None if the corrected point is not feasible or the coordinates cannot tell."""
    frame, curvature = objective.frame, minimum.expansion.curvature
    values = np.linalg.eigvalsh(curvature)
    if len(values) and not values[0] > WELL_CONDITIONED * values[-1]:
        return None
    before, after = frame.split_basis()
    directions = after @ np.column_stack([minimum.theta, minimum.step])
    shortens = objective.longest_entry < LONGEST_ENTRY or frame.longest_norm > LONGEST_ENTRY / 1e10

    def measure(whole: Chunk) -> _Dual:
        chunk = objective.select(whole)
        Z = frame.standardized(chunk.X, objective.longest_entry)
        U = Z if before is None else Z @ before
        margins, corrections = chunk.y * (U @ directions).T
        a = expit(-margins)
        a *= 1 - (1 - a) * corrections
        outside = np.count_nonzero((a < -1e-100) | (a > 1))
        a = np.clip(a, 0, 1)
        entropies = entr(a) + entr(1 - a)
        if shortens:  # the row itself balances with a smaller aₜ, so its entropy does not count
            entropies[np.abs(Z).max(axis=1) >= objective.longest_entry * (1 - 1e-12)] = 0.0
        return _Dual(float(entropies.sum()), (a * chunk.y) @ U, a @ np.abs(U), int(outside))

    dual = objective.rows.fold(measure, add_fields)
    balanced = np.all(np.abs(dual.balance @ after) <= ROUNDING * (dual.size @ np.abs(after)))
    return dual.entropy if balanced and not dual.outside else None


def _still_pulling(objective: Objective, theta: Floats, chunk: Chunk) -> Bools:
    Z = objective.frame.standardized(chunk.X, objective.longest_entry)
    pulls = expit(-chunk.y * (Z @ (objective.frame.basis @ theta))) * np.maximum(1, np.abs(Z).max(axis=1))
    earlier: Callable[[Chunk], Bools] | None = objective.keep
    return (pulls > SEPARATED) & (earlier(chunk) if earlier else True)
