"""Online-to-batch conversion for any online plan, by replaying the training rows with each test point in the design.

This is the paper's construction to the letter, for experts whose whole set changes with the test point.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from slabagg.engine.coordinator import Coordinator
from slabagg.engine.plan import make_plan
from slabagg.engine.shard import LocalShards
from slabagg.experts.group import Block
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.rows import ArrayRows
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
        distinct, position = np.unique(X, axis=0, return_inverse=True)
        return np.array([self._predict_row(row) for row in distinct])[position.ravel()]

    def _predict_row(self, x: Floats) -> float:
        design, test = ArrayRows(np.vstack([self.X, x]), np.r_[self.y, np.nan]), len(self.y)
        order = np.r_[np.flatnonzero(~np.isnan(self.y)), test]
        if self.settings.average == "all":
            order = np.insert(order, np.arange(len(order) - 1), test)
        plan = make_plan(design, replace(self.settings, average="last"))
        rounds = Coordinator(plan, LocalShards(plan.groups)).play(Block(order, design.X[order], design.y[order]))
        return float(rounds.issued[order == test].mean())

    def state(self) -> State:
        return {"X": self.X, "y": self.y}

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        return cls(state["X"], state["y"], settings)
