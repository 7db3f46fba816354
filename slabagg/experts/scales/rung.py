"""One Gaussian posterior whose prior variances follow the labels, by MacKay's fixed point, as a group of one expert."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import AMPLE_LABELS_A_FEATURE, RETIRING_DEFICIT, Expert, Group
from slabagg.experts.samplers.gaussian.blocks import LABELS_BEFORE_BLOCKS, Pending
from slabagg.experts.samplers.gaussian.factorized import (
    FactorizedGaussian,
    Likelihood,
    SplitRows,
    change_priors,
    filter_factorized,
)
from slabagg.experts.samplers.gaussian.scores import gaussian_votes
from slabagg.experts.scales.features import Features
from slabagg.losses import kernels
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.givens import gram_root
from slabagg.numerics.limits import EPSILON, TINY
from slabagg.numerics.mackay import determined_shares, next_variances

FIRST_REFIT = 16
REFIT_GROWTH = 1.3
FIXED_POINT_STEPS = 3
PRIOR_VARIANCES = (1e-16, 1e6)  # the least and the most
LEAST_NOISE_SHARE = 0.3  # of the squared error: with less, a diagonal posterior interpolates and does not recover
UNDECIDED_LOG_ODDS = 0.1  # a loss that is no likelihood gets a certain vote beyond these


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
    """If all features share the full covariance, rounds go in blocks once the labels are many.

    `covariance` then only reports on `root`, which is what learns.
    """

    family = "learned scales"
    n_experts = 1
    may_retire = True
    is_cheap = True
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
        self.features = features
        self.pooling = pooling
        self.key = f"scales_{pooling.key}"
        self.log_weight = math.log(mass)
        self.deficit = 0.0
        self.n_labels = 0
        self.next_refit = FIRST_REFIT
        self.start = PRIOR_VARIANCES[0]
        if pooling.learns:
            self.start = max(self.first_variance / max(features.entries_a_row, 1), self.start)
        self.prior_variances = np.full(len(features.kinds), self.start)
        self.marginals = np.column_stack([np.zeros(len(features.scale)), self.prior_variances[features.sources]])
        joint = self._joint_prior(self.prior_variances)
        self.mean = np.zeros(len(joint))
        self.covariance = np.diag(joint)
        self.root = np.empty((0, 0))
        self.pending: Pending | None = None

    @abstractmethod
    def _votes(self, centres: Floats, variances: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the log-votes (n, 2), and what each label adds to the log-weight."""

    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    def _targets(self, y: Floats) -> Floats:
        return y

    def play(self, block: Batch) -> Floats:
        votes = np.empty((len(block.y), 2))
        targets = np.array(self._targets(block.y))
        counts = self.n_labels + np.cumsum(~np.isnan(targets))
        start = 0
        while start < len(targets):
            stop = min(int(np.searchsorted(counts, self.next_refit)) + 1, len(targets))
            y = targets[start:stop]
            log_votes, gains = self._votes(*self._filter(self.features.split(block.cut(start, stop).design), y), y)
            log_weights = np.cumsum(np.r_[self.log_weight, np.where(np.isnan(y), 0.0, gains)])
            votes[start:stop] = log_weights[:-1, None] + log_votes
            self.log_weight = float(log_weights[-1])
            self.n_labels = int(counts[stop - 1])
            start = stop
            if self.n_labels == self.next_refit:
                self.next_refit = int(REFIT_GROWTH * self.next_refit)
                self._refit()
        return votes

    def _filter(self, rows: SplitRows, y: Floats) -> tuple[Floats, Floats]:
        """Return each score's mean and variance given the labels before it, and learn the labels."""
        if not self.pending:
            posterior = FactorizedGaussian(self.mean, self.covariance, self.marginals)
            return filter_factorized(self._likelihood(), rows, y, posterior)
        centres = np.empty(len(y))
        variances = np.empty(len(y))
        start = 0
        while start < len(y):
            scored = self.pending.play(self._likelihood(), rows.joint[start:], y[start:], self.mean, self.root)
            stop = start + len(scored.centres)
            centres[start:stop] = scored.centres
            variances[start:stop] = scored.variances
            start = stop
        if not np.isnan(y).all():
            self.covariance = self.root.T @ self.root
        return centres, variances

    def review(self, total_log_weight: float) -> None:
        if self.log_weight == -np.inf:
            return
        deficit = total_log_weight - self.log_weight
        is_falling_behind = deficit > self.deficit > RETIRING_DEFICIT
        has_ample_labels = self.n_labels > AMPLE_LABELS_A_FEATURE * len(self.features.scale)
        self.deficit = deficit
        if self.may_retire and (is_falling_behind or (has_ample_labels and deficit > 1)):
            self.log_weight = -np.inf

    @property
    def _is_all_joint(self) -> bool:
        return len(self.features.joint) == len(self.features.scale)

    def _joint_prior(self, variances: Floats) -> Floats:
        slopes = variances[self.features.sources[self.features.joint]]
        return np.r_[self.intercept_variance, slopes] if self.features.intercept else slopes

    def _refit(self) -> None:
        """Learn the scales, and from enough labels on, go in blocks."""
        if self.pending:
            self.pending.flush(self.mean, self.root)
            self.covariance = self.root.T @ self.root
        if self.pooling.learns:
            self._learn_scales()
        if self.n_labels >= LABELS_BEFORE_BLOCKS and self._is_all_joint and len(self.mean):
            self.root = gram_root(self.covariance, EPSILON)  # rounding may have left it indefinite
            self.pending = Pending(np.eye(len(self.mean)))
            self.pending.follow(self.mean, self.root)

    def _learn_scales(self) -> None:
        """Iterate MacKay's update, holding fixed what the labels have said."""
        precision = np.linalg.inv(self.covariance)
        linear = precision @ self.mean
        learned = precision - np.diag(1 / self._joint_prior(self.prior_variances))
        squares, determined = self._swap_prior(self.prior_variances)
        for _ in range(FIXED_POINT_STEPS):
            variances = self._next_variances(squares, determined)
            self.covariance = np.asarray(np.linalg.inv(learned + np.diag(1 / self._joint_prior(variances))), float)
            self.mean = self.covariance @ linear
            squares, determined = self._swap_prior(variances)
        self.covariance = (self.covariance + self.covariance.T) / 2

    def _swap_prior(self, variances: Floats) -> tuple[Floats, Floats]:
        """Move the diagonal part to the prior variances that the joint part has.

        Returns what `change_priors` does, over all features.
        """
        features = self.features
        if self._is_all_joint:
            squares, determined = np.zeros((2, len(variances)))
            self.marginals[:, 1] = variances[features.sources]
        else:
            squares, determined = change_priors(self.marginals, features.sources, self.prior_variances, variances)
        self.prior_variances = variances
        prior = self._joint_prior(variances)
        sources = features.sources[features.joint]
        slopes = slice(int(features.intercept), None)
        shares = determined_shares(self.covariance.diagonal(), prior)
        squares += np.bincount(sources, self.mean[slopes] ** 2, len(variances))
        determined += np.bincount(sources, shares[slopes], len(variances))
        return squares, determined

    def _next_variances(self, squares: Floats, determined: Floats) -> Floats:
        """Return Σ mean² / Σ (1 - posterior variance / variance), over each column and its share of its kind."""
        kinds = self.features.kinds
        kind_squares = np.bincount(kinds, squares).astype(float)
        kind_determined = np.bincount(kinds, determined).astype(float)
        pooled = next_variances(kind_squares, kind_determined, 1.0, self.start)
        return np.clip(next_variances(squares, determined, self.pooling.strength, pooled[kinds]), *PRIOR_VARIANCES)

    def state(self) -> State:
        if not self.pending:
            return super().state()
        return super().state() | {"joint_root": self.root.copy(), "blocks": self.pending.packed()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.pending = None
        if "blocks" in state:
            self.root = state["joint_root"].copy()
            self.pending = Pending(np.eye(len(self.mean)))
            self.pending.unpack(state["blocks"])

    def experts(self) -> list[Expert]:
        return [Expert(self.pooling.description, self.log_weight, 0, 0, [], [])] if self.log_weight > -np.inf else []

    def diagnostics(self) -> dict[str, Any]:
        return {"retired": [] if self.log_weight > -np.inf else [self.pooling.description]}


class MarginScales(LearnedScales):
    """A loss that is no likelihood says too little of the scales, so the posterior is then the logistic one."""

    intercept_variance = 4.0
    first_variance = 1.0

    def __init__(self, kind: kernels.LossKind, features: Features, pooling: Pooling, mass: float) -> None:
        super().__init__(features, pooling, mass)
        self.kind = kind
        self.mistake_cost = kernels.mistake_cost_of(kind)

    def _likelihood(self) -> Likelihood:
        return Likelihood(self.kind if self.mistake_cost == np.inf else kernels.KINDS["logistic"], 0.0)

    def _votes(self, centres: Floats, variances: Floats, y: Floats) -> tuple[Floats, Floats]:
        if self.mistake_cost == np.inf:
            log_votes = np.log(np.maximum(gaussian_votes(self.kind, centres, variances), TINY))
            return log_votes, np.where(y > 0, log_votes[:, 1], log_votes[:, 0])
        votes = gaussian_votes(self.kind, centres / UNDECIDED_LOG_ODDS, np.zeros(len(y)))
        votes = np.maximum(votes, TINY)
        return np.log(votes), -self.mistake_cost * np.where(y > 0, votes[:, 0], votes[:, 1])


class SquaredScales(LearnedScales):
    """In the loss's scaled units. To the mixture it is one plain prediction, as the ridge ladder is."""

    intercept_variance = 1.0
    first_variance = 0.1
    stored = LearnedScales.stored | {"noise": "noise", "errors": "errors", "variances": "variances", "recent": "recent"}

    def __init__(self, rule: SquaredLoss, features: Features, pooling: Pooling, mass: float) -> None:
        super().__init__(features, pooling, mass)
        self.rule = rule
        self.noise = self.first_variance
        self._forget_errors()

    def _forget_errors(self) -> None:
        """Start anew the sums of squared errors and of the scores' variances, and their count."""
        self.errors = 0.0
        self.variances = 0.0
        self.recent = 0

    def _likelihood(self) -> Likelihood:
        return Likelihood(None, self.noise)

    def _targets(self, y: Floats) -> Floats:
        return self.rule.scaled(y)

    def _votes(self, centres: Floats, variances: Floats, y: Floats) -> tuple[Floats, Floats]:
        labelled = ~np.isnan(y)
        self.errors += float(np.nansum((y - centres) ** 2))
        self.variances += float(variances[labelled].sum())
        self.recent += int(labelled.sum())
        forecast = self.rule.clipped(centres)
        return self.rule.votes(forecast), self.rule.log_gain(forecast, y)

    def _refit(self) -> None:
        """Set the noise to what the posterior's variance leaves of the recent errors, and refit."""
        self.noise = max(self.errors - self.variances, LEAST_NOISE_SHARE * self.errors, 1e-12) / self.recent
        self._forget_errors()
        super()._refit()


def merge_scales(rungs: list[dict[str, Any]]) -> dict[str, Any]:
    return {"retired": [description for rung in rungs for description in rung["retired"]]}
