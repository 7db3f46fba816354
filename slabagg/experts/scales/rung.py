"""One Gaussian posterior whose prior variances follow the labels, by MacKay's fixed point, as a group of one expert."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import Expert, Group
from slabagg.experts.samplers.gaussian.factorized import (
    FactorizedGaussian,
    Likelihood,
    change_priors,
    filter_factorized,
    gaussian_votes,
)
from slabagg.experts.scales.features import Features
from slabagg.losses import kernels
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats

FIRST_REFIT, REFIT_GROWTH, FIXED_POINT_STEPS = 16, 1.3, 3
LEAST_PRIOR_VARIANCE, MOST_PRIOR_VARIANCE = 1e-16, 1e6
LEAST_NOISE_SHARE = 0.3  # of the squared error: with less, a diagonal posterior interpolates and does not recover
UNDECIDED_LOG_ODDS = 0.1  # a loss that is no likelihood gets a certain vote beyond these
RETIRING_DEFICIT = 100.0  # nats behind the mixture, and falling
SETTLED_LABELS_A_FEATURE = 200  # past this a prior matters little, so a rung that does not lead retires


class Pooling(NamedTuple):
    key: str
    description: str
    strength: float  # how many coefficients' worth a column's variance is pulled toward that of its kind
    learns: bool = True


BY_COLUMN = Pooling("by_column", "a learned scale for each column", 1.0)
BY_KIND = Pooling("by_kind", "a learned scale for numbers and one for categories", 1e12)
WITH_CURVES = Pooling("curves_2", "a curve and a learned scale for each column", 1.0)
BASE_RATE = Pooling("base_rate", "no feature", 0.0, False)


class LearnedScales(Group):
    family, n_experts = "learned scales", 1
    may_retire = True
    intercept_variance: float
    first_variance: float  # of the rest of a row's score, before any label
    stored = {
        "log_weight": "log_weight",
        "deficit": "deficit",
        "labels": "n_labels",
        "next_refit": "next_refit",
        "prior_variances": "prior_variances",
        "joint_mean": "mean",
        "joint_covariance": "covariance",
        "marginals": "marginals",
    }

    def __init__(self, features: Features, pooling: Pooling, mass: float) -> None:
        self.features, self.pooling, self.key = features, pooling, f"scales_{pooling.key}"
        self.log_weight, self.deficit, self.n_labels, self.next_refit = math.log(mass), 0.0, 0, FIRST_REFIT
        self.start = max(pooling.learns * self.first_variance / max(features.entries_a_row, 1), LEAST_PRIOR_VARIANCE)
        self.prior_variances = np.full(len(features.kinds), self.start)
        self.marginals = np.column_stack([np.zeros(len(features.scale)), self.prior_variances[features.sources]])
        joint = self._joint_prior(self.prior_variances)
        self.mean, self.covariance = np.zeros(len(joint)), np.diag(joint)

    @abstractmethod
    def _votes(self, centres: Floats, variances: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The log-votes (n, 2), and what each label adds to the log-weight."""

    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    def _targets(self, y: Floats) -> Floats:
        return y

    def play(self, block: Batch) -> Floats:
        votes, start, y = np.full((len(block.y), 2), -np.inf), 0, self._targets(block.y)
        counts = self.n_labels + np.cumsum(~np.isnan(y))
        while start < len(y) and self.log_weight > -np.inf:
            stop = min(int(np.searchsorted(counts, self.next_refit)) + 1, len(y))
            rows, own = self.features.split(block.cut(start, stop).design), np.array(y[start:stop])
            posterior = FactorizedGaussian(self.mean, self.covariance, self.marginals)
            log_votes, gains = self._votes(*filter_factorized(self._likelihood(), rows, own, posterior), own)
            log_weights = np.cumsum(np.r_[self.log_weight, np.where(np.isnan(own), 0.0, gains)])
            votes[start:stop], self.log_weight = log_weights[:-1, None] + log_votes, float(log_weights[-1])
            self.n_labels, start = int(counts[stop - 1]), stop
            if self.n_labels == self.next_refit:
                self.next_refit = int(REFIT_GROWTH * self.next_refit)
                self._refit()
        return votes

    def review(self, total_log_weight: float) -> None:
        if self.log_weight > -np.inf:
            before, self.deficit = self.deficit, total_log_weight - self.log_weight
            is_settled = self.n_labels > SETTLED_LABELS_A_FEATURE * len(self.features.scale)
            if self.may_retire and (self.deficit > before > RETIRING_DEFICIT or (is_settled and self.deficit > 1)):
                self.log_weight = -np.inf

    def _joint_prior(self, variances: Floats) -> Floats:
        features = self.features
        return np.r_[[self.intercept_variance] * features.intercept, variances[features.sources[features.joint]]]

    def _refit(self) -> None:
        """variance = Σ mean² / Σ (1 - posterior variance / variance), over a column and its share of its kind."""
        if not self.pooling.learns:
            return
        features, mean, covariance, marginals = self.features, self.mean, self.covariance, self.marginals
        precision = np.linalg.inv(covariance)
        shift, learned = precision @ mean, precision - np.diag(1 / self._joint_prior(self.prior_variances))
        own, first, new = features.sources[features.joint], int(features.intercept), self.prior_variances
        for step in range(FIXED_POINT_STEPS + 1):
            squares, determined = change_priors(marginals, features.sources, self.prior_variances, new)
            self.prior_variances, prior = new, self._joint_prior(new)
            covariance[:] = np.linalg.inv(learned + np.diag(1 / prior))
            mean[:] = covariance @ shift
            if step == FIXED_POINT_STEPS:
                break
            squares += np.bincount(own, mean[first:] ** 2, len(new))
            determined += np.bincount(own, np.clip(1 - covariance.diagonal() / prior, 0, 1)[first:], len(new))
            kinds, strength = features.kinds, self.pooling.strength
            pooled = (np.bincount(kinds, squares) + self.start) / (np.bincount(kinds, determined) + 1)
            new = (squares + strength * pooled[kinds]) / (determined + strength)
            new = np.clip(new, LEAST_PRIOR_VARIANCE, MOST_PRIOR_VARIANCE)
        covariance[:] = (covariance + covariance.T) / 2

    def experts(self) -> list[Expert]:
        return [Expert(self.pooling.description, self.log_weight, 0, 0, [], [])] * (self.log_weight > -np.inf)

    def diagnostics(self) -> dict[str, Any]:
        return {"retired": [self.pooling.description] * (self.log_weight == -np.inf)}


