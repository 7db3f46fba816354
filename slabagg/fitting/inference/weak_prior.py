"""The prior behind the intervals of a margin loss or the softmax."""

import math

import numpy as np
from scipy.linalg import block_diag, lapack

from slabagg.fitting.inference.levels import LevelLikelihood
from slabagg.fitting.inference.parameters import Parameters
from slabagg.fitting.solver.curvature import (
    GramHessian,
    Hessian,
    LaplacePosterior,
    RootHessian,
    upper_cholesky,
)
from slabagg.fitting.solver.newton import ModePrior, QuadraticModel
from slabagg.fitting.solver.objective import Evaluation, Objective
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import qr_root

SCORE_SD = 2.5  # of each whitened direction
INTERCEPT_SD = 10.0
TWO_VALUED_SD = 5.0  # of the step between a column's two values
TAIL = 4.0  # the penalty is TAIL/2 log(1 + q/TAIL) for the Gaussian's q/2, so a large effect is hardly shrunk
LARGEST_LEVEL_VARIANCE = 25.0
LEVEL_STEPS = 6  # of the fixed point, in each round of the search
LEVEL_TOLERANCE = 0.01  # in log τ²


class WeakPrior(ModePrior):
    """A heavy-tailed prior on the free parameters, N(0, τ²) on shrunk levels, and zero for the objective's others.

    `chosen` lists the estimated entries of the objective's θ: the free ones of every score, and then each shrunk
    column's for every score.
    """

    def __init__(self, objective: Objective, parameters: Parameters) -> None:
        K = objective.n_scores
        span = parameters.span
        entries = np.r_[0, 1 + span.features] if span.intercept else 1 + span.features
        blocks = np.repeat(np.arange(1 + len(parameters.level_counts)), [parameters.n_free, *parameters.level_counts])
        order = np.argsort(np.tile(blocks, K), kind="stable")
        self.chosen = (entries + (1 + objective.rows.n_features) * np.arange(K)[:, None]).ravel()[order]
        self.by_score = np.argsort(order).reshape(K, -1)  # each score's parameters, as positions in `chosen`
        self.n_free = K * parameters.n_free
        self._level_counts = K * parameters.level_counts
        self._level_variances = np.ones(len(self._level_counts))
        self._free_share = objective.likelihood.free_share
        self._score_root = _gaussian_root(parameters)
        self._score_precision = self._score_root.T @ self._score_root
        self._free = self.chosen[: self.n_free].reshape(K, -1)
        self._levels = self.chosen[self.n_free :]
        self._last: tuple[Hessian, Floats, WeakPosterior] | None = None

    def penalty(self, theta: Floats) -> float:
        return float(self._level_precisions @ theta[self._levels] ** 2 - TAIL * math.log(self._tangent(theta))) / 2

    def gradient(self, theta: Floats) -> Floats:
        gradient = self._free_gradient(theta)
        gradient[self._levels] = self._level_precisions * theta[self._levels]
        return gradient

    def posterior(self, hessian: Hessian, theta: Floats) -> "WeakPosterior":
        """Factor the precision, unless that was just done: a search asks again at the start of each round."""
        if self._last and self._last[0] is hessian and self._last[1] is theta:
            return self._last[2]
        whole = hessian.whole
        if isinstance(whole, RootHessian):
            factor = qr_root(np.vstack([whole.root[:, self.chosen], self.precision_root(theta)]))
        else:
            assert isinstance(whole, GramHessian)
            matrix = whole.among(self.chosen)
            score_precision = self._tangent(theta) * self._score_precision
            for first in range(0, self.n_free, max(len(score_precision), 1)):
                block = slice(first, first + len(score_precision))
                matrix[block, block] += score_precision
            levels = np.arange(self.n_free, len(matrix))
            matrix[levels, levels] += self._level_precisions
            factor = upper_cholesky(matrix, whole.least_pivot)
        posterior = WeakPosterior(self, factor, self._free_gradient(theta))
        self._last = hessian, theta, posterior
        return posterior

    def learn(self, model: QuadraticModel) -> bool:
        assert isinstance(model.posterior, WeakPosterior)
        return self.learn_levels(model.point, model.posterior)

    def learn_levels(self, point: Evaluation, posterior: "WeakPosterior") -> bool:
        """Update each shrunk column's τ² from the quadratic model at a point, and return whether none has moved."""
        if not len(self._levels):
            return True
        # The factor's last corner is that of the levels' precision, once the free parameters are integrated out.
        corner = posterior.factor[self.n_free :, self.n_free :]
        precision = corner.T @ corner - np.diag(self._level_precisions)
        descent = posterior.whitened(point.descent - self._free_gradient(point.theta))[self.n_free :] @ corner
        linear = descent + precision @ point.theta[self._levels]
        levels = LevelLikelihood(self._level_counts, precision, linear, self._free_share)
        before = self._level_variances
        self._last = None
        self._level_variances = levels.learn_variances(before, LARGEST_LEVEL_VARIANCE, LEVEL_STEPS, LEVEL_TOLERANCE)
        return bool(np.abs(np.log(self._level_variances / before)).max() < LEVEL_TOLERANCE)

    def precision_root(self, theta: Floats) -> Floats:
        """Return a root of the precision, on the chosen entries, of the Gaussian that touches this prior at θ."""
        free = [self._tangent(theta) ** 0.5 * self._score_root] * len(self._free)
        return np.asarray(block_diag(*free, np.diag(np.sqrt(self._level_precisions))))

    @property
    def _level_precisions(self) -> Floats:
        return np.repeat(1 / self._level_variances, self._level_counts)

    def _tangent(self, theta: Floats) -> float:
        """Return 1 / (1 + q/TAIL): the share of the Gaussian's precision that the heavy tail leaves at θ."""
        return float(1 / (1 + np.sum((theta[self._free] @ self._score_root.T) ** 2) / TAIL))

    def _free_gradient(self, theta: Floats) -> Floats:
        gradient = np.zeros(len(theta))
        gradient[self._free] = self._tangent(theta) * (theta[self._free] @ self._score_root.T) @ self._score_root
        return gradient


