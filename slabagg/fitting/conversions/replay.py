"""Online-to-batch conversion for any online plan, by replaying the training rows with each test point in the design.

This is the paper's construction to the letter, for experts whose whole set changes with the test point.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import logsumexp

from slabagg.design.batch import Batch
from slabagg.design.frame import near_constant
from slabagg.design.rounding import constant_columns
from slabagg.design.rows import ArrayRows, Rows, labelled_rows
from slabagg.experts.shard import LocalShards
from slabagg.fitting.outcome import Fit
from slabagg.numerics.arrays import Floats, State
from slabagg.online.engine.coordinator import Coordinator, Rounds
from slabagg.online.planning.plans import make_plan
from slabagg.online.planning.wide import is_wide
from slabagg.settings import Settings


def shuffled(X: Floats, y: Floats, seed: int) -> tuple[Floats, Floats]:
    """The rows in a random order that does not depend on the order that they came in."""
    mixed = np.column_stack([X + 0.0, np.nan_to_num(y, nan=0.0)]).view(np.uint64)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    multipliers = np.random.default_rng(0).integers(2**63, size=mixed.shape[1], dtype=np.uint64) * np.uint64(2) + 1
    order = np.random.default_rng(seed).permutation(np.argsort(mixed @ multipliers, kind="stable"))
    return X[order], y[order]


@dataclass(frozen=True)
class Replay:
    kind: ClassVar[str] = "replay"

    X: Floats
    y: Floats
    settings: Settings

    def predict(self, X: Floats) -> Floats:
        return self._each(X, lambda rounds: rounds.issued.mean())

    def log_odds(self, X: Floats) -> Floats:
        return self._each(X, _mean_log_odds)

    def _each(self, X: Floats, read: Callable[[Rounds], float]) -> Floats:
        # A change in a constant column would give the test point a direction of its own, where nothing is known.
        constant = constant_columns(self.X, self.X.min(axis=0), self.X.max(axis=0), self.settings.intercept)
        ignored = constant & (near_constant(X, self.X[0]) | (self.settings.prior == "adaptive"))
        distinct, position = np.unique(np.where(ignored, self.X[0], X), axis=0, return_inverse=True)
        return np.array([read(self._rounds_at(row)) for row in distinct])[position.ravel()]

    def _rounds_at(self, x: Floats) -> Rounds:
        design, test = ArrayRows(np.vstack([self.X, x]), np.r_[self.y, np.nan]), len(self.y)
        order = np.r_[np.flatnonzero(~np.isnan(self.y)), test]
        if self.settings.average == "all":
            order = np.insert(order, np.arange(len(order) - 1), test)
        plan = make_plan(design, replace(self.settings, average="last"))
        rounds = Coordinator(plan, LocalShards(plan.groups)).play(Batch.of(order, design.X[order], design.y[order]))
        asked = order == test
        return Rounds(rounds.issued[asked], rounds.loss[asked], rounds.family_log_votes[:, asked])

    def state(self) -> State:
        return {"X": self.X, "y": self.y}

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        return cls(state["X"], state["y"], settings)


def fit_replay(rows: Rows, settings: Settings, fit_full_slab: Callable[[Settings], Fit]) -> Fit:
    """For the methods enumerate and mcmc. Only the anchored experts, which mcmc samples by default, need no replay."""
    if (settings.method, settings.prior) == ("mcmc", "adaptive"):
        from slabagg.fitting.conversions.anchored import (
            with_anchored_draws,  # late: predicting needs none of their compiled code
        )

        is_wide(rows, settings)  # under these settings it refuses too many features
        full = fit_full_slab(replace(settings, method="full", sampler="gaussian", average="last"))
        labelled = ArrayRows(*shuffled(*labelled_rows(rows).gather(), settings.seed))
        return with_anchored_draws(full, labelled, settings, rows.mapper)
    plan = make_plan(rows, replace(settings, average="last"))  # refuses too many experts now, not when predicting
    resolved = replace(plan.settings, average=settings.average)
    full = fit_full_slab(replace(settings, method="full", sampler="gaussian", average="last"))
    return replace(
        full,
        predictor=Replay(*shuffled(*rows.gather(), settings.seed), resolved),
        settings=resolved,
        reason="A new row changes the set of slab-experts, so the model holds the training rows and replays them for "
        "each prediction. The coefficients are those of method full.",
    )


def _mean_log_odds(rounds: Rounds) -> float:
    votes = logsumexp(rounds.family_log_votes, axis=0)
    against, favour = logsumexp(votes - logsumexp(votes, axis=1, keepdims=True), axis=0)
    return float(favour - against)
