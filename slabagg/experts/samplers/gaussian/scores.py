"""The votes of Gaussian scores, and how well they predict rows that were left out."""

import numpy as np

from slabagg.experts.samplers.gaussian.propagation import _log_site_masses, refit
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled


def gaussian_votes(kind: kernels.LossKind, centres: Floats, variances: Floats) -> Floats:
    """Return (n, 2): the expected votes for -1 and +1 of Gaussian scores with these means and variances."""
    votes = np.empty((len(centres), 2))
    _fill_votes(kind, np.array(centres, float), np.array(variances, float), votes)
    return votes


@compiled
def _fill_votes(kind: kernels.LossKind, centres: Floats, variances: Floats, votes: Floats) -> None:
    for t in range(len(centres)):
        votes[t, 0], votes[t, 1] = kernels.mean_votes(kind, centres[t], variances[t])


def left_out_log_weights(
    kind: kernels.LossKind, cavities: Floats, readouts: Floats, weights: Floats | None = None
) -> Floats:
    """Return, for each readout, the log-weight that it gets by predicting each row's margin from its cavity."""
    centres, variances = cavities.T
    wrong, right = gaussian_votes(kind, np.tile(centres, len(readouts)), np.outer(readouts, variances).ravel()).T
    cost = kernels.mistake_cost_of(kind)
    gains = np.log(np.maximum(right, kernels.LEAST_VOTE)) if cost == np.inf else -cost * wrong
    return gains.reshape(len(readouts), -1) @ (np.ones(len(centres)) if weights is None else weights)


def log_evidence(
    kind: kernels.LossKind,
    rows: Floats,
    prior_variances: Floats,
    mean: Floats,
    root: Floats,
    sites: Floats,
    cavities: Floats,
) -> float:
    """Return the integral of prior × sites, with each site scaled to its likelihood's mass under its cavity."""
    last = refit(kind, rows, prior_variances, mean, root, sites, 0.0, 1)
    gaussian = mean @ (sites[:, 1] @ rows) / 2 + np.linalg.slogdet(root)[1] - np.log(prior_variances).sum() / 2
    return float(gaussian + np.sum(last.log_masses - _log_site_masses(sites, last.cavities)))
