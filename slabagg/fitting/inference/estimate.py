"""What each loss's estimator gives."""

import math
from typing import NamedTuple

from slabagg.numerics.arrays import Floats


class Estimate(NamedTuple):
    """The score of a row with columns z is origin + unit ⟨z, θ⟩."""

    theta: Floats
    root: Floats  # θ's covariance is root rootᵀ
    unit: float = 1.0
    origin: float = 0.0
    freedom: float = math.inf  # of Student's t
    converged: bool = True
