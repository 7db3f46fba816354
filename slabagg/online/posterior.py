"""A Gaussian posterior over a linear score, apart from any design's coordinates: what one run hands to the next."""

from dataclasses import astuple, dataclass, replace
from typing import Self

import numpy as np

from slabagg.design.frame import Coefficients
from slabagg.experts.scales.features import Features
from slabagg.numerics.arrays import Floats, Ints, State, keyed, unkeyed

POSTERIOR_KEYS = ("centre", "scale", "means", "variances", "joint", "covariance", "noise_variance")


@dataclass(frozen=True)
class ScorePosterior:
    """Of θ in the score θ₀ + Σ θⱼ (xⱼ - centreⱼ) / scaleⱼ, which is a response or log-odds."""

    centre: Floats  # (features,)
    scale: Floats  # (features,); infinite for a feature that has never varied
    means: Floats  # (1 + features,)
    variances: Floats  # (1 + features,)
    joint: Ints  # the features that covary with one another and with θ₀; the rest are independent
    covariance: Floats  # (1 + joint, 1 + joint)
    noise_variance: float  # of a response, or 0 for log-odds

    @classmethod
    def of_coefficients(cls, coefficients: Coefficients, features: Features, noise_variance: float) -> Self:
        """Return the posterior with these estimates and independent errors, none wider than a new feature's prior."""
        scale = _finite_or_zero(features.scale)
        intercept = coefficients.estimate[0] + coefficients.estimate[1:] @ features.centre
        means = np.r_[intercept, coefficients.estimate[1:] * scale]
        with np.errstate(over="ignore", invalid="ignore"):
            variances = np.r_[np.inf if features.intercept else 0.0, (coefficients.sd[1:] * scale) ** 2]
        variances = np.fmin(variances, noise_variance or 1.0)
        no_features = np.empty(0, np.int64)
        return cls(features.centre, features.scale, means, variances, no_features, variances[:1, None], noise_variance)

    def coefficients(self) -> Coefficients:
        """Return the means and standard deviations in the data's units."""
        slopes = self.means[1:] / self.scale
        at_origin = self.recentred(np.zeros(len(slopes)))
        sds = np.sqrt(np.maximum(at_origin.variances, 0)) / np.r_[1.0, self.scale]
        return Coefficients(np.r_[at_origin.means[0], slopes], sds)

    def recentred(self, centre: Floats) -> Self:
        """Return the same posterior with θ₀ as the score at another centre."""
        shifts = np.r_[1.0, (centre - self.centre) / self.scale]
        inside = np.r_[0, 1 + self.joint]
        outside = np.ones(len(shifts), bool)
        outside[inside] = False
        covariance = self.covariance.copy()
        covariance[0] = shifts[inside] @ covariance
        covariance[:, 0] = covariance @ shifts[inside]
        covariance[0, 0] += shifts[outside] ** 2 @ self.variances[outside]
        means = np.r_[shifts @ self.means, self.means[1:]]
        variances = np.r_[covariance[0, 0], self.variances[1:]]
        return replace(self, centre=centre, means=means, variances=variances, covariance=covariance)

    def in_units(self, centre: Floats, scale: Floats) -> Self:
        """Return the same posterior for other centres and scales."""
        moved = self.recentred(centre)
        ratios = np.r_[1.0, _finite_or_zero(scale) / self.scale]
        inside = ratios[np.r_[0, 1 + self.joint]]
        covariance = moved.covariance * inside * inside[:, None]
        variances = moved.variances * ratios * ratios
        return replace(moved, scale=scale, means=moved.means * ratios, variances=variances, covariance=covariance)

    def widened(self, places: Ints, features: Features, dense: Ints) -> "ScorePosterior":
        """Return the posterior on a later design, in which feature j is feature `places[j]`.

        `features` describes that design, and `dense` lists its features that are stored for every row. One that is
        new, or varies for the first time, gets a prior of mean 0 that is as wide as its column's other coefficients.
        """
        centre, scale = self._units_for(places, features, dense)
        known = self.in_units(centre[places], scale[places])
        means = np.zeros(1 + len(scale))
        variances = np.zeros(1 + len(scale))
        means[np.r_[0, 1 + places]] = known.means
        variances[np.r_[0, 1 + places]] = known.variances

        is_known = np.zeros(len(scale), bool)
        is_known[places] = np.isfinite(self.scale)
        squares = np.bincount(features.sources, means[1:] ** 2 + variances[1:])
        counts = np.bincount(features.sources, is_known)
        priors = (squares + (self.noise_variance or 1.0)) / (counts + 1)
        variances[1:] = np.where(is_known, variances[1:], priors[features.sources])

        covariance = np.diag(variances[np.r_[0, 1 + features.joint]])
        _, then, now = np.intersect1d(places[self.joint], features.joint, return_indices=True)
        carried = is_known[features.joint[now]]
        then = np.r_[0, 1 + then[carried]]
        now = np.r_[0, 1 + now[carried]]
        covariance[np.ix_(now, now)] = known.covariance[np.ix_(then, then)]
        return ScorePosterior(centre, scale, means, variances, features.joint, covariance, self.noise_variance)

    def _units_for(self, places: Ints, features: Features, dense: Ints) -> tuple[Floats, Floats]:
        """Return a centre and a scale for each later feature. A dense one keeps its centre, and its scale may grow."""
        centre = features.centre.copy()
        scale = features.scale.copy()
        is_dense = np.isin(places, dense)
        kept = places[is_dense]
        reach = np.hypot(_finite_or_zero(scale[kept]), centre[kept] - self.centre[is_dense])
        reach = np.maximum(reach, _finite_or_zero(self.scale[is_dense]))
        centre[kept] = self.centre[is_dense]
        scale[kept] = np.where(reach > 0, reach, np.inf)
        return centre, scale

    def state(self) -> State:
        return keyed(POSTERIOR_KEYS, astuple(self))

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(*unkeyed(POSTERIOR_KEYS, state))


def _finite_or_zero(scale: Floats) -> Floats:
    return np.where(np.isfinite(scale), scale, 0.0)
