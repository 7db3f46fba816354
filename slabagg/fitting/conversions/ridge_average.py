"""Section 6's conversion for the dense predictors, with the test point inside the prior.

A test point x adds λ x xᵀ to the transductive prior. That is a change of rank one, so one stored pass gives every
round's prediction at x in O(T d), where running the rounds again would take O(T d²).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import OFF_SPAN
from slabagg.design.rows import CELLS_PER_CHUNK, Rows
from slabagg.design.span import Span
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Bools, Floats, State, keyed, nest, unkeyed, unnest
from slabagg.numerics.givens import RidgeForecast, Triangle
from slabagg.settings import Settings

PATH_KEYS = ("thetas", "gains", "means", "shrinks", "labels", "last_half")
LADDER_KEYS = ("thetas", "log_weights")


class RidgePath(NamedTuple):
    """The n rounds that are averaged over besides the last (none, for the last alone), without a test point."""

    thetas: Floats  # (n + 1, d)
    gains: Floats  # (n, d): A⁻¹x before each round
    means: Floats
    shrinks: Floats
    labels: Floats
    last_half: Floats  # H, where H Hᵀ is the last round's A⁻¹


class LadderPath(NamedTuple):
    thetas: Floats  # (n + 1, features + intercept), on the columns of the ladder's span
    log_weights: Floats  # (n + 1,)


class Dependence(NamedTuple):
    """How the design's other features follow from a span's columns."""

    others: Span
    weights: Floats

    @classmethod
    def of(cls, rows: Rows, span: Span) -> Self:
        constant_sizes = np.where(span.centre == 0, 1, np.abs(span.centre))
        scale = np.where(np.isfinite(span.scale), span.scale, constant_sizes)
        others = Span(False, np.setdiff1d(np.arange(rows.n_features), span.features), span.centre, scale)
        if not others.width:
            return cls(others, np.empty((span.width, 0)))

        def measure(chunk: Batch) -> Triangle:
            return Triangle.of(np.hstack([span.columns(chunk.X), others.columns(chunk.X)]), np.zeros(len(chunk.y)))

        root = rows.fold(measure, Triangle.plus).root()[: span.width, :-1]
        return cls(others, solve_triangular(root[:, : span.width], root[:, span.width :]))

    def broken_by(self, X: Floats, Z: Floats) -> Bools:
        """Tell which rows, whose columns in the span are Z, do not follow the dependence."""
        rest = self.others.columns(X)
        size = np.abs(np.hstack([Z, rest])).max(axis=1, initial=0.0)
        return np.abs(rest - Z @ self.weights).max(axis=1, initial=0.0) > OFF_SPAN * size


@dataclass(frozen=True)
class RidgeAverage:
    kind: ClassVar[str] = "ridge-average"

    span: Span
    dependence: Dependence
    test_weight: float  # λ, or 0 for the inductive prior, which holds no row
    path: RidgePath
    rule: SquaredLoss
    clipped: bool
    ladder: tuple[Span, LadderPath] | None = None

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        X = design.dense
        size = max(1, CELLS_PER_CHUNK // len(self.path.thetas))
        batches = [self._rounds(X[start : start + size]).mean(axis=1) for start in range(0, max(len(X), 1), size)]
        return np.concatenate(batches)

    def _rounds(self, X: Floats) -> Floats:
        """Return (rows, rounds): what each round would issue at each test point."""
        path = self.path
        weight = self.test_weight
        Z = self.span.columns(X)
        # A row outside the design's span has a direction to itself, of which the prior is all that is known.
        # The default prior ignores that direction instead.
        outside = self.dependence.broken_by(X, Z) & (self.ladder is None)
        Z[outside] = 0
        means = Z @ path.thetas.T
        overlaps = Z @ path.gains.T
        # A round's xᵀA⁻¹x is the last round's, plus what each later row took from it (Sherman and Morrison).
        drops = np.column_stack([overlaps**2 * path.shrinks, np.sum((Z @ path.last_half) ** 2, axis=1)])
        variances = np.cumsum(drops[:, ::-1], axis=1)[:, ::-1]
        kept = 1 / (1 + weight * variances)
        shrinks = np.where(outside[:, None], weight / (1 + weight), 1 / (1 + variances * kept))
        votes = self.rule.votes(self._read(means * kept, shrinks))
        if self.ladder is None:
            return self.rule.issue(votes)

        # The test point also changes what the expert predicted for each training row, and so its weight.
        pull = weight * overlaps * kept[:, :-1]
        training_variances = np.maximum(1 / path.shrinks - 1 - pull * overlaps, 0)
        on_training = self._read(path.means - pull * means[:, :-1], 1 / (1 + training_variances))
        log_weights = np.cumsum(np.pad(self.rule.log_gain(on_training, path.labels), ((0, 0), (1, 0))), axis=1)
        span, ladder = self.ladder
        rival = ladder.log_weights[:, None] + self.rule.votes(self.rule.clipped(span.columns(X) @ ladder.thetas.T))
        return self.rule.issue(np.logaddexp(log_weights[:, :, None] + votes, rival))

    def _read(self, means: Floats, shrinks: Floats) -> RidgeForecast:
        return self.rule.clipped(means) if self.clipped else RidgeForecast(means, shrinks)

    def state(self) -> State:
        state = {"constants": np.array([self.test_weight, self.rule.centre, self.rule.bound])}
        state |= nest("span", self.span.state()) | nest("path", keyed(PATH_KEYS, self.path))
        state |= nest("others", self.dependence.others.state()) | {"dependence": self.dependence.weights}
        if self.ladder:
            state |= nest("ladder span", self.ladder[0].state()) | nest("ladder", keyed(LADDER_KEYS, self.ladder[1]))
        return state

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        test_weight, centre, bound = state["constants"]
        average = cls(
            Span.from_state(unnest("span", state)),
            Dependence(Span.from_state(unnest("others", state)), state["dependence"]),
            test_weight,
            RidgePath(*unkeyed(PATH_KEYS, unnest("path", state))),
            SquaredLoss(centre, bound),
            settings.algorithm == "clipped",
        )
        if settings.prior != "adaptive":
            return average
        ladder = (
            Span.from_state(unnest("ladder span", state)),
            LadderPath(*unkeyed(LADDER_KEYS, unnest("ladder", state))),
        )
        return replace(average, ladder=ladder)
