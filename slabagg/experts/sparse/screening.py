"""Appendix A: exponential weights over supports, where each support plays clipped transductive ridge.

The paper sets λ = s / T for the sparsity s that it competes with. Here each support uses its own size, which gives
that bound for every s at once. An intercept belongs to every support.
"""

import math
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.span import Span
from slabagg.experts.group import Expert
from slabagg.experts.ridge.ladder import RIDGE_GROWTH
from slabagg.experts.sparse.moments import Moments, SparseRegressor
from slabagg.experts.sparse.populations import PopulationSeed, accepted, ancestors, shares
from slabagg.experts.sparse.support_ridges import SupportRidges
from slabagg.experts.sparse.supports import draw_supports, log_support_masses
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.givens import Triangle

SUPPORT_MOVES = 24


class CompressedDesign(NamedTuple):
    span: Span
    root: Floats  # rows with the cross-products of the span's columns over the whole design
    n_rows: int


class Supports(SparseRegressor):
    """A fixed list of supports, given as masks over the span's features, with the logs of their prior masses."""

    family = "screening"
    stored = SparseRegressor.stored | {"masks": "masks", "cells": "cells", "log_weights": "log_weights"}

    def __init__(self, design: CompressedDesign, masks: Bools, log_priors: Floats, rule: SquaredLoss) -> None:
        super().__init__(rule, float(np.logaddexp.reduce(log_priors)))
        self.key = f"supports.from{np.flatnonzero(masks[0]).tolist()}"
        self.design = design
        self.span = design.span
        self.n_experts = len(masks)
        self.masks = masks
        self.log_weights = log_priors
        self.cells = self._fresh(masks).cells

    def play(self, block: Batch) -> Floats:
        return self._learn(self.span.columns(block.X), self.rule.scaled(block.y))

    def _learn(self, Z: Floats, y: Floats) -> Floats:
        means = SupportRidges.resumed(self._with_intercept(self.masks), self.cells).learn(Z, y)
        votes, self.log_weights = self._weigh(self.log_weights, self.rule.clipped(means), y)
        return votes

    def _fresh(self, masks: Bools) -> SupportRidges:
        return SupportRidges.fresh(self._with_intercept(masks), self.design.root, self.design.n_rows)

    def _with_intercept(self, masks: Bools) -> Bools:
        return np.column_stack([np.ones((len(masks), int(self.span.intercept)), bool), masks])

    def moments(self) -> Moments:
        """Return the moments between supports. A feature's importance is the weight of those that hold it."""
        weights = shares(self.log_weights)
        masks = self._with_intercept(self.masks)
        thetas = np.zeros(masks.shape)
        for theta, mask, cells in zip(thetas, masks, self.cells, strict=True):
            corner = slice(mask.sum() + 1)
            theta[mask] = Triangle(cells[corner, corner]).estimate()
        intercepts = thetas @ self.span.intercept_weights()
        return Moments(weights @ thetas, weights @ thetas**2, float(weights @ intercepts**2), weights @ masks)

    def experts(self) -> list[Expert]:
        merged: dict[str, float] = {}
        for mask, log_weight in zip(self.masks, self.log_weights, strict=True):
            description = f"clipped ridge on features {self.span.features[mask].tolist()}"
            merged[description] = float(np.logaddexp(merged.get(description, -np.inf), log_weight))
        return [Expert(*entry) for entry in merged.items()]


class SupportChains(Supports):
    """A weighted population of supports, drawn from the prior and kept on the posterior by Metropolis-Hastings.

    The target is ∝ prior(support) exp(-rate × the support's cumulative loss), so each proposal replays the history.
    """

    stored = Supports.stored | {"past_rows": "past_rows", "past_labels": "past_labels"}

    def __init__(
        self, design: CompressedDesign, population: PopulationSeed, rule: SquaredLoss, log_prior: float
    ) -> None:
        n_features = len(design.span.features)
        masks = draw_supports(n_features, population.size, population.random(self.family, 0))
        super().__init__(design, masks, np.full(population.size, log_prior - math.log(population.size)), rule)
        self.key = f"support_chains.{population.number}"
        self.population = population
        self.log_masses = log_support_masses(n_features)
        self.past_rows = np.empty((0, self.span.width))
        self.past_labels = np.empty(0)

    def play(self, block: Batch) -> Floats:
        Z = self.span.columns(block.X)
        y = self.rule.scaled(block.y)
        votes = np.empty((len(y), 2))
        for stretch, due in self._stretches(y, RIDGE_GROWTH):
            votes[stretch] = self._learn(Z[stretch], y[stretch])
            known = ~np.isnan(y[stretch])
            if known.any():
                self.past_rows = np.vstack([self.past_rows, Z[stretch][known]])
                self.past_labels = np.r_[self.past_labels, y[stretch][known]]
            if due and len(self.span.features):
                self._refresh()
        return votes

    def _refresh(self) -> None:
        random = self.population.random(self.family, self.n_labels)
        masks = self.masks[ancestors(self.log_weights, random)]
        rates = self._proposal_rates()
        log_posteriors = self._replay(masks)[0]
        for _ in range(SUPPORT_MOVES):
            proposals, log_odds = _propose(masks, rates, random)
            changed = np.flatnonzero((proposals != masks).any(axis=1))
            if len(changed):
                proposed = self._replay(proposals[changed])[0]
                taken = accepted(proposed - log_posteriors[changed] + log_odds[changed], random)
                masks[changed[taken]] = proposals[changed[taken]]
                log_posteriors[changed[taken]] = proposed[taken]
        self.masks = masks
        self.cells = self._replay(masks)[1].cells
        self.log_weights = np.full(len(masks), self.log_weight - math.log(len(masks)))

    def _replay(self, masks: Bools) -> tuple[Floats, SupportRidges]:
        """Play the past on these supports, and return their log posteriors and their ridges."""
        ridges = self._fresh(masks)
        errors = np.clip(ridges.learn(self.past_rows, self.past_labels), -1, 1) - self.past_labels
        return self.log_masses[masks.sum(axis=1)] - self.rule.rate * np.einsum("pt,pt->p", errors, errors), ridges

    def _proposal_rates(self) -> Floats:
        """Return how often to propose each feature: half uniformly, and half by its correlation with past labels."""
        features = self.past_rows[:, int(self.span.intercept) :]
        labels = self.past_labels - self.past_labels.mean() if self.span.intercept else self.past_labels
        scores = (labels @ features / np.maximum(np.linalg.norm(features, axis=0), 1e-100)) ** 4 + 1e-30
        return (scores / scores.sum() + 1 / len(scores)) / 2


def _propose(masks: Bools, rates: Floats, random: np.random.Generator) -> tuple[Bools, Floats]:
    """Add, drop or swap a feature. Returns the proposals and log q(back) / q(forth); a void move changes nothing."""
    chains = np.arange(len(masks))
    sizes = masks.sum(axis=1)
    kind = random.integers(3, size=len(masks))
    entering = random.choice(len(rates), len(masks), p=rates)
    leaving = np.argmax(np.cumsum(masks, axis=1) > (random.random(len(masks)) * sizes)[:, None], axis=1)
    adds = kind != 0
    drops = kind != 1
    possible = ~(adds & masks[chains, entering]) & ~(drops & (sizes == 0))
    adds &= possible
    drops &= possible
    proposals = masks.copy()
    proposals[chains[adds], entering[adds]] = True
    proposals[chains[drops], leaving[drops]] = False
    back = np.where(drops, rates[leaving] * sizes, 1.0)
    forth = np.where(adds, rates[entering] * proposals.sum(axis=1), 1.0)
    return proposals, np.log(back / forth)
