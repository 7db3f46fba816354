"""The least squared loss of any θ, or of any θ within a ball, verified for the rows as given.

For the residuals e of any θ, the least loss is ‖e‖² less the square of e's projection on the columns, and that square
is at most ‖Uᵀe‖² / λ_min(UᵀU). Each pass bounds these with their rounding errors, and then takes the projection out.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.losses.interface import Derivatives
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.double_double import DoubleDouble, weighted_sum
from slabagg.numerics.givens import Triangle
from slabagg.numerics.limits import EPSILON, MOST_REFINEMENTS
from slabagg.online.certificate.basis import Basis, Whitening, has_label, least_eigenvalue
from slabagg.online.certificate.comparator import Comparator
from slabagg.online.certificate.duality import Sums
from slabagg.online.certificate.near_minimum import ScoreLoss, approach_minimum
from slabagg.online.certificate.scaling import LONGEST_EXACT_ENTRY, Product, Scaling, whole_scores

CLOSE_ENOUGH_A_ROW = 1e-9  # for each row, in units of m²
# Rows that are longer than 32 digits can fit are also tried at this length. A shortened row only counts for less.
FALLBACK_ENTRY = 1e12
RESIDUAL_TOLERANCE = 1e-11
LOG_MULTIPLIERS = (-600.0, 600.0)


class Solution(NamedTuple):
    """A θ, as the column that turns a scaled row [x, y] into its residual; and the interval for its class."""

    scaling: Scaling
    theta: DoubleDouble
    lower: float = 0.0
    loss: float = math.inf
    n_labels: int | None = None  # if they were counted on the way

    @classmethod
    def of(
        cls, scaling: Scaling, rule: SquaredLoss, intercept: float = 0.0, slopes: Floats | None = None
    ) -> "Solution":
        """Make the prediction rule.centre + intercept + ⟨x - scaling.centre, slopes⟩."""
        exponent = -math.frexp(rule.bound)[1]
        slopes = np.zeros(len(scaling.centre)) if slopes is None else np.ldexp(slopes, exponent - scaling.exponents)
        both = Scaling(scaling.intercept, np.r_[scaling.centre, rule.centre], np.r_[scaling.exponents, exponent])
        return cls(both, DoubleDouble.of(np.r_[-math.ldexp(intercept, exponent), -slopes, 1.0][:, None]))

    @property
    def unit(self) -> float:
        """Return the unit of scaled residuals, a power of two above the bound."""
        return math.ldexp(1.0, -int(self.scaling.exponents[-1]))

    @property
    def slopes(self) -> Floats:
        return -np.ldexp(self.theta.high[1:-1, 0], self.scaling.exponents[:-1]) * self.unit

    @property
    def coefficients(self) -> Floats:
        """Return the coefficients in the data's units, intercept first, as far as floats hold them."""
        with np.errstate(over="ignore", invalid="ignore"):
            of_residual = self.scaling.coefficients(self.theta) * self.unit
            return -of_residual[:-1]

    def residuals(self, X: Floats, y: Floats) -> Floats:
        return self.unit * whole_scores(self.scaling, self.theta, np.column_stack([X, y]))

    def row_losses(self, chunk: Batch) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(has_label(chunk), self.residuals(chunk.X, np.nan_to_num(chunk.y)) ** 2, 0.0)

    def measured(self, rows: Rows) -> "Solution":
        return self._replace(loss=Comparator.found(rows, self.row_losses).upper)

    def or_better(self, other: "Solution") -> "Solution":
        """Return the better θ of two, with the better lower bound."""
        better = other if other.loss < self.loss else self
        return better._replace(lower=max(self.lower, other.lower))


class _Pass(NamedTuple):
    sums: Sums
    squared_errors: float  # of the residuals
    is_shortened: bool

    def merge(self, other: "_Pass") -> "_Pass":
        errors = self.squared_errors + other.squared_errors
        return _Pass(self.sums.merge(other.sums), errors, self.is_shortened or other.is_shortened)


def least_squares(rows: Rows, frame: Frame, rule: SquaredLoss, start: Floats | None = None) -> Solution:
    """Bound the least total loss, from a guess at the best coefficients in the data's units if there is one."""
    basis = Basis.of(frame)
    constant = Solution.of(basis.scaling, rule)
    enough = CLOSE_ENOUGH_A_ROW * rows.n_rows * rule.bound**2
    if rows.n_features >= rows.n_rows:  # such rows are nearly always interpolated, and their exact rank is costly
        best = _refine(rows, basis, constant, LONGEST_EXACT_ENTRY, enough)._replace(lower=0.0)
    else:
        basis = basis.completed(rows, has_label)
        best = _near_minimum(rows, basis, rule, start, enough)
    for longest_entry in (LONGEST_EXACT_ENTRY, FALLBACK_ENTRY):
        if best.loss - best.lower > enough:
            basis = basis.completed(rows, has_label)
            best = best.or_better(_refine(rows, basis, constant, longest_entry, enough))
    return best


