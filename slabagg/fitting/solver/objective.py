"""The total loss of the labelled rows, with its gradient and Hessian, each in one pass."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import LONGEST_ENTRY
from slabagg.design.rows import MOST_DIMENSIONS, ArrayRows, Rows
from slabagg.design.standardization import standardize
from slabagg.fitting.solver.curvature import GramHessian, Hessian, RootHessian, compressed
from slabagg.fitting.solver.likelihoods import ScoreLikelihood
from slabagg.fitting.solver.products import CrossProducts, HeadLayout
from slabagg.fitting.solver.sums import fold_runs
from slabagg.fitting.solver.units import FeatureUnits
from slabagg.numerics.arrays import Floats, Ints

HEAD_FEATURES = 500  # of a wide design: those in the most rows get a full block of the Hessian
RARE_SHARE = 0.1  # a column with fewer nonzero cells costs less cell by cell than through BLAS
LARGEST_OFFSET, EXTREME_SCALE = 1e3, 1e100  # beyond these, rows are standardized before any product
MOST_DUAL_WORK, MOST_DUAL_CELLS = 4e9, 2e7  # rows² × features, and rows × features
SINGLE_WORK, SINGLE_FEATURES = 1e9, 64  # rows × features², and features, from which float32 saves time
PRODUCTS_PER_CELL = 40  # BLAS forms about this many in the time that a pass takes over one cell


class Precision(IntEnum):
    SINGLE = 0
    DOUBLE = 1
    ROOT = 2


# Each leaves a pivot three digits or more.
LEAST_PIVOTS = {Precision.SINGLE: 1e-3, Precision.DOUBLE: 1e-10}


class Evaluation(NamedTuple):
    """At θ, whose first entry is the intercept, or stays 0."""

    theta: Floats
    loss: float
    descent: Floats  # minus the gradient
    curvature: float  # the rows' total
    hessian: Hessian | None


class _Sums(NamedTuple):
    loss: float
    slope: float
    curvature: float
    descent: Floats  # by feature, before centring and scaling
    second: CrossProducts | Floats | None  # or a root


@dataclass(frozen=True)
class Objective:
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
    def head_size(self) -> int:
        """At most this many features get a full block of the Hessian."""
        return self.rows.n_features if self.rows.n_features <= MOST_DIMENSIONS else HEAD_FEATURES

    @cached_property
    def precision(self) -> Precision:
        n, d, dense = self.n_labelled, self.rows.n_features, len(self.layout.dense)
        if d > SINGLE_FEATURES and 2 * n < d and n * n * d <= MOST_DUAL_WORK and n * d <= MOST_DUAL_CELLS:
            return Precision.ROOT
        saves = dense >= SINGLE_FEATURES and n * dense**2 >= SINGLE_WORK and d <= MOST_DIMENSIONS
        return max(self.least_precision, Precision.SINGLE if saves and not self.units.wild.any() else Precision.DOUBLE)

    @property
    def is_exact(self) -> bool:
        """Whether the Hessian is whole."""
        return self.rows.n_features <= MOST_DIMENSIONS or self.precision == Precision.ROOT

    @cached_property
    def hessian_passes(self) -> float:
        """About how many passes for a gradient take as long as one with the Hessian.

        It goes by the values and not by how they are stored, since it decides the steps that the search takes.
        """
        share = self.units.share
        dense, listed = np.count_nonzero(share >= RARE_SHARE), share[share < RARE_SHARE].sum()
        return float(1 + (dense**2 / PRODUCTS_PER_CELL + listed * (listed / 2 + dense / 4)) / (1 + dense + listed))

    def over(self, rows: ArrayRows) -> "Objective":
        """The same for a sample of the labelled rows."""
        return replace(self, rows=rows, n_labelled=rows.n_rows)

    def refined(self) -> "Objective":
        if not self.is_exact or self.precision == Precision.ROOT:
            raise ArithmeticError("the Hessian is not finite")
        return replace(self, least_precision=Precision(self.precision + 1))

    @cached_property
    def layout(self) -> HeadLayout:
        share, d = self.units.share * np.isfinite(self.units.scale), self.rows.n_features
        in_head = np.ones(d, bool) if d <= self.head_size else share > np.sort(share)[-self.head_size - 1]
        dense = np.zeros(d, bool)
        dense[self._block] = True if self._is_explicit else self.units.share[self._block] >= RARE_SHARE
        return HeadLayout.of(
            np.flatnonzero(in_head & dense), np.flatnonzero(in_head & ~dense & np.isfinite(self.units.scale)), d
        )

    def evaluate(self, theta: Floats, hessian: bool = False, variances: Floats | None = None) -> Evaluation:
        """A Hessian that is not whole depends on the posterior's `variances`."""
        centre, inverse_scale = self._implicit
        tail_variances = np.empty(0)
        if hessian and not self.is_exact:
            assert variances is not None
            tail_variances = variances[1:].copy()
            tail_variances[self._head[1:] - 1] = 0.0
        coefficients = theta[1:] * inverse_scale
        constant = theta[0] * self.units.intercept - centre @ coefficients
        measure = partial(self._measure, coefficients, constant, tail_variances if hessian else None)
        cells = self.n_parameters + hessian * len(self._head) ** 2 // 4
        sums = fold_runs(self.rows, measure, self._merge, cells)
        descent = np.r_[sums.slope * self.units.intercept, (sums.descent - sums.slope * centre) * inverse_scale]
        return Evaluation(theta, sums.loss, descent, sums.curvature, self._hessian(sums.second))

    def rough_hessian(self, curvature: float) -> Hessian:
        """What it would be if the features were uncorrelated, and the rows' curvatures equal. It takes no pass."""
        block = np.array([[curvature * self.units.intercept]])
        return GramHessian(np.zeros(1, np.int64), block, np.r_[0.0, curvature * self.units.mean_square])

    def _hessian(self, second: CrossProducts | Floats | None) -> Hessian | None:
        if not isinstance(second, CrossProducts):
            return None if second is None else RootHessian(second)
        shift = np.multiply(*self._implicit)
        tail = np.zeros(self.n_parameters) if self.is_exact else np.r_[0.0, second.tail]
        tail[self._head] = 0.0
        gram = second.gram(shift[self.layout.listed], self.units.intercept)
        return GramHessian(self._head, gram, tail, LEAST_PIVOTS[self.precision] * self.is_exact)

    def _measure(self, coefficients: Floats, constant: float, variances: Floats | None, run: list[Batch]) -> _Sums:
        loss = slope = curvature = 0.0
        descent, roots, products = np.zeros(len(coefficients)), [], None
        if variances is not None and self.precision != Precision.ROOT:
            products = CrossProducts.zeros(self.layout, not self.is_exact)
        for batch in map(Batch.labelled, run):
            design, lengths = self._prepared(batch.design)
            scores = design.matvec(coefficients) + constant
            scores = scores if lengths is None else scores * lengths
            own, slopes, curvatures = self.likelihood.terms(
                batch, scores if batch.offset is None else scores + batch.offset
            )
            curvature += float(curvatures.sum())
            if lengths is not None:
                slopes, curvatures = slopes * lengths, curvatures * lengths**2
            loss, slope = loss + own, slope + float(slopes.sum())
            design.add_rmatvec(slopes, descent)
            if products is not None and variances is not None:
                dtype = np.float32 if self.precision == Precision.SINGLE else np.float64
                products.add(design, curvatures, self.layout, *self._implicit, variances, dtype)
            elif variances is not None:
                roots.append(compressed(self._standardized(design) * np.sqrt(curvatures)[:, None]))
        return _Sums(loss, slope, curvature, descent, compressed(np.vstack(roots)) if roots else products)

    @staticmethod
    def _merge(a: _Sums, b: _Sums) -> _Sums:
        second = a.second
        if isinstance(a.second, CrossProducts) and b.second is not None:
            second = CrossProducts(*map(np.add, a.second, b.second))
        elif a.second is not None and b.second is not None:
            second = compressed(np.vstack([a.second, b.second]))
        return _Sums(a.loss + b.loss, a.slope + b.slope, a.curvature + b.curvature, a.descent + b.descent, second)

    def _standardized(self, prepared: Design) -> Floats:
        """Dense, with the intercept's column first."""
        return standardize(
            prepared.dense, *self._implicit_units, np.array([float(self.units.intercept)]), np.inf, False
        )

    def _prepared(self, design: Design) -> tuple[Design, Floats | None]:
        """The design to which `_implicit` applies, and the factors that shorten its rows, if any might."""
        if not self._is_explicit:
            return design, None
        design, at = Design.of_dense(design.dense) if len(self._block) == design.n_features else design, self._block
        block = standardize(
            design.block, self.units.centre[at], self.units.scale[at], np.empty(0), LONGEST_ENTRY, False
        )
        design = replace(design, block=block)
        if self.units.reach[at].max(initial=0.0) <= self.longest_entry:
            return design, None
        return design, self.longest_entry / np.maximum(np.abs(block).max(axis=1), self.longest_entry)

    @cached_property
    def _is_explicit(self) -> bool:
        """Whether each chunk's block is standardized in a copy, where products with the raw one would lose digits."""
        units, varies = self.units, np.isfinite(self.units.scale)
        scale, centre = units.scale[varies], np.abs(units.centre)
        extreme = (scale > EXTREME_SCALE) | (scale < 1 / EXTREME_SCALE) | (centre[varies] / LARGEST_OFFSET > scale)
        wide_block = len(self.block_features) > self.head_size
        return bool(wide_block or units.wild.any() or extreme.any() or centre.max(initial=0.0) > EXTREME_SCALE)

    @cached_property
    def _block(self) -> Ints:
        d = self.rows.n_features
        return np.arange(d) if self._is_explicit and d <= MOST_DIMENSIONS else self.block_features

    @cached_property
    def _implicit(self) -> tuple[Floats, Floats]:
        """With the scale inverted."""
        return self._implicit_units[0], 1 / self._implicit_units[1]

    @cached_property
    def _implicit_units(self) -> tuple[Floats, Floats]:
        """The centre and the scale that are left to apply to a prepared design."""
        centre, scale = self.units.centre.copy(), self.units.scale.copy()
        if self._is_explicit:
            centre[self._block], scale[self._block] = 0.0, 1.0
        return centre, scale

    @cached_property
    def _head(self) -> Ints:
        return np.r_[0, 1 + self.layout.dense, 1 + self.layout.listed]
