"""Batch learning under the sparse priors: the online groups, run over the rows in a random order."""

from dataclasses import dataclass
from typing import ClassVar, Self, cast

import numpy as np

from slabagg.batch.linear import Linear
from slabagg.batch.predictor import Fit, Predictor
from slabagg.batch.replay import Replay, shuffled
from slabagg.engine.game import Plan
from slabagg.engine.regression_plan import plan_regression
from slabagg.experts.group import Block, Group
from slabagg.experts.sparse import merge_sparse
from slabagg.experts.spike_slab import SpikeAndSlab
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.numerics.frame import Coefficients
from slabagg.numerics.populations import shares
from slabagg.numerics.response import response_range
from slabagg.numerics.rows import ArrayRows, Rows
from slabagg.settings import Settings

ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class LastRound:
    """What a plan's groups issue after their last round. The prior holds the training rows, not the test point."""

    kind: ClassVar[str] = "last-round"

    X: Floats
    y: Floats
    plan: Plan

    def predict(self, X: Floats) -> Floats:
        votes = [_play(group, X, np.full(len(X), np.nan)) for group in self.plan.groups]
        return self.plan.game.issue(np.logaddexp.reduce(votes, axis=0))

    def state(self) -> State:
        state = {"X": self.X, "y": self.y}
        for number, group in enumerate(self.plan.groups):
            state |= nest(f"group{number}", group.state())
        return state

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        plan = plan_regression(ArrayRows(state["X"].copy(), state["y"].copy()), settings)
        for number, group in enumerate(plan.groups):
            group.restore(unnest(f"group{number}", state))
        return cls(state["X"], state["y"], plan)


def fit_sparse(rows: Rows, settings: Settings) -> Fit:
    response_range(rows, settings.bound)  # before the shuffle, so that an error names the user's row
    X, y = shuffled(*rows.gather(), settings.seed)
    plan = plan_regression(ArrayRows(X, y), settings)
    adaptive = [group for group in plan.groups if isinstance(group, SpikeAndSlab)]
    groups = cast(list[Group], adaptive) or plan.groups
    for group in groups:
        _play(group, X, y)
    facts = merge_sparse([group.diagnostics() for group in groups])
    coefficients, reason, notices = Coefficients(*np.array(facts["coefficients"])), plan.reason, list(plan.notices)

    predictor: Predictor
    if settings.average == "all":
        predictor = Replay(X, y, plan.settings)
        notices.append("Under a sparse prior, average all runs the training rows again for each row that it predicts.")
    elif adaptive:
        theta = shares(np.array(facts["group_log_weights"])) @ np.array([group.moments().mean for group in adaptive])
        predictor = Linear.under(settings, adaptive[0].span, theta, adaptive[0].rule)
        reason, notices = "The posterior mean under a spike and slab that learns the noise level, sampled.", []
    else:
        predictor = LastRound(X, y, plan)
    return Fit(predictor, plan.settings, reason, plan.dimension, coefficients, np.array(facts["importance"]), notices)


def _play(group: Group, X: Floats, y: Floats) -> Floats:
    block = Block(np.arange(len(y)), X, y)
    votes = [group.play(block.cut(start, start + ROWS_AT_ONCE)) for start in range(0, len(y), ROWS_AT_ONCE)]
    return np.concatenate([np.empty((0, 2)), *votes])
