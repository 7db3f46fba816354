"""Shards on Ray actors, for the groups that repay the trip. A lost shard is rebuilt from a snapshot and a journal."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

from slabagg.cluster.pool import ActorPool
from slabagg.cluster.ray_backend import Actor, ActorLost, Call, Memory, broadcast, pack, receive
from slabagg.design.batch import Batch
from slabagg.errors import ClusterError
from slabagg.experts.group import Group
from slabagg.experts.shard import Answer, CatchUp, GroupReport, Shard
from slabagg.numerics.arrays import State
from slabagg.storage.checkpoint import MOST_UNSAVED_BYTES, SAVING_SHARE_OF_TIME
from slabagg.storage.schedule import SaveSchedule

# Rarer than a run's checkpoints, each of which is a snapshot too.
SNAPSHOT_SECONDS = 30.0


class DividedShards:
    """Cheap groups play in this process. The others play on actors, which get no row while all of those sleep."""

    def __init__(self, groups: Sequence[Group], pool: ActorPool) -> None:
        costly = {number: group for number, group in enumerate(groups) if not group.is_cheap}
        self._local = Shard({number: group for number, group in enumerate(groups) if group.is_cheap})
        self._remote = RemoteShards(costly, pool)
        self._costly = costly
        self._sleepers = self._while_asleep(None)

    def _while_asleep(self, states: dict[int, State] | None) -> Shard | None:
        """Return a copy of the costly groups in these states, to answer for them here; or None if any is awake."""
        if not all(group.starts_asleep for group in self._costly.values()):
            return None
        shard = Shard(deepcopy(self._costly))
        if states is not None:
            shard.restore(states)
        return shard if all(group.is_asleep for group in shard.groups.values()) else None

    def play(self, block: Batch, review: float | CatchUp | None) -> list[Answer]:
        if isinstance(review, CatchUp):
            self._sleepers = None
        remote = [] if self._sleepers else self._remote.play(block, review)
        return [self._local.play(block, review), *remote]

    def states(self) -> dict[int, State]:
        return self._local.states() | (self._sleepers or self._remote).states()

    def restore(self, states: dict[int, State]) -> None:
        self._local.restore(states)
        self._remote.restore(states)
        self._sleepers = self._while_asleep(states)

    def reports(self) -> dict[int, GroupReport]:
        return self._local.reports() | (self._sleepers or self._remote).reports()

    def close(self) -> None:
        self._remote.close()


class RemoteShards:
    """Groups, under their numbers in the plan, on actors that start when they are first asked something."""

    def __init__(self, groups: dict[int, Group], pool: ActorPool) -> None:
        self._pool = pool
        numbered = list(groups.items())
        # Assigned round-robin, since neighbours in a plan are of one family and cost about the same.
        self._assigned = [dict(numbered[slot :: pool.size]) for slot in range(min(pool.size, len(groups)))]
        self._loaded_on: list[Actor | None] = [None] * len(self._assigned)
        self._schedule = SaveSchedule(SNAPSHOT_SECONDS, SAVING_SHARE_OF_TIME)
        self._played = 0
        self._start_journal(None)

    def _start_journal(self, snapshot: dict[int, State] | None) -> None:
        self._snapshot = snapshot
        self._journal: list[bytes] = []
        self._journal_bytes = 0

    def play(self, block: Batch, review: float | CatchUp | None) -> list[Answer]:
        if self._journal and (self._schedule.is_due or self._journal_bytes > MOST_UNSAVED_BYTES):
            self.states()
        message = pack(_play, self._played + 1, block, review)
        answers = self._call_all(message)
        self._played += 1
        self._journal.append(message)
        self._journal_bytes += len(message)
        return answers

    def states(self) -> dict[int, State]:
        with self._schedule.saving():
            states = self._gather(Shard.states)
        self._start_journal(states)
        return states

    def restore(self, states: dict[int, State]) -> None:
        self._start_journal(states)
        self._loaded_on = [None] * len(self._assigned)

    def reports(self) -> dict[int, GroupReport]:
        return self._gather(Shard.reports)

    def close(self) -> None:
        self._pool.close()

    def _gather(self, method: Callable[[Shard], dict[int, Any]]) -> dict[int, Any]:
        """Call a method on every shard, and join what they say of their groups."""
        answers = self._call_all(pack(_ask_shard, method))
        return {number: value for answer in answers for number, value in answer.items()}

    def _call_all(self, message: bytes) -> list[Any]:
        """Return every shard's answer, since the mixture needs each. If an actor is lost, all are asked again."""
        while True:
            actors = self._pool.actors[: len(self._assigned)]
            stale = [slot for slot, actor in enumerate(actors) if actor is not self._loaded_on[slot]]
            rebuilding = [(slot, actors[slot].send(step)) for slot in stale for step in self._rebuilding_steps(slot)]
            calls = list(enumerate(broadcast(actors, message)))
            try:
                if self._receive_all(rebuilding) is None:
                    continue
                self._loaded_on = list(actors)
                answers = self._receive_all(calls)
            except BaseException:  # such as Ctrl-C: some shards may be a block ahead of the journal
                self._loaded_on = [None] * len(self._assigned)
                raise
            if answers is not None:
                self._pool.note_progress()
                return answers

    def _receive_all(self, calls: list[tuple[int, Call]]) -> list[Any] | None:
        """Return the results of calls, given with their slots; or None after replacing an actor that was lost."""
        results = []
        for slot, call in calls:
            try:
                results.append(receive(call).result())
            except ActorLost as error:
                self._pool.replace(slot, error)
                return None
        return results

    def _rebuilding_steps(self, slot: int) -> list[bytes]:
        groups = self._assigned[slot]
        states = self._snapshot and {number: self._snapshot[number] for number in groups}
        return [pack(_load, groups, states, self._played - len(self._journal)), *self._journal]


def _load(memory: Memory, groups: dict[int, Group], states: dict[int, State] | None, played: int) -> None:
    memory.update(shard=Shard(groups), played=played, answer=None)
    if states is not None:
        memory["shard"].restore(states)


def _play(memory: Memory, number: int, block: Batch, review: float | CatchUp | None) -> Answer:
    """Play a block, or repeat the answer if it comes a second time."""
    if number == memory["played"] + 1:
        memory.update(answer=memory["shard"].play(block, review), played=number)
    if number != memory["played"]:
        raise ClusterError(f"a worker got block {number} after block {memory['played']}")
    return memory["answer"]


def _ask_shard(memory: Memory, method: Callable[[Shard], Any]) -> Any:
    return method(memory["shard"])
