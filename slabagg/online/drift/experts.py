"""The drifting experts as one rival of the static predictions."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.samplers.stateful import Stateful
from slabagg.experts.scales.features import Features
from slabagg.numerics.arrays import Floats, Ints, State, unnest
from slabagg.online.drift.filters import DriftFilters
from slabagg.online.drift.kernels import FIRST_SLOPE_SLOT, mix_rows
from slabagg.online.drift.schedule import WakingSchedule
from slabagg.online.links import ScoreLink

DRIFT_SHARE = 1 / 16  # of the prior
DRIFT_HELD_BACK = 0.5  # of that share, for drift that begins late
SHARE_DECAY = 0.85  # the fixed share after n labels is n to the minus this
NOISE_MEMORY = 200.0  # labels
EVIDENCE_TO_STAY_AWAKE = 20.0  # likelihood ratios against the static score
EVIDENCE_OF_DRIFT = 1e5
MODEL_HORIZON = 500  # labels: a stored model serves many rows, so it keeps only what lasts this long


class DriftingExperts(Stateful):
    stored = {
        "filters": "filters",
        "schedule": "schedule",
        "mixture": "mixture",
        "weights": "weights",
        "tallies": "tallies",
        "weighed_labels": "n_weighed",
        "peak_evidence": "peak_evidence",
    }

    def __init__(self, link: ScoreLink, features: Features, labels_every: int = 1) -> None:
        self.link = link
        # Forecasts made from the same labels err together, so N of them count as about √N.
        self.learning_rate = labels_every**-0.5
        self.filters = DriftFilters(link, features)
        self.schedule = WakingSchedule(FIRST_SLOPE_SLOT + math.ceil(features.entries_a_row))
        self.mixture = link.mixture(DRIFT_SHARE, DRIFT_HELD_BACK)
        self.weights = np.full(self.filters.count, 1 / self.filters.count)
        self.tallies = np.array([1.0, 0.0])  # as `mix_rows` keeps them
        self.n_weighed = 0
        self.peak_evidence = 1.0  # at any review

    def play(self, block: Batch, static: Floats) -> Floats:
        """Return the predictions that mix the `static` ones with these experts', learning each label after its row."""
        issued = static.copy()
        for rows, forecasts in self.learn(block, static):
            issued[rows] = self.weigh(static[rows], forecasts, block.y[rows])
        return issued

    def learn(self, block: Batch, static: Floats) -> Iterator[tuple[slice, Floats]]:
        """Run the filters over the rows in which they are awake, and yield those rows with their forecasts."""
        signals = self.link.errors(static, block.y)
        for rows in self.schedule.awake_rows(block.y, signals, self._is_gaining):
            part = block.take(rows)
            times = self.schedule.n_labels + 1 + _labels_before(part.y)
            yield rows, self.filters.play(part.design, self.link.scores(static[rows]), part.y, times)

    def forecast_ahead(self, block: Batch, static: Floats, lag: int) -> Floats | None:
        """Return the filters' forecasts for rows that come `lag` rows after the last label, or None while asleep."""
        if not self.schedule.is_awake:
            return None
        times = self.schedule.n_labels + 1 + lag + np.arange(len(static))
        return self.filters.play(block.design, self.link.scores(static), np.full(len(static), np.nan), times)

    def weigh(self, static: Floats, forecasts: Floats, y: Floats) -> Floats:
        """Return the mixture of the static predictions and the forecasts, reweighing them after each label."""
        shares = self.learning_rate * (self.n_weighed + 2.0 + _labels_before(y)) ** -SHARE_DECAY
        mixed = np.empty(len(y))
        noise_memory = NOISE_MEMORY if self.link.is_response else None
        rate = None if self.learning_rate == 1 else self.learning_rate
        mix_rows(noise_memory, forecasts, np.array(y), rate, shares, self.weights, self.tallies, mixed)
        self.n_weighed += int(np.count_nonzero(~np.isnan(y)))
        return self.mixture.play(static, self.link.issue(mixed), y)

    def _is_gaining(self) -> bool:
        self.peak_evidence = max(self.peak_evidence, float(self.tallies[0]))
        return bool(self.tallies[0] > EVIDENCE_TO_STAY_AWAKE)

    @property
    def found_drift(self) -> bool:
        return bool(max(self.peak_evidence, self.tallies[0]) > EVIDENCE_OF_DRIFT)

    def lasting_shifts(self) -> tuple[float, float, Floats]:
        """Return what these experts add to the level, the gain and each scaled feature's slope, for later rows."""
        weight = self.mixture.weight if self.schedule.is_awake else 0.0
        return self.filters.shifts(weight * self._later_weights, self.schedule.n_labels + MODEL_HORIZON)

    def lasting_predictions(self, questions: Batch, static: Floats) -> Floats:
        """Return the predictions for such later rows, which are less sure the more may have moved by then."""
        if not self.schedule.is_awake:
            return static
        times = np.full(len(static), self.schedule.n_labels + MODEL_HORIZON)
        forecasts = self.filters.play(questions.design, self.link.scores(static), questions.y, times)
        rival = self.link.issue(forecasts @ self._later_weights)
        return static + self.mixture.weight * (rival - static)

    @property
    def _later_weights(self) -> Floats:
        """The filters' weights say which suits the next row. For later ones, half is spread evenly."""
        return self.weights / 2 + 0.5 / len(self.weights)

    def inherit(self, state: State, places: Ints) -> None:
        """Go on from the `state` of an earlier run, whose feature j is feature `places[j]` here.

        The share of the prior starts anew, since each run has its own bound.
        """
        if state["weights"].shape != self.weights.shape:  # a release with other rungs
            return
        self.filters.inherit(unnest("filters", state), places, int(state["schedule/labels"]))
        self.weights = state["weights"].copy()
        self.tallies[1] = state["tallies"][1]
        self.n_weighed = int(state["weighed_labels"])
        self.schedule.wake()

    def diagnostics(self) -> dict[str, Any]:
        return {"weight": self.mixture.weight, "cost_to_bound": self.mixture.most_excess_loss}


def _labels_before(y: Floats) -> Ints:
    return np.r_[0, np.cumsum(~np.isnan(y[:-1]))]