class WeakPosterior(LaplacePosterior):
    """factorᵀ factor is the loss's Hessian plus the precision of the prior's tangent Gaussian, on the chosen θ."""

    def __init__(self, prior: WeakPrior, factor: Floats, free_gradient: Floats) -> None:
        self.factor = np.asfortranarray(factor)
        self._chosen = prior.chosen
        self._n_entries = len(free_gradient)
        # The penalty's Hessian is the tangent Gaussian's less b bᵀ, for b = √(2/TAIL) times its gradient.
        self._bend = math.sqrt(2 / TAIL) * self.whitened(free_gradient)

    def whitened(self, gradient: Floats) -> Floats:
        """Return factor⁻ᵀ g, for the chosen entries of g."""
        return np.asarray(lapack.dtrtrs(self.factor, gradient[self._chosen], trans=1)[0])

    def solve(self, gradient: Floats) -> Floats:
        """Return Newton's step. It allows for b bᵀ by Sherman and Morrison's formula, damped to stay a descent."""
        direction = self.whitened(gradient)
        direction += self._bend * (self._bend @ direction) / max(1 - float(self._bend @ self._bend), 0.2)
        step = np.zeros(self._n_entries)
        step[self._chosen] = lapack.dtrtrs(self.factor, direction)[0]
        return step

    def covariance_root(self) -> Floats:
        return np.asarray(lapack.dtrtri(self.factor)[0])

    def variances(self) -> Floats:
        variances = np.zeros(self._n_entries)
        variances[self._chosen] = np.sum(self.covariance_root() ** 2, axis=1)
        return variances


def _gaussian_root(parameters: Parameters) -> Floats:
    """Return the root of a precision on one score's free θ.

    A rare two-valued column varies little, which would leave its step nearly free, so that has a prior too.
    """
    span = parameters.span
    first = int(span.intercept)
    sds = np.full(parameters.n_free, SCORE_SD)
    sds[:first] = INTERCEPT_SD
    free = span.features[: parameters.n_free - first]
    X = parameters.sample.batch.X.take(free, axis=1)
    low = X.min(axis=0)
    high = X.max(axis=0)
    two_valued = np.flatnonzero(((low == X) | (high == X)).all(axis=0))
    scale = span.scale[free[two_valued]]
    steps = np.zeros((len(two_valued), parameters.n_free))
    steps[np.arange(len(two_valued)), first + two_valued] = high[two_valued] / scale - low[two_valued] / scale
    return np.vstack([parameters.whitening / sds[:, None], steps / TWO_VALUED_SD])
