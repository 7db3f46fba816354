"""How well a converged posterior explains its rows, read from the cavities of expectation propagation."""

import math

import numpy as np

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled


def log_evidence(
    kind: int, rows: Floats, prior_variances: Floats, mean: Floats, root: Floats, sites: Floats, cavities: Floats
) -> float:
    """The integral of prior × sites, with each site scaled to its likelihood's mass under its cavity."""
    (precision, precision_mean), (centre, variance) = sites.T, cavities.T
    exponents = 2 * centre * precision_mean + precision_mean**2 * variance - precision * centre**2
    site_masses = np.sum(exponents / (1 + precision * variance) - np.log1p(precision * variance)) / 2
    gaussian = mean @ (precision_mean @ rows) / 2 + np.linalg.slogdet(root)[1] - np.log(prior_variances).sum() / 2
    return float(gaussian + _likelihood_masses(kind, cavities) - site_masses)


@compiled
def left_out_log_weights(kind: int, cavities: Floats, readouts: Floats) -> Floats:
    """For each readout, the log-weight that it gets by predicting each row from all the others."""
    totals = np.zeros(len(readouts))
    for i in range(len(cavities)):
        for r in range(len(readouts)):
            wrong, right = kernels.mean_votes(kind, cavities[i, 0], readouts[r] * cavities[i, 1])
            totals[r] += math.log(max(kernels.issued_factor(kind, right, wrong), kernels.LEAST_VOTE))
    return totals


@compiled
def _likelihood_masses(kind: int, cavities: Floats) -> float:
    total = 0.0
    for i in range(len(cavities)):
        total += kernels.tilted(kind, cavities[i, 0], cavities[i, 1])[0]
    return total
