"""The squared loss as a game, and the theorem that each of its variants answers to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.best_subset import SubsetSearch
from slabagg.numerics.comparator import Comparator
from slabagg.numerics.frame import survey
from slabagg.numerics.givens import Triangle, compressed
from slabagg.numerics.least_squares import Solution, best_within, labelled_triangle
from slabagg.numerics.rows import Chunk, Rows
from slabagg.numerics.span import Span
from slabagg.numerics.substitution import Substitution


class Guarantee(NamedTuple):
    """The best θ of a theorem's class, and the regret that the theorem allows against it, in units of m²."""

    span: Span
    solution: Solution
    regret: float
    remark: str | None = None


Theorem = Callable[[Rows, Substitution, int], Guarantee]  # of the rows, the rule and the number of labels


@dataclass
class SquaredGame:
    rule: Substitution
    theorem: Theorem
    paper_mass: float  # of the prior, on the experts that the theorem is about
    notices: list[str]  # the plan's. Which class a sparse comparator stands for is known only at the end.
    column: str = "prediction"
    unit: float = field(init=False)
    _bounds: dict[Comparator, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.unit = self.rule.bound**2

    def issue(self, log_votes: Floats) -> Floats:
        return self.rule.issue(log_votes)

    def loss(self, issued: Floats, y: Floats) -> Floats:
        return (y - issued) ** 2

    def comparator(self, rows: Rows) -> Comparator:
        n_labels = rows.fold(lambda chunk: int(_has_label(chunk).sum()), int.__add__)
        if not n_labels:
            return Comparator(0.0, 0.0, lambda chunk: np.zeros(len(chunk.y)))
        span, solution, regret, remark = self.theorem(rows, self.rule, n_labels)
        if remark and remark not in self.notices:
            self.notices.append(remark)
        comparator = solution.comparator(span, self.rule, n_labels)
        self._bounds[comparator] = self.unit * float(regret - math.log(self.paper_mass) / self.rule.rate)
        return comparator

    def regret_bound(self, comparator: Comparator) -> float:
        return self._bounds.get(comparator, 0.0)


def transductive(span: Span, design: Triangle, clipped: bool) -> Theorem:
    """Against every θ: m² (1 + d log(1 + T)), with 4d for clipped ridge."""

    def theorem(rows: Rows, rule: Substitution, n_labels: int) -> Guarantee:
        own, whole = span, design
        if n_labels < rows.n_rows:  # the labelled rows may span less
            own = Span.independent(survey(rows, span.intercept, _has_label))
            whole = own.design(rows)
        data = labelled_triangle(rows, own, rule)
        solution = Solution(data.estimate(), data.residual, data.residual)
        penalty = _prior_penalty(whole.root()[:, :-1], solution.theta, rows.n_rows, n_labels)
        return Guarantee(own, solution, penalty + (4 if clipped else 1) * span.width * math.log1p(rows.n_rows))

    return theorem


def inductive(span: Span, radius: float, clipped: bool) -> Theorem:
    """Against ‖θ‖ ≤ b: m² (1 + log det(I + Σ xxᵀ / λ)) at λ = m² / b², with 4 log det for clipped ridge."""

    def theorem(rows: Rows, rule: Substitution, n_labels: int) -> Guarantee:
        data, penalty = labelled_triangle(rows, span, rule), (rule.bound / radius) ** 2
        log_determinant = np.sum(np.log(data.penalized(penalty).pivots) - math.log(penalty))
        return Guarantee(span, best_within(data, radius / rule.bound), 1 + (4 if clipped else 1) * log_determinant)

    return theorem


def heavy_tailed(span: Span, norms: Floats, tau: float, sparsity: int) -> Theorem:
    """Against s-sparse θ: τ²d + 8m² Σ log(1 + |θ_j| ‖column j‖ / τ).

    This is the proof's bound before κ_s enters, which is never above the theorem's and needs no κ_s.
    """

    def theorem(rows: Rows, rule: Substitution, n_labels: int) -> Guarantee:
        search = _subsets(rows, span, rule)
        solution = search.best(sparsity)
        regret = tau**2 * span.width + 8 * np.log1p(np.abs(solution.theta) * norms / tau).sum()
        return Guarantee(span, solution, regret, _remark(search, sparsity))

    return theorem


def screening(span: Span, root: Floats) -> Theorem:
    """Against s-sparse θ: m² (s + 4s log(1 + T/s) + 16s log(ed/s) + 4), for the s where that promises most."""
    n_features = len(span.features)

    def theorem(rows: Rows, rule: Substitution, n_labels: int) -> Guarantee:
        def regret(size: int, penalty: float) -> float:
            width = size + span.intercept
            ridge = width * (penalty + 4 * math.log1p(rows.n_rows / max(width, 1)))
            return ridge + 16 * size * (1 + math.log(max(n_features, 1) / max(size, 1))) + 4

        search, best, promised = _subsets(rows, span, rule), None, math.inf
        for size in range(n_features + 1):
            if search.unrestricted + regret(size, 1) >= promised:
                break
            solution = search.best(size)
            own = regret(size, _prior_penalty(root, solution.theta, rows.n_rows, n_labels))
            if solution.loss + own < promised:
                remark = f"The bound is tightest at sparsity {size}. {_remark(search, size)}"
                best, promised = Guarantee(span, solution, own, remark), solution.loss + own
        assert best is not None
        return best

    return theorem


def _prior_penalty(root: Floats, theta: Floats, n_rows: int, n_labels: int) -> float:
    """A bound on the mean of ⟨x, θ⟩² over the design. For least squares on all rows it is 1."""
    return 1.0 if n_labels == n_rows else max(1.0, float(np.sum((root @ theta) ** 2)) / n_rows)


def _has_label(chunk: Chunk) -> Bools:
    return ~np.isnan(chunk.y)


def _subsets(rows: Rows, span: Span, rule: Substitution) -> SubsetSearch:
    known = Chunk(0, *rows.gather()).labelled()
    return SubsetSearch(compressed(np.column_stack([span.columns(known.X), rule.scaled(known.y)])), int(span.intercept))


def _remark(search: SubsetSearch, size: int) -> str:
    if search.is_exhaustive(size):
        return f"The comparator is the best θ with at most {size} of the features, over all such supports."
    return (
        f"There are too many supports of {size} features to try all, so comparator_loss is that of least squares on "
        "every feature, which is never higher; the best support found lies comparator_gap above it."
    )
