"""The Hessian of the total loss, in the forms that each width affords, and the Gaussian posterior that it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.givens import qr_root
from slabagg.numerics.limits import SINGULAR


class ImpreciseError(ArithmeticError):
    """Rounding in the Hessian hides a direction that matters, so it must be summed again more precisely."""


class LaplacePosterior(ABC):
    """The precision H + V⁻¹, for a diagonal prior covariance V."""

    log_determinant: float  # of I + V H

    @abstractmethod
    def solve(self, gradient: Floats) -> Floats:
        """Return (H + V⁻¹)⁻¹ g, for a vector g or for each row of a matrix."""

    @abstractmethod
    def variances(self) -> Floats:
        """Return the diagonal of (H + V⁻¹)⁻¹."""


class Hessian(ABC):
    @property
    def whole(self) -> "Hessian":
        """The matrix itself, without the constraint that many classes' coefficients sum to zero."""
        return self

    @abstractmethod
    def posterior(self, prior: Floats) -> LaplacePosterior:
        """Return the posterior under the prior variances V."""

    @abstractmethod
    def times(self, step: Floats) -> Floats:
        """Return H × step."""

    @abstractmethod
    def scaled(self, factor: float) -> "Hessian":
        """Return factor × H."""


@dataclass(frozen=True)
class GramHessian(Hessian):
    """A full block for the `head` parameters, and a diagonal for any others."""

    head: Ints
    block: Floats  # (head, head)
    tail: Floats  # (parameters,), 0 on the head
    least_pivot: float = 0.0  # the share of a diagonal entry below which a Cholesky pivot is mostly rounding

    def posterior(self, prior: Floats) -> LaplacePosterior:
        sds = np.sqrt(prior[self.head])
        matrix = self.block * sds
        matrix *= sds[:, None]
        jitter = 0.0 if self.least_pivot else SINGULAR  # where rounding may leave it indefinite, with no remedy
        matrix[np.diag_indices(len(sds))] += 1 + jitter * matrix.diagonal()
        return _PrimalPosterior(self.head, upper_cholesky(matrix, self.least_pivot), prior, self.tail)

    def times(self, step: Floats) -> Floats:
        image = self.tail * step
        image[self.head] = self.block @ step[self.head]
        return image

    def rank(self) -> int:
        """Return the number of the head's directions whose pivots stand above rounding."""
        varies = np.flatnonzero(self.block.diagonal() > 0)
        if not len(varies):
            return 0
        norms = np.sqrt(self.block.diagonal()[varies])
        correlations = self.block[np.ix_(varies, varies)] / norms / norms[:, None]
        return int(lapack.dpstrf(correlations, tol=self.least_pivot / 100)[2])

    def among(self, parameters: Ints) -> Floats:
        """Return a copy of the block of some of the head's parameters."""
        places = np.zeros(len(self.tail), np.int64)
        places[self.head] = np.arange(len(self.head))
        return self.block.take(places[parameters], axis=0).take(places[parameters], axis=1)

    def scaled(self, factor: float) -> Hessian:
        return GramHessian(self.head, factor * self.block, factor * self.tail, self.least_pivot)


@dataclass(frozen=True)
class RootHessian(Hessian):
    """H = rootᵀ root, which keeps twice the digits. With fewer rows than columns, no larger matrix is formed."""

    root: Floats  # (rows, parameters)

    def posterior(self, prior: Floats) -> LaplacePosterior:
        n, d = self.root.shape
        scaled = self.root * np.sqrt(prior)
        if n < d:
            return _DualPosterior(scaled, prior)
        return _PrimalPosterior(np.arange(d), qr_root(np.vstack([scaled, np.eye(d)])), prior, np.zeros(d))

    def times(self, step: Floats) -> Floats:
        return (self.root @ step) @ self.root

    def scaled(self, factor: float) -> Hessian:
        return RootHessian(factor**0.5 * self.root)


def compressed(root: Floats) -> Floats:
    """Return a root of the same matrix, with no more rows than columns."""
    return qr_root(root) if len(root) > root.shape[1] else root


def upper_cholesky(matrix: Floats, least_pivot: float | Floats) -> Floats:
    """Return R with RᵀR = matrix, which is symmetric and is overwritten."""
    diagonal = matrix.diagonal().copy()
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not np.all(factor.diagonal() ** 2 >= least_pivot * diagonal):
        raise ImpreciseError
    return np.asarray(factor)


class _PrimalPosterior(LaplacePosterior):
    def __init__(self, head: Ints, factor: Floats, prior: Floats, tail: Floats) -> None:
        """Take the factor with factorᵀ factor = I + V^½ H V^½ on the head."""
        self._head = head
        self._factor = np.asfortranarray(factor)
        self._sds = np.sqrt(prior[head])
        self._diagonal = prior / (1 + prior * tail)
        self.log_determinant = float(2 * np.log(np.abs(factor.diagonal())).sum() + np.log1p(prior * tail).sum())

    def solve(self, gradient: Floats) -> Floats:
        step = self._diagonal * gradient
        step[..., self._head] = self._sds * lapack.dpotrs(self._factor, (self._sds * gradient[..., self._head]).T)[0].T
        return step

    def variances(self) -> Floats:
        return self._variances

    @cached_property
    def _variances(self) -> Floats:
        inverse = lapack.dtrtri(self._factor)[0]
        variances = self._diagonal.copy()
        variances[self._head] *= np.einsum("ij,ij->i", inverse, inverse)
        return variances


class _DualPosterior(LaplacePosterior):
    """Woodbury's identity: the covariance is V^½ (I - Aᵀ (I + A Aᵀ)⁻¹ A) V^½, for A = root V^½."""

    def __init__(self, scaled: Floats, prior: Floats) -> None:
        kernel = scaled @ scaled.T
        kernel[np.diag_indices(len(kernel))] += 1 + SINGULAR * kernel.diagonal()
        self._scaled = scaled
        self._factor = upper_cholesky(kernel, 0.0)
        self._sds = np.sqrt(prior)
        self.log_determinant = float(2 * np.log(self._factor.diagonal()).sum())

    def solve(self, gradient: Floats) -> Floats:
        image = self._sds * gradient
        return self._sds * (image - lapack.dpotrs(self._factor, self._scaled @ image.T)[0].T @ self._scaled)

    def variances(self) -> Floats:
        return self._variances

    @cached_property
    def _variances(self) -> Floats:
        whitened = solve_triangular(self._factor, self._scaled, trans="T", check_finite=False)
        return self._sds**2 * np.maximum(1 - np.einsum("ij,ij->j", whitened, whitened), SINGULAR)
