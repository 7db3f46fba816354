"""Shards on Ray actors. A lost one is rebuilt from the last snapshot and the blocks played since."""

from collections.abc import Callable, Sequence
from typing import Any

from slabagg.cluster.pool import ActorPool
from slabagg.cluster.ray_backend import Actor, ActorLost, Memory, broadcast, pack, receive
from slabagg.design.batch import Batch
from slabagg.errors import ClusterError
from slabagg.experts.group import Group
from slabagg.experts.shard import Answer, CatchUp, GroupReport, Shard
from slabagg.numerics.arrays import State
from slabagg.storage.schedule import SaveSchedule

# Rarer than a run's checkpoints, each of which is a snapshot too.
SNAPSHOT_SECONDS, SNAPSHOT_SHARE_OF_TIME = 30.0, 0.01
JOURNAL_BYTES = 2**27


class RemoteShards:
    def __init__(self, groups: Sequence[Group], pool: ActorPool) -> None:
        self._pool = pool
        numbered = list(enumerate(groups))
        # Assigned round-robin, since neighbours in a plan are of one family and cost about the same.
        self._assigned = [dict(numbered[slot :: pool.size]) for slot in range(min(pool.size, len(groups)))]
        self._loaded_on: list[Actor | None] = [None] * len(self._assigned)
        self._schedule = SaveSchedule(SNAPSHOT_SECONDS, SNAPSHOT_SHARE_OF_TIME)
        self._played = 0
        self._snapshot: dict[int, State] | None = None
        self._journal: list[bytes] = []
        self._journal_bytes = 0

    def play(self, block: Batch, review: float | CatchUp | None) -> list[Answer]:
        if self._journal and (self._schedule.is_due or self._journal_bytes > JOURNAL_BYTES):
            self.states()
        message = pack(_play, self._played + 1, block, review)
        answers = self._call_all(message)
        self._played += 1
        self._journal.append(message)
        self._journal_bytes += len(message)
        return answers

    def states(self) -> dict[int, State]:
        with self._schedule.saving():
            states = {
                number: state for own in self._call_all(pack(_ask_shard, Shard.states)) for number, state in own.items()
            }
        self._snapshot, self._journal, self._journal_bytes = states, [], 0
        return states

    def restore(self, states: dict[int, State]) -> None:
        self._snapshot, self._journal, self._journal_bytes = states, [], 0
        self._loaded_on = [None] * len(self._assigned)

    def reports(self) -> dict[int, GroupReport]:
        return {
            number: report for own in self._call_all(pack(_ask_shard, Shard.reports)) for number, report in own.items()
        }

    def close(self) -> None:
        self._pool.close()

    def _call_all(self, message: bytes) -> list[Any]:
        """Every shard's answer: the mixture never goes on without one. If an actor is lost, all are asked again."""
        while True:
            actors, slot = self._pool.actors[: len(self._assigned)], 0
            stale = [slot for slot, actor in enumerate(actors) if actor is not self._loaded_on[slot]]
            rebuilding = [(slot, actors[slot].send(step)) for slot in stale for step in self._rebuilding_steps(slot)]
            calls = broadcast(actors, message)
            try:
                for slot, call in rebuilding:  # noqa: B007  (the handler reads `slot`)
                    receive(call).result()
                self._loaded_on = list(actors)
                answers = []
                for slot, call in enumerate(calls):  # noqa: B007
                    answers.append(receive(call).result())
            except ActorLost as error:
                self._pool.replace(slot, error)
            except BaseException:  # such as Ctrl-C: some shards may be a block ahead of the journal
                self._loaded_on = [None] * len(self._assigned)
                raise
            else:
                self._pool.note_progress()
                return answers

    def _rebuilding_steps(self, slot: int) -> list[bytes]:
        groups = self._assigned[slot]
        states = self._snapshot and {number: self._snapshot[number] for number in groups}
        return [pack(_load, groups, states, self._played - len(self._journal)), *self._journal]


def _load(memory: Memory, groups: dict[int, Group], states: dict[int, State] | None, played: int) -> None:
    memory.update(shard=Shard(groups), played=played, answer=None)
    if states is not None:
        memory["shard"].restore(states)


def _play(memory: Memory, number: int, block: Batch, review: float | CatchUp | None) -> Answer:
    """A block that comes a second time is answered again, and not played again."""
    if number == memory["played"] + 1:
        memory.update(answer=memory["shard"].play(block, review), played=number)
    if number != memory["played"]:
        raise ClusterError(f"a worker got block {number} after block {memory['played']}")
    return memory["answer"]


def _ask_shard(memory: Memory, method: Callable[[Shard], Any]) -> Any:
    return method(memory["shard"])
