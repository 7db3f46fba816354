"""A shard: some groups of experts, answering the coordinator as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import Diagnostics, Expert, Group
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.threads import one_blas_thread, threaded_map

LEAST_THREADED_WORK = 200_000  # rounds × features²: a lighter block does not repay starting threads


class Answer(NamedTuple):
    log_votes: dict[str, Floats]  # for each family on the shard, (n, 2)
    log_weights: dict[int, float]  # for each group that is awake, after the block


class CatchUp(NamedTuple):
    """In place of a review: the block is only for the groups that started asleep."""

    waking: Any = None  # with the first such block, what wakes them


class GroupReport(NamedTuple):
    experts: list[Expert]
    diagnostics: Diagnostics


class Shard:
    """Groups under their numbers in the plan."""

    def __init__(self, groups: dict[int, Group]) -> None:
        self.groups = groups

    def play(self, block: Batch, review: float | CatchUp | None) -> Answer:
        """Pass on the mixture's weight if a review is due, then play the block."""
        with one_blas_thread():
            awake = {number: group for number, group in self.groups.items() if _prepare(group, review)}
            playing = [group for group in awake.values() if group.log_weight > -np.inf]
            work = len(block.y) * np.clip(block.design.n_features, 20, 256) ** 2
            mapping = threaded_map if work >= LEAST_THREADED_WORK else map
            played = list(mapping(lambda group: group.play(block), playing))
        votes: dict[str, Floats] = {}
        for group, group_votes in zip(playing, played, strict=True):
            earlier = votes.get(group.family)
            votes[group.family] = group_votes if earlier is None else np.logaddexp(earlier, group_votes)
        return Answer(votes, {number: group.log_weight for number, group in awake.items()})

    def states(self) -> dict[int, State]:
        return {number: group.state() for number, group in self.groups.items()}

    def restore(self, states: dict[int, State]) -> None:
        for number, group in self.groups.items():
            group.restore(states[number])

    def reports(self) -> dict[int, GroupReport]:
        return {number: GroupReport(group.experts(), group.diagnostics()) for number, group in self.groups.items()}


def _prepare(group: Group, review: float | CatchUp | None) -> bool:
    """Wake or review a group if that is due, and say whether the block is for it."""
    if isinstance(review, CatchUp):
        if group.starts_asleep and review.waking is not None:
            group.wake(review.waking)
        return group.starts_asleep
    if group.is_asleep:
        return False
    if review is not None:
        group.review(review)
    return True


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
        self.states = self._shard.states
        self.restore = self._shard.restore
        self.reports = self._shard.reports

    def play(self, block: Batch, review: float | CatchUp | None) -> list[Answer]:
        return [self._shard.play(block, review)]

    def close(self) -> None:
        """Do nothing, since there is nothing to release."""
