"""The linear posterior that a run's static experts hold after its last row. It takes no pass over the rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from slabagg.design.curves import Curves
from slabagg.experts.group import Group
from slabagg.experts.ladder import Ladder
from slabagg.experts.ridge.ladder import RidgeLadder
from slabagg.experts.samplers.gaussian.factorized import FactorizedGaussian
from slabagg.experts.scales.features import Features
from slabagg.experts.scales.rung import LearnedScales, SquaredScales
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.givens import Triangle
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.posterior import ScorePosterior

LEAST_SCALED_NOISE = 1e-16  # a variance: labels that are fitted exactly still need a likelihood


class CurvedScore(NamedTuple):
    """The expert with curves."""

    weight: float  # beside the linear posterior, which has the rest
    posterior: ScorePosterior  # the ramps are its last features
    curves: Curves


class StaticPosterior(NamedTuple):
    linear: ScorePosterior
    curved: CurvedScore | None


def static_posterior(coordinator: Coordinator, features: Features) -> StaticPosterior | None:
    """Return the average, by their weights, of the Gaussian experts' posteriors, or None if no such expert plays."""
    plan = coordinator.plan
    numbers = [
        number
        for number, group in enumerate(plan.groups)
        if isinstance(group, Ladder | RidgeLadder | LearnedScales) and coordinator.log_weights[number] > -np.inf
    ]
    if not numbers or not coordinator.labels_seen:
        return None
    states = coordinator.shards.states()
    groups = [plan.groups[number] for number in numbers]
    for number, group in zip(numbers, groups, strict=True):
        group.restore(states[number])  # with workers, the plan's own groups have learned nothing
    posteriors = [_posterior_of(group, features.joint) for group in groups]
    log_weights = coordinator.log_weights[numbers]

    curved = None
    last = groups[-1]
    if isinstance(last, LearnedScales) and last.features.ramps:
        weight = float(softmax(log_weights)[-1])
        curved = CurvedScore(weight, posteriors.pop(), last.features.ramps)
        log_weights = log_weights[:-1]
        groups.pop()
    # The expert with no feature has no variance either, and would leave a later run nothing to learn.
    learns = [not isinstance(group, LearnedScales) or group.pooling.learns for group in groups]
    return StaticPosterior(_averaged(posteriors, log_weights, np.array(learns)), curved)


def _averaged(posteriors: list[ScorePosterior], log_weights: Floats, has_spread: Bools) -> ScorePosterior:
    """Average the means, and the covariances of those that `has_spread` marks, in the units of the first."""
    first = posteriors[0]
    posteriors = [posterior.in_units(first.centre, first.scale) for posterior in posteriors]
    weights = softmax(np.where(has_spread, log_weights, -np.inf))
    return replace(
        first,
        means=softmax(log_weights) @ [posterior.means for posterior in posteriors],
        variances=weights @ [posterior.variances for posterior in posteriors],
        covariance=np.tensordot(weights, [posterior.covariance for posterior in posteriors], 1),
        noise_variance=float(weights @ [posterior.noise_variance for posterior in posteriors]),
    )


def factorized_posterior(features: Features, gaussian: FactorizedGaussian, noise_variance: float) -> ScorePosterior:
    """Return a copy of what `filter_factorized` has learned on these features."""
    joint = np.r_[0, 1 + features.joint]
    padding = (int(not features.intercept), 0)
    covariance = np.pad(gaussian.joint_covariance, padding)
    means = np.r_[0.0, gaussian.marginals[:, 0]]
    variances = np.r_[0.0, gaussian.marginals[:, 1]]
    means[joint] = np.pad(gaussian.joint_mean, padding)
    variances[joint] = covariance.diagonal()
    return ScorePosterior(features.centre, features.scale, means, variances, features.joint, covariance, noise_variance)


def _posterior_of(group: Group, joint: Ints) -> ScorePosterior:
    if isinstance(group, Ladder):
        frame = group.frame
        axes = _Axes(frame.centre, frame.scale, frame.basis, frame.spreads)
        return axes.posterior(*group.sampler.posterior().moments(), joint)
    if isinstance(group, RidgeLadder):
        return _ridge_posterior(group, joint)
    assert isinstance(group, LearnedScales)
    posterior = factorized_posterior(
        group.features, FactorizedGaussian(group.mean, group.covariance, group.marginals), 0
    )
    if isinstance(group, SquaredScales):
        return _unscaled(posterior, group.rule, group.rule.centre, group.noise)
    return posterior


def _ridge_posterior(ladder: RidgeLadder, joint: Ints) -> ScorePosterior:
    span = ladder.rungs.span
    mixture = ladder.mixture()
    columns = np.r_[0, 1 + span.features][int(not span.intercept) :]
    basis = np.zeros((1 + len(span.scale), len(mixture.mean)))
    basis[columns] = ladder.rungs.basis
    noise_variance = max(mixture.noise_variance, LEAST_SCALED_NOISE)
    root = Triangle.around(mixture.mean, mixture.precision).inverse_root()
    axes = _Axes(span.centre, span.scale, basis, ladder.rungs.spreads)
    posterior = axes.posterior(mixture.mean, noise_variance * root @ root.T, joint)
    return _unscaled(posterior, ladder.rule, ladder.rule.centre + ladder.rule.bound * ladder.origin, noise_variance)


def _unscaled(posterior: ScorePosterior, rule: SquaredLoss, origin: float, noise_variance: float) -> ScorePosterior:
    """Return a posterior of the scaled response in the response's units, with `origin` added to the score."""
    means = rule.bound * posterior.means
    means[0] += origin
    return replace(
        posterior,
        means=means,
        variances=rule.unit * posterior.variances,
        covariance=rule.unit * posterior.covariance,
        noise_variance=rule.unit * noise_variance,
    )


class _Axes(NamedTuple):
    """A frame's coordinates: `basis` (1 + features, rank) is applied to [1, (x - centre) / scale]."""

    centre: Floats
    scale: Floats
    basis: Floats
    spreads: Floats

    def posterior(self, mean: Floats, covariance: Floats, joint: Ints) -> ScorePosterior:
        """Return the posterior on the features. Off the axes no row has said anything, so θ gets a prior there."""
        inside = np.r_[0, 1 + joint]
        images = self.basis @ covariance
        means = self.basis @ mean
        variances = np.einsum("ij,ij->i", images, self.basis)
        block = images[inside] @ self.basis[inside].T

        n_axes = len(self.spreads)
        axes = self.basis[1:, len(mean) - n_axes :] * self.spreads
        prior_variance = np.sum(means[1:] ** 2 + variances[1:]) / max(n_axes, 1)
        variances[1:] += prior_variance * np.maximum(1 - np.einsum("ij,ij->i", axes, axes), 0)
        block[1:, 1:] += prior_variance * (np.eye(len(joint)) - axes[joint] @ axes[joint].T)
        return ScorePosterior(self.centre, self.scale, means, variances, joint, block, 0.0)
