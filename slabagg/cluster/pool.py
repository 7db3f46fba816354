"""A fixed number of Ray actors, started on first use and replaced when they die. Shards and passes share them."""

import logging
import time

from slabagg.cluster.ray_backend import Actor, ActorLost, Connection, cpus_now, finished, may_grow, receive
from slabagg.errors import ClusterError
from slabagg.release import code_digest

RETRIES = 3  # replacements of one worker with no work finished in between
START_TIMEOUT_SECONDS = 900  # a cloud takes minutes to bring up a node
POLL_SECONDS = 1
SECONDS_BETWEEN_NOTICES = 30

log = logging.getLogger("slabagg")


class ActorPool:
    def __init__(self, size: int, address: str | None) -> None:
        self.size = size
        self._address = address
        self.is_private = False  # on a local Ray that this process started
        self._connection: Connection | None = None
        self._actors: list[Actor] = []
        self._failures = [0] * size
        self._cpus_each = 1

    @property
    def actors(self) -> list[Actor]:
        if self._connection is not None and not self._connection.is_current:
            log.warning("Ray was shut down, and the workers with it. Starting others.")
            self.close()
        if self._connection is None:
            self._connection = Connection(self._address, self.size)
            self.is_private = self._connection.is_private
            try:
                self._start()
            except BaseException:
                self.close()
                raise
        return self._actors

    def replace(self, slot: int, error: ActorLost) -> None:
        """Put a new, empty actor in the place of a lost one."""
        self._renew(slot, error)
        while not self._wait_until_started([slot]):
            log.warning("The cluster is down to %d CPUs, so the workers will share them.", cpus_now())
            self._actors[slot].stop()
            self._cpus_each = 0
            self._actors[slot] = Actor(self._cpus_each)

    def note_progress(self) -> None:
        """Forget earlier failures: the budget is for those that repeat, not those that a long job meets at times."""
        self._failures = [0] * self.size

    def close(self) -> None:
        """Release the actors. Another use starts new ones."""
        for actor in self._actors:
            actor.stop()
        if self._connection is not None:
            self._connection.close()
        self._actors = []
        self._connection = None

    def _start(self) -> None:
        self._cpus_each = 0 if self.is_private else 1  # a private Ray has nobody to reserve a CPU from
        self._actors = [Actor(self._cpus_each) for _ in range(self.size)]
        if not self._wait_until_started(list(range(self.size))):
            raise ClusterError(
                f"{self.size} workers need {self.size} CPUs, and the cluster has {cpus_now()}: "
                "ask for fewer workers or add nodes"
            )

    def _renew(self, slot: int, error: ActorLost) -> None:
        self._actors[slot].stop()
        self._failures[slot] += 1
        if self._failures[slot] > RETRIES:
            raise ClusterError(
                f"worker {slot + 1} was lost {RETRIES + 1} times in a row ({error}): check the nodes' memory and logs"
            ) from error
        log.warning("Worker %d of %d was lost (%s). Starting another.", slot + 1, self.size, error)
        self._actors[slot] = Actor(self._cpus_each)

    def _wait_until_started(self, slots: list[int]) -> bool:
        """Wait for the actors in these slots. Returns False if the cluster is too small and cannot grow."""
        began = time.monotonic()
        last_notice = None
        while slots := self._still_starting(slots):
            waited = time.monotonic() - began
            is_short = cpus_now() < self._cpus_each * self.size
            if is_short and not may_grow():
                return False
            waiting = f"{len(slots)} of {self.size} workers are waiting to start, on a cluster of {cpus_now()} CPUs"
            if waited > START_TIMEOUT_SECONDS:
                raise ClusterError(f"{waiting}, after {START_TIMEOUT_SECONDS} s: ask for fewer workers or add nodes")
            if (is_short and last_notice is None) or waited > (last_notice or 0) + SECONDS_BETWEEN_NOTICES:
                last_notice = waited
                log.warning("%s.%s", waiting, " Its autoscaler may add more." if is_short else "")
        return True

    def _still_starting(self, slots: list[int]) -> list[int]:
        """Wait a moment, and return the slots whose actors are not ready. One that was lost is started again."""
        ended = finished([self._actors[slot].started for slot in slots], len(slots), POLL_SECONDS)
        ready = set()
        for slot in [slot for slot in slots if self._actors[slot].started in ended]:
            try:
                digest = receive(self._actors[slot].started).result()
                if not self.is_private and digest != code_digest():
                    raise ClusterError("a worker has another release of slabagg: install the same on every node")
                ready.add(slot)
            except ActorLost as error:
                self._renew(slot, error)
        return [slot for slot in slots if slot not in ready]
