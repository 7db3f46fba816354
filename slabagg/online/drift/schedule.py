"""When the drifting experts play: while they gain, on trial within a budget, and after an alarm.

Every decision falls on a count of labels that no cut into blocks moves, and reads earlier labels only.
"""

from collections.abc import Callable, Iterator

import numpy as np

from slabagg.experts.group import FIRST_REVIEW
from slabagg.experts.samplers.stateful import Stateful
from slabagg.numerics.arrays import Floats

STRETCH_LABELS = 2048  # they stay awake for this many at least
FREE_ENTRIES = 2**18  # trials may read this many entries, about 20 ms of work, and one more for every two labels
ALARM_WINDOW = 256
ALARM_SDS = 4.5


class ShiftAlarm(Stateful):
    """Compares the mean of each signal in each window of labels with its mean in the windows before."""

    stored = {"recent": "recent", "sums": "sums", "windows": "n_windows"}

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.recent = np.empty((2, 0))  # the signals of the window that is not yet full
        self.sums = np.zeros((2, 2, 1))  # over the full windows, for each signal: their means, and their mean squares
        self.n_windows = 0

    def observe(self, signals: Floats) -> int | None:
        """Take in signals (2, labels), and return after how many labels the alarm rings, if it does."""
        waiting = self.recent.shape[1]
        signals = np.hstack([self.recent, signals])
        count = signals.shape[1] // ALARM_WINDOW
        self.recent = signals[:, count * ALARM_WINDOW :]
        if not count:
            return None
        windows = signals[:, : count * ALARM_WINDOW].reshape(2, count, ALARM_WINDOW)
        moments = np.array([windows.sum(axis=2), np.einsum("swt,swt->sw", windows, windows)]) / ALARM_WINDOW
        sums = np.cumsum(np.concatenate([self.sums, moments], axis=2), axis=2)
        before = self.n_windows + np.arange(count)
        self.sums = sums[:, :, -1:]
        self.n_windows += count

        # A two-sample z-test. The larger mean square bounds the variance, and keeps a rare label from ringing.
        usual_means, usual_squares = sums[:, :, :-1] / np.maximum(before, 1)
        variances = np.maximum(moments[1], usual_squares) * (1 + 1 / np.maximum(before, 1)) / ALARM_WINDOW
        has_shifted = np.abs(moments[0] - usual_means) > ALARM_SDS * np.sqrt(variances)
        ringing = np.flatnonzero(has_shifted.any(axis=0) & (before > 0))
        if not len(ringing):
            return None
        return (int(ringing[0]) + 1) * ALARM_WINDOW - waiting


class WakingSchedule(Stateful):
    stored = {
        "labels": "n_labels",
        "awake": "is_awake",
        "next_review": "next_review",
        "spent": "spent_entries",
        "alarm": "alarm",
    }

    def __init__(self, entries_a_row: int) -> None:
        self.entries_a_row = entries_a_row
        self.n_labels = 0
        self.is_awake = False
        self.next_review = FIRST_REVIEW
        self.spent_entries = 0  # in stretches that showed no drift
        self.alarm = ShiftAlarm()

    def awake_rows(self, y: Floats, signals: Floats, is_gaining: Callable[[], bool]) -> Iterator[slice]:
        """Yield the stretches of these rows to play. Each must be played before the next is asked for.

        `signals` (2, n) are for the alarm. While a stretch is played, `n_labels` counts the labels before it.
        """
        is_labelled = ~np.isnan(y)
        if not is_labelled.all():
            signals = signals[:, is_labelled]
        first = self.n_labels
        counts = self.n_labels + np.cumsum(is_labelled)
        start = 0
        while start < len(y):
            stop = int(np.searchsorted(counts, self.next_review)) + 1
            if self.is_awake:
                yield slice(start, stop)
            elif rung_after := self.alarm.observe(signals[:, self.n_labels - first : self.next_review - first]):
                self.next_review = self.n_labels + rung_after
                stop = int(np.searchsorted(counts, self.next_review)) + 1
            start = min(stop, len(y))
            self.n_labels = int(counts[start - 1])
            if self.n_labels == self.next_review:
                self._review(is_gaining())

    def wake(self) -> None:
        self.is_awake = True
        self.next_review = self.n_labels + STRETCH_LABELS

    def _review(self, is_gaining: bool) -> None:
        if is_gaining or not self.is_awake:
            self.wake()
            return
        self.spent_entries += STRETCH_LABELS * self.entries_a_row
        next_trial = 2 * (self.spent_entries - FREE_ENTRIES)
        if next_trial <= self.n_labels:
            self.wake()
            return
        self.is_awake = False
        self.next_review = next_trial
        self.alarm.reset()
