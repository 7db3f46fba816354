"""What each loss's estimator gives."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Floats


class Estimate(NamedTuple):
    """The scores of a row with columns z are origin + unit θ z. There is one score, or one for each of many classes."""

    theta: Floats  # (scores, parameters)
    root: Floats  # (scores, parameters, any): the covariance of θ[k] and θ[l] is root[k] root[l]ᵀ
    unit: float = 1.0
    origin: float = 0.0
    freedom: float = math.inf  # of Student's t
    converged: bool = True

    def against(self, classes: list[int]) -> "Estimate":
        """Return the estimate of each class's difference from the mean of these classes."""
        theta = self.theta - self.theta[classes].mean(axis=0)
        return self._replace(theta=theta, root=self.root - self.root[classes].mean(axis=0))

    def shrunk_theta(self) -> Floats:
        """Return θ without the large opposite values that chance gives to nearly dependent columns.

        It is the posterior mean V (V + Σ)⁻¹ θ under a diagonal prior V, which is 1 plus the part of θ² that is beyond
        two standard errors. So a clear coefficient stays as it is.
        """
        covariance = self.root @ self.root.swapaxes(1, 2)
        prior = 1 + np.maximum(self.theta**2 - 4 * np.einsum("kjj->kj", covariance), 0)
        total = covariance + prior[:, :, None] * np.eye(prior.shape[1])
        return prior * np.linalg.solve(total, self.theta[:, :, None])[:, :, 0]
