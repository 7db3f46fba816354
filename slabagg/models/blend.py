"""The default's predictor on a small table: an affine predictor averaged with the full-slab experts' posteriors."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from slabagg.design.batch import Design
from slabagg.losses import loss_class
from slabagg.models.affine import AffinePredictor
from slabagg.models.posteriors import PosteriorAverage
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.settings import Settings


@dataclass(frozen=True)
class Blend:
    kind: ClassVar[str] = "blend"

    affine: AffinePredictor
    experts: PosteriorAverage  # they have no curves, even if the score has
    experts_share: float  # of the votes: more than 0 and less than 1

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        settings = self.affine.settings
        loss = loss_class(settings.loss)(self.affine.n_rows, settings.margin)
        return loss.issue(self.log_votes(design, offset))

    def log_odds(self, design: Design, offset: Floats | None = None) -> Floats:
        return np.diff(self.log_votes(design, offset))[:, 0]

    def log_votes(self, design: Design, offset: Floats | None = None) -> Floats:
        """Return the logs of the votes for -1 and +1: (n, 2)."""
        of_score = self.affine.log_votes(design, offset)
        of_experts = self.experts.log_votes(design, offset)
        return np.logaddexp(of_score + np.log1p(-self.experts_share), of_experts + np.log(self.experts_share))

    def state(self) -> State:
        state = self.affine.state() | nest("experts", self.experts.state())
        state["experts_share"] = np.array(self.experts_share)
        state["paper_only"] = np.array(self.experts.settings.prior == "paper")
        return state

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        experts_settings = replace(settings, prior="paper") if state["paper_only"] else settings
        experts = PosteriorAverage.from_state(unnest("experts", state), experts_settings)
        return cls(AffinePredictor.from_state(state, settings), experts, float(state["experts_share"]))
