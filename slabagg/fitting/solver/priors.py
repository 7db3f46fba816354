"""The priors of a fit's mode: Gaussian with given variances, or with variances that are learned during the search."""

import math

import numpy as np

from slabagg.fitting.solver.curvature import Hessian, LaplacePosterior
from slabagg.fitting.solver.likelihoods import LARGEST_POWER
from slabagg.fitting.solver.newton import ModePrior, QuadraticModel
from slabagg.fitting.solver.objective import Objective
from slabagg.fitting.solver.variances import GroupVariances
from slabagg.numerics.arrays import Floats
from slabagg.numerics.mackay import determined_shares

CONVERGED_CHANGE = 0.02  # of the log variances, as a root mean square
# With more columns than rows, the likelihood's power can feed on itself, even on noise. So its limit rises from the
# least to LARGEST_POWER as minus the log evidence falls between these shares of the base rate's loss.
CLEAR_SHARES = (0.65, 0.75)
LEAST_POWER_LIMIT = 2.0
# Where rare features nearly separate the rows, Laplace's method finds their variances too small beside the common
# ones'. So all move to one variance, as the power and the rare features' share of the freedom each cross a range.
# Both were tuned on simulated titles and topics, and on the reviews' word counts.
POOLING_POWERS = (1.45, 1.9)
POOLING_SHARES = (0.4, 0.6)
FEW_PARAMETERS = 20.0  # added to the freedom in that share, so that a handful of rare columns pools nothing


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
        return float(determined_shares(variances, self.variances).sum())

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

    def __init__(self, scales: GroupVariances, rarity: Floats) -> None:
        """Take each feature's `rarity`: 1 for a column by itself that is nearly always zero, 0 for a common one."""
        super().__init__(scales.prior())
        self._scales = scales
        self._rarity = np.r_[0.0, rarity]

    def begin(self, objective: Objective, null_loss: float) -> None:
        self._likelihood = objective.likelihood
        self._null_loss = null_loss
        self._least_evidence_loss = math.inf
        self.dispersion = 1.0

    def restart(self) -> None:
        self._scales.restart()

    @property
    def log_occam(self) -> float:
        return self._scales.log_occam

    def learn(self, model: QuadraticModel) -> bool:
        variances = model.posterior.variances()
        determined = self._likelihood.free_share * determined_shares(variances, self.variances)
        power = min(self._likelihood.power(determined.sum(), model.point.curvature), self._power_limit(model))
        self.dispersion = self._likelihood.noise(model.least) / power

        rare = np.sum(determined.reshape(-1, len(self._rarity)) @ self._rarity)
        rare_share = rare / (determined.sum() + FEW_PARAMETERS)
        pooling = np.interp(power, POOLING_POWERS, (0, 1)) * np.interp(rare_share, POOLING_SHARES, (0, 1))
        change = self._scales.update(model.point.theta + model.step, variances, self.dispersion, float(pooling))
        self.variances = self._scales.prior()
        return change < CONVERGED_CHANGE

    def _power_limit(self, model: QuadraticModel) -> float:
        evidence_loss = model.least + model.posterior.log_determinant / 2
        self._least_evidence_loss = min(self._least_evidence_loss, evidence_loss)
        if not self._null_loss:
            return LEAST_POWER_LIMIT
        clarity = np.interp(self._least_evidence_loss / self._null_loss, CLEAR_SHARES, (1, 0))
        return float(LEAST_POWER_LIMIT * (LARGEST_POWER / LEAST_POWER_LIMIT) ** clarity)
