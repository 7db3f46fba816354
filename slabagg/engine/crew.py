"""A fixed number of Ray actors, started on first use and replaced when they die. Shards and passes share them."""

import logging
import time

from slabagg.engine.ray_backend import Actor, ActorLost, Connection, cpus_at_most, cpus_now, finished, receive
from slabagg.errors import ClusterError
from slabagg.release import code_digest

RETRIES = 3  # replacements of one worker with no work finished in between
PATIENCE_SECONDS = 900  # a cloud takes minutes to bring up a node
SECONDS_BETWEEN_NOTICES = 30

log = logging.getLogger("slabagg")


class Crew:
    def __init__(self, size: int, address: str | None) -> None:
        self.size, self._address = size, address
        self._connection: Connection | None = None
        self._actors: list[Actor] = []
        self._losses = [0] * size

    @property
    def actors(self) -> list[Actor]:
        if self._connection is None:
            self._connection = Connection(self._address, self.size)
            try:
                self._start()
            except BaseException:
                self.close()
                raise
        return self._actors

    def replace(self, slot: int, loss: ActorLost) -> None:
        """Put a new, empty actor in the place of a lost one."""
        self._renew(slot, loss)
        self._wait_until_started([slot])

    def note_progress(self) -> None:
        """The budget is for failures that repeat, and not for those that a long job meets now and then."""
        self._losses = [0] * self.size

    def close(self) -> None:
        """Release the actors. Another use starts new ones."""
        for actor in self._actors:
            actor.stop()
        if self._connection is not None:
            self._connection.close()
        self._actors, self._connection = [], None

    def _start(self) -> None:
        if not self._has_room and not self._is_private:
            raise ClusterError(
                f"{self.size} workers need {self.size} CPUs, and the cluster has at most {cpus_at_most()}: "
                "ask for fewer workers or add nodes"
            )
        self._actors = [self._new_actor() for _ in range(self.size)]
        self._wait_until_started(list(range(self.size)))

    @property
    def _is_private(self) -> bool:
        return self._connection is not None and self._connection.is_private

    @property
    def _has_room(self) -> bool:
        return cpus_at_most() >= self.size

    def _new_actor(self) -> Actor:
        # Our own Ray has nobody to reserve a CPU from. And on a cluster that has shrunk for good, slow beats stuck.
        return Actor(cpus=int(not self._is_private and self._has_room))

    def _renew(self, slot: int, loss: ActorLost) -> None:
        self._actors[slot].stop()
        self._losses[slot] += 1
        if self._losses[slot] > RETRIES:
            raise ClusterError(
                f"worker {slot + 1} was lost {RETRIES + 1} times in a row ({loss}): check the nodes' memory and logs"
            ) from loss
        log.warning("Worker %d of %d was lost (%s). Starting another.", slot + 1, self.size, loss)
        self._actors[slot] = self._new_actor()

    def _wait_until_started(self, slots: list[int]) -> None:
        began = last_notice = time.monotonic()
        while slots:
            started = finished([self._actors[slot].started for slot in slots], len(slots), seconds=1)
            for slot in [slot for slot in slots if self._actors[slot].started in started]:
                try:
                    if receive(self._actors[slot].started).result() != code_digest():
                        raise ClusterError("a worker has another release of slabagg: install the same on every node")
                    slots.remove(slot)
                except ActorLost as loss:
                    self._renew(slot, loss)
            for slot in slots:
                if self._actors[slot].cpus and not self._has_room:  # Ray has only now noticed that a node is gone
                    log.warning("The cluster is down to %d CPUs, so workers will share them.", cpus_now())
                    self._actors[slot].stop()
                    self._actors[slot] = self._new_actor()
            shortage = f"{len(slots)} of {self.size} workers are waiting for a free CPU"
            if slots and time.monotonic() - began > PATIENCE_SECONDS:
                raise ClusterError(f"{shortage} after {PATIENCE_SECONDS} s: ask for fewer workers or add nodes")
            if slots and time.monotonic() - last_notice > SECONDS_BETWEEN_NOTICES:
                last_notice = time.monotonic()
                log.warning("%s. The cluster has %d, and may grow to %d.", shortage, cpus_now(), cpus_at_most())
