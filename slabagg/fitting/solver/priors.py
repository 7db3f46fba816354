"""The priors of a fit's mode: Gaussian with given variances, or with variances that are learned during the search."""

import numpy as np

from slabagg.fitting.solver.curvature import Hessian, LaplacePosterior
from slabagg.fitting.solver.newton import ModePrior, QuadraticModel
from slabagg.fitting.solver.objective import Objective
from slabagg.fitting.solver.variances import GroupVariances
from slabagg.numerics.arrays import Floats

SETTLED_CHANGE = 0.02  # of the log variances, as a root mean square
# With more columns than rows, the correction of the dispersion can feed on itself, even on noise. So it is held back
# until minus the log evidence has been below this share of the base rate's loss.
CLEAR_SHARE = 0.7
LEAST_UNCLEAR_DISPERSION = 0.5


class DiagonalPrior(ModePrior):
    """N(0, diag(variances)), in units of the dispersion."""

    def __init__(self, variances: Floats) -> None:
        self.variances = variances

    def penalty(self, theta: Floats) -> float:
        return float(theta @ self.gradient(theta)) / 2

    def gradient(self, theta: Floats) -> Floats:
        return theta / self.variances

    def posterior(self, hessian: Hessian, theta: Floats) -> LaplacePosterior:
        return hessian.posterior(self.variances)

    def determined(self, variances: Floats) -> float:
        """Return MacKay's Σ γ."""
        return float(np.sum(1 - np.minimum(variances / self.variances, 1)))

    def begin(self, objective: Objective, null_loss: float) -> None:
        """Prepare for a search of these rows, whose total loss at the base rate is `null_loss`."""

    def restart(self) -> None:
        """Forget how the variances have been moving, since the Hessians to come are of another quality."""

    @property
    def log_occam(self) -> float:
        """What integrating over the variances adds to the log evidence at their values."""
        return 0.0


class LearnedPrior(DiagonalPrior):
    """After each round of a search, the variances and the dispersion move to where the evidence puts them."""

    def __init__(self, scales: GroupVariances) -> None:
        super().__init__(scales.prior())
        self._scales = scales

    def begin(self, objective: Objective, null_loss: float) -> None:
        self._objective = objective
        self._null_loss = null_loss
        self._is_clear = objective.likelihood.is_quadratic
        self.dispersion = 1.0

    def restart(self) -> None:
        self._scales.restart()

    @property
    def log_occam(self) -> float:
        return self._scales.log_occam

    def learn(self, model: QuadraticModel) -> bool:
        likelihood = self._objective.likelihood
        variances = model.posterior.variances()
        freedom = likelihood.free_share * self.determined(variances)
        self.dispersion = likelihood.dispersion(model.least, freedom, model.point.curvature)
        evidence_loss = model.least + model.posterior.log_determinant / 2
        if self._objective.is_exact and evidence_loss < CLEAR_SHARE * self._null_loss:
            self._is_clear = True
        if not self._is_clear:
            self.dispersion = max(self.dispersion, LEAST_UNCLEAR_DISPERSION)
        change = self._scales.update(model.point.theta + model.step, variances, self.dispersion)
        self.variances = self._scales.prior()
        return change < SETTLED_CHANGE