def _near_minimum(rows: Rows, basis: Basis, rule: SquaredLoss, start: Floats | None, enough: float) -> Solution:
    """Try the method that costs O(d) a row, which is all that ordinary rows need."""
    constant = Solution.of(basis.scaling, rule)
    unit = constant.unit
    theta = np.zeros(1 + rows.n_features)
    if start is not None:
        theta = basis.scaling.theta(np.r_[start[0] - rule.centre, start[1:]] / unit).high[:, 0]
    loss = ScoreLoss(partial(_squared_of_scores, rule.centre, unit), most_curvature=2.0, curvature_rate=0.0)
    near = approach_minimum(rows, basis, loss, theta, enough / unit**2)
    # Rounding the response moves it by at most ε |y| ≤ ε √n in norm, and so the root of the least loss by no more.
    lower = max(math.sqrt(near.lower) * (1 - 4 * EPSILON) - EPSILON * math.sqrt(rows.n_rows), 0.0) ** 2
    column = DoubleDouble.of(np.r_[-near.theta, 1.0][:, None])
    found = Solution(constant.scaling, column, lower * unit**2, near.loss * unit**2, near.n_labels)
    # A wide gap may mean that floats cancelled, and then the loss that was measured is in doubt too.
    return found if found.loss - found.lower <= enough else constant._replace(lower=found.lower)


def _squared_of_scores(centre: float, unit: float, y: Floats, scores: Floats) -> Derivatives:
    residuals = (y - centre) / unit - scores
    return Derivatives(residuals**2, 2 * residuals, np.full(len(y), 2.0))


def _refine(rows: Rows, basis: Basis, trial: Solution, longest_entry: float, enough: float) -> Solution:
    """Bound the projection of the residuals and take it out, pass by pass, in double-double where floats cancel."""
    best = trial
    for _ in range(MOST_REFINEMENTS):
        with np.errstate(over="ignore", invalid="ignore"):
            sums, errors, is_shortened = rows.fold(partial(_measure, basis, trial, longest_entry), _Pass.merge)
        if not sums.is_finite:
            break
        least = least_eigenvalue(sums.gram, rows.n_rows, sums.gram_error)
        lower = 0.0
        if least > 0:
            across = max(sums.value - sums.value_error - sums.longest_residual**2 / least * (1 + 8 * EPSILON), 0)
            lower = (max(math.sqrt(across) - math.sqrt(errors), 0) * trial.unit) ** 2
        trial = trial.measured(rows) if is_shortened else trial._replace(loss=sums.value * trial.unit**2)
        best = best.or_better(trial._replace(lower=lower))
        if sums.value * trial.unit**2 - lower <= enough:
            break
        whitening = Whitening.of(sums.gram)
        if not whitening.is_singular:
            step = _with_response(basis.theta(-whitening.root @ (sums.residual @ whitening.root)))
            trial = trial._replace(theta=trial.theta.plus(step))
        if whitening.is_needed:
            basis = basis.whitened(whitening, rows, has_label)
    return best


def _measure(basis: Basis, trial: Solution, longest_entry: float, whole: Batch) -> _Pass:
    chunk = whole.labelled()
    rows = trial.scaling.apply(np.column_stack([chunk.X, chunk.y]), longest_entry)
    found: Product = rows.times(trial.theta, RESIDUAL_TOLERANCE, unit=1.0)
    residuals = found.values[:, 0]
    U = rows.times(_with_response(basis.matrix))
    sums = Sums.of(residuals**2, np.ascontiguousarray(residuals), np.ones(len(residuals)), U)
    return _Pass(sums, float(found.errors @ found.errors), bool(rows.halvings.any()))


def _with_response(matrix: DoubleDouble) -> DoubleDouble:
    return DoubleDouble(*(np.pad(part, ((0, 1), (0, 0))) for part in matrix))


def least_squares_within(rows: Rows, data: Triangle, intercept: bool, rule: SquaredLoss, radius: float) -> Solution:
    """Bound the least loss over ‖θ‖ ≤ b, which for any e is at least 2 ⟨e, y⟩ - ‖e‖² - 2 b ‖Xᵀe‖.

    `data` has y in units of m.
    """
    low, high = LOG_MULTIPLIERS
    while high - low > RESIDUAL_TOLERANCE:
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            inside = np.linalg.norm(data.penalized(np.exp(middle)).estimate() * (rule.bound / radius)) <= 1
        if inside:
            high = middle
        else:
            low = middle
    theta = rule.bound * data.penalized(float(np.exp(high))).estimate()
    if not intercept:
        theta = np.r_[0.0, theta]
    as_given = Scaling(intercept, np.zeros(rows.n_features), np.zeros(rows.n_features, np.int64))
    solution = Solution.of(as_given, rule, theta[0], theta[1:]).measured(rows)

    def measure(whole: Batch) -> Floats:
        """Return eᵀ[1, X, y, e], and the same in absolute values."""
        known = whole.labelled()
        residuals = solution.residuals(known.X, known.y)
        columns = np.column_stack([np.full(len(known.y), float(intercept)), known.X, known.y, residuals])
        return np.stack([weighted_sum(residuals, columns), np.abs(residuals) @ np.abs(columns)])[None]

    with np.errstate(over="ignore", invalid="ignore"):
        parts = rows.fold(measure, lambda first, second: np.vstack([first, second]))
        sums, sizes = parts.sum(axis=0)
        errors = (len(parts) + len(sums) + 8) * EPSILON * sizes
        reach = radius * np.hypot.reduce(np.abs(sums[:-2]) + errors[:-2])
        lower = 2 * (sums[-2] - errors[-2]) - (sums[-1] + errors[-1]) - 2 * reach
    return solution._replace(lower=float(lower) if lower > 0 else 0.0)
