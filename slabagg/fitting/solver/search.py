"""The posterior's mode and the prior's variances, found together, with as few Hessians as will do."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from slabagg.fitting.solver.curvature import Hessian, ImpreciseError, LaplacePosterior
from slabagg.fitting.solver.objective import Evaluation, Objective
from slabagg.fitting.solver.variances import GroupVariances
from slabagg.numerics.arrays import Floats

MOST_ROUNDS, MOST_WIDE_ROUNDS = 200, 12
SETTLED_CHANGE = 0.02  # of the log variances, as a root mean square
STEP_ERROR = 1e-3  # what the last step, which is taken unchecked, may be off by, in squared standard errors
WIDE_ERROR = 1e-3  # the same for each determined parameter, where the Hessian is not whole
LARGEST_DRIFT = 0.1  # of the scores, beyond which a Hessian is out of date
NEWTON_PASSES = 3.0  # a Hessian that costs no more passes than this comes with every step
WIDE_PASSES, REMEMBERED_STEPS = 12, 8
# With more columns than rows, the correction of the dispersion can feed on itself, even on noise. So it is held back
# until minus the log evidence has been below this share of the base rate's loss.
CLEAR_SHARE, LEAST_UNCLEAR_DISPERSION = 0.7, 0.5
MOST_BACKTRACKS = 40


class FoundMode(NamedTuple):
    theta: Floats
    variances: Floats  # the posterior's, for a dispersion of 1
    prior: Floats
    posterior: LaplacePosterior
    dispersion: float
    log_evidence: float
    converged: bool


class Search:
    """`scales` is either learned, or a fixed prior variance for each parameter. `null_loss` is the base rate's."""

    def __init__(
        self, objective: Objective, scales: GroupVariances | Floats, theta: Floats, null_loss: float = 0.0
    ) -> None:
        self.null_loss, self.is_clear = null_loss, False
        self.objective, self.scales, self.dispersion = objective, scales, 1.0
        self.prior = scales.prior() if isinstance(scales, GroupVariances) else scales
        self.variances = self.prior if not theta.any() else self.prior / 2
        self.here = objective.evaluate(theta, self.by_newton, self.variances)
        self.anchor = self.here  # where the Hessian was taken

    @property
    def by_newton(self) -> bool:
        return self.objective.is_exact and self.objective.hessian_passes <= NEWTON_PASSES

    def approach(self, guess: Hessian | None = None) -> None:
        """Spend on gradients what one Hessian would cost, so that the first is taken near the mode."""
        passes = round(self.objective.hessian_passes) if self.objective.is_exact and not self.by_newton else 0
        while passes > 0 and (guess or self.here.curvature > len(self.prior)):  # else the rough Hessian is far off
            posterior = (guess or self.objective.rough_hessian(self.here.curvature)).posterior(self.prior)
            # Near enough for the first Newton step to be trusted.
            tolerance = math.sqrt(STEP_ERROR * self.here.curvature) / 2 * self.dispersion
            passes -= self._descend(posterior, passes if guess else min(passes, 3), tolerance) or passes
            if guess:
                return
            self._learn(posterior, np.zeros(len(self.prior)), self._value(self.here))

    def finish(self) -> FoundMode:
        objective, change = self.objective, math.inf
        if isinstance(self.scales, GroupVariances):
            self.scales.restart()
        if self.anchor.hessian is None:
            self._renew()
        for _ in range(MOST_ROUNDS if objective.is_exact else MOST_WIDE_ROUNDS):
            posterior, step, size = self._newton_step()
            if not self._is_trusted(step, size):
                self._move(posterior, step, size)
                posterior, step, size = self._newton_step()
            trusted, value = self._is_trusted(step, size), self._value(self.here)
            least = max(value - size / 2, 1e-3 * value)
            change = self._learn(posterior, step * objective.is_exact, least)
            if change < SETTLED_CHANGE and trusted:
                break
        occam = self.scales.log_occam if isinstance(self.scales, GroupVariances) else 0.0
        evidence = objective.likelihood.log_evidence(least, posterior.log_determinant) + occam
        theta = self.here.theta + step * (trusted and objective.is_exact)
        return FoundMode(
            theta, self.variances, self.prior, posterior, self.dispersion, evidence, trusted or not objective.is_exact
        )

    def _newton_step(self) -> tuple[LaplacePosterior, Floats, float]:
        while True:
            try:
                assert self.anchor.hessian
                posterior = self.anchor.hessian.posterior(self.prior)
            except ImpreciseError:
                self.objective = self.objective.refined()
                self._renew()
            else:
                descent = self._descent(self.here)
                step = posterior.solve(descent)
                return posterior, step, float(step @ descent)

    def _is_trusted(self, step: Floats, size: float) -> bool:
        """Whether the quadratic model holds as far as the step goes."""
        if not self.objective.is_exact:
            return size <= self._wide_tolerance()
        return step_is_trusted(self.objective, self.anchor, self.here.theta + step, size / self.dispersion)

    def _wide_tolerance(self) -> float:
        return WIDE_ERROR * self.dispersion * (1 + np.sum(1 - np.minimum(self.variances / self.prior, 1)))

    def _move(self, posterior: LaplacePosterior, step: Floats, size: float) -> None:
        objective = self.objective
        if self.by_newton and not objective.likelihood.is_quadratic:
            self.here = self.anchor = self._line_search(step, size, hessian=True) or self.here
        elif objective.is_exact:
            tolerance = STEP_ERROR / LARGEST_DRIFT**2 * self.dispersion
            self._descend(posterior, round(objective.hessian_passes), min(tolerance, size / 100))
            if drift(objective, self.anchor, self.here.theta) > LARGEST_DRIFT / 2:
                self._renew()
        else:
            self._descend(posterior, WIDE_PASSES, max(self._wide_tolerance(), size / 100))
            self.variances = posterior.variances()
            self._renew()

    def _renew(self) -> None:
        self.here = self.anchor = self.objective.evaluate(self.here.theta, True, self.variances)

    def _learn(self, posterior: LaplacePosterior, step: Floats, least: float) -> float:
        self.variances = posterior.variances()
        if not isinstance(self.scales, GroupVariances):
            return 0.0
        freedom = self.scales.free_share * float(np.sum(1 - self.variances / self.prior))
        self.dispersion = self.objective.likelihood.dispersion(least, freedom, self.here.curvature)
        evidence_loss = least + posterior.log_determinant / 2
        self.is_clear |= self.objective.is_exact and evidence_loss < CLEAR_SHARE * self.null_loss
        if not self.is_clear and not self.objective.likelihood.is_quadratic:
            self.dispersion = max(self.dispersion, LEAST_UNCLEAR_DISPERSION)
        change = self.scales.update(self.here.theta + step, self.variances, self.dispersion)
        self.prior = self.scales.prior()
        return change

    def _descend(self, posterior: LaplacePosterior, most_steps: int, tolerance: float) -> int:
        """L-BFGS from the posterior's covariance. Returns the number of steps."""
        pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=REMEMBERED_STEPS)
        scale, descent = 1.0, self._descent(self.here)
        for count in range(most_steps):
            step, factors = descent.copy(), []
            for move, change, product in reversed(pairs):
                factors.append(move @ step / product)
                step -= factors[-1] * change
            step = scale * posterior.solve(step)
            for move, change, product in pairs:
                step += (factors.pop() - change @ step / product) * move
            size = float(step @ descent)
            if not size > tolerance or not (there := self._line_search(step, size)):
                return count
            move, before = there.theta - self.here.theta, descent
            self.here, descent = there, self._descent(there)
            if (product := float(move @ (change := before - descent))) > 0:
                pairs.append((move, change, product))
                scale = product / float(change @ posterior.solve(change))
        return most_steps

    def _line_search(self, step: Floats, size: float, hessian: bool = False) -> Evaluation | None:
        value, length = self._value(self.here), 1.0
        for _ in range(MOST_BACKTRACKS):
            there = self.objective.evaluate(self.here.theta + length * step, hessian)
            rise = self._value(there) - value
            if rise <= 1e-10 * value - 1e-4 * length * size:  # the losses are good to ten digits
                return there
            length *= min(max(length * size / (2 * (rise + length * size)), 0.05), 0.5) if rise < math.inf else 0.05
        return None

    def _value(self, point: Evaluation) -> float:
        return point.loss + float(point.theta @ (point.theta / self.prior)) / 2

    def _descent(self, point: Evaluation) -> Floats:
        return point.descent - point.theta / self.prior


def drift(objective: Objective, anchor: Evaluation, theta: Floats) -> float:
    """How far the scores at θ are from those at the anchor, which bounds the relative change in their curvatures.

    It is the larger of their root mean square change, and of a coefficient's, which shows a few rows that move far.
    """
    if objective.likelihood.is_quadratic:
        return 1e-3  # the Hessian's own rounding
    assert anchor.hessian
    move = theta - anchor.theta
    mean_square = move @ anchor.hessian.times(move) / max(anchor.curvature, 1e-100)
    return max(math.sqrt(abs(mean_square)), float(np.abs(move).max()) / 2)


def step_is_trusted(objective: Objective, anchor: Evaluation, theta: Floats, size: float) -> bool:
    """For a step to θ of squared length `size`, in standard errors, that was found with the anchor's Hessian."""
    moved = drift(objective, anchor, theta)
    return (moved <= LARGEST_DRIFT and size * moved**2 <= STEP_ERROR) or size <= STEP_ERROR / 10
