"""Bayesian ridge regression with its penalty and its noise level integrated out, from cross-products alone.

Each rung is the prior θ ~ N(0, σ² / λ) on standardized or on whitened features. The intercept and log σ have flat
priors. Both kinds are diagonal in a frame's coordinates, so one eigendecomposition serves all rungs of a kind.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slabagg.design.frame import Coefficients, Frame
from slabagg.design.span import Span, long_row_factors
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import Triangle, cross_products
from slabagg.numerics.limits import ARITHMETIC_ERROR

RIDGE_GEOMETRIES = ("standardized", "whitened")
SIGNAL_TO_NOISE = 2.0 ** np.arange(-10, 25)  # d / λ
# Beta(½, ½) on the share of variance explained.
_MASSES = np.sqrt(SIGNAL_TO_NOISE) / (1 + SIGNAL_TO_NOISE)
LOG_PRIOR = np.log(_MASSES / _MASSES.sum() / len(RIDGE_GEOMETRIES))


class RidgeMixture(NamedTuple):
    log_weights: Floats  # (kinds, rungs), summing to one
    mean: Floats
    precision: Floats  # in units of the noise, at the posterior's mean log-penalty
    noise_variance: float


@dataclass(frozen=True)
class RidgeRungs:
    span: Span
    basis: Floats  # from the span's columns to the frame's coordinates
    spreads: Floats

    @classmethod
    def of(cls, frame: Frame) -> "RidgeRungs":
        span = Span.varying(frame)
        has_column = np.r_[frame.intercept, np.isfinite(frame.scale)]
        return cls(span, frame.basis[has_column], frame.spreads)

    @property
    def penalties(self) -> Floats:
        return max(len(self.spreads), 1) / SIGNAL_TO_NOISE

    def coordinates(self, X: Floats) -> Floats:
        return self.span.columns(X) @ self.basis

    def mix(self, products: Floats, n_labels: int) -> RidgeMixture:
        """Return the posterior, from the `shortened_products` of at least one labelled row."""
        first = int(self.span.intercept)
        centred = products[first:, first:]
        if first:
            centred = centred - np.outer(products[0, 1:], products[0, 1:] / products[0, 0])
        units = np.stack([self.spreads, np.ones_like(self.spreads)])  # (kinds, slopes)
        values, vectors = np.linalg.eigh(centred[:-1, :-1] * units[:, :, None] * units[:, None, :])
        projected = (units * centred[-1, :-1])[:, None, :] @ vectors
        damped = np.maximum(values, 0)[:, None, :] + self.penalties[:, None]  # (kinds, rungs, slopes)
        estimates = projected / damped
        floor = max(ARITHMETIC_ERROR * products[-1, -1], np.finfo(float).tiny)
        residuals = np.maximum(centred[-1, -1] - (estimates * projected).sum(axis=2), floor)

        complexity = np.log(damped / self.penalties[:, None]).sum(axis=2)
        log_weights = LOG_PRIOR - complexity / 2 - (n_labels - first) / 2 * np.log(residuals / residuals.min())
        log_weights -= np.logaddexp.reduce(log_weights, axis=None)
        weights = np.exp(log_weights)

        mean = (units * (vectors @ np.einsum("kr,krj->kj", weights, estimates)[:, :, None])[:, :, 0]).sum(axis=0)
        if first:
            mean = np.r_[(products[0, -1] - products[0, 1:-1] @ mean) / products[0, 0], mean]
        penalty = np.exp(weights.sum(axis=0) @ np.log(self.penalties) - 2 * weights.sum(axis=1) @ np.log(units))
        gram = products[:-1, :-1]
        precision = gram + np.diag(np.r_[np.zeros(first), penalty] + 100 * ARITHMETIC_ERROR * np.diag(gram))
        noise_variance = float((weights * residuals).sum()) / max(n_labels - first, 1)
        return RidgeMixture(log_weights, mean, precision, noise_variance)

    def in_columns(self, theta: Floats, origin: float) -> Floats:
        """Convert θ to the span's columns, from coordinates for a response that had `origin` taken from it."""
        theta = theta @ self.basis.T
        theta[..., :1] += origin
        return theta

    def coefficients(self, mixture: RidgeMixture, origin: float) -> Coefficients:
        root = mixture.noise_variance**0.5 * Triangle.around(mixture.mean, mixture.precision).inverse_root()
        return self.span.gaussian_coefficients(self.in_columns(mixture.mean, origin), self.basis @ root)

    def leader(self, mixture: RidgeMixture) -> str:
        return self.describe(*divmod(int(mixture.log_weights.argmax()), len(SIGNAL_TO_NOISE)))

    def describe(self, kind: int, rung: int) -> str:
        return f"ridge on {RIDGE_GEOMETRIES[kind]} features, λ = {self.penalties[rung]:.3g}"


def shortened_products(U: Floats, y: Floats) -> Floats:
    """Return labelled rows' cross-products. A very long row is scaled down with its label, which adds no bias."""
    factors = long_row_factors(U)
    return cross_products(U if (factors == 1).all() else U * factors[:, None], y * factors)
