"""An interval for the least total loss from a θ near the minimum, in passes that cost O(d) a row.

Let a convex loss of the score have |ℓ‴| ≤ κ ℓ″ (Bach, 2010). At θ, let f be the total loss and g its gradient over all
rows, and let H be the Hessian over any subset A of them. The other rows are bounded by their tangents. With
γ² = gᵀH⁻¹g and R² = max over A of zᵀH⁻¹z, if κγR < 1 then every θ′ loses at least f - γ² / (2 (1 - κγR)).
Here γ and R are bounded from above with every rounding error counted.

Separated, wild or nearly dependent rows leave κγR ≥ 1 or H singular, and are left to the slower methods.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows, add_fields
from slabagg.losses.interface import Derivatives
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.limits import EPSILON, NEGLIGIBLE
from slabagg.online.certificate.basis import Basis, Whitening, least_eigenvalue
from slabagg.online.certificate.scaling import Scaling
from slabagg.online.marks import sums_at_marks, trace_marks

GRAM_PRODUCTS_AN_ENTRY = 8  # the Gram matrix may cost this many products for each entry that a pass reads
GRAM_ROWS_A_DIMENSION = 100  # with as many, a Newton step leaves a hundredth of the gap
LONG_ROW = 4.0  # times the usual squared length. It may hold a rare level, so it is always in A.
MOST_NEAR_PASSES = 30
LEAST_CONTRACTION = 4.0  # of the Newton decrement in a step; on separated rows it is only e
FLAT_CURVATURE = 1e-12  # a row with less is left out of A, where it would only add to R


class ScoreLoss(NamedTuple):
    """A convex loss of each row's score, as a function of the labels and the scores."""

    derivatives: Callable[[Floats, Floats], Derivatives]  # in the score, each good to a few units in the last place
    most_curvature: float
    curvature_rate: float  # κ


class NearMinimum(NamedTuple):
    theta: Floats  # (1 + features,), for scaled rows
    loss: float  # of that θ; infinite if no pass gave a finite one
    lower: float
    descent: Floats  # minus the gradient there, and an estimate of the Hessian, both in the basis
    hessian: Floats
    step: Floats  # the Newton step that was not taken, for scaled rows
    n_labels: int = 0
    losses_at_marks: Floats | None = None


class _Totals(NamedTuple):
    """Sums over rows z. The Gram matrices are Σ ℓ″ z zᵀ over the two parts of A."""

    loss: float
    losses_at_marks: Floats
    descent: Floats
    sampled_gram: Floats
    long_gram: Floats
    slope_lengths: float  # Σ |ℓ′| ‖z‖
    squared_lengths: float  # Σ ‖z‖²
    n_labels: int
    longest_square: float  # of ‖z‖ in A
    additions: int  # the most that any term has gone through

    def merge(self, other: "_Totals") -> "_Totals":
        return add_fields(self, other)._replace(
            longest_square=max(self.longest_square, other.longest_square),
            additions=max(self.additions, other.additions) + 1,
        )


def approach_minimum(rows: Rows, basis: Basis, loss: ScoreLoss, start: Floats, enough: float) -> NearMinimum:
    """Take Newton steps until the gap is at most `enough`, or they stop converging quickly.

    The basis has as many directions as the labelled rows have.
    """
    matrix = basis.matrix.high
    stride = _gram_stride(rows.n_rows, basis.rank)
    marks = trace_marks(rows.n_rows)
    zeros = np.zeros(len(start))
    best = NearMinimum(zeros, math.inf, 0.0, np.zeros(basis.rank), np.zeros((basis.rank, basis.rank)), zeros)
    theta = start
    last_decrement = math.inf
    for _ in range(MOST_NEAR_PASSES):
        with np.errstate(over="ignore", invalid="ignore"):
            totals = rows.fold(partial(_totals, basis.scaling, loss, theta, stride, marks), _Totals.merge)
        if not (all(np.isfinite(total).all() for total in totals) and totals.loss < best.loss + enough):
            break
        hessian = matrix.T @ (stride * totals.sampled_gram + totals.long_gram) @ matrix
        if not (np.isfinite(hessian).all() and (hessian.diagonal() > 0).all()):  # a thin direction was rounded away
            break
        whitening = Whitening.of(hessian)
        axes = matrix @ whitening.root
        image = totals.descent @ axes
        lower = max(best.lower, _lower_bound(totals, axes, loss, theta))
        descent = totals.descent @ matrix
        step = axes @ image
        best = NearMinimum(theta, totals.loss, lower, descent, hessian, step, totals.n_labels, totals.losses_at_marks)
        decrement = float(image @ image)
        is_slow = last_decrement / LEAST_CONTRACTION <= decrement < 1
        if best.loss - best.lower <= enough or whitening.is_singular or is_slow:
            break
        theta = theta + best.step
        last_decrement = decrement
    return best


