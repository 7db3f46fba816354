"""Newton's method for the mode of a posterior, given a prior. L-BFGS steps stand in where a Hessian is dear."""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from slabagg.fitting.solver.curvature import Hessian, ImpreciseError, LaplacePosterior
from slabagg.fitting.solver.objective import Evaluation, Objective
from slabagg.numerics.arrays import Floats
from slabagg.numerics.limits import MOST_STEPS

MOST_WIDE_ROUNDS = 12  # where the Hessian is not whole
# What the last step, which is taken unchecked, may be off by, in squared standard errors. Where the Hessian is not
# whole, it is allowed for each parameter that the rows determine.
STEP_ERROR = 1e-3
LARGEST_DRIFT = 0.1  # of the scores, beyond which a Hessian is out of date
NEWTON_PASSES = 3.0  # a Hessian that costs no more passes than this comes with every step
WIDE_PASSES = 12  # between two Hessians that are not whole
REMEMBERED_STEPS = 8  # by L-BFGS
MOST_BACKTRACKS = 40
ARMIJO_SHARE = 1e-4  # of the decrease that the slope predicts, which a step must achieve
LOSS_ROUNDING = 1e-10  # relative: a smaller rise of the objective is not one


class QuadraticModel(NamedTuple):
    """The loss plus the penalty, to second order about a point."""

    point: Evaluation
    posterior: LaplacePosterior
    step: Floats  # from the point to the model's minimum, or zero if the Hessian is too rough to say
    least: float  # the model's value at its minimum


class ModePrior(ABC):
    """The posterior is exp(-(loss + penalty) / dispersion). θ is the objective's whole vector."""

    dispersion = 1.0

    @abstractmethod
    def penalty(self, theta: Floats) -> float:
        """Return minus the log density, up to a constant."""

    @abstractmethod
    def gradient(self, theta: Floats) -> Floats:
        """Return the penalty's gradient."""

    @abstractmethod
    def posterior(self, hessian: Hessian, theta: Floats) -> LaplacePosterior:
        """Return the Gaussian whose precision is the loss's Hessian plus the penalty's. May raise ImpreciseError."""

    def learn(self, model: QuadraticModel) -> bool:
        """Update whatever the prior learns from the rows, and return whether that has stopped moving."""
        return True

    def determined(self, variances: Floats) -> float:
        """Return how many parameters the rows determine, given the posterior's variances."""
        return float(len(variances))


class Start(NamedTuple):
    """Passes that a search can begin with."""

    here: Evaluation  # the last
    anchor: Evaluation  # the last with a Hessian, if any has one
    variances: Floats | None = None  # the posterior's, which a Hessian that is not whole needs


class Mode(NamedTuple):
    theta: Floats
    posterior: LaplacePosterior
    objective: Objective  # with any precision that the search had to add
    here: Evaluation  # the last pass
    anchor: Evaluation  # the last with a Hessian
    converged: bool
    least: float  # the loss plus the penalty


def find_mode(
    objective: Objective,
    prior: ModePrior,
    start: Floats | Start,
    tolerance: float = STEP_ERROR,
    most_rounds: int = MOST_STEPS,
) -> Mode:
    """Minimize the loss plus the prior's penalty. Each round takes two Hessians at most, and lets the prior learn."""
    if not isinstance(start, Start):
        first = objective.evaluate(start, hessian=True)
        start = Start(first, first)
    search = _Search(objective, prior, start, tolerance)
    if start.anchor.hessian is None:
        search.renew_hessian()
    if not objective.is_exact:
        most_rounds = min(most_rounds, MOST_WIDE_ROUNDS)

    for _ in range(most_rounds):
        newton = search.newton_step()
        is_stuck = False
        if not search.is_trusted(newton):
            before = search.here
            search.move(newton)
            is_stuck = search.here is before
            newton = search.newton_step()
        is_trusted = search.is_trusted(newton)
        model = search.quadratic_model(newton)
        if search.learn(model) and (is_trusted or is_stuck):
            break

    theta = search.here.theta + model.step if is_trusted else search.here.theta
    converged = is_trusted or newton.size <= STEP_ERROR * prior.dispersion or not objective.is_exact
    return Mode(theta, newton.posterior, search.objective, search.here, search.anchor, converged, model.least)


