"""The standard normal distribution, for compiled code."""

import math

from slabagg.numerics.compiled import compiled

FAR_TAIL = -25.0  # below it, ratios of the density and the distribution function come from a continued fraction
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
ROOT_HALF = math.sqrt(0.5)
PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)


@compiled
def cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * ROOT_HALF)


@compiled
def pdf(z: float) -> float:
    return PEAK_DENSITY * math.exp(-0.5 * z * z)


@compiled
def tilted_by_step(mean: float, sd: float) -> tuple[float, float, float]:
    """Return log Φ(mean / sd), its derivative in the mean, and minus its second, also where Φ underflows."""
    z = mean / sd
    if z > FAR_TAIL:
        mass = cdf(z)
        log_mass = math.log(mass)
        hazard = pdf(z) / mass
        excess = z + hazard
    else:
        excess = 1 / (-z + 2 / (-z + 3 / (-z + 4 / -z)))  # Laplace's continued fraction
        hazard = excess - z
        log_mass = -0.5 * z * z - LOG_ROOT_TWO_PI - math.log(hazard)
    return log_mass, hazard / sd, hazard * excess / (sd * sd)
