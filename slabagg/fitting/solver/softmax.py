"""The softmax loss of three or more classes. θ has a row of coefficients for each class, end to end.

Adding one row to all changes nothing, and the classes share a prior, so the mode's rows sum to zero.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from slabagg.design.batch import Batch, Design
from slabagg.design.rows import MOST_DIMENSIONS, ArrayRows
from slabagg.fitting.solver.curvature import GramHessian, Hessian, LaplacePosterior, RootHessian, compressed
from slabagg.fitting.solver.likelihoods import ScoreLikelihood, power_correction
from slabagg.fitting.solver.objective import (
    HEAD_FEATURES,
    LEAST_PIVOTS,
    MOST_DUAL_CELLS,
    MOST_DUAL_WORK,
    PRODUCTS_PER_CELL,
    SINGLE_FEATURES,
    SINGLE_WORK,
    Evaluation,
    Objective,
    Precision,
)
from slabagg.fitting.solver.products import CrossProducts
from slabagg.fitting.solver.sums import fold_runs
from slabagg.numerics.arrays import Floats

MOST_BLOCK_CELLS = 10**7  # of all classes' blocks, where the Hessian is not whole
PRODUCT_ROWS = 1024
CELLS_PER_CLASS = 8  # what a class's exponential and products add to a row's pass, in cells read


@dataclass(frozen=True)
class SoftmaxLikelihood(ScoreLikelihood):
    """y is a class's index, and scores are (classes, n)."""

    n_classes: int
    total_weight: float

    @property
    def n_scores(self) -> int:
        return self.n_classes

    def terms(self, batch: Batch, scores: Floats) -> tuple[float, Floats, Floats]:
        """In place of the curvatures w (diag(p) - p pᵀ), the probabilities p."""
        own, weights = (batch.y.astype(np.int64), np.arange(len(batch.y))), batch.weights()
        shifted = scores - scores.max(axis=0)
        p = np.exp(np.maximum(shifted, -60.0))  # products of them stay normal numbers in float32
        totals = p.sum(axis=0)
        p /= totals
        slopes = p * -weights
        slopes[own] += weights
        return float(weights @ (np.log(totals) - shifted[own])), slopes, p

    def dispersion(self, least: float, freedom: float, curvature: float) -> float:
        """A difference of two scores has twice their variance, whose effect the classes in contention share."""
        contending = max(1 / max(1 - curvature / self.total_weight, 1 / self.n_classes), 2.0)
        return 1 / power_correction(freedom, curvature * contending / 4)


@dataclass(frozen=True)
class ContrastHessian(Hessian):
    """`whole` has had `common` (1 + features,) added along the sum of the classes, where the loss has no curvature."""

    whole: Hessian
    common: Floats
    is_blockwise: bool = False  # `whole` has only each class's block, and so counts the sum as one more contrast

    def posterior(self, prior: Floats) -> LaplacePosterior:
        return _ContrastPosterior(self, prior)

    def times(self, step: Floats) -> Floats:
        return self.whole.times(step)

    def scaled(self, factor: float) -> Hessian:
        return ContrastHessian(self.whole.scaled(factor), factor * self.common, self.is_blockwise)


class _ContrastPosterior(LaplacePosterior):
    def __init__(self, hessian: ContrastHessian, prior: Floats) -> None:
        self._whole, self._hessian, own = hessian.whole.posterior(prior), hessian, prior[: len(hessian.common)]
        self._classes, self._sums = len(prior) // len(own), own / (1 + own * hessian.common)
        self.log_determinant = self._whole.log_determinant - float(np.log1p(own * hessian.common).sum())

    def solve(self, gradient: Floats) -> Floats:
        return self._contrasts(self._whole.solve(self._contrasts(gradient)))

    def variances(self) -> Floats:
        """Of the contrasts with the classes' mean, times K / (K - 1), so that they reach the prior's with no rows."""
        whole, K = self._whole.variances(), self._classes
        if self._hessian.is_blockwise:
            return whole
        return np.maximum(whole - np.tile(self._sums, K) / K, 1e-15 * whole) * K / (K - 1)

    def _contrasts(self, values: Floats) -> Floats:
        by_class = values.reshape(*values.shape[:-1], self._classes, -1)
        return (by_class - by_class.mean(axis=-2, keepdims=True)).reshape(values.shape)


class _ClassSums(NamedTuple):
    loss: float
    curvature: float
    slopes: Floats  # (classes,)
    descent: Floats  # (classes, features), before centring and scaling
    second: list[CrossProducts] | Floats | None  # for each class; or the upper triangle of Σ w ppᵀ ⊗ zzᵀ; or a root


