"""Several Gaussian priors, and the choice among them once the likelihood is summarized as one quadratic."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from slabagg.numerics.arrays import Floats

NEIGHBOUR_RATIO = 4.1  # of variances


class Rungs(NamedTuple):
    """Centred priors with diagonal covariances. Each posterior predicts once for each readout."""

    variances: Floats  # (rungs, rank)
    masses: Floats  # (rungs,), which sum to one
    readouts: Floats  # (readouts,): multiples of the posterior's variance

    @classmethod
    def standard(cls, rank: int) -> "Rungs":
        return cls(np.ones((1, rank)), np.ones(1), np.ones(1))

    def roots(self) -> Floats:
        return np.sqrt(self.variances)[:, :, None] * np.eye(self.variances.shape[1])

    def weights(self) -> Floats:
        """Return the prior's weights, (rungs, readouts)."""
        return np.outer(self.masses, np.full(len(self.readouts), 1 / len(self.readouts)))


class Posterior(NamedTuple):
    mean: Floats
    root: Floats  # the covariance is rootᵀ root
    log_evidence: float  # up to a constant of the likelihood


def posterior_under(variances: Floats, precision: Floats, linear: Floats) -> Posterior | None:
    """Solve for the likelihood exp(linearᵀθ - θᵀ precision θ / 2). None means that rounding left it improper."""
    if not len(linear):
        return Posterior(linear, precision, 0.0)
    factor, failed = lapack.dpotrf(precision + np.diag(1 / variances), lower=True)
    if failed or not np.isfinite(factor).all():
        return None
    root = np.ascontiguousarray(lapack.dtrtri(factor, lower=True)[0])
    image = root @ linear
    log_evidence = image @ image / 2 - np.log(factor.diagonal()).sum() - np.log(variances).sum() / 2
    return Posterior(root.T @ image, root, float(log_evidence))


def best_neighbour(rungs: Rungs, current: int, precision: Floats, linear: Floats) -> tuple[int, Posterior] | None:
    """Find the rung with the most evidence, of those next to the one under which the quadratic was made.

    Further away the quadratic misleads: it cannot tell that shrinking a separating column costs hundreds of nats.
    """
    distances = np.abs(np.log(rungs.variances / rungs.variances[current])).max(axis=1, initial=0.0)
    near = np.flatnonzero(distances < np.log(NEIGHBOUR_RATIO))
    posteriors = [(int(k), posterior_under(rungs.variances[k], precision, linear)) for k in near]
    proper = [(k, posterior) for k, posterior in posteriors if posterior]
    return max(proper, key=lambda entry: entry[1].log_evidence, default=None)