def approach_mode(
    objective: Objective, prior: ModePrior, theta: Floats, variances: Floats, guess: Hessian | None = None
) -> Start:
    """Spend on gradients what one Hessian would cost, so that the first Hessian is taken near the mode.

    The steps are scaled by `guess`, or else by the objective's rough Hessian. `variances` guess at the posterior's.
    """
    here = objective.evaluate(theta, _has_cheap_hessian(objective), variances)
    search = _Search(objective, prior, Start(here, here, variances), STEP_ERROR)
    if objective.is_exact and not _has_cheap_hessian(objective):
        passes = round(objective.hessian_passes)
        if guess:
            search.descend_roughly(guess, passes)
        # With less curvature than one for each parameter, the rough Hessian is far off.
        while not guess and passes > 0 and search.here.curvature > objective.n_parameters:
            rough = objective.rough_hessian(search.here.curvature)
            posterior, steps = search.descend_roughly(rough, min(passes, round(NEWTON_PASSES)))
            search.learn(QuadraticModel(search.here, posterior, np.zeros(len(theta)), search.value(search.here)))
            passes = passes - steps if steps else 0
    return Start(search.here, search.anchor, search.variances)


class _NewtonStep(NamedTuple):
    posterior: LaplacePosterior
    step: Floats
    size: float  # Newton's decrement: the step's squared length, in standard errors for a dispersion of 1