@dataclass(frozen=True)
class SoftmaxObjective(Objective):
    likelihood: SoftmaxLikelihood

    @cached_property
    def precision(self) -> Precision:
        n, d = self.n_labelled * self.n_scores, self.n_parameters
        if d > SINGLE_FEATURES and 2 * n < d and n * n * d <= MOST_DUAL_WORK and n * d <= MOST_DUAL_CELLS:
            return Precision.ROOT
        saves = SINGLE_FEATURES <= d <= MOST_DIMENSIONS and self.n_labelled * d**2 >= SINGLE_WORK
        return max(self.least_precision, Precision.SINGLE if saves and not self.units.wild.any() else Precision.DOUBLE)

    @property
    def is_exact(self) -> bool:
        return self.n_parameters <= MOST_DIMENSIONS or self.precision == Precision.ROOT

    @cached_property
    def hessian_passes(self) -> float:
        cells = self.units.share.sum() + CELLS_PER_CLASS * self.n_scores
        return float(1 + self.n_parameters**2 / PRODUCTS_PER_CELL / cells)

    @property
    def head_size(self) -> int:
        most = math.isqrt(MOST_BLOCK_CELLS // self.n_scores)
        return self.rows.n_features if self.rows.n_features <= most else min(most, HEAD_FEATURES)

    def evaluate(self, theta: Floats, hessian: bool = False, variances: Floats | None = None) -> Evaluation:
        (centre, inverse_scale), rows = self._implicit, theta.reshape(self.n_scores, -1)
        tail_variances = np.empty((self.n_scores, 0))
        if hessian and not self.is_exact:
            assert variances is not None
            tail_variances = variances.reshape(rows.shape)[:, 1:].copy()
            tail_variances[:, self._head[1:] - 1] = 0.0
        coefficients = rows[:, 1:] * inverse_scale
        constants = rows[:, 0] * self.units.intercept - coefficients @ centre
        measure = partial(self._measure_classes, coefficients, constants, tail_variances if hessian else None)
        sums = fold_runs(
            self.rows, measure, self._merge_classes, len(theta) + hessian * min(len(theta), 3000) ** 2 // 8
        )
        slopes = sums.slopes[:, None]
        descent = np.hstack([slopes * self.units.intercept, (sums.descent - slopes * centre) * inverse_scale])
        return Evaluation(theta, sums.loss, descent.ravel(), sums.curvature, self._class_hessian(sums.second))

    def over(self, rows: ArrayRows) -> Objective:
        weight = float(rows.n_rows if rows.weight is None else rows.weight.sum())
        return replace(super().over(rows), likelihood=SoftmaxLikelihood(self.n_scores, weight))

    def rough_hessian(self, curvature: float) -> Hessian:
        one = curvature / (self.n_scores - 1) * np.r_[float(self.units.intercept), self.units.mean_square]
        tail = np.r_[0.0, np.tile(one, self.n_scores)[1:]]
        return ContrastHessian(GramHessian(np.zeros(1, np.int64), one[:1, None], tail), one, is_blockwise=True)

    def _class_hessian(self, second: list[CrossProducts] | Floats | None) -> Hessian | None:
        K, width = self.n_scores, 1 + self.rows.n_features
        if second is None:
            return None
        if isinstance(second, list):
            blocks = [self._hessian(own).scaled(K / (K - 1)) for own in second]  # type: ignore[union-attr]
            return ContrastHessian(_ClassBlocks(blocks), np.zeros(width), is_blockwise=True)
        if self.precision == Precision.ROOT:
            return ContrastHessian(RootHessian(second), np.zeros(width))
        # Each row of blocks sums to zero, which gives the diagonal blocks without the cancellation in p - p².
        blocks4, classes, features = -(second + second.T).reshape(K, width, K, width), np.arange(K), np.arange(width)
        blocks4[classes, :, classes] = 0.0
        blocks4[classes, :, classes] = -blocks4.sum(axis=2)
        common = np.einsum("kjkj->j", blocks4) / (K - 1)
        blocks4[:, features, :, features] += common[:, None, None] / K
        d = K * width
        return ContrastHessian(
            GramHessian(np.arange(d), blocks4.reshape(d, d), np.zeros(d), LEAST_PIVOTS[self.precision]), common
        )

    def _measure_classes(
        self, coefficients: Floats, constants: Floats, variances: Floats | None, run: list[Batch]
    ) -> _ClassSums:
        K, loss, curvature = self.n_scores, 0.0, 0.0
        totals, descent, second = np.zeros(K), np.zeros(coefficients.shape), self._no_products(variances)
        for batch in map(Batch.labelled, run):
            (design, lengths), weights = self._prepared(batch.design), batch.weights()
            scores = design.matmat(coefficients) + constants[:, None]
            own, slopes, p = self.likelihood.terms(batch, scores if lengths is None else scores * lengths)
            loss, curvature = loss + own, curvature + float(weights @ (1 - np.einsum("ki,ki->i", p, p)))
            if lengths is not None:
                slopes, weights = slopes * lengths, weights * lengths**2
            totals += slopes.sum(axis=1)
            design.add_rmatmat(slopes, descent)
            if isinstance(second, list) and variances is not None:
                for k, products in enumerate(second):
                    products.add(
                        design, weights * p[k] * (1 - p[k]), self.layout, *self._implicit, variances[k], np.float64
                    )
            elif isinstance(second, np.ndarray):
                for first in range(0, len(design), PRODUCT_ROWS):
                    rows = slice(first, first + PRODUCT_ROWS)
                    second = self._with_products(second, design.take(rows), weights[rows], p[:, rows].T)
        return _ClassSums(loss, curvature, totals, descent, second)

    def _no_products(self, variances: Floats | None) -> list[CrossProducts] | Floats | None:
        if variances is None:
            return None
        if not self.is_exact:
            return [CrossProducts.zeros(self.layout, True) for _ in range(self.n_scores)]
        return np.zeros((self.n_parameters * (self.precision != Precision.ROOT), self.n_parameters))

    def _with_products(self, sums: Floats, design: Design, weights: Floats, p: Floats) -> Floats:
        Z = self._standardized(design) * np.sqrt(weights)[:, None]
        if self.precision == Precision.ROOT:  # diag(p) - ppᵀ = AᵀA, where A has the rows √pₖ (eₖ - p)
            A = np.sqrt(p)[:, :, None] * (np.eye(self.n_scores) - p[:, None, :])
            return compressed(np.vstack([sums, np.einsum("ikl,ij->iklj", A, Z).reshape(-1, self.n_parameters)]))
        dtype, syrk = (np.float32, blas.ssyrk) if self.precision == Precision.SINGLE else (np.float64, blas.dsyrk)
        p = np.where(p > 1e-15, p, 0.0) if dtype is np.float32 else p  # subnormal products are slow
        B = np.multiply(p.astype(dtype)[:, :, None], Z.astype(dtype)[:, None, :], order="C").reshape(len(Z), -1)
        sums += syrk(1.0, B.T, lower=True).T
        return sums

    def _merge_classes(self, a: _ClassSums, b: _ClassSums) -> _ClassSums:
        second = a.second
        if isinstance(a.second, list) and isinstance(b.second, list):
            second = [CrossProducts(*map(np.add, *pair)) for pair in zip(a.second, b.second, strict=True)]
        elif isinstance(a.second, np.ndarray) and isinstance(b.second, np.ndarray):
            second = (
                compressed(np.vstack([a.second, b.second])) if self.precision == Precision.ROOT else a.second + b.second
            )
        return _ClassSums(
            a.loss + b.loss, a.curvature + b.curvature, a.slopes + b.slopes, a.descent + b.descent, second
        )


@dataclass(frozen=True)
class _ClassBlocks(Hessian):
    blocks: list[Hessian]

    def posterior(self, prior: Floats) -> LaplacePosterior:
        return _ClassPosteriors([block.posterior(prior[: len(prior) // len(self.blocks)]) for block in self.blocks])

    def times(self, step: Floats) -> Floats:
        return np.hstack(
            [block.times(own) for block, own in zip(self.blocks, np.split(step, len(self.blocks)), strict=True)]
        )

    def scaled(self, factor: float) -> Hessian:
        return _ClassBlocks([block.scaled(factor) for block in self.blocks])


class _ClassPosteriors(LaplacePosterior):
    def __init__(self, each: list[LaplacePosterior]) -> None:
        self._each, self.log_determinant = each, sum(own.log_determinant for own in each) * (1 - 1 / len(each))

    def solve(self, gradient: Floats) -> Floats:
        pieces = np.split(gradient, len(self._each), axis=-1)
        return np.concatenate([own.solve(piece) for own, piece in zip(self._each, pieces, strict=True)], axis=-1)

    def variances(self) -> Floats:
        return np.concatenate([own.variances() for own in self._each])
