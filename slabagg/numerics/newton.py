"""Damped Newton steps on a total margin loss, one pass over the rows for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slabagg.numerics import losses
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.frame import LONGEST_ENTRY, Frame
from slabagg.numerics.rows import ArrayRows, Chunk, Rows, add_fields, labelled_rows

HINGE_SMOOTHING = 0.1  # the variance of the margin's blur, which gives the hinge a curvature
MOST_STEPS = 60
LEAST_CURVATURE = 1e-13  # as a share of the largest
PILOT_ROWS = 32768


class Expansion(NamedTuple):
    """The total energy around one θ."""

    energy: float
    force: Floats  # minus the gradient
    curvature: Floats


@dataclass(frozen=True)
class Objective:
    """The total energy of the labelled rows that `keep` selects, as a function of θ in the frame's coordinates."""

    kind: int
    rows: Rows
    frame: Frame
    longest_entry: float = LONGEST_ENTRY  # longer rows count as if shortened to this
    keep: Callable[[Chunk], Bools] | None = None

    def select(self, chunk: Chunk) -> Chunk:
        return (chunk.where(self.keep(chunk)) if self.keep else chunk).labelled()

    def expand(self, theta: Floats) -> Expansion:
        frame = self.frame
        before, after = frame.split_basis()
        direction = after @ theta

        def measure(whole: Chunk) -> Expansion:
            chunk = self.select(whole)
            Z = frame.standardized(chunk.X, self.longest_entry)
            Z = Z if before is None else Z @ before
            energy, force = _weigh(self.kind, Z, chunk.y, direction)
            return Expansion(energy, force, Z.T @ Z)

        energy, force, curvature = self.rows.fold(measure, add_fields)
        return Expansion(energy, force @ after, after.T @ curvature @ after)


class Minimum(NamedTuple):
    theta: Floats
    expansion: Expansion  # at theta, without the prior
    step: Floats  # the Newton step that was not taken


def minimize(
    objective: Objective, theta: Floats, prior_precision: Floats, tolerance: float, known: Expansion | None = None
) -> Minimum:
    """Stops when the next step promises less than `tolerance`.

    The prior is centred and diagonal, and may be zero. `known` is the expansion at `theta`, if it is at hand.
    """
    here = known or objective.expand(theta)
    for steps_left in range(MOST_STEPS, -1, -1):
        force = here.force - prior_precision * theta
        step = solve_semidefinite(here.curvature + np.diag(prior_precision), force)
        promise = step @ force / 2
        if not promise > tolerance or not steps_left:
            break
        value, length = here.energy + prior_precision @ theta**2 / 2, 1.0
        while True:
            trial = theta + length * step
            there = objective.expand(trial)
            rise = there.energy + prior_precision @ trial**2 / 2 - value
            if rise <= -1e-4 * length * promise:
                break
            length *= 0.4 if rise < 10 * length * promise else 0.1
            if length < 1e-12:
                return Minimum(theta, here, step)
        theta, here = trial, there
    return Minimum(theta, here, step)


def solve_semidefinite(matrix: Floats, vector: Floats) -> Floats:
    """Within the directions whose curvature stands above rounding."""
    units = np.sqrt(matrix.diagonal())
    units[units == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / units / units[:, None])
    clear = values > LEAST_CURVATURE * values.max(initial=0.0)
    return vectors[:, clear] @ (vectors[:, clear].T @ (vector / units) / values[clear]) / units


def shortenings(frame: Frame, longest: float = LONGEST_ENTRY) -> list[float]:
    """Growing caps on the rows' entries, ending with one that caps little or nothing.

    Newton's method stalls on a wild row, which acts as a wall. Letting the wall harden by degrees finds the way.
    """
    caps = [10.0**power for power in (*range(2, 10), *range(10, 100, 3))]
    return [cap for cap in caps if cap < min(frame.longest_norm / 100, longest)] + [longest]


def pilot_rows(rows: Rows) -> ArrayRows:
    """Evenly spaced labelled rows, on which a search can start cheaply."""
    return labelled_rows(rows, stride=(rows.n_rows // PILOT_ROWS) | 1)


@compiled
def _weigh(kind: int, Z: Floats, y: Floats, theta: Floats) -> tuple[float, Floats]:
    """The rows' total energy and force. Each row is then scaled by the square root of its curvature."""
    margins, forces, curvatures, energy = y * (Z @ theta), np.empty(len(y)), np.empty(len(y)), 0.0
    if kind == losses.LOGISTIC:
        for i in range(len(y)):
            energy += losses.logistic.energy(margins[i])
        for i in range(len(y)):
            forces[i] = losses.logistic.force(margins[i])
            curvatures[i] = forces[i] * losses.logistic.vote(margins[i])
    else:
        for i in range(len(y)):
            log_mass, forces[i], curvature = losses.tilted(kind, margins[i], HINGE_SMOOTHING)
            energy, curvatures[i] = energy - log_mass, max(curvature, 0.0)
    force = (y * forces) @ Z
    for i in range(len(y)):
        root = np.sqrt(curvatures[i])
        for j in range(Z.shape[1]):
            Z[i, j] *= root
    return energy, force
