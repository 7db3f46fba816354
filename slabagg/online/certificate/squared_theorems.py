"""For the squared loss: the theorem that each variant answers to. Bounds are worked out in units of m²."""

import math

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.response import label_moments
from slabagg.design.rows import Rows
from slabagg.design.span import Span
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats
from slabagg.online.certificate.best_subset import SubsetSearch
from slabagg.online.certificate.comparator import Comparator, Guarantee
from slabagg.online.certificate.squared import Solution, least_squares, least_squares_within

TOO_MANY_SUPPORTS = "the supports are too many to try all"


def transductive(
    frame: Frame, clipped: bool, rule: SquaredLoss, mass: float, rows: Rows, start: Floats | None = None
) -> Guarantee:
    """Bound the regret against every θ: m² (1 + d log(1 + T)), with 4d for clipped ridge."""
    solution = least_squares(rows, frame, rule, start)
    regret = _prior_penalty(rows, solution, rule) + (4 if clipped else 1) * frame.rank * math.log1p(rows.n_rows)
    return _guarantee(solution, regret, rule, mass)


def inductive(
    span: Span, radius: float, clipped: bool, rule: SquaredLoss, rows: Rows, start: Floats | None = None
) -> Guarantee:
    """Bound the regret against ‖θ‖ ≤ b: m² (1 + log det(I + Σ xxᵀ / λ)) at λ = m² / b².

    Clipped ridge has 4 log det.
    """
    data = span.triangle(rows, rule.scaled)
    penalty = (rule.bound / radius) ** 2
    log_determinant = np.sum(np.log(data.penalized(penalty).pivots) - math.log(penalty))
    solution = least_squares_within(rows, data, span.intercept, rule, radius)
    if solution.loss - solution.lower > 1e-6 * rule.unit:  # a wide ball magnifies rounding, and binds little
        unrestricted = least_squares(rows, Frame.of(rows, span.intercept), rule)
        solution = solution._replace(lower=max(solution.lower, unrestricted.lower))
    return _guarantee(solution, 1 + (4 if clipped else 1) * log_determinant, rule, 1.0)


def heavy_tailed(
    span: Span,
    norms: Floats,
    tau: float,
    sparsity: int,
    rule: SquaredLoss,
    mass: float,
    rows: Rows,
    start: Floats | None = None,
) -> Guarantee:
    """Bound the regret against s-sparse θ: τ²d + 8m² Σ log(1 + |θ_j| ‖column j‖ / τ).

    This is the proof's bound before κ_s enters, which is never above the theorem's and needs no κ_s.
    """
    search = SubsetSearch(rows, Frame.of(rows, span.intercept), rule)
    solution = search.best(sparsity)
    intercept = solution.residuals(span.centre[None], np.array([rule.centre]))[: span.intercept]
    theta = np.r_[intercept, solution.slopes[span.features] * span.scale[span.features]] / rule.bound
    regret = tau**2 * span.width + 8 * np.log1p(np.abs(theta) * norms / tau).sum()
    return _with_remark(_guarantee(solution, regret, rule, mass), search, sparsity)


def screening(span: Span, rule: SquaredLoss, mass: float, rows: Rows, start: Floats | None = None) -> Guarantee:
    """Bound the regret against s-sparse θ: m² (s + 4s log(1 + T/s) + 16s log(ed/s) + 4).

    It takes the s where that promises most.
    """

    def regret(size: int, penalty: float) -> float:
        width = size + span.intercept
        ridge = width * (penalty + 4 * math.log1p(rows.n_rows / max(width, 1)))
        return ridge + 16 * size * (1 + math.log(max(len(span.features), 1) / max(size, 1))) + 4

    search = SubsetSearch(rows, Frame.of(rows, span.intercept), rule)
    best = None
    promised = math.inf
    for size in range(len(span.features) + 1):
        if search.unrestricted.lower / rule.unit + regret(size, 1) >= promised:
            break
        solution = search.best(size)
        allowed = regret(size, _prior_penalty(rows, solution, rule))
        if best is None or solution.loss / rule.unit + allowed < promised:
            promised = solution.loss / rule.unit + allowed
            lead = f"The bound is tightest at sparsity {size}. "
            best = _with_remark(_guarantee(solution, allowed, rule, mass), search, size, lead)
    assert best is not None
    return best


def _guarantee(solution: Solution, regret: float, rule: SquaredLoss, mass: float) -> Guarantee:
    """Charge for `mass`, the share of the prior on the experts that the theorem is about."""
    comparator = Comparator(solution.lower, solution.loss, solution.row_losses, coefficients=solution.coefficients)
    return Guarantee(comparator, rule.unit * float(regret - math.log(mass) / rule.rate))


def _prior_penalty(rows: Rows, solution: Solution, rule: SquaredLoss) -> float:
    """Bound the mean of ⟨x, θ⟩² over the design. For least squares on all rows it is 1."""

    def squares(chunk: Batch) -> float:
        return float(solution.row_losses(chunk._replace(y=np.full(len(chunk.y), rule.centre))).sum())

    if solution.n_labels == rows.n_rows or label_moments(rows)[0] == rows.n_rows:
        return 1.0
    return max(1.0, rows.fold(squares, float.__add__) / rule.unit / rows.n_rows)


def _with_remark(guarantee: Guarantee, search: SubsetSearch, size: int, lead: str = "") -> Guarantee:
    if search.is_exhaustive(size):
        remark = f"The comparator is the best θ with at most {size} of the features, over all such supports."
        return guarantee._replace(remarks=(lead + remark,))
    remark = (
        f"There are too many supports of {size} features to try all, so comparator_loss is that of least squares on "
        "every feature, which is never higher; the best support found lies comparator_gap above it."
    )
    return Guarantee(guarantee.comparator._replace(cause=TOO_MANY_SUPPORTS), guarantee.regret_bound, (lead + remark,))
