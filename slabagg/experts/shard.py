"""A shard: some groups of experts, answering the coordinator as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import Diagnostics, Expert, Group
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.threads import one_blas_thread


class Answer(NamedTuple):
    log_votes: dict[str, Floats]  # for each family on the shard, (n, 2)
    log_weights: dict[int, float]  # for each group that played, after the block


class CatchUp(NamedTuple):
    """In place of a review: the block is only for the groups that started asleep."""

    design: Any = None  # with the first such block, what wakes them


class GroupReport(NamedTuple):
    experts: list[Expert]
    diagnostics: Diagnostics


class Shard:
    """Groups under their numbers in the plan."""

    def __init__(self, groups: dict[int, Group]) -> None:
        self.groups = groups

    def play(self, block: Batch, review: float | CatchUp | None) -> Answer:
        """Pass on the mixture's weight if a review is due, then play the block."""
        votes: dict[str, Floats] = {}
        log_weights: dict[int, float] = {}
        with one_blas_thread():
            for number, group in self.groups.items():
                if isinstance(review, CatchUp):
                    if not group.starts_asleep:
                        continue
                    if review.design is not None:
                        group.wake(review.design)
                elif group.is_asleep:
                    continue
                elif review is not None:
                    group.review(review)
                own, log_weights[number] = group.play(block), group.log_weight
                votes[group.family] = np.logaddexp(votes[group.family], own) if group.family in votes else own
        return Answer(votes, log_weights)

    def states(self) -> dict[int, State]:
        return {number: group.state() for number, group in self.groups.items()}

    def restore(self, states: dict[int, State]) -> None:
        for number, group in self.groups.items():
            group.restore(states[number])

    def reports(self) -> dict[int, GroupReport]:
        return {number: GroupReport(group.experts(), group.diagnostics()) for number, group in self.groups.items()}


class Shards(Protocol):
    """All of a plan's groups, wherever they run."""

    def play(self, block: Batch, review: float | CatchUp | None) -> list[Answer]: ...

    def states(self) -> dict[int, State]: ...

    def restore(self, states: dict[int, State]) -> None: ...

    def reports(self) -> dict[int, GroupReport]: ...

    def close(self) -> None: ...


class LocalShards:
    """One shard, in this process."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._shard = Shard(dict(enumerate(groups)))
        self.states, self.restore, self.reports = self._shard.states, self._shard.restore, self._shard.reports

    def play(self, block: Batch, review: float | CatchUp | None) -> list[Answer]:
        return [self._shard.play(block, review)]

    def close(self) -> None:
        """There is nothing to release."""
