"""The least total of a smooth loss, by Newton's method, in coordinates that follow the Hessian to any conditioning."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.rows import Rows, add_fields
from slabagg.losses.interface import Derivatives, LogLikelihoodLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.double_double import DoubleDouble
from slabagg.online.certificate.basis import Basis, Selection, Whitening, has_label
from slabagg.online.certificate.scaling import LONGEST_EXACT_ENTRY, ScaledRows

MOST_DESCENT_STEPS = 200  # the norm of θ grows by about half a step, so this crosses thirty powers of ten
MOST_WHITENINGS = 6  # in a row; each gains six digits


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
        limits = np.where(self.kept_whole(chunk), LONGEST_EXACT_ENTRY, self.longest_entry) if self.kept_whole else None
        return self.basis.scaling.apply(chunk.X, self.longest_entry if limits is None else limits)

    def terms(self, chunk: Batch, rows: ScaledRows, theta: DoubleDouble) -> Derivatives:
        """0 where a row is not used."""
        margins = np.where(used := self.used(chunk), chunk.y * rows.scores(theta) - self.target, 0.0)
        values, slopes, curvatures = self.loss.derivatives(margins)
        least = self.least_curvature / (1 + np.minimum(np.abs(margins), 1e150) ** 2)
        return Derivatives(used * values, (used & (margins < 100)) * slopes, used * (curvatures + least))

    def expand(self, theta: DoubleDouble) -> Expansion:
        def measure(chunk: Batch) -> Expansion:
            rows = self.scaled(chunk)
            values, slopes, curvatures = self.terms(chunk, rows, theta)
            design = Design.of_dense(rows.times(self.basis.matrix).values)
            descent, hessian = design.rmatvec(np.where(chunk.y > 0, slopes, -slopes)), design.gram(curvatures)
            return Expansion(float(values.sum()), float(values @ (rows.halvings > 0)), descent, hessian)

        with np.errstate(over="ignore", invalid="ignore"):
            total = self.rows.fold(measure, add_fields)
        return total if np.isfinite(total.hessian).all() else total._replace(loss=np.inf)


class Minimum(NamedTuple):
    problem: Problem  # in the coordinates that the search ended with
    theta: DoubleDouble
    expansion: Expansion
    step: DoubleDouble  # the Newton step that was not taken


def minimize(problem: Problem, theta: DoubleDouble, tolerance: float) -> Minimum:
    """Stops when the next step promises less than `tolerance`, which a separated row can bring about early."""
    here, step, whitenings = problem.expand(theta), problem.basis.scaling.zero(), 0
    for _ in range(MOST_DESCENT_STEPS):
        if not np.isfinite(here.loss):
            break
        whitening, basis = Whitening.of(here.hessian), problem.basis
        if whitening.is_needed and whitenings < MOST_WHITENINGS:
            problem = replace(problem, basis=basis.whitened(whitening, problem.rows, problem.used))
            if whitening.is_singular:
                here, whitenings = problem.expand(theta), whitenings + 1
                continue
        image = here.descent @ whitening.root
        step, promise, length, whitenings = basis.theta(whitening.root @ image), image @ image / 2, 1.0, 0
        if not promise > tolerance:
            break
        while length > 1e-30:
            trial = theta.plus(basis.theta(length * whitening.root @ image))
            there = problem.expand(trial)
            rise = there.loss - here.loss - 1e-14 * here.loss  # the last steps gain less than a sum resolves
            if rise <= -1e-4 * length * promise:
                break
            length *= 0.4 if rise < 10 * length * promise else 0.1
        else:
            break
        theta, here = trial, there
    return Minimum(problem, theta, here, step)
