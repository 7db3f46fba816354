"""What the groups for the squared loss share: a forecast, weighted by its past losses under one rule."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import Group
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import RidgeForecast


class Regressor(Group):
    """It never reads a round's position in the design, so it can be asked about any row."""

    stored = {"log_weight": "log_weight", "n_labels": "n_labels", "next_refresh": "next_refresh"}

    def __init__(self, rule: SquaredLoss, log_prior: float) -> None:
        self.rule = rule
        self.log_weight = log_prior
        self.n_labels = 0
        self.next_refresh = 1

    def _stretches(self, y: Floats, growth: float, longest_gap: float = np.inf) -> Iterator[tuple[slice, bool]]:
        """Count the labels and cut the rounds where a refresh falls due, which True marks.

        That is after every label at first, and then whenever their number has grown by the share `growth`.
        """
        counts = self.n_labels + np.cumsum(~np.isnan(y))
        start = 0
        while start < len(y):
            stop = min(int(np.searchsorted(counts, self.next_refresh)) + 1, len(y))
            self.n_labels = int(counts[stop - 1])
            due = self.n_labels == self.next_refresh
            if due:
                self.next_refresh += int(min(max(growth * self.n_labels, 1), longest_gap))
            yield slice(start, stop), due
            start = stop

    def _weigh(self, log_weights: Floats, forecast: RidgeForecast, y: Floats) -> tuple[Floats, Floats]:
        """Return the summed log-votes and new log-weights of k experts with forecasts (k, n). Set `log_weight`."""
        gains = np.where(np.isnan(y), 0.0, self.rule.log_gain(forecast, y))
        path = np.cumsum(np.column_stack([log_weights, gains]), axis=1)
        self.log_weight = float(np.logaddexp.reduce(path[:, -1]))
        return np.logaddexp.reduce(path[:, :-1, None] + self.rule.votes(forecast), axis=0), path[:, -1].copy()


class SingleForecast(Regressor):
    """A group that the mixture sees as one expert."""

    @abstractmethod
    def forecast(self, X: Floats, y: Floats) -> RidgeForecast:
        """Forecast each row and then learn its scaled label."""

    def play(self, block: Batch) -> Floats:
        y = self.rule.scaled(block.y)
        mean, shrink = self.forecast(block.X, y)
        return self._weigh(np.array([self.log_weight]), RidgeForecast(mean[None], shrink[None]), y)[0]