def _gram_stride(n_rows: int, rank: int) -> int:
    """Return how many rows each sampled one stands for. It is odd, since files often alternate between two kinds."""
    rank = max(rank, 1)
    stride = min(rank // GRAM_PRODUCTS_AN_ENTRY, n_rows // (GRAM_ROWS_A_DIMENSION * rank))
    return stride // 2 * 2 + 1


def _totals(scaling: Scaling, loss: ScoreLoss, theta: Floats, stride: int, marks: Ints, whole: Batch) -> _Totals:
    chunk = whole.labelled()
    Z = scaling.unshortened(chunk.X)
    squares = np.einsum("ij,ij->i", Z, Z)
    values, slopes, curvatures = loss.derivatives(chunk.y, Z @ theta)
    is_curved = curvatures > FLAT_CURVATURE
    is_long = squares > LONG_ROW * Z.shape[1]
    long = np.flatnonzero(is_curved & is_long)
    sampled = np.flatnonzero(is_curved & ~is_long & (chunk.positions % stride == 0))
    return _Totals(
        loss=float(values.sum()),
        losses_at_marks=sums_at_marks(values, chunk.positions, marks),
        descent=slopes @ Z,
        sampled_gram=_gram(Z, curvatures, sampled),
        long_gram=_gram(Z, curvatures, long),
        slope_lengths=float(np.abs(slopes) @ np.sqrt(squares)),
        squared_lengths=float(squares.sum()),
        n_labels=len(Z),
        longest_square=float(max(squares[long].max(initial=0.0), squares[sampled].max(initial=0.0))),
        additions=len(Z),
    )


def _gram(Z: Floats, weights: Floats, chosen: np.ndarray) -> Floats:
    scaled = Z.take(chosen, axis=0)
    scaled *= np.sqrt(weights[chosen])[:, None]
    return scaled.T @ scaled


def _lower_bound(totals: _Totals, axes: Floats, loss: ScoreLoss, theta: Floats) -> float:
    """Return the module's bound, or 0, in the coordinates z · axes, which are exact whatever `axes` holds."""
    width = len(theta)
    rounding = (totals.additions + 4 * width + 16) * EPSILON  # of any sum here, as a share of its terms' sizes
    size = float(np.linalg.norm(axes)) * (1 + rounding)  # Frobenius's norm, which is also that of |axes|
    longest = math.sqrt(totals.longest_square) * (1 + rounding)

    # A computed score is within score_error · ‖z‖ of the exact one, which moves the loss and both its derivatives.
    # A slope that is too small to compute is off by less than NEGLIGIBLE.
    score_error = (width + 4) * EPSILON * float(np.linalg.norm(theta))
    slope_errors = (loss.most_curvature * score_error + NEGLIGIBLE) * totals.squared_lengths
    loss_error = rounding * totals.loss + score_error * (totals.slope_lengths + slope_errors)
    gradient_error = rounding * totals.slope_lengths + slope_errors
    curvature_share = math.exp(-loss.curvature_rate * score_error * longest)

    gram = totals.sampled_gram + totals.long_gram
    least = curvature_share * least_eigenvalue(axes.T @ gram @ axes, 0, 2 * rounding * gram.trace() * size**2)
    if not least > 0:
        return 0.0
    gamma = (float(np.linalg.norm(totals.descent @ axes)) * (1 + rounding) + size * gradient_error) / math.sqrt(least)
    stretch = math.sqrt(np.linalg.eigvalsh(axes.T @ axes).max(initial=0.0) + 4 * rounding * size**2)  # ≥ ‖axes‖₂
    reach = loss.curvature_rate * gamma * longest * stretch / math.sqrt(least)
    if not reach < 1:
        return 0.0
    return max(totals.loss - loss_error - gamma**2 / (2 * (1 - reach)) * (1 + rounding), 0.0)