class MarginScales(LearnedScales):
    """A loss that is no likelihood says too little of the scales, so the posterior is then the logistic one."""

    intercept_variance, first_variance = 4.0, 1.0

    def __init__(self, kind: int, features: Features, pooling: Pooling, mass: float) -> None:
        super().__init__(features, pooling, mass)
        self.kind, self.mistake_cost = kind, kernels.mistake_cost_of(kind)

    def _likelihood(self) -> Likelihood:
        return Likelihood(self.kind if self.mistake_cost == np.inf else kernels.KINDS["logistic"], 0.0)

    def _votes(self, centres: Floats, variances: Floats, y: Floats) -> tuple[Floats, Floats]:
        if self.mistake_cost == np.inf:
            log_votes = np.log(np.maximum(gaussian_votes(self.kind, centres, variances), kernels.LEAST_VOTE))
            return log_votes, np.where(y > 0, log_votes[:, 1], log_votes[:, 0])
        votes = np.maximum(gaussian_votes(self.kind, centres / UNDECIDED_LOG_ODDS, 0 * variances), kernels.LEAST_VOTE)
        return np.log(votes), -self.mistake_cost * np.where(y > 0, votes[:, 0], votes[:, 1])


class SquaredScales(LearnedScales):
    """In the loss's scaled units. To the mixture it is one plain prediction, as the ridge ladder is."""

    intercept_variance, first_variance = 1.0, 0.1
    stored = LearnedScales.stored | {"noise": "noise", "errors": "errors", "variances": "variances", "recent": "recent"}

    def __init__(self, rule: SquaredLoss, features: Features, pooling: Pooling, mass: float) -> None:
        super().__init__(features, pooling, mass)
        self.rule, self.noise = rule, self.first_variance
        self.errors, self.variances, self.recent = 0.0, 0.0, 0  # sums and a count, since the last refit

    def _likelihood(self) -> Likelihood:
        return Likelihood(None, self.noise)

    def _targets(self, y: Floats) -> Floats:
        return self.rule.scaled(y)

    def _votes(self, centres: Floats, variances: Floats, y: Floats) -> tuple[Floats, Floats]:
        self.errors += float(np.nansum((y - centres) ** 2))
        self.variances, self.recent = self.variances + float(variances[y == y].sum()), self.recent + int(np.sum(y == y))
        forecast = self.rule.clipped(centres)
        return self.rule.votes(forecast), self.rule.log_gain(forecast, y)

    def _refit(self) -> None:
        """The noise is what the posterior's own variance leaves of the recent errors."""
        self.noise = max(self.errors - self.variances, LEAST_NOISE_SHARE * self.errors, 1e-12) / self.recent
        self.errors, self.variances, self.recent = 0.0, 0.0, 0
        super()._refit()


def merge_scales(rungs: list[dict[str, Any]]) -> dict[str, Any]:
    return {"retired": [description for rung in rungs for description in rung["retired"]]}
