"""The Hessians of many classes, whose loss has no curvature along the sum of the classes' coefficients."""

from dataclasses import dataclass

import numpy as np

from slabagg.fitting.solver.curvature import Hessian, LaplacePosterior
from slabagg.numerics.arrays import Floats


@dataclass(frozen=True)
class ContrastHessian(Hessian):
    """A Hessian whose posterior is confined to coefficients that sum to zero over the classes."""

    padded: Hessian  # with `padding` added along the sum of the classes, which keeps its pivots large
    padding: Floats  # (1 + features,)
    is_blockwise: bool = False  # `padded` has only each class's block, and so counts the sum as one more contrast

    @property
    def whole(self) -> Hessian:
        return self.padded

    def posterior(self, prior: Floats) -> LaplacePosterior:
        return _ContrastPosterior(self, prior)

    def times(self, step: Floats) -> Floats:
        return self.padded.times(step)

    def scaled(self, factor: float) -> Hessian:
        return ContrastHessian(self.padded.scaled(factor), factor * self.padding, self.is_blockwise)


@dataclass(frozen=True)
class ClassBlocks(Hessian):
    """A block for each class, and nothing between the classes."""

    blocks: list[Hessian]

    def posterior(self, prior: Floats) -> LaplacePosterior:
        priors = np.split(prior, len(self.blocks))
        return _ClassPosteriors([block.posterior(part) for block, part in zip(self.blocks, priors, strict=True)])

    def times(self, step: Floats) -> Floats:
        steps = np.split(step, len(self.blocks))
        return np.hstack([block.times(part) for block, part in zip(self.blocks, steps, strict=True)])

    def scaled(self, factor: float) -> Hessian:
        return ClassBlocks([block.scaled(factor) for block in self.blocks])


class _ContrastPosterior(LaplacePosterior):
    def __init__(self, hessian: ContrastHessian, prior: Floats) -> None:
        class_prior = prior[: len(hessian.padding)]
        self._padded = hessian.padded.posterior(prior)
        self._is_blockwise = hessian.is_blockwise
        self._n_classes = len(prior) // len(class_prior)
        self._sum_variances = class_prior / (1 + class_prior * hessian.padding)
        self.log_determinant = self._padded.log_determinant - float(np.log1p(class_prior * hessian.padding).sum())

    def solve(self, gradient: Floats) -> Floats:
        return self._centred(self._padded.solve(self._centred(gradient)))

    def variances(self) -> Floats:
        """Return those of the contrasts with the classes' mean, times K / (K - 1): with no rows, the prior's."""
        padded = self._padded.variances()
        if self._is_blockwise:
            return padded
        K = self._n_classes
        contrasts = np.maximum(padded - np.tile(self._sum_variances, K) / K, 1e-15 * padded)
        return contrasts * K / (K - 1)

    def _centred(self, values: Floats) -> Floats:
        by_class = values.reshape(*values.shape[:-1], self._n_classes, -1)
        return (by_class - by_class.mean(axis=-2, keepdims=True)).reshape(values.shape)


class _ClassPosteriors(LaplacePosterior):
    def __init__(self, posteriors: list[LaplacePosterior]) -> None:
        self._posteriors = posteriors
        free_share = 1 - 1 / len(posteriors)
        self.log_determinant = free_share * sum(posterior.log_determinant for posterior in posteriors)

    def solve(self, gradient: Floats) -> Floats:
        pieces = np.split(gradient, len(self._posteriors), axis=-1)
        steps = [posterior.solve(piece) for posterior, piece in zip(self._posteriors, pieces, strict=True)]
        return np.concatenate(steps, axis=-1)

    def variances(self) -> Floats:
        return np.concatenate([posterior.variances() for posterior in self._posteriors])
