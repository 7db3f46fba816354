"""The affine predictor: a linear score, and the link that turns it into a prediction."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import softmax

from slabagg.design.batch import Design
from slabagg.design.curves import Curves
from slabagg.design.rows import MOST_DIMENSIONS
from slabagg.design.span import Span
from slabagg.design.standardization import LARGEST_ENTRY, standardize
from slabagg.losses import kernels, loss_class
from slabagg.losses.interface import probability_floor
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats, State, keyed, nest, unkeyed, unnest
from slabagg.numerics.limits import TINY
from slabagg.settings import Settings

SCORE_KEYS = ("centre", "scale", "theta", "longest_entry")
NO_LIMITS = (-math.inf, math.inf)


@dataclass(frozen=True)
class LinearScore:
    """θ₀ + Σ θⱼ (xⱼ - centreⱼ) / scaleⱼ."""

    centre: Floats
    scale: Floats
    theta: Floats  # (1 + features,), or a row of those for each class
    longest_entry: float  # narrow rows are shortened as they were in training
    curves: Curves | None = None  # their ramps are the last features

    def of(self, design: Design) -> Floats:
        """Return the rows' scores: (n,), or (n, classes)."""
        design = self.with_ramps(design)
        if design.n_features != len(self.centre):
            raise ValueError("the design has other features than the score")
        with np.errstate(over="ignore", invalid="ignore"):
            if self.shortens_rows:
                rows = standardize(design.dense, self.centre, self.scale, np.ones(1), self.longest_entry, False)
                scores = rows @ self.theta.T
            elif self.theta.ndim == 1:
                scores = design.matvec(self.slopes) + self._intercept
            else:
                scores = design.matmat(self.slopes).T + self._intercept
        return np.nan_to_num(scores, posinf=1 / TINY, neginf=-1 / TINY)

    def with_ramps(self, design: Design) -> Design:
        return self.curves.appended(design) if self.curves else design

    @property
    def shortens_rows(self) -> bool:
        """Only a narrow design can be made dense, to standardize each row."""
        return len(self.centre) <= MOST_DIMENSIONS

    @cached_property
    def slopes(self) -> Floats:
        """The coefficients in the features' units."""
        return self.theta[..., 1:] / self.scale

    @cached_property
    def _intercept(self) -> Floats:
        return self.theta[..., 0] - self.slopes @ self.centre

    def state(self) -> State:
        state = keyed(SCORE_KEYS, (self.centre, self.scale, self.theta, self.longest_entry))
        if self.curves:
            state |= nest("curves", self.curves.state())
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        centre, scale, theta, longest_entry = unkeyed(SCORE_KEYS, state)
        curves = unnest("curves", state)
        return cls(centre, scale, theta, longest_entry, Curves.from_state(curves) if curves else None)


@dataclass(frozen=True)
class AffinePredictor:
    """A response, a margin loss's prediction or a softmax, as the loss and the shape of θ say."""

    kind: ClassVar[str] = "affine"

    score: LinearScore  # in the response's units, or in units of the margin
    settings: Settings
    n_rows: int = 0  # sets the floor under a probability
    limits: tuple[float, float] = NO_LIMITS  # the least and the greatest response

    @classmethod
    def of_span(cls, settings: Settings, span: Span, theta: Floats, rule: SquaredLoss) -> Self:
        """Return the regression whose θ acts on a span's columns and gives the rule's scaled response."""
        constant = theta[0] if span.intercept else 0.0
        unscaled = np.r_[rule.centre + rule.bound * constant, rule.bound * span.per_feature(theta)]
        scale = np.full(len(span.scale), np.inf)
        scale[span.features] = span.scale[span.features]
        score = LinearScore(span.centre, scale, unscaled, LARGEST_ENTRY)
        # A range that was only read from the sample says nothing of new rows, so by default it clips nothing.
        limits = (rule.centre - rule.bound, rule.centre + rule.bound) if settings.clips else NO_LIMITS
        return cls(score, settings, limits=limits)

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        if self.settings.loss == "squared":
            return np.clip(self._scores(design, offset), *self.limits)
        if self.score.theta.ndim == 1:
            loss = loss_class(self.settings.loss)(self.n_rows, self.settings.margin)
            return loss.issue(self.log_votes(design, offset))
        floors = 2 * probability_floor(self.n_rows)  # as much in all as two classes have
        return np.asarray(floors / len(self.score.theta) + (1 - floors) * softmax(self.score.of(design), axis=1))

    def log_odds(self, design: Design, offset: Floats | None = None) -> Floats:
        if self.score.theta.ndim == 1:
            return np.diff(self.log_votes(design, offset))[:, 0]
        return self.score.of(design)

    def log_votes(self, design: Design, offset: Floats | None = None) -> Floats:
        """Return the logs of the votes for -1 and +1: (n, 2)."""
        scores = self._scores(design, offset)
        loss = kernels.MARGIN_LOSSES[kernels.KINDS[self.settings.loss]]
        return np.asarray(loss.log_votes(np.column_stack([-scores, scores])))

    def _scores(self, design: Design, offset: Floats | None) -> Floats:
        scores = self.score.of(design)
        return scores if offset is None else scores + offset / self.settings.margin

    def state(self) -> State:
        return self.score.state() | keyed(("n_rows", "limits"), (self.n_rows, self.limits))

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        low, high = state["limits"].tolist()
        return cls(LinearScore.from_state(state), settings, int(state["n_rows"]), (low, high))
