"""`--labels-every N`: rows are predicted N at a time, and only then are their labels learned."""

from collections import deque
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.numerics.arrays import Floats
from slabagg.online.forecaster import Forecaster, Issued


class _Waiting(NamedTuple):
    block: Batch
    static: Floats
    drift_forecasts: Floats | None


class LateLabels:
    """The forecaster changes only when labels are released, so predicting the waiting rows again restores this."""

    def __init__(self, forecaster: Forecaster, every: int) -> None:
        self.forecaster = forecaster
        self.every = every
        self._waiting: list[_Waiting] = []
        self._n_waiting = 0

    def play(self, block: Batch) -> Issued:
        """Predict the next rows, and learn labels whenever `every` rows wait."""
        pieces = []
        start = 0
        while start < len(block.y):
            part = block.cut(start, start + self.every - self._n_waiting)
            pieces.append(self._predict(part))
            start += len(part.y)
            if self._n_waiting == self.every:
                self.release()
        predictions, static, votes = zip(*pieces, strict=True)
        return Issued(np.concatenate(predictions), np.concatenate(static), np.concatenate(votes, axis=1))

    def release(self) -> None:
        """Learn the labels of the waiting rows, in their order."""
        drift = self.forecaster.drift
        # The drifting experts are weighed by what they forecast in time: one that needs the last label is no use here.
        for block, static, forecasts in self._waiting:
            if drift and forecasts is not None:
                drift.weigh(static, forecasts, block.y)
        for block, _, _ in self._waiting:
            static = self.forecaster.play_static(block).static
            if drift:
                deque(drift.learn(block, static), maxlen=0)
        self._waiting = []
        self._n_waiting = 0

    def _predict(self, block: Batch) -> Issued:
        questions = block.without_labels()
        issued = self.forecaster.play_static(questions)
        drift = self.forecaster.drift
        forecasts = drift.forecast_ahead(questions, issued.static, self._n_waiting) if drift else None
        self._waiting.append(_Waiting(block, issued.static, forecasts))
        self._n_waiting += len(block.y)
        if not drift or forecasts is None:
            return issued
        return issued._replace(predictions=drift.weigh(issued.static, forecasts, questions.y))
