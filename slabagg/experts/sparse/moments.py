"""What the groups of the sparse priors report, and how a family's groups become one report."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from slabagg.design.frame import Coefficients
from slabagg.design.span import Span
from slabagg.experts.regressor import Regressor
from slabagg.experts.sparse.populations import shares
from slabagg.numerics.arrays import Floats

CLEAR_IMPORTANCE = 0.5


class Moments(NamedTuple):
    """A posterior's expectations, over the columns of a span. Mixing posteriors averages every field."""

    mean: Floats
    squares: Floats
    intercept_square: float  # of the intercept in the features' units
    importance: Floats


class SparseRegressor(Regressor):
    span: Span

    @abstractmethod
    def moments(self) -> Moments: ...

    def diagnostics(self) -> dict[str, Any]:
        mean, squares, intercept_square, importance = self.moments()
        intercept_variance = intercept_square - float(self.span.intercept_weights() @ mean) ** 2
        coefficients = self.span.coefficients(mean, squares - mean**2, intercept_variance)
        return {
            "coefficients": [part.tolist() for part in self.rule.unscaled_coefficients(coefficients)],
            "log_weight": self.log_weight,
            "importance": self.span.per_feature(importance).tolist(),
        }


def merge_sparse(groups: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the diagnostics of the groups' mixture."""
    weights = shares(np.array([group["log_weight"] for group in groups]))
    estimates, sds = np.array([group["coefficients"] for group in groups]).swapaxes(0, 1)
    estimate = weights @ estimates
    spreads = np.sqrt(weights)[:, None] * np.hypot(sds, estimates - estimate)
    importance = np.clip(weights @ np.array([group["importance"] for group in groups]), 0, 1)
    return {
        "coefficients": [part.tolist() for part in Coefficients(estimate, np.hypot.reduce(spreads, axis=0))],
        "importance": importance.tolist(),
        "group_log_weights": [group["log_weight"] for group in groups],
        "headline": f"{np.sum(importance > CLEAR_IMPORTANCE)} of {len(importance):,} features have importance above ½",
    }