class _Search:
    """Where a search stands, and its moves."""

    def __init__(self, objective: Objective, prior: ModePrior, start: Start, tolerance: float) -> None:
        self.objective = objective
        self.prior = prior
        self.here, self.anchor, self.variances = start
        self.tolerance = tolerance

    def value(self, point: Evaluation) -> float:
        return point.loss + self.prior.penalty(point.theta)

    def renew_hessian(self) -> None:
        self.here = self.objective.evaluate(self.here.theta, True, self.variances)
        self.anchor = self.here

    def newton_step(self) -> _NewtonStep:
        """Return the step by the anchor's Hessian, which is summed again if rounding hides one of its directions."""
        while True:
            assert self.anchor.hessian
            try:
                posterior = self.prior.posterior(self.anchor.hessian, self.here.theta)
            except ImpreciseError:
                self.objective = self.objective.refined()
                self.renew_hessian()
            else:
                descent = self._descent(self.here)
                step = posterior.solve(descent)
                return _NewtonStep(posterior, step, float(step @ descent))

    def is_trusted(self, newton: _NewtonStep) -> bool:
        """Return whether the quadratic model holds as far as the step goes."""
        if not self.objective.is_exact:
            return newton.size <= self._wide_tolerance()
        size = newton.size / self.prior.dispersion
        drift = self._drift(self.here.theta + newton.step)
        return (drift <= LARGEST_DRIFT and size * drift**2 <= self.tolerance) or size <= self.tolerance / 10

    def quadratic_model(self, newton: _NewtonStep) -> QuadraticModel:
        value = self.value(self.here)
        least = max(value - newton.size / 2, 1e-3 * value)  # the difference may have lost its digits
        step = newton.step if self.objective.is_exact else np.zeros(len(newton.step))
        return QuadraticModel(self.here, newton.posterior, step, least)

    def learn(self, model: QuadraticModel) -> bool:
        if not self.objective.is_exact:
            self.variances = model.posterior.variances()
        return self.prior.learn(model)

    def move(self, newton: _NewtonStep) -> None:
        """Go toward the mode, and take a new Hessian if the old one no longer serves."""
        objective = self.objective
        if not objective.is_exact:
            self._descend(newton.posterior, WIDE_PASSES, max(self._wide_tolerance(), newton.size / 100))
            self.variances = newton.posterior.variances()
            self.renew_hessian()
        elif objective.is_least_squares_by_qr:
            self._refine(newton)
        elif _has_cheap_hessian(objective) and not objective.likelihood.is_quadratic:
            self.here = self._line_search(newton.step, newton.size, hessian=True) or self.here
            if self.here.hessian is None:
                self.renew_hessian()
            self.anchor = self.here
        else:
            trusted_size = self.tolerance / LARGEST_DRIFT**2 * self.prior.dispersion
            self._descend(newton.posterior, round(objective.hessian_passes), min(trusted_size, newton.size / 100))
            if self._drift(self.here.theta) > LARGEST_DRIFT:
                self.renew_hessian()

    def descend_roughly(self, hessian: Hessian, most_steps: int) -> tuple[LaplacePosterior, int]:
        """Descend until a Newton step would be trusted. Returns the posterior used, and the count of steps."""
        posterior = self.prior.posterior(hessian, self.here.theta)
        # A step of size s drifts by √(s / curvature), so it is trusted once s² / curvature is below the tolerance.
        trusted_size = math.sqrt(self.tolerance * self.here.curvature) / 2 * self.prior.dispersion
        return posterior, self._descend(posterior, most_steps, trusted_size)

    def _refine(self, newton: _NewtonStep) -> None:
        """Take whole steps while they shrink. This iterative refinement reads no loss, whose rounding hides a gain."""
        for _ in range(MOST_BACKTRACKS):
            self.here = self.objective.evaluate(self.here.theta + newton.step, hessian=True)
            self.anchor = self.here
            last_size = newton.size
            newton = self.newton_step()
            if not self.tolerance * self.prior.dispersion < newton.size < last_size:
                return

    def _drift(self, theta: Floats) -> float:
        """Return how far the scores at θ are from the anchor's, which bounds the relative change in their curvatures.

        It is the larger of their root mean square change, and of a coefficient's, which shows a few rows that move far.
        """
        if self.objective.likelihood.is_quadratic:
            return 1e-3  # the Hessian's rounding
        assert self.anchor.hessian
        move = theta - self.anchor.theta
        mean_square = move @ self.anchor.hessian.times(move) / max(self.anchor.curvature, 1e-100)
        return max(math.sqrt(abs(mean_square)), float(np.abs(move).max()) / 2)

    def _wide_tolerance(self) -> float:
        assert self.variances is not None
        return self.tolerance * self.prior.dispersion * (1 + self.prior.determined(self.variances))

    def _descend(self, posterior: LaplacePosterior, most_steps: int, least_size: float) -> int:
        """Take L-BFGS steps that start from the posterior's covariance, and return their count."""
        memory = _StepMemory(posterior)
        descent = self._descent(self.here)
        for count in range(most_steps):
            step = memory.step(descent)
            size = float(step @ descent)
            there = self._line_search(step, size) if size > least_size else None
            if there is None:
                return count
            descent_there = self._descent(there)
            memory.remember(there.theta - self.here.theta, descent - descent_there)
            self.here = there
            descent = descent_there
        return most_steps

    def _line_search(self, step: Floats, size: float, hessian: bool = False) -> Evaluation | None:
        """Backtrack until Armijo's rule holds, each time to the minimum of the interpolating parabola.

        Only the whole step, which is the usual outcome, is tried with a Hessian.
        """
        value = self.value(self.here)
        length = 1.0
        for _ in range(MOST_BACKTRACKS):
            there = self.objective.evaluate(self.here.theta + length * step, hessian and length == 1)
            rise = self.value(there) - value
            if rise <= LOSS_ROUNDING * value - ARMIJO_SHARE * length * size:
                return there
            vertex = length * size / (2 * (rise + length * size)) if math.isfinite(rise) else 0.0
            length *= min(max(vertex, 0.05), 0.5)
        return None

    def _descent(self, point: Evaluation) -> Floats:
        return point.descent - self.prior.gradient(point.theta)


class _StepMemory:
    """The inverse Hessian of L-BFGS: a posterior's covariance, corrected by the last moves."""

    def __init__(self, posterior: LaplacePosterior) -> None:
        self._posterior = posterior
        self._scale = 1.0
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=REMEMBERED_STEPS)

    def step(self, descent: Floats) -> Floats:
        """Return the inverse Hessian times `descent`, by the two-loop recursion."""
        step = descent.copy()
        factors = []
        for move, change, product in reversed(self._pairs):
            factors.append(move @ step / product)
            step -= factors[-1] * change
        step = self._scale * self._posterior.solve(step)
        for move, change, product in self._pairs:
            step += (factors.pop() - change @ step / product) * move
        return step

    def remember(self, move: Floats, change: Floats) -> None:
        """Keep a move and the change of the gradient along it, if they show a positive curvature."""
        product = float(move @ change)
        if product > 0:
            self._pairs.append((move, change, product))
            self._scale = product / float(change @ self._posterior.solve(change))


def _has_cheap_hessian(objective: Objective) -> bool:
    return objective.is_exact and objective.hessian_passes <= NEWTON_PASSES
