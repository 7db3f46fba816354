"""The contract between one partial EWA and the experts that use it."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.limits import TINY

NEGLIGIBLE_WEIGHT = 1e-4  # in a mixture: a component with less is not worth storing, or refitting each time


class Forecast(NamedTuple):
    """A sampler's votes in each of n rounds, and each label's effect on its weight."""

    log_votes: Floats  # (n, 2): the logs of the vote for -1 and for +1, which sum to one
    log_gains: Floats  # (n,): the change in the expert's log-weight; 0 where there was no label

    @classmethod
    def of(cls, kind: Any, votes: Floats, y: Floats, log_evidence: Floats) -> "Forecast":
        """Weigh an expert by its evidence under a likelihood, and under any other loss by the votes that it issued."""
        if (cost := kernels.mistake_cost_of(kind)) < np.inf:
            wrong = np.where(y > 0, votes[:, 0], votes[:, 1])
            log_evidence = np.where(np.isnan(y), 0.0, -cost * wrong)
        return cls(np.log(np.maximum(votes, TINY)), log_evidence)

    def weighted(self, log_weight: float) -> tuple[Floats, float]:
        """Return the votes times the expert's weight in each round, starting from `log_weight`; and its last."""
        log_weights = np.cumsum(np.concatenate([[log_weight], self.log_gains]))
        return log_weights[:-1, None] + self.log_votes, float(log_weights[-1])


class Mixture(NamedTuple):
    """Weighted Gaussians over θ, each predicting with several multiples of its covariance. Points have depth 0."""

    weights: Floats  # (components, readouts), which sum to one
    means: Floats  # (components, rank)
    roots: Floats  # (components, depth, rank): a covariance is rootᵀ root
    readouts: Floats  # (readouts,): those multiples

    @classmethod
    def of_points(cls, weights: Floats, points: Floats) -> "Mixture":
        return cls(weights[:, None].copy(), points.copy(), np.empty((len(points), 0, points.shape[1])), np.ones(1))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the covariance."""
        shares = self.weights.sum(axis=1)
        mean = shares @ self.means
        spread = np.concatenate([(self.means - mean)[:, None], self.roots], axis=1) * np.sqrt(shares)[:, None, None]
        return mean, np.tensordot(spread, spread, axes=([0, 1], [0, 1]))

    def mapped(self, matrix: Floats) -> "Mixture":
        """Return the distribution of matrix · θ."""
        return self._replace(means=self.means @ matrix.T, roots=self.roots @ matrix.T)


class Sampler(Protocol):
    """Exponential weights over θ: the target density is ∝ N(θ; 0, Σ) exp(-Σ_t loss(y_t ⟨u_t, θ⟩))."""

    def play(self, U: Floats, y: Floats) -> Forecast:
        """Predict each row of U (n, rank), then learn its label unless that is NaN."""

    def posterior(self) -> Mixture:
        """Return a copy of the posterior as it is now."""

    def tallies(self) -> dict[str, float]:
        """Return counts for the diagnostics, which add up over samplers."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...
