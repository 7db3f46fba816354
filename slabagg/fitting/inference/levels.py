"""The prior N(0, τ²) on the levels of a many-level column, with τ learned from the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from slabagg.fitting.solver.curvature import upper_cholesky
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.limits import ARITHMETIC_ERROR
from slabagg.numerics.mackay import determined_shares, next_variances


class LevelLikelihood(NamedTuple):
    """exp(linearᵀθ - θᵀ precision θ / 2) for the shrunk levels' θ, with the other parameters integrated out."""

    sizes: Ints  # how many levels each column has
    precision: Floats
    linear: Floats
    free_share: float = 1.0  # of them: the scores of many classes sum to zero

    def learn_variances(
        self,
        variances: Floats,
        largest: float,
        most_steps: int,
        tolerance: float,
        noise_variance: Callable[[Floats, Floats], float] | None = None,
    ) -> Floats:
        """Maximize evidence × τ by MacKay's fixed point τ² = (‖mean‖² + τ²) / γ, where γ = Σ (1 - variance / τ²).

        The factor τ keeps an idle column's intervals from closing to a point. `tolerance` is a change in log τ².
        `noise_variance` maps the levels' mean and prior variances to the variance in whose units τ² is.
        """
        columns = np.repeat(np.arange(len(self.sizes)), self.sizes)
        for _ in range(most_steps):
            root = self._covariance_root(variances[columns])
            mean = root @ (self.linear @ root)
            noise = noise_variance(mean, variances[columns]) if noise_variance else 1.0
            squares = np.bincount(columns, mean**2) / noise
            shares = determined_shares(np.einsum("ij,ij->i", root, root), variances[columns])
            determined = np.maximum(self.free_share * np.bincount(columns, shares), 1e-6)
            before = variances
            variances = np.minimum(next_variances(squares + before, determined), largest)
            if np.abs(np.log(variances / before)).max() < tolerance:
                break
        return variances

    def _covariance_root(self, prior: Floats) -> Floats:
        """Return a root of the posterior's covariance, given each level's prior variance."""
        # The levels' sum is left to the prior, and rounding could outweigh it.
        least = ARITHMETIC_ERROR * len(self.linear) * self.precision.diagonal().max()
        factor = upper_cholesky(self.precision + np.diag(np.maximum(1 / prior, least)), 0.0)
        return np.asarray(lapack.dtrtri(factor)[0])
