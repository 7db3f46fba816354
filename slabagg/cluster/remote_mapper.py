"""Passes over the data on Ray actors. Each reads some parts and may keep them, and only results come back."""

import heapq
import os
import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

from slabagg.cluster.pool import ActorPool
from slabagg.cluster.ray_backend import Actor, ActorLost, Call, Memory, Reply, dumps, finished, pack, receive, shared
from slabagg.design.passes import Keeping, Mapper, Piece, Result
from slabagg.errors import ClusterError
from slabagg.tables.readers.memory import holding_budget

CALLS_PER_ACTOR = 2  # one running and one queued, so that no actor waits for the driver
LOOK_AHEAD_PER_ACTOR = 4  # parts begun beyond the next one due, which bounds the results that the driver holds


class Outcome(NamedTuple):
    result: Any
    newly_kept: list[int]


class _RemotePass:
    """A pass that is under way."""

    def __init__(self, number: int, opening: Any) -> None:
        self.number = number
        self.opening = opening  # the message that hands an actor the pass's work
        self.waiting: dict[int | None, list[int]] = defaultdict(list)  # heaps of the parts of each slot, and of any
        self.running: dict[Call, tuple[int, int]] = {}  # each call's slot and part
        self.done: dict[int, Reply] = {}


class RemoteMapper(Mapper):
    def __init__(self, pool: ActorPool) -> None:
        self._pool = pool
        self._passes = 0
        self._sent_pass: dict[Actor, int] = {}
        self._keepers: dict[int, Actor] = {}  # of each part that is in an actor's memory

    def __reduce__(self) -> tuple[Callable[[int, bool], Mapper], tuple[int, bool]]:
        """Become the worker's mapper, which works in place, when rows take this one along."""
        return _worker_mapper, (self._pool.size, self._pool.is_private)

    def map(self, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        return self._map_on_actors(work, count) if count > 1 else super().map(work, count)

    def _map_on_actors(self, work: Callable[[int], Result], count: int) -> Iterator[Result]:
        self._passes += 1
        slots = {actor: slot for slot, actor in enumerate(self._pool.actors)}
        # Pickled once and stored once, however many actors there are.
        current = _RemotePass(self._passes, shared(pack(_begin_pass, self._passes, dumps(work))))
        for part in range(count):
            current.waiting[slots.get(self._keepers[part]) if part in self._keepers else None].append(part)
        for due in range(count):
            limit = due + LOOK_AHEAD_PER_ACTOR * self._pool.size
            self._begin_parts(current, limit)
            while due not in current.done:
                self._receive_one(current)
                self._begin_parts(current, limit)
            self._pool.note_progress()
            yield current.done.pop(due).result().result

    def _begin_parts(self, current: _RemotePass, limit: int) -> None:
        """Give parts below `limit` to the actors with room, the idlest first. A kept part waits for its keeper."""
        loads = Counter(slot for slot, _ in current.running.values())
        for load in range(CALLS_PER_ACTOR):
            for slot in range(self._pool.size):
                queues = [
                    queue for queue in (current.waiting[slot], current.waiting[None]) if queue and queue[0] < limit
                ]
                if loads[slot] == load and queues:
                    self._send(current, slot, heapq.heappop(min(queues, key=lambda queue: queue[0])))
                    loads[slot] += 1

    def _send(self, current: _RemotePass, slot: int, part: int) -> None:
        actor = self._pool.actors[slot]
        if self._sent_pass.get(actor) != current.number:
            actor.send(current.opening)
            self._sent_pass[actor] = current.number
        current.running[actor.send(pack(_work_on, current.number, part))] = slot, part

    def _receive_one(self, current: _RemotePass) -> None:
        """Wait for a call to end. If its actor was lost, any other may take that one's parts."""
        (call,) = finished(list(current.running))
        slot, part = current.running[call]
        try:
            reply = receive(call)
        except ActorLost as error:
            calls = [other for other, (place, _) in current.running.items() if place == slot]
            lost = [current.running.pop(other)[1] for other in calls]
            current.waiting[None] = sorted([*current.waiting[None], *current.waiting.pop(slot, []), *lost])
            self._pool.replace(slot, error)
            return
        del current.running[call]
        current.done[part] = reply
        if reply.error is None:
            self._keepers |= dict.fromkeys(reply.value.newly_kept, self._pool.actors[slot])


class WorkerMapper(Mapper):
    """One for each worker. It keeps the parts that it reads, if its share of all the rows fits its share of memory."""

    def __init__(self) -> None:
        self.workers = 1
        self.workers_here = 1
        self.newly_kept: list[int] = []
        self._key = ""
        self._room = 0
        self._parts: dict[int, list[Any]] = {}

    def kept(self, keeping: Keeping, part: int, n_bytes: int, read: Callable[[], Iterable[Piece]]) -> Iterable[Piece]:
        if keeping.key != self._key:
            self._key = keeping.key
            self._parts = {}
            room = holding_budget() // self.workers_here
            self._room = room if keeping.n_bytes <= room * self.workers else 0
        if part not in self._parts:
            if n_bytes > self._room:
                return read()
            self._parts[part] = list(read())
            self._room -= n_bytes
            self.newly_kept.append(part)
        return self._parts[part]


_this_worker = cache(WorkerMapper)


def _worker_mapper(workers: int, on_one_node: bool) -> WorkerMapper:
    mapper = _this_worker()
    mapper.workers = workers
    mapper.workers_here = workers if on_one_node else min(workers, os.cpu_count() or 1)
    return mapper


def _begin_pass(memory: Memory, number: int, work: bytes) -> None:
    """Store a pass's work. Nobody waits for this, so it leaves whatever may fail to the first part."""
    memory["pass"] = number, cache(lambda: pickle.loads(work))


def _work_on(memory: Memory, number: int, part: int) -> Outcome:
    begun, work = memory.get("pass", (None, None))
    if begun != number:
        raise ClusterError("a worker did not receive its work: check the memory and the logs of Ray's object store")
    mapper = _this_worker()
    mapper.newly_kept = []
    return Outcome(work()(part), mapper.newly_kept)
