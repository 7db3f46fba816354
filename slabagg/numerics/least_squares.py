"""The best θ in hindsight under the squared loss: among all, or within a ball."""

from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Floats
from slabagg.numerics.comparator import Comparator
from slabagg.numerics.givens import Triangle
from slabagg.numerics.rows import Chunk, Rows
from slabagg.numerics.span import Span
from slabagg.numerics.substitution import Substitution

ROUNDING = 1e-11  # taken off a lower bound for each label, in units of m²
LOG_MULTIPLIERS = (-600.0, 600.0)
BISECTIONS = 50


class Solution(NamedTuple):
    """In scaled units."""

    theta: Floats
    loss: float
    lower: float  # never above the infimum over the class

    def comparator(self, span: Span, rule: Substitution, n_labels: int) -> Comparator:
        theta = self.theta

        def row_losses(chunk: Chunk) -> Floats:
            losses = (chunk.y - rule.unscaled(span.columns(chunk.X) @ theta)) ** 2
            return np.where(np.isnan(chunk.y), 0.0, losses)

        lower = max(float(self.lower) - ROUNDING * n_labels, 0.0)
        return Comparator(rule.bound**2 * lower, rule.bound**2 * max(float(self.loss), lower), row_losses)


def labelled_triangle(rows: Rows, span: Span, rule: Substitution) -> Triangle:
    def measure(chunk: Chunk) -> Triangle:
        known = chunk.labelled()
        return Triangle.of(span.columns(known.X), rule.scaled(known.y))

    return rows.fold(measure, Triangle.plus)


def best_within(data: Triangle, radius: float) -> Solution:
    """Bisects on the multiplier μ. For every μ, min (loss + μ‖θ‖²) - μ radius² is a lower bound."""
    low, high = LOG_MULTIPLIERS
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            inside = np.linalg.norm(data.penalized(np.exp(middle)).estimate() / radius) <= 1
        low, high = (low, middle) if inside else (middle, high)
    multiplier = float(np.exp(high))
    fit = data.penalized(multiplier)
    theta = fit.estimate()
    return Solution(
        theta, fit.residual - float(multiplier * theta @ theta), fit.residual - multiplier * radius * radius
    )
