"""A blend's average over posteriors in ONNX. It repeats `models/posteriors.py` and the losses' `mean_votes`."""

import math

import numpy as np

from slabagg.experts.one_slab import prior_shape
from slabagg.losses import hinge, logistic, loss_class
from slabagg.models.export.tensors import Tensor
from slabagg.models.posteriors import PosteriorAverage, WeightedPosterior


def positive_vote(experts: PosteriorAverage, standardized: Tensor, offset: Tensor | float) -> Tensor:
    """Return the vote (n, 1) for +1, from the frame's standardized rows (n, 1 + features) before shortening."""
    graph = standardized.graph
    U = (standardized * standardized.shortening(experts.longest_entry)) @ experts.frame.basis
    (snapshot,) = experts.snapshots
    gaussians = [_gaussians(experts, posterior, U) for posterior in snapshot.posteriors]
    centres, variances, log_weights = (graph.apply("Concat", *parts, axis=1) for parts in zip(*gaussians, strict=True))
    centres += offset / experts.settings.margin
    lesser_vote = _logistic_vote if loss_class(experts.settings.loss).gives_probabilities else _hinge_vote
    lesser = lesser_vote(-abs(centres), variances)
    votes = (centres > 0.0).choose(1.0 - lesser, lesser)
    return (votes * log_weights.apply("Softmax", axis=1)).apply("ReduceSum", [1])


def _gaussians(experts: PosteriorAverage, posterior: WeightedPosterior, U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the centre, variance and log-weight (n, pairs) of the score under each pair of component and readout."""
    weights, means, roots, readouts = posterior.mixture
    n_components, depth, rank = roots.shape
    centres = U @ means.T
    images = (U @ roots.reshape(-1, rank).T).apply("Reshape", [0, n_components, depth])
    variances = (images * images).apply("ReduceSum", [2], keepdims=0)
    log_factors = centres * 0.0
    if posterior.alpha:  # the row joins the transductive prior's precision
        whitened = U @ prior_shape(experts.frame.gram, 0.5)
        leverages = (whitened * whitened).apply("ReduceSum", [1])
        stiffening = variances * (2 * posterior.alpha) + 1.0
        log_factors = ((leverages + 1.0) / stiffening).apply("Log") / 2.0
        log_factors -= centres * centres * posterior.alpha / stiffening
        centres /= stiffening
        variances /= stiffening
    components, readout = np.nonzero(weights)
    centres, variances, log_factors = (
        values.apply("Gather", components, axis=1) for values in (centres, variances, log_factors)
    )
    log_weights = posterior.log_weight + np.log(weights[components, readout])
    return centres, variances * readouts[readout], log_factors + log_weights


def _logistic_vote(mean: Tensor, variance: Tensor) -> Tensor:
    """Return E σ(z) for a Gaussian z whose mean is at most 0."""
    at_mean = mean.logistic()
    expanded = at_mean * (variance / 2.0 * (1.0 - at_mean) * (1.0 - at_mean * 2.0) + 1.0)
    log_tilt = mean + variance / 2.0
    is_reflected = log_tilt < 0.0
    centre = is_reflected.choose(-mean - variance, mean).apply("Unsqueeze", [2])
    spreads = (variance.apply("Unsqueeze", [2]) + np.square(logistic.PROBIT_WIDTHS)).sqrt()
    mass = ((centre / spreads).normal_cdf() * logistic.PROBIT_WEIGHTS).apply("ReduceSum", [2], keepdims=0)
    by_probits = mass * log_tilt.apply("Min", 0.0).exp()
    return (variance < logistic.SMALL_VARIANCE).choose(expanded, by_probits)


def _hinge_vote(mean: Tensor, variance: Tensor) -> Tensor:
    """Return E clip((1 + z) / 2, 0, 1) for a Gaussian z whose mean is at most 0."""
    sd = variance.sqrt().apply("Max", hinge.LEAST_SD)
    return ((_mean_positive_part(mean + 1.0, sd) - _mean_positive_part(mean - 1.0, sd)) / 2.0).apply("Max", 0.0)


def _mean_positive_part(mean: Tensor, sd: Tensor) -> Tensor:
    z = mean / sd
    return mean * z.normal_cdf() + sd * (z * z * -0.5).exp() / math.sqrt(2 * math.pi)
