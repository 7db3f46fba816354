"""The watch: an upper bound on a forecaster's regret so far, from past labels only. See docs/proofs/default-bound.md.

The figure is the forecaster's loss less a lower bound on the least loss of any θ. A check finds that least loss, at the
cost of several passes over the past, and starts a running bound. The next check is due at the label that takes the
figure over the level, which no cut into blocks moves. Once the regret itself is high, the limit lies that much higher.
"""

from functools import lru_cache, partial

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.experts.anchored.watching import BestFit
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses.interface import MarginLoss, probability_floor
from slabagg.losses.logistic import LogisticLoss
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.certificate.descent import Minimum
from slabagg.online.certificate.scaling import Scaling
from slabagg.online.certificate.smooth import dual_point, search
from slabagg.online.engine.reserve import Multipliers, build_reserve
from slabagg.online.engine.running_bound import RunningBound

# The level is LEVEL_SLOPE d log(e (1 + t/d)) + LEVEL_SLACK after t labels. Ordinary rows cost about half of that
# d log(...), and separable ones about all of it.
LEVEL_SLOPE = 1.5
LEVEL_SLACK = 8.0
HIGH_SHARE = 0.75  # of the level: a regret above it leaves the figure too little room until the next check


class Watch(Stateful):
    """Under the hinge loss the regret is against the multiple of the least loss that the paper's theorem allows."""

    stored = {
        "labels": "labels",
        "loss": "loss",
        "lower": "lower",
        "checks": "checks",
        "rows_read": "rows_read",
        "checked_at": "checked_at",
        "checked_regret": "checked_regret",
        "planned_check": "planned_check",
        "coefficients": "coefficients",
    }

    def __init__(self, frame: Frame, loss: MarginLoss) -> None:
        self.frame = frame
        self.margin_loss = loss
        self.is_logistic = loss.gives_probabilities
        self.multiple = 1 + loss.regret_bound(frame.rank, 1.0) - loss.regret_bound(frame.rank, 0.0)
        self.labels = 0
        self.loss = 0.0
        self.lower = 0.0  # no θ loses less on those labels
        self.checks = 0
        self.rows_read = 0  # the sum of the checks' label counts
        self.checked_at = 0
        self.checked_regret = 0.0
        self.planned_check = 0  # a label count at which a check is due whatever the figure
        self.coefficients = np.zeros(1 + len(frame.scale))  # the last check's, from which the next one starts
        self.bound: RunningBound | None = None

    @property
    def regret(self) -> float:
        """Return the figure, which is never below the regret so far."""
        return self.loss - self.multiple * self.lower

    @property
    def headroom(self) -> float:
        """Return by how much the last check found the regret below HIGH_SHARE of the level."""
        return float(HIGH_SHARE * self.level(self.checked_at)) - self.checked_regret

    def level(self, labels: Floats | int) -> Floats:
        """Return the regret that is tolerated after so many labels."""
        rank = self.frame.rank
        return LEVEL_SLOPE * rank * (1 + np.log1p(labels / rank)) + LEVEL_SLACK

    def losses(self, log_votes: Floats, y: Floats) -> Floats:
        """Return a group's losses, from its votes (n, 2)."""
        if not self.is_logistic:
            return self.margin_loss.of_predictions(self.margin_loss.issue(log_votes), y)
        least = np.log(probability_floor(self.margin_loss.n_rows))  # as a group's weight counts them
        return -np.maximum(np.where(y > 0, log_votes[:, 1], log_votes[:, 0]), least)

    def follow(self, X: Floats, y: Floats, losses: Floats) -> int | None:
        """Take in labelled rows and the forecaster's losses on them, as far as the first at which a check is due.

        Return how many were taken in, in which case `check` must come next; or None if no check is due.
        """
        bounds = self.bound.extend(X, y) if self.bound else np.zeros(len(y))
        lowers = np.maximum.accumulate(np.concatenate([[self.lower], bounds]))
        totals = np.cumsum(np.concatenate([[self.loss], losses]))
        figures = totals[1:] - self.multiple * lowers[1:]
        labels = self.labels + np.arange(1.0, len(y) + 1)
        limits = self.level(labels) - min(self.headroom, 0.0)
        due = np.flatnonzero((figures > limits) | (labels == self.planned_check))
        count = int(due[0]) + 1 if len(due) else len(y)
        self.labels += count
        self.loss = float(totals[count])
        self.lower = float(lowers[count])
        return count if len(due) else None

    def check(self, past: Rows, guess: Floats | None = None) -> BestFit:
        """Find the best logistic θ on all the rows taken in, and start the running bound again from it.

        The search starts from a `guess` at the coefficients, intercept first, or else from the last check's.
        """
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            theta = Scaling.of(self.frame).theta(self.coefficients if guess is None else guess)
            comparator, minimum = search(past, self.frame, LogisticLoss, 0.0, theta)
        if self.is_logistic:
            self.lower = max(self.lower, comparator.lower)
        self.restart_bound(past, partial(_multipliers, minimum))
        assert comparator.coefficients is not None
        self.coefficients = comparator.coefficients
        return BestFit(self.coefficients[1:], comparator.upper)

    def restart_bound(self, past: Rows, multipliers: Multipliers) -> None:
        """Make all the rows taken in the reserve of a new running bound. This counts as a check."""
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            start = build_reserve(past, self.frame, multipliers, self.is_logistic)
            self.bound = RunningBound.starting_from(*start) if start else None
            if self.bound:
                self.lower = max(self.lower, self.bound.evaluate())
        self.checks += 1
        self.rows_read += past.n_rows
        self.checked_at = self.labels
        self.checked_regret = self.regret

    def state(self) -> State:
        return super().state() | nest("bound", self.bound.state() if self.bound else {})

    def restore(self, state: State) -> None:
        super().restore(state)
        bound = unnest("bound", state)
        self.bound = RunningBound.from_state(bound) if bound else None


def watch_for_group(loss: MarginLoss, rank: int) -> Watch:
    """Return a watch for a group of anchored experts, whose rows are scaled already and hold their constant."""
    return Watch(_shared_frame(rank, loss.n_rows), loss)


@lru_cache(maxsize=1)
def _shared_frame(rank: int, n_rows: int) -> Frame:
    """Return one frame for all groups, so that a shard is sent its d × d matrices once."""
    return Frame.as_given(rank, False, n_rows)


def _multipliers(minimum: Minimum, chunk: Batch) -> Floats:
    """Return the certificate's multipliers, for the rows at their full length."""
    point = dual_point(minimum, chunk)
    return np.ldexp(point.multipliers, -point.rows.halvings)
