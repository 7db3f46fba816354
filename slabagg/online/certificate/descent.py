"""The least total of a smooth loss, by Newton's method, in coordinates that follow the Hessian to any conditioning."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.rows import Rows, add_fields
from slabagg.losses.interface import Derivatives, LogLikelihoodLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.double_double import DoubleDouble
from slabagg.numerics.limits import MOST_REFINEMENTS, MOST_STEPS
from slabagg.online.certificate.basis import Basis, Selection, Whitening, has_label
from slabagg.online.certificate.scaling import LONGEST_EXACT_ENTRY, ScaledRows

FAR_MARGIN = 100.0  # a row beyond it counts as separated


class Expansion(NamedTuple):
    loss: float
    shortened_loss: float  # the part of it on rows that were shortened
    descent: Floats  # minus the gradient
    hessian: Floats


@dataclass(frozen=True)
class Problem:
    """The least Σ loss(y ⟨z, θ⟩ - target) over the used rows."""

    rows: Rows
    basis: Basis
    loss: type[LogLikelihoodLoss]
    target: float
    used: Selection = has_label
    longest_entry: float = LONGEST_EXACT_ENTRY
    kept_whole: Selection | None = None  # rows to which `longest_entry` does not apply
    least_curvature: float = 1e-12  # over 1 + margin², so that a direction in which all rows are far keeps a scale

    def scaled(self, chunk: Batch) -> ScaledRows:
        if self.kept_whole is None:
            return self.basis.scaling.apply(chunk.X, self.longest_entry)
        limits = np.where(self.kept_whole(chunk), LONGEST_EXACT_ENTRY, self.longest_entry)
        return self.basis.scaling.apply(chunk.X, limits)

    def terms(self, chunk: Batch, rows: ScaledRows, theta: DoubleDouble) -> Derivatives:
        """Return each row's loss and derivatives, or 0 where a row is not used."""
        used = self.used(chunk)
        margins = np.where(used, chunk.y * rows.scores(theta) - self.target, 0.0)
        values, slopes, curvatures = self.loss.derivatives(margins)
        slopes[margins >= FAR_MARGIN] = 0.0
        curvatures += self.least_curvature / (1 + np.minimum(np.abs(margins), 1e150) ** 2)
        return Derivatives(*(np.where(used, term, 0.0) for term in (values, slopes, curvatures)))

    def expand(self, theta: DoubleDouble) -> Expansion:
        """Sum the loss and its derivatives at θ. The loss is infinite if they overflow."""

        def measure(chunk: Batch) -> Expansion:
            rows = self.scaled(chunk)
            values, slopes, curvatures = self.terms(chunk, rows, theta)
            design = Design.of_dense(rows.times(self.basis.matrix).values)
            descent = design.rmatvec(np.where(chunk.y > 0, slopes, -slopes))
            shortened_loss = float(values[rows.halvings > 0].sum())
            return Expansion(float(values.sum()), shortened_loss, descent, design.gram(curvatures))

        with np.errstate(over="ignore", invalid="ignore"):
            total = self.rows.fold(measure, add_fields)
        return total if np.isfinite(total.hessian).all() else total._replace(loss=np.inf)


class Minimum(NamedTuple):
    problem: Problem  # in the coordinates that the search ended with
    theta: DoubleDouble
    expansion: Expansion
    step: DoubleDouble  # the Newton step that was not taken


def minimize(problem: Problem, theta: DoubleDouble, tolerance: float) -> Minimum:
    """Take Newton steps until the next promises less than `tolerance`, which a separated row can bring about early."""
    here = problem.expand(theta)
    step = problem.basis.scaling.zero()
    whitenings = 0
    for _ in range(MOST_STEPS):
        if not np.isfinite(here.loss):
            break
        basis = problem.basis
        whitening = Whitening.of(here.hessian)
        if whitening.is_needed and whitenings < MOST_REFINEMENTS:
            problem = replace(problem, basis=basis.whitened(whitening, problem.rows, problem.used))
            if whitening.is_singular:
                here = problem.expand(theta)
                whitenings += 1
                continue
        whitenings = 0
        image = here.descent @ whitening.root
        direction = whitening.root @ image
        step = basis.theta(direction)
        promise = float(image @ image) / 2
        if not promise > tolerance:
            break
        moved = _backtrack(problem, basis, theta, here.loss, direction, promise)
        if moved is None:
            break
        theta, here = moved
    return Minimum(problem, theta, here, step)


def _backtrack(
    problem: Problem, basis: Basis, theta: DoubleDouble, loss: float, direction: Floats, promise: float
) -> tuple[DoubleDouble, Expansion] | None:
    """Shorten a step, given in `basis`, until Armijo's rule accepts it. Returns where it leads, or None."""
    length = 1.0
    while length > 1e-30:
        trial = theta.plus(basis.theta(length * direction))
        there = problem.expand(trial)
        rise = there.loss - loss - 1e-14 * loss  # the last steps gain less than a sum resolves
        if rise <= -1e-4 * length * promise:
            return trial, there
        length *= 0.4 if rise < 10 * length * promise else 0.1
    return None
