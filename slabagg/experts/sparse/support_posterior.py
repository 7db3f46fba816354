"""A spike-and-slab posterior with θ and the noise level integrated out, and Gibbs steps on many chains at once.

Given a support and a slab variance g, each θ_j in it is N(0, g σ²). The intercept and log σ have flat priors.
The target is ∝ prior(support) prior(g) det(I + g XᵀX)^(-1/2) (penalized residual sum of squares)^(-freedom / 2).
"""

from typing import NamedTuple

import numpy as np

from slabagg.experts.sparse.populations import accepted
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.limits import ARITHMETIC_ERROR

SLAB_VARIANCES = 4.0 ** np.arange(-4, 11)
LOG_SLAB_PRIOR = np.log(np.sqrt(SLAB_VARIANCES) / (1 + SLAB_VARIANCES))
EMPTY = -1  # pads a support, and indexes a column of zeros


class SupportStates(NamedTuple):
    supports: Ints  # (chains, widest): features in falling order, then EMPTY
    slabs: Ints  # (chains,): into SLAB_VARIANCES


class Fits(NamedTuple):
    """Each chain's Gaussian posterior over its support."""

    whiteners: Floats  # L⁻¹, where L Lᵀ is the precision in units of the noise
    whitened: Floats  # L⁻¹ Xᵀy
    residuals: Floats
    log_evidence: Floats

    def means(self) -> Floats:
        return (self.whitened[:, None, :] @ self.whiteners)[:, 0]


class SupportPosterior:
    """`rows` is [X, y] with any intercept projected out, which leaves `freedom` degrees of freedom.

    `log_masses` is the prior of a support of each size; larger ones have none.
    """

    def __init__(self, rows: Floats, freedom: int, log_masses: Floats) -> None:
        self.X = np.column_stack([rows[:, :-1], np.zeros(len(rows))])
        self.freedom = freedom
        self.log_masses = np.r_[log_masses, -np.inf]
        self.xty = rows[:, -1] @ self.X
        self.squares = np.einsum("ij,ij->j", self.X, self.X)
        self.total = max(float(rows[:, -1] @ rows[:, -1]), 1e-280)
        self._places = np.full(self.X.shape[1], -1)
        self._products = np.empty((0, self.X.shape[1]))

    def fit(self, chains: SupportStates) -> Fits:
        """Solve each chain's ridge regression on its support."""
        supports = chains.supports
        penalties = 1 / SLAB_VARIANCES[chains.slabs, None]
        places = self._locate(supports)
        precisions = self._products[places[:, :, None], supports[:, None, :]]
        diagonals = penalties + 100 * ARITHMETIC_ERROR * self.squares[supports]
        precisions += diagonals[:, :, None] * np.eye(supports.shape[1])
        factors = np.linalg.cholesky(precisions)
        whiteners = np.linalg.inv(factors)
        whitened = (whiteners @ self.xty[supports][:, :, None])[:, :, 0]
        residuals = np.maximum(self.total - np.sum(whitened**2, axis=1), ARITHMETIC_ERROR * self.total)
        complexity = np.log(np.diagonal(factors, axis1=1, axis2=2) ** 2 / penalties).sum(axis=1)
        return Fits(whiteners, whitened, residuals, -complexity / 2 - self.freedom / 2 * np.log(residuals))

    def move_supports(self, chains: SupportStates, random: np.random.Generator) -> SupportStates:
        """Drop one feature or none, uniformly; then draw one to add, or none, from its exact conditional."""
        each = np.arange(len(chains.slabs))
        supports = np.pad(chains.supports, ((0, 0), (0, 1)), constant_values=EMPTY)
        supports[each, random.integers(np.sum(supports != EMPTY, axis=1) + 1)] = EMPTY
        supports = _packed(supports)
        base = self.fit(SupportStates(supports, chains.slabs))
        sizes = np.sum(supports != EMPTY, axis=1)

        penalties = 1 / SLAB_VARIANCES[chains.slabs, None]
        places = self._locate(supports)
        overlaps = base.whiteners @ self._products[places]
        pivots = np.maximum(self.squares - np.einsum("pkj,pkj->pj", overlaps, overlaps), 0)
        pivots += penalties + 100 * ARITHMETIC_ERROR * self.squares
        residual_xty = self.xty - (base.whitened[:, None, :] @ overlaps)[:, 0]
        residuals = np.maximum(base.residuals[:, None] - residual_xty**2 / pivots, ARITHMETIC_ERROR * self.total)
        log_odds = -np.log(pivots / penalties) / 2 - self.freedom / 2 * np.log(residuals / base.residuals[:, None])
        # The last factor is the chance of dropping the feature again, over that of dropping none.
        log_odds += (self.log_masses[sizes + 1] - self.log_masses[sizes] + np.log((sizes + 1) / (sizes + 2)))[:, None]
        log_odds[each[:, None], supports] = -np.inf
        log_odds[:, EMPTY] = 0.0

        reached = np.cumsum(np.exp(log_odds - log_odds.max(axis=1, keepdims=True)), axis=1)
        added = np.argmax(reached > random.random((len(each), 1)) * reached[:, -1:], axis=1)
        added[added == len(self.xty) - 1] = EMPTY
        return SupportStates(_packed(np.column_stack([supports, added])), chains.slabs)

    def move_slabs(self, chains: SupportStates, random: np.random.Generator) -> SupportStates:
        """Take a Metropolis step on each chain's slab variance."""
        proposal = (chains.slabs + random.choice([-2, -1, 1, 2], len(chains.slabs))) % len(SLAB_VARIANCES)
        new, old = (
            self.fit(SupportStates(chains.supports, slabs)).log_evidence + LOG_SLAB_PRIOR[slabs]
            for slabs in (proposal, chains.slabs)
        )
        return SupportStates(chains.supports, np.where(accepted(new - old, random), proposal, chains.slabs))

    def _locate(self, supports: Ints) -> Ints:
        """Return where these features' rows of XᵀX are kept. Only those that chains visit are ever computed."""
        missing = np.unique(supports[self._places[supports] < 0])
        if len(missing):
            start = self._places.max() + 1
            stop = start + len(missing)
            if stop > len(self._products):
                self._products = np.vstack([self._products, np.empty((stop, self.X.shape[1]))])
            self._places[missing] = np.arange(start, stop)
            self._products[start:stop] = self.X[:, missing].T @ self.X
        return self._places[supports]


def _packed(supports: Ints) -> Ints:
    """Sort each support into falling order, and drop the padding that none needs."""
    return -np.sort(-supports, axis=1)[:, : np.sum(supports != EMPTY, axis=1).max()]
