"""The discrete prior over supports (appendix A): geometric in their size, and uniform among those of one size."""

import numpy as np
from scipy.special import gammaln

from slabagg.numerics.arrays import Bools, Floats

PAPER_DECAY = 1.0


def log_support_masses(n_features: int, decay: float = PAPER_DECAY) -> Floats:
    """Return log μ(p) = -log (C(d, |p|) exp(decay |p|) H_d) for each size from 0 on."""
    sizes = np.arange(n_features + 1)
    log_counts = gammaln(n_features + 1) - gammaln(sizes + 1) - gammaln(n_features - sizes + 1)
    return -log_counts - decay * sizes - np.logaddexp.reduce(-decay * sizes)


def draw_supports(n_features: int, count: int, random: np.random.Generator) -> Bools:
    """Draw masks (count, features) from the paper's prior."""
    masses = np.exp(-PAPER_DECAY * np.arange(n_features + 1))
    sizes = random.choice(n_features + 1, count, p=masses / masses.sum())
    return random.permuted(np.arange(n_features) < sizes[:, None], axis=1)
