"""The predictor of the adaptive priors for the squared loss: a posterior mean."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from slabagg.design.span import Span
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.settings import Settings


@dataclass(frozen=True)
class Linear:
    kind: ClassVar[str] = "linear"

    span: Span
    theta: Floats  # in scaled units
    rule: SquaredLoss
    clipped: bool

    @classmethod
    def under(cls, settings: Settings, span: Span, theta: Floats, rule: SquaredLoss) -> Self:
        """A range that was only read from the sample says nothing of new rows, so by default it clips nothing."""
        return cls(span, theta, rule, settings.clips)

    def predict(self, X: Floats) -> Floats:
        mean = self.span.columns(X) @ self.theta
        return self.rule.unscaled(self.rule.clipped(mean).mean if self.clipped else mean)

    def state(self) -> State:
        own = {"theta": self.theta, "interval": np.array([self.rule.centre, self.rule.bound])}
        return own | nest("span", self.span.state())

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        span = Span.from_state(unnest("span", state))
        return cls.under(settings, span, state["theta"], SquaredLoss(*state["interval"]))
