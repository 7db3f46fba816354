"""The default's predictors: a linear score, alone or averaged with the full-slab experts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import softmax

from slabagg.design.batch import Design
from slabagg.design.rows import MOST_DIMENSIONS
from slabagg.design.standardization import standardize
from slabagg.fitting.inference.curves import Curves
from slabagg.losses import kernels, loss_class
from slabagg.losses.interface import probability_floor
from slabagg.models.posteriors import PosteriorAverage
from slabagg.numerics.arrays import Floats, State, keyed, nest, unkeyed, unnest
from slabagg.settings import Settings

SCORE_KEYS = ("centre", "scale", "theta", "longest_entry")
LARGEST_SCORE = 1e300


@dataclass(frozen=True)
class LinearScore:
    """θ₀ + Σ θⱼ (xⱼ - centreⱼ) / scaleⱼ."""

    centre: Floats
    scale: Floats
    theta: Floats  # (1 + features,), or a row of those for each class
    longest_entry: float  # narrow rows are shortened as they were in training
    curves: Curves | None = None  # their ramps are the last features

    def of(self, X: Design | Floats) -> Floats:
        design = self.curves.appended(_as_design(X)) if self.curves else _as_design(X)
        if design.n_features != len(self.centre):
            raise ValueError("the design has other features than the score")
        with np.errstate(over="ignore", invalid="ignore"):
            if design.n_features <= MOST_DIMENSIONS:
                scores = (
                    standardize(design.dense, self.centre, self.scale, np.ones(1), self.longest_entry, False)
                    @ self.theta.T
                )
            else:
                scores = (
                    design.matmat(self._slopes).T if self.theta.ndim > 1 else design.matvec(self._slopes)
                ) + self._constant
        return np.nan_to_num(scores, posinf=LARGEST_SCORE, neginf=-LARGEST_SCORE)

    @cached_property
    def _slopes(self) -> Floats:
        return self.theta[..., 1:] / self.scale

    @cached_property
    def _constant(self) -> Floats:
        return self.theta[..., 0] - self._slopes @ self.centre

    def state(self) -> State:
        return keyed(SCORE_KEYS, (self.centre, self.scale, self.theta, self.longest_entry)) | nest(
            "curves", self.curves.state() if self.curves else {}
        )

    @classmethod
    def from_state(cls, state: State) -> Self:
        (centre, scale, theta, longest_entry), curves = unkeyed(SCORE_KEYS, state), unnest("curves", state)
        return cls(centre, scale, theta, longest_entry, Curves.from_state(curves) if curves else None)


@dataclass(frozen=True)
class ScoreRegressor:
    kind: ClassVar[str] = "score-regressor"
    takes_design: ClassVar[bool] = True

    score: LinearScore
    limits: Floats  # the least and the greatest prediction

    def predict(self, X: Design | Floats) -> Floats:
        return np.clip(self.score.of(X), *self.limits)

    def state(self) -> State:
        return self.score.state() | {"limits": self.limits}

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        return cls(LinearScore.from_state(state), state["limits"])


@dataclass(frozen=True)
class ScoreClassifier:
    """Where the rows were few enough for `experts` to have posteriors, they hold `experts_share` of the votes."""

    kind: ClassVar[str] = "score-classifier"
    takes_design: ClassVar[bool] = True

    score: LinearScore
    n_rows: int  # sets the floor under a probability
    settings: Settings
    experts: PosteriorAverage | None = None
    experts_share: float = 0.0

    def predict(self, X: Design | Floats, offset: Floats | float = 0.0) -> Floats:
        return loss_class(self.settings.loss)(self.n_rows, self.settings.margin).issue(self._log_votes(X, offset))

    def log_odds(self, X: Design | Floats, offset: Floats | float = 0.0) -> Floats:
        return np.diff(self._log_votes(X, offset))[:, 0]

    def _log_votes(self, X: Design | Floats, offset: Floats | float = 0.0) -> Floats:
        scores = self.score.of(X) + offset / self.settings.margin
        margins = np.column_stack([-scores, scores])
        votes = kernels.MARGIN_LOSSES[kernels.KINDS[self.settings.loss]].log_votes(margins)
        if self.experts is None:
            return votes
        theirs = self.experts.log_votes(_as_design(X).dense) + np.log(self.experts_share)
        return np.logaddexp(votes + np.log1p(-self.experts_share), theirs)

    def state(self) -> State:
        state = self.score.state() | keyed(("n_rows", "experts_share"), (self.n_rows, self.experts_share))
        if self.experts is None:
            return state
        return (
            state
            | nest("experts", self.experts.state())
            | {"paper_only": np.array(self.experts.settings.prior == "paper")}
        )

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        experts = None
        if "paper_only" in state:
            own = replace(settings, prior="paper") if state["paper_only"] else settings
            experts = PosteriorAverage.from_state(unnest("experts", state), own)
        return cls(
            LinearScore.from_state(state), int(state["n_rows"]), settings, experts, float(state["experts_share"])
        )


@dataclass(frozen=True)
class SoftmaxClassifier:
    kind: ClassVar[str] = "softmax"
    takes_design: ClassVar[bool] = True

    score: LinearScore
    n_rows: int  # sets the floor under a probability

    def predict(self, X: Design | Floats) -> Floats:
        """(n, classes). As with two classes, the floors hold 1 / max(n_rows, 1000) in all."""
        floors = 2 * probability_floor(self.n_rows)
        return np.asarray(floors / len(self.score.theta) + (1 - floors) * softmax(self.score.of(X), axis=1))

    def log_odds(self, X: Design | Floats) -> Floats:
        """The classes' scores, which sum to zero."""
        return self.score.of(X)

    def state(self) -> State:
        return self.score.state() | {"n_rows": np.array(self.n_rows)}

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        return cls(LinearScore.from_state(state), int(state["n_rows"]))


def _as_design(X: Design | Floats) -> Design:
    return X if isinstance(X, Design) else Design.of_dense(np.ascontiguousarray(X, dtype=float))
