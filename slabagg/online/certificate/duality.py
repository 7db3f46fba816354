"""A lower bound on a margin loss, from a dual point that is feasible only up to rounding.

Let ℓ(m) ≥ φ(a) - a m for a from 0 to ℓ's steepest slope, with φ concave and φ(0) = 0.
If Σ aₜ yₜ uₜ = 0, every θ loses at least Σ φ(aₜ). In floats a residual r is left, which a long enough θ would turn into
any gain. But an exactly feasible point lies close by:
with Lₜ ≥ ‖uₜ‖ and G = Σ aₜ uₜ uₜᵀ / Lₜ, the multipliers aₜ (1 - yₜ uₜᵀ G⁻¹ r / Lₜ) / (1 + ρ) are exactly feasible if
ρ = ‖r‖ / λ_min(G) < 1. Each lies between (1 - 2ρ) aₜ and aₜ, so by concavity the bound (1 - 2ρ) Σ φ(aₜ) holds.
Here ‖r‖ is bounded from above and λ_min from below, with every rounding error counted.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows, add_fields
from slabagg.numerics.arrays import Floats
from slabagg.numerics.double_double import weighted_sum
from slabagg.numerics.limits import EPSILON, MOST_REFINEMENTS
from slabagg.online.certificate.basis import Basis, Whitening, least_eigenvalue
from slabagg.online.certificate.comparator import CLOSE_ENOUGH
from slabagg.online.certificate.scaling import USUAL_TOLERANCE, Product, ScaledRows

DUAL_SLACK = CLOSE_ENOUGH / 4


class DualPoint(NamedTuple):
    """On one chunk. A row that was halved h times stands for itself with the multiplier a / 2ʰ."""

    rows: ScaledRows
    multipliers: Floats  # 0 where there is no label
    values: Floats  # φ(a)


class Sums(NamedTuple):
    """Over rows, with bounds on their errors."""

    value: float
    value_error: float
    residual: Floats  # Σ cₜ uₜ
    residual_error: float
    gram: Floats  # Σ wₜ uₜ uₜᵀ
    gram_error: float

    @classmethod
    def of(cls, values: Floats, coefficients: Floats, weights: Floats, U: Product) -> "Sums":
        """Sum one chunk's values, its rows U times the coefficients c, and their squares times the weights w."""
        value = float(values.sum())
        scaled = U.values * np.sqrt(weights)[:, None]
        residual_error = float(np.abs(coefficients) @ (U.errors + 2 * EPSILON * U.lengths))
        residual = weighted_sum(coefficients, U.values)
        gram_error = 3 * float(weights * U.lengths @ U.errors)
        return cls(value, 64 * EPSILON * value, residual, residual_error, scaled.T @ scaled, gram_error)

    def merge(self, other: "Sums") -> "Sums":
        total = add_fields(self, other)
        return total._replace(
            value_error=total.value_error + EPSILON * total.value,
            residual_error=total.residual_error + EPSILON * float(np.linalg.norm(total.residual)),
        )

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(field).all() for field in self)

    @property
    def longest_residual(self) -> float:
        return float(np.linalg.norm(self.residual)) * (1 + len(self.residual) * EPSILON) + self.residual_error


def dual_bound(rows: Rows, basis: Basis, point: Callable[[Batch], DualPoint]) -> float:
    """Return what `point` proves, or 0. The basis has every direction of the rows with a positive multiplier."""
    best = 0.0
    tolerance = USUAL_TOLERANCE
    basis = basis._replace(has_exact_rank=False)
    for _ in range(MOST_REFINEMENTS):
        sums = rows.fold(partial(_measure, basis, point, tolerance), Sums.merge)
        if not (sums.is_finite and sums.value > 0):
            break
        least = least_eigenvalue(sums.gram, rows.n_rows, sums.gram_error)
        if least > 0:
            best = max(best, (sums.value - sums.value_error) * (1 - 2 * sums.longest_residual / least))
        if sums.value - best < DUAL_SLACK:
            break
        whitening = Whitening.of(sums.gram)
        if whitening.is_needed:
            basis = basis.whitened(whitening, rows, lambda chunk: point(chunk).multipliers > 0)
        elif tolerance and sums.residual_error > np.linalg.norm(sums.residual):
            tolerance = 0.0
        else:  # the point itself is not feasible
            break
    return best


def _measure(basis: Basis, point: Callable[[Batch], DualPoint], tolerance: float, chunk: Batch) -> Sums:
    rows, multipliers, values = point(chunk)
    U = rows.times(basis.matrix, tolerance)
    values = np.ldexp(values, -rows.halvings) if rows.halvings.any() else values
    return Sums.of(values, np.where(chunk.y > 0, multipliers, -multipliers), multipliers / U.lengths, U)
