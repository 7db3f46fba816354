"""The total loss of the labelled rows, with its gradient and Hessian, in one pass. It serves one score or K."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import LONGEST_ENTRY, SINGLE_WORK
from slabagg.design.rows import MOST_DIMENSIONS, MOST_WIDE_CELLS, SPARSE_SHARE, ArrayRows, Rows
from slabagg.design.standardization import standardize
from slabagg.fitting.solver.contrasts import ContrastHessian
from slabagg.fitting.solver.curvature import GramHessian, Hessian
from slabagg.fitting.solver.hessian_sums import BlockSum, CurvedRows, HessianSum, JointSum, ResidualRootSum, RootSum
from slabagg.fitting.solver.likelihoods import ScoreLikelihood, SoftmaxLikelihood
from slabagg.fitting.solver.products import HeadLayout
from slabagg.fitting.solver.units import WILD_REACH, FeatureUnits
from slabagg.numerics.arrays import Floats, Ints

HEAD_FEATURES = 500  # of a wide design: those in the most rows get a full block of the Hessian
MOST_BLOCK_CELLS = 10**7  # of all scores' blocks, where the Hessian is not whole
MOST_DUAL_WORK = 4e9  # rows² × parameters, up to which a wide Hessian is kept whole, as its rows
NARROW_WIDTH = 64  # with fewer parameters, neither float32 nor a rows × rows matrix saves time
PRODUCTS_PER_CELL = 40  # BLAS forms about this many in the time that a pass takes over one cell
CELLS_PER_CLASS = 8  # what a class's exponential and products add to a row's pass, in cells read


class Precision(IntEnum):
    SINGLE = 0
    DOUBLE = 1
    ROOT = 2


class Evaluation(NamedTuple):
    """One pass at θ, which has the intercept and then the features for each score. An unused intercept stays 0."""

    theta: Floats
    loss: float
    descent: Floats  # minus the gradient
    curvature: float  # the rows' total
    hessian: Hessian | None


class _PassSums(NamedTuple):
    loss: float
    curvature: float
    slopes: Floats  # (scores,): minus the gradient in a constant
    descent: Floats  # (scores, features), before centring and scaling
    second: Any  # what a HessianSum holds, or None


@dataclass(frozen=True)
class Objective:
    """A row's scores are θ times (1, (x - centre) / scale), plus its offset."""

    rows: Rows
    likelihood: ScoreLikelihood
    units: FeatureUnits
    block_features: Ints  # those of the rows' designs
    n_labelled: int
    longest_entry: float = LONGEST_ENTRY  # a standardized row with a larger entry counts as if shortened to this
    least_precision: Precision = Precision.SINGLE

    @property
    def n_scores(self) -> int:
        return self.likelihood.n_scores

    @property
    def n_parameters(self) -> int:
        return self.n_scores * (1 + self.rows.n_features)

    @property
    def is_exact(self) -> bool:
        """Whether the Hessian is whole."""
        return self._is_narrow or self._has_few_rows

    @cached_property
    def precision(self) -> Precision:
        """How the Hessian is summed: in float32 where that saves time, unless that has proved too coarse."""
        if self._has_few_rows:
            return Precision.ROOT
        width = len(self.layout.dense) if self.n_scores == 1 else self.n_parameters
        is_large = width >= NARROW_WIDTH and self.n_labelled * width**2 >= SINGLE_WORK
        if is_large and self._is_narrow and not self.units.wild.any():
            return self.least_precision
        return max(self.least_precision, Precision.DOUBLE)

    @property
    def is_least_squares_by_qr(self) -> bool:
        """Whether cross-products have proved too coarse for a quadratic loss."""
        return self.likelihood.is_quadratic and self.least_precision == Precision.ROOT

    @cached_property
    def hessian_passes(self) -> float:
        """About how many passes for a gradient take as long as one with the whole Hessian.

        It goes by the values and not by how they are stored, since it decides the steps that the search takes.
        """
        share = self.units.share
        if self.n_scores > 1:
            cells = share.sum() + CELLS_PER_CLASS * self.n_scores
            return float(1 + self.n_parameters**2 / PRODUCTS_PER_CELL / cells)
        dense = np.count_nonzero(share >= SPARSE_SHARE)
        listed = share[share < SPARSE_SHARE].sum()
        return float(1 + (dense**2 / PRODUCTS_PER_CELL + listed * (listed / 2 + dense / 4)) / (1 + dense + listed))

    @cached_property
    def layout(self) -> HeadLayout:
        """Which features get a full block of the Hessian, and which of those go through BLAS."""
        varies = np.isfinite(self.units.scale)
        in_head = np.ones(len(varies), bool)
        if len(varies) > self._head_size:
            share = np.where(varies, self.units.share, 0.0)
            in_head = share > np.sort(share)[-self._head_size - 1]
        dense = np.zeros(len(varies), bool)
        dense[self._block] = self._copies_block | (self.units.share[self._block] >= SPARSE_SHARE)
        return HeadLayout.of(np.flatnonzero(in_head & dense), np.flatnonzero(in_head & ~dense & varies), len(varies))

    def over(self, rows: ArrayRows) -> "Objective":
        """Return the same objective for a sample of the labelled rows."""
        likelihood = self.likelihood
        if isinstance(likelihood, SoftmaxLikelihood):
            weight = rows.n_rows if rows.weight is None else rows.weight.sum()
            likelihood = replace(likelihood, total_weight=float(weight))
        return replace(self, rows=rows, likelihood=likelihood, n_labelled=rows.n_rows)

    def refined(self) -> "Objective":
        """Return the same objective with a more precise Hessian."""
        if not self.is_exact or self.precision == Precision.ROOT:
            raise ArithmeticError("the Hessian is not finite")
        return replace(self, least_precision=Precision(self.precision + 1))

    def evaluate(self, theta: Floats, hessian: bool = False, variances: Floats | None = None) -> Evaluation:
        """Make one pass at θ. A Hessian that is not whole depends on the posterior's `variances`."""
        centre, scale = self._remaining_units
        by_score = theta.reshape(self.n_scores, -1)
        coefficients = by_score[:, 1:] / scale
        constants = -coefficients @ centre
        if self.units.intercept:
            constants += by_score[:, 0]

        form = self._hessian_sum(variances) if hessian else None
        measure = partial(self._measure, coefficients, constants, form)
        result_cells = len(theta) + (self._hessian_cells if hessian else 0)
        sums = self.rows.fold_runs(measure, partial(_merge_pass_sums, form), result_cells)

        descent = np.zeros(by_score.shape)
        descent[:, 1:] = (sums.descent - np.outer(sums.slopes, centre)) / scale
        if self.units.intercept:
            descent[:, 0] = sums.slopes
        if form is None:
            return Evaluation(theta, sums.loss, descent.ravel(), sums.curvature, None)
        precise = form.descent(sums.second)
        best_descent = descent.ravel() if precise is None else precise
        return Evaluation(theta, sums.loss, best_descent, sums.curvature, form.hessian(sums.second))

    def rough_hessian(self, curvature: float) -> Hessian:
        """Return the Hessian that uncorrelated features and rows of equal curvature would have, with no pass."""
        one_score = curvature / max(self.n_scores - 1, 1) * np.r_[float(self.units.intercept), self.units.mean_square]
        tail = np.tile(one_score, self.n_scores)
        tail[0] = 0.0
        diagonal = GramHessian(np.zeros(1, np.int64), one_score[:1, None], tail)
        if self.n_scores == 1:
            return diagonal
        return ContrastHessian(diagonal, one_score, is_blockwise=True)

    def _measure(self, coefficients: Floats, constants: Floats, form: HessianSum | None, run: list[Batch]) -> _PassSums:
        loss = 0.0
        curvature = 0.0
        total_slopes = np.zeros(self.n_scores)
        descent = np.zeros(coefficients.shape)
        second = form.empty() if form else None
        for batch in map(Batch.labelled, run):
            design, shortening = self._prepared(batch.design)
            scores = design.matmat(coefficients)
            scores += constants[:, None]
            if shortening is not None:
                scores *= shortening
            if batch.offset is not None:
                scores += batch.offset
            chunk_loss, slopes, curvatures = self.likelihood.terms(batch, scores)
            loss += chunk_loss
            curvature += float(curvatures.sum())
            if shortening is not None:
                slopes = slopes * shortening
                curvatures = curvatures * shortening**2
                batch = batch._replace(weight=batch.weights() * shortening**2)
            total_slopes += slopes.sum(axis=1)
            design.add_rmatmat(slopes, descent)
            if form:
                second = form.add(second, CurvedRows(design, batch.weights(), scores, slopes, curvatures))
        return _PassSums(loss, curvature, total_slopes, descent, second)

    def _hessian_sum(self, variances: Floats | None) -> HessianSum:
        coordinates = self.n_scores, self.units.intercept, *self._remaining_units
        if self.is_least_squares_by_qr:
            return ResidualRootSum(*coordinates)
        if self.precision == Precision.ROOT:
            return RootSum(*coordinates)
        dtype = np.float32 if self.precision == Precision.SINGLE else np.float64
        if not self.is_exact:
            assert variances is not None
            tail_variances = variances.reshape(self.n_scores, -1)[:, 1:].copy()
            tail_variances[:, self.layout.features] = 0.0
            return BlockSum(*coordinates, self.layout, dtype, tail_variances)
        if self.n_scores == 1:
            return BlockSum(*coordinates, self.layout, dtype, None)
        return JointSum(*coordinates, dtype)

    def _prepared(self, design: Design) -> tuple[Design, Floats | None]:
        """Return the design to which `_remaining_units` apply, and the factors that shorten its rows, if any might."""
        if not self._copies_block:
            return design, None
        at = self._block
        if len(at) == design.n_features:
            design = Design.of_dense(design.dense)
        centre = self.units.centre[at]
        block = standardize(design.block, centre, self.units.scale[at], np.empty(0), LONGEST_ENTRY, False)
        design = replace(design, block=block)
        if self.units.reach[at].max(initial=0.0) <= self.longest_entry:
            return design, None
        return design, self.longest_entry / np.maximum(np.abs(block).max(axis=1), self.longest_entry)

    @property
    def _is_narrow(self) -> bool:
        return self.n_parameters - 1 <= MOST_DIMENSIONS

    @property
    def _has_few_rows(self) -> bool:
        """Whether the rows are so much fewer than the parameters that they are the cheapest form of the Hessian."""
        n = self.n_labelled * self.n_scores
        d = self.n_parameters - 1
        return d > max(NARROW_WIDTH, 2 * n) and n * n * d <= MOST_DUAL_WORK and n * d <= MOST_WIDE_CELLS

    @property
    def _head_size(self) -> int:
        """At most this many features get a full block of the Hessian."""
        affordable = min(MOST_DIMENSIONS, math.isqrt(MOST_BLOCK_CELLS // self.n_scores))
        if self.rows.n_features <= affordable:
            return self.rows.n_features
        return min(affordable, HEAD_FEATURES)

    @property
    def _hessian_cells(self) -> int:
        """About what making and merging one Hessian costs, in cells of the rows."""
        if self.n_scores > 1 and self.is_exact:
            return min(self.n_parameters, MOST_DIMENSIONS) ** 2 // 4
        return self.n_scores * len(self.layout.features) ** 2 // 4

    @cached_property
    def _copies_block(self) -> bool:
        """Whether each chunk's block is standardized in a copy.

        Products with a raw column lose digits if its centre is many scales from zero, or its scale is extreme.
        """
        varies = np.isfinite(self.units.scale)
        scale = self.units.scale[varies]
        centre = np.abs(self.units.centre)
        extreme = (scale > LONGEST_ENTRY) | (scale < 1 / LONGEST_ENTRY) | (centre[varies] / WILD_REACH > scale)
        # The tail's curvature is summed from the cells as they are, so a block that reaches into it must be centred.
        in_tail = len(self.block_features) > self._head_size
        return bool(in_tail or self.units.wild.any() or extreme.any() or centre.max(initial=0.0) > LONGEST_ENTRY)

    @cached_property
    def _block(self) -> Ints:
        """The features in the block of a prepared design."""
        if self._copies_block and self.rows.n_features <= MOST_DIMENSIONS:
            return np.arange(self.rows.n_features)
        return self.block_features

    @cached_property
    def _remaining_units(self) -> tuple[Floats, Floats]:
        """The centre and the scale that are left to apply to a prepared design."""
        centre = self.units.centre.copy()
        scale = self.units.scale.copy()
        if self._copies_block:
            centre[self._block] = 0.0
            scale[self._block] = 1.0
        return centre, scale


def _merge_pass_sums(form: HessianSum | None, a: _PassSums, b: _PassSums) -> _PassSums:
    second = form.merge(a.second, b.second) if form else None
    return _PassSums(a.loss + b.loss, a.curvature + b.curvature, a.slopes + b.slopes, a.descent + b.descent, second)
