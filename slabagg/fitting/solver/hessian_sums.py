"""The ways in which a pass sums a Hessian: a block for each score, all classes jointly, or as a square root."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from slabagg.design.batch import Design
from slabagg.design.standardization import standardize
from slabagg.fitting.solver.contrasts import ClassBlocks, ContrastHessian
from slabagg.fitting.solver.curvature import GramHessian, Hessian, RootHessian, compressed
from slabagg.fitting.solver.likelihoods import softmax_of
from slabagg.fitting.solver.products import CrossProducts, HeadLayout
from slabagg.numerics.arrays import Floats

PRODUCT_ROWS = 1024  # rows whose products with every class are held at once
# The share of a diagonal entry at which a Cholesky pivot still has three digits.
LEAST_PIVOTS: dict[type, float] = {np.float32: 1e-3, np.float64: 1e-10}


class CurvedRows(NamedTuple):
    """One chunk at the current θ."""

    design: Design
    weights: Floats  # (rows,)
    scores: Floats  # (scores, rows)
    slopes: Floats  # (scores, rows): minus the gradient, times the weights
    curvatures: Floats  # likewise


@dataclass(frozen=True)
class HessianSum(ABC):
    """A row enters as z = (intercept, (x - centre) / scale)."""

    n_scores: int
    intercept: bool
    centre: Floats
    scale: Floats

    @abstractmethod
    def empty(self) -> Any:
        """Return the sums of no rows."""

    @abstractmethod
    def add(self, sums: Any, rows: CurvedRows) -> Any:
        """Return the sums with a chunk added. They may be changed in place."""

    @abstractmethod
    def merge(self, first: Any, second: Any) -> Any:
        """Return the sums of two sets of rows."""

    @abstractmethod
    def hessian(self, sums: Any) -> Hessian:
        """Return the Hessian of the rows that were summed."""

    def descent(self, sums: Any) -> Floats | None:
        """Return minus the gradient, if the sums hold it more precisely than a plain sum does."""
        return None

    @property
    def _width(self) -> int:
        return 1 + len(self.scale)

    def _standardized(self, design: Design) -> Floats:
        return standardize(design.dense, self.centre, self.scale, np.array([float(self.intercept)]), np.inf, False)


@dataclass(frozen=True)
class BlockSum(HessianSum):
    """Σ curvature z zᵀ for each score, at the cost of the nonzero cells. It is whole for one score with no tail."""

    layout: HeadLayout
    dtype: type
    variances: Floats | None  # (scores, features): the posterior's, with 0 on the head. None if the Hessian is whole.

    def empty(self) -> list[CrossProducts]:
        return [CrossProducts.zeros(self.layout, self.variances is not None) for _ in range(self.n_scores)]

    def add(self, sums: list[CrossProducts], rows: CurvedRows) -> list[CrossProducts]:
        cells = self.layout.split(rows.design, self.scale)
        for k, products in enumerate(sums):
            curvatures = rows.curvatures[k]
            if self.variances is not None:
                curvatures = products.add_tail(cells, curvatures, self.variances[k])
            products.add_head(cells, curvatures, self.layout, self.centre, self.scale, self.dtype)
        return sums

    def merge(self, first: list[CrossProducts], second: list[CrossProducts]) -> list[CrossProducts]:
        return [CrossProducts(*map(np.add, a, b)) for a, b in zip(first, second, strict=True)]

    def hessian(self, sums: list[CrossProducts]) -> Hessian:
        blocks = [self._block(products) for products in sums]
        if self.n_scores == 1:
            return blocks[0]
        # A contrast's curvature is K / (K - 1) times that of one class's coefficient.
        contrasts = ClassBlocks(blocks).scaled(self.n_scores / (self.n_scores - 1))
        return ContrastHessian(contrasts, np.zeros(self._width), is_blockwise=True)

    def _block(self, products: CrossProducts) -> Hessian:
        listed = self.layout.listed
        gram = products.gram(self.centre[listed] / self.scale[listed], self.intercept)
        head = np.r_[0, 1 + self.layout.features]
        if self.variances is None:
            return GramHessian(head, gram, np.zeros(self._width), LEAST_PIVOTS[self.dtype])
        tail = np.r_[0.0, products.tail]
        tail[head] = 0.0
        return GramHessian(head, gram, tail)


@dataclass(frozen=True)
class JointSum(HessianSum):
    """The softmax's whole Hessian Σ w (diag(p) - p pᵀ) ⊗ z zᵀ, from the upper triangle of Σ w p pᵀ ⊗ z zᵀ."""

    dtype: type

    def empty(self) -> Floats:
        size = self.n_scores * self._width
        return np.zeros((size, size))

    def add(self, sums: Floats, rows: CurvedRows) -> Floats:
        p = softmax_of(rows.scores)[0].T
        syrk = blas.dsyrk
        if self.dtype is np.float32:
            p = np.where(p > 1e-15, p, 0.0)  # subnormal products are slow
            syrk = blas.ssyrk
        for first in range(0, len(p), PRODUCT_ROWS):
            chosen = slice(first, first + PRODUCT_ROWS)
            Z = self._standardized(rows.design.take(chosen)) * np.sqrt(rows.weights[chosen])[:, None]
            products = np.multiply(p[chosen, :, None].astype(self.dtype), Z[:, None].astype(self.dtype), order="C")
            sums += syrk(1.0, products.reshape(len(Z), -1).T, lower=True).T
        return sums

    def merge(self, first: Floats, second: Floats) -> Floats:
        return first + second

    def hessian(self, sums: Floats) -> Hessian:
        K = self.n_scores
        classes = np.arange(K)
        features = np.arange(self._width)
        blocks = -(sums + sums.T).reshape(K, self._width, K, self._width)
        # Each row of blocks sums to zero, which gives the diagonal blocks without the cancellation in p - p².
        blocks[classes, :, classes] = 0.0
        blocks[classes, :, classes] = -blocks.sum(axis=2)
        padding = np.einsum("kjkj->j", blocks) / (K - 1)
        blocks[:, features, :, features] += padding[:, None, None] / K
        size = len(sums)
        padded = GramHessian(np.arange(size), blocks.reshape(size, size), np.zeros(size), LEAST_PIVOTS[self.dtype])
        return ContrastHessian(padded, padding)


