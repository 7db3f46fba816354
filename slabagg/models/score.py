"""The earlier names of the affine predictor, until their callers have moved."""

from dataclasses import dataclass
from typing import Any

from slabagg.models.affine import AffinePredictor
from slabagg.models.affine import LinearScore as LinearScore
from slabagg.models.blend import Blend
from slabagg.settings import Settings


def ScoreRegressor(score: LinearScore, limits: Any) -> Any:
    return AffinePredictor(score, Settings(loss="squared"), limits=tuple(limits))


def SoftmaxClassifier(score: LinearScore, n_rows: int) -> Any:
    return AffinePredictor(score, Settings(), n_rows)


@dataclass(frozen=True)
class ScoreClassifier:
    score: LinearScore
    n_rows: int
    settings: Settings
    experts: Any = None
    experts_share: float = 0.0

    def __getattr__(self, name: str) -> Any:
        if name not in ("kind", "predict", "log_odds", "state"):
            raise AttributeError(name)
        affine = AffinePredictor(self.score, self.settings, self.n_rows)
        return getattr(affine if self.experts is None else Blend(affine, self.experts, self.experts_share), name)
