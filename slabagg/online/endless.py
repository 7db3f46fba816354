"""`endless=True`: a learner for any row, in bounded memory, from a sample that only shows the columns and their scales.

The experts are those of a wide design, which keep no rows. New levels get spare features, until those run out.
"""

import json
import math
import zlib
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from slabagg.cluster.placement import Placement
from slabagg.design.batch import Batch, Design, SparseRows
from slabagg.errors import InputError
from slabagg.experts.scales.features import Features
from slabagg.losses import loss_class
from slabagg.losses.interface import Loss
from slabagg.losses.squared import SquaredLoss, Unbounded
from slabagg.numerics.arrays import State, nest, unnest
from slabagg.online.planning.wide import plan_wide
from slabagg.online.row_player import CANNOT_GO_ON, RowPlayer, UnlabelledRows, design_from_state, design_state
from slabagg.settings import Settings
from slabagg.tables.cells import category_key, plain_value
from slabagg.tables.encoding import Encoding

SPARE_FEATURES = 2**16  # for all category columns together
NOMINAL_ROWS = 10**6  # sets the floor under a probability
SCALING_LABELS = 16  # a response with no bound takes its centre and scale from so many
FIXED_CHOICES = ("prior", "method", "sampler", "particles", "algorithm", "average", "sparsity")


def check_endless(settings: Settings) -> None:
    """Refuse the settings whose experts need the whole design, or keep its rows."""
    defaults = Settings()
    for name in FIXED_CHOICES:
        if getattr(settings, name) != getattr(defaults, name):
            raise InputError(f"an endless learner has its own experts, which keep no rows: leave {name} at its default")


class EndlessPlayer(RowPlayer):
    def __init__(self, encoding: Encoding, design: Design, settings: Settings, placement: Placement) -> None:
        super().__init__(encoding, design, settings, placement)
        columns = np.array(list(encoding.categories), np.int64)
        self._spare_levels = SPARE_FEATURES // max(len(columns), 1)
        self._new_levels: list[dict[str | None, int]] = [{} for _ in columns]
        sources = np.r_[encoding.sources, np.tile(columns, self._spare_levels)]
        self._rows = UnlabelledRows(replace(design, n_features=len(sources)), sources)
        features = Features.of(self._rows, settings.intercept)
        # A number that is constant in the sample may vary later, presumably by about its own size.
        guesses = np.where(features.centre == 0, 1.0, np.abs(features.centre))
        self._features = features._replace(scale=np.where(np.isinf(features.scale), guesses, features.scale))
        self._first_rows: deque[Batch] = deque(maxlen=SCALING_LABELS)
        self._response_units = np.empty(0)  # with no bound, its centre and scale once they are known

    def play(self, x: Any, y: float) -> float:
        row, new_levels = self._encode(x)
        block = Batch(np.zeros(1, np.int64), row, np.array([y]))
        if not math.isnan(y):
            for column, key in new_levels:
                self._remember(column, key)
        if self.forecaster or self._start_if_ready():
            assert self.forecaster
            return float(self.forecaster.play(block).predictions[0])
        return self._play_first(block)

    def _encode(self, x: Any) -> tuple[Design, list[tuple[int, str | None]]]:
        """Return the row's features, and the column and key of each level that the sample lacks."""
        row = replace(self.encoding.transform_one(x), n_features=self._rows.n_features)
        if not self._new_levels:
            return row, []
        values = self.encoding.values_of(x)
        levels = row.levels.copy()
        new_levels = []
        for column, (at, category) in enumerate(self.encoding.categories.items()):
            if category.position(values[at]) < 0:
                key = category_key(plain_value(values[at]))
                spare = self._spare_number(column, key) * len(self._new_levels) + column
                levels[0, column] = self.encoding.n_features + spare
                new_levels.append((column, key))
        return replace(row, levels=levels, sparse=SparseRows.empty(1)), new_levels

    def _spare_number(self, column: int, key: str | None) -> int:
        """Return the level's number, or the next free one. When none is free, levels share them by a hash."""
        numbers = self._new_levels[column]
        if len(numbers) < self._spare_levels or key in numbers:
            return numbers.get(key, len(numbers))
        return zlib.crc32(str(key).encode(errors="replace")) % self._spare_levels

    def _remember(self, column: int, key: str | None) -> None:
        numbers = self._new_levels[column]
        if len(numbers) < self._spare_levels:
            numbers.setdefault(key, len(numbers))

    def _start_if_ready(self) -> bool:
        if not (loss := self._loss()):
            return False
        self._start(plan_wide(self._rows, self.settings, loss, [], self._features), self._rows)
        return True

    def _loss(self) -> Loss | None:
        if self.settings.loss != "squared":
            return loss_class(self.settings.loss)(NOMINAL_ROWS, self.settings.margin)
        if self.settings.bound is not None:
            return SquaredLoss(0.0, self.settings.bound)
        return Unbounded(*self._response_units.tolist()) if len(self._response_units) else None

    def _play_first(self, block: Batch) -> float:
        """Predict the mean response, until enough have come to show its scale. The experts then learn those rows."""
        responses = [float(row.y[0]) for row in self._first_rows]
        prediction = float(np.mean(responses)) if responses else 0.0
        if np.isnan(block.y[0]):
            return prediction
        self._first_rows.append(block)
        first = Batch.stacked(list(self._first_rows))
        if len(first.y) == SCALING_LABELS and np.ptp(first.y) > 0:
            self._response_units = np.array([first.y.mean(), np.ptp(first.y)])
            self._first_rows.clear()
            self._start_if_ready()
            assert self.forecaster
            self.forecaster.play(first)
        return prediction

    def state(self) -> State:
        new_levels = json.dumps([list(numbers) for numbers in self._new_levels]).encode()
        state: State = {
            "new_levels": np.frombuffer(new_levels, np.uint8),
            "centre": self._features.centre,
            "scale": self._features.scale,
            "response_units": self._response_units,
        }
        if self.forecaster:
            return state | nest("forecaster", self.forecaster.state())
        if self._first_rows:
            first = Batch.stacked(list(self._first_rows))
            return state | {"first_labels": first.y} | nest("first_rows", design_state(first.design))
        return state

    def restore(self, state: State) -> None:
        keys = json.loads(state["new_levels"].tobytes())
        self._new_levels = [{key: number for number, key in enumerate(column)} for column in keys]
        self._features = self._features._replace(centre=state["centre"], scale=state["scale"])
        self._response_units = state["response_units"]
        if "first_labels" in state:
            y = state["first_labels"]
            first = Batch(np.zeros(len(y), np.int64), design_from_state(unnest("first_rows", state)), y)
            self._first_rows.extend(first.cut(row, row + 1) for row in range(len(y)))
        if learned := unnest("forecaster", state):
            self._start_if_ready()
            if not (self.forecaster and self.forecaster.restore(learned)):
                raise InputError(CANNOT_GO_ON)