@dataclass(frozen=True)
class RootSum(HessianSum):
    """A matrix R with RᵀR the whole Hessian: the weighted rows themselves, or their QR factor once they are many."""

    def empty(self) -> Floats:
        return np.zeros((0, self.n_scores * self._width))

    def add(self, sums: Floats, rows: CurvedRows) -> Floats:
        if self.n_scores == 1:
            return self.merge(sums, self._standardized(rows.design) * np.sqrt(rows.curvatures[0])[:, None])
        p = softmax_of(rows.scores)[0].T
        for first in range(0, len(p), PRODUCT_ROWS):
            chosen = slice(first, first + PRODUCT_ROWS)
            Z = self._standardized(rows.design.take(chosen)) * np.sqrt(rows.weights[chosen])[:, None]
            # diag(p) - p pᵀ = AᵀA, where A has the rows √pₖ (eₖ - p).
            A = np.sqrt(p[chosen, :, None]) * (np.eye(self.n_scores) - p[chosen, None, :])
            sums = self.merge(sums, np.einsum("ikl,ij->iklj", A, Z).reshape(-1, sums.shape[1]))
        return sums

    def merge(self, first: Floats, second: Floats) -> Floats:
        return compressed(np.vstack([first, second]))

    def hessian(self, sums: Floats) -> Hessian:
        if self.n_scores == 1:
            return RootHessian(sums)
        return ContrastHessian(RootHessian(sums), np.zeros(self._width))


@dataclass(frozen=True)
class ResidualRootSum(RootSum):
    """Least squares by QR: the root of the rows with their residuals as a last column.

    The gradient then shares the root's rounding, which cancels in a Newton step even beside very long rows.
    """

    def empty(self) -> Floats:
        return np.zeros((0, self._width + 1))

    def add(self, sums: Floats, rows: CurvedRows) -> Floats:
        roots = np.sqrt(rows.curvatures[0])
        weighted = np.column_stack([self._standardized(rows.design) * roots[:, None], rows.slopes[0] / roots])
        return self.merge(sums, weighted)

    def hessian(self, sums: Floats) -> Hessian:
        return RootHessian(sums[:, :-1])

    def descent(self, sums: Floats) -> Floats:
        return sums[:, -1] @ sums[:, :-1]
