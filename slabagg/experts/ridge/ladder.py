"""The adaptive half of the prior for dense regression: a mixture over λ that learns at the data's own noise level."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from slabagg.design.frame import Coefficients
from slabagg.design.span import long_row_factors
from slabagg.experts.group import Expert
from slabagg.experts.regressor import SingleForecast
from slabagg.experts.ridge.mixture import LOG_PRIOR, RIDGE_GEOMETRIES, RidgeMixture, RidgeRungs, shortened_products
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import RidgeForecast, Triangle

RIDGE_GROWTH = 0.125
FIXING_LABELS = 2000  # for each column; beyond, one stretch hardly moves the estimate


class RidgeLadder(SingleForecast):
    """The rungs are mixed exactly at O(log T) refreshes. Between two, one Gaussian approximates the mixture.

    To the outer mixture it is one plain prediction, so the paper's bound holds whatever it predicts.
    """

    key = "ridge_ladder"
    family = "ladder"
    is_cheap = True
    stored = SingleForecast.stored | {"cells": "cells", "products": "products", "origin": "origin", "fixed": "is_fixed"}
    n_experts = len(RIDGE_GEOMETRIES) * len(LOG_PRIOR)

    def __init__(self, rungs: RidgeRungs, rule: SquaredLoss, log_prior: float) -> None:
        super().__init__(rule, log_prior)
        width = rungs.basis.shape[1]
        self.rungs = rungs
        self.cells = Triangle.ridge(width, 1.0).cells
        self.products = np.zeros((width + 1, width + 1))
        self.origin = 0.0  # the first label, taken from all so that an offset costs no precision
        self.is_fixed = False  # whether the Gaussian stays fixed between refreshes

    def forecast(self, X: Floats, y: Floats) -> RidgeForecast:
        means = [np.empty(0)]
        for U, labels, is_fixed in self._feed(X, y):
            gaussian = Triangle(self.cells)
            if is_fixed:
                means.append(self.origin + np.einsum("ij,j->i", U, gaussian.estimate()))
            else:
                means.append(self.origin + gaussian.learn(U, labels, long_row_factors(U) ** 2).mean)
        return self.rule.clipped(np.concatenate(means))

    def trajectory(self, X: Floats, y: Floats) -> Floats:
        """Learn labelled rows, and return θ in the span's columns before each row and after the last."""
        path = []
        for U, labels, is_fixed in self._feed(X, y):
            gaussian = Triangle(self.cells)
            if is_fixed:
                thetas = np.tile(gaussian.estimate(), (len(U), 1))
            else:
                thetas = gaussian.trajectory(U, labels, long_row_factors(U) ** 2)[1]
            path.append(self.rungs.in_columns(thetas, self.origin))
        return np.vstack([*path, self.rungs.in_columns(Triangle(self.cells).estimate(), self.origin)])

    def _feed(self, X: Floats, y: Floats) -> Iterator[tuple[Floats, Floats, bool]]:
        """Yield rows and labels for the Gaussian, a stretch at a time, with the refreshes in between."""
        U = self.rungs.coordinates(X)
        for stretch, due in self._stretches(y, RIDGE_GROWTH):
            rows = U[stretch]
            labels = y[stretch]
            yield rows, labels - self.origin, self.is_fixed
            known = ~np.isnan(labels)
            if not known.all():
                rows = rows[known]
                labels = labels[known]
            if due and self.n_labels == 1 and self.rungs.span.intercept:
                self.origin = float(labels[0])
            self.products += shortened_products(rows, labels - self.origin)
            if due:
                mixture = self.mixture()
                self.cells = Triangle.around(mixture.mean, mixture.precision).cells
                self.is_fixed = self.n_labels >= FIXING_LABELS * len(self.cells)

    def mixture(self) -> RidgeMixture:
        """Mix the rungs exactly, given at least one label."""
        return self.rungs.mix(self.products, self.n_labels)

    def coefficients(self) -> Coefficients:
        return self.rungs.coefficients(self.mixture(), self.origin)

    def experts(self) -> list[Expert]:
        shares = self.mixture().log_weights if self.n_labels else np.tile(LOG_PRIOR, (len(RIDGE_GEOMETRIES), 1))
        return [
            Expert(self.rungs.describe(*rung), self.log_weight + float(share)) for rung, share in np.ndenumerate(shares)
        ]

    def diagnostics(self) -> dict[str, Any]:
        if not self.n_labels:
            return {}
        mixture = self.mixture()
        noise = self.rule.bound * mixture.noise_variance**0.5
        headline = f"mostly {self.rungs.leader(mixture)}; noise about {noise:.3g}"
        return {"noise_sd": noise, "headline": headline}
