"""The votes of Gaussian scores."""

import numpy as np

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
