"""MacKay's fixed point for a prior variance that several coefficients share (Bayesian Interpolation, 1992)."""

import numpy as np

from slabagg.numerics.arrays import Floats


def determined_shares(posterior_variances: Floats, prior_variances: Floats) -> Floats:
    """Return MacKay's γ = 1 - posterior variance / prior variance: how far the rows determine each coefficient."""
    return 1 - np.clip(posterior_variances / prior_variances, 0, 1)


def next_variances(squares: Floats, determined: Floats, pull: float = 0.0, toward: Floats | float = 0.0) -> Floats:
    """Return each group's next variance (Σ mean² + pull · toward) / (Σ γ + pull), given its Σ mean² and its Σ γ.

    `pull` is how many coefficients' worth a conjugate prior draws the variance toward `toward`.
    """
    return (squares + pull * toward) / (determined + pull)
