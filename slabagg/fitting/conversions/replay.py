"""Online-to-batch conversion for any online plan, by replaying the training rows with each test point in the design.

This is the paper's construction to the letter, for experts whose whole set changes with the test point.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import logsumexp

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import near_constant
from slabagg.design.rounding import constant_columns
from slabagg.design.rows import ArrayRows, Rows, labelled_rows
from slabagg.design.sample import hash_rows
from slabagg.experts.shard import LocalShards
from slabagg.fitting.outcome import Fit
from slabagg.numerics.arrays import Floats, State
from slabagg.online.engine.coordinator import Coordinator, Rounds
from slabagg.online.planning.plans import make_plan
from slabagg.online.planning.wide import is_wide
from slabagg.settings import Settings


def shuffled(X: Floats, y: Floats, seed: int) -> tuple[Floats, Floats]:
    """Return the rows in a random order that does not depend on the order that they came in."""
    by_content = np.argsort(hash_rows(np.column_stack([X, np.nan_to_num(y, nan=0.0)])), kind="stable")
    order = np.random.default_rng(seed).permutation(by_content)
    return X[order], y[order]


@dataclass(frozen=True)
class Replay:
    kind: ClassVar[str] = "replay"

    X: Floats
    y: Floats
    settings: Settings

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        return self._each(design.dense, lambda rounds: rounds.issued.mean())

    def log_odds(self, design: Design, offset: Floats | None = None) -> Floats:
        return self._each(design.dense, _mean_log_odds)

    def _each(self, X: Floats, read: Callable[[Rounds], float]) -> Floats:
        # A change in a constant column would give the test point a direction of its own, where nothing is known.
        constant = constant_columns(self.X, self.X.min(axis=0), self.X.max(axis=0), self.settings.intercept)
        ignored = constant & (near_constant(X, self.X[0]) | (self.settings.prior == "adaptive"))
        distinct, position = np.unique(np.where(ignored, self.X[0], X), axis=0, return_inverse=True)
        return np.array([read(self._rounds_at(row)) for row in distinct])[position.ravel()]

    def _rounds_at(self, x: Floats) -> Rounds:
        design = ArrayRows(np.vstack([self.X, x]), np.r_[self.y, np.nan])
        test = len(self.y)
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


def fit_replay(rows: Rows, settings: Settings, learn: Callable[[Settings], Fit]) -> Fit:
    """Fit by method enumerate or mcmc. Only the anchored experts, which mcmc samples by default, need no replay."""
    if (settings.method, settings.prior) == ("mcmc", "adaptive"):
        # Imported late: predicting needs none of their compiled code.
        from slabagg.fitting.conversions.anchored import with_anchored_draws

        is_wide(rows, settings)  # under these settings it refuses too many features
        full = learn(replace(settings, method="full", sampler="gaussian", average="last"))
        labelled = ArrayRows(*shuffled(*labelled_rows(rows).gather(), settings.seed))
        return with_anchored_draws(full, labelled, settings, rows.mapper)
    plan = make_plan(rows, replace(settings, average="last"))  # refuses too many experts now, not when predicting
    resolved = replace(plan.settings, average=settings.average)
    full = learn(replace(settings, method="full", sampler="gaussian", average="last"))
    return replace(
        full,
        predictor=Replay(*shuffled(*rows.gather(), settings.seed), resolved),
        settings=resolved,
        reason="A new row changes the set of slab-experts, so the model holds the training rows and replays them for "
        "each prediction. The coefficients are those of method full.",
        diagnostics={},
    )


def _mean_log_odds(rounds: Rounds) -> float:
    votes = logsumexp(rounds.family_log_votes, axis=0)
    against, favour = logsumexp(votes - logsumexp(votes, axis=1, keepdims=True), axis=0)
    return float(favour - against)
