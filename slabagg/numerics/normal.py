"""The standard normal distribution, for compiled code."""

import math

from slabagg.numerics.compiled import inlined


@inlined
def cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * 0.7071067811865476)


@inlined
def pdf(z: float) -> float:
    return 0.3989422804014327 * math.exp(-0.5 * z * z)


@inlined
def log_cdf(z: float) -> float:
    if z > -25.0:
        return math.log(cdf(z))
    return -0.5 * z * z - 0.9189385332046727 - math.log(hazard(z))


@inlined
def hazard(z: float) -> float:
    """pdf(z) / cdf(z), also where both underflow."""
    return pdf(z) / cdf(z) if z > -25.0 else -z + _hazard_excess(z)


@inlined
def hazard_slope(z: float) -> float:
    """Minus the derivative of the hazard, which lies between 0 and 1."""
    ratio = hazard(z)
    return ratio * (z + ratio if z > -25.0 else _hazard_excess(z))


@inlined
def _hazard_excess(z: float) -> float:
    return 1 / (-z + 2 / (-z + 3 / (-z + 4 / -z)))  # Laplace's continued fraction
