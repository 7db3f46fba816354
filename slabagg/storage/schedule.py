"""When to save state, so that saving stays a small share of the time whatever the state's size."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

LONGEST_GAP_SECONDS = 300
SHARE_OF_RUN_AT_RISK = 0.05


class SaveSchedule:
    """Gaps grow with what the last save cost, and with the age of the run, so that a long run leaves few files."""

    def __init__(self, least_seconds: float, share_of_time: float) -> None:
        self._least = least_seconds
        self._share = share_of_time
        self._started = time.monotonic()
        self._next = self._started + least_seconds
        self.saves = 0
        self.seconds_saving = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    @contextmanager
    def saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        now = time.monotonic()
        self.saves += 1
        self.seconds_saving += now - began
        by_age = min(SHARE_OF_RUN_AT_RISK * (now - self._started), LONGEST_GAP_SECONDS)
        self._next = now + max(self._least, by_age, (now - began) / self._share)
