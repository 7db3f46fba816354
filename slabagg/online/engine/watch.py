"""The watch on a run's regret, which decides when sleeping experts must wake. docs/method.md has the rule.

A check finds the best θ on the past, and costs several passes over it. Between checks a one-pass estimate follows the
regret, and calls the next. Both read past labels only, and both fall on label counts that no cut into blocks moves.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses.interface import MarginLoss
from slabagg.losses.logistic import LogisticLoss
from slabagg.numerics.arrays import Floats, State, keyed, nest, unkeyed, unnest
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.certificate.running_best import (
    WINDOW_ROWS,
    QuadraticModel,
    RegretBand,
    RegretEstimate,
    add_curvature,
    follow,
)
from slabagg.online.certificate.scaling import Scaling
from slabagg.online.certificate.smooth import FIRST_LIMIT, search

# A check is due at this share of 6 d log(eT), plus the ladder's cost of choosing a rung. What is lost by then is lost
# for good, and the anchored experts' own bound takes about half.
WATCHED_SHARE, WATCH_SLACK = 0.25, 8.0
WAKING_SHARE = 0.75  # of that level: a check that finds less is not followed by another at once
# Checks are put off while earlier ones have read more than these multiples of the labels. An estimate that is too low
# is only a sign that it has lost track, so it may cost less.
MOST_READ_IF_HIGH, MOST_READ_IF_LOW = 2.0, 0.5
# One check comes after T / 16 labels in any case: rows too rare for the first check are then seen, at little cost.
ROUTINE_CHECK_DIVISOR = 16
QUADRATIC_KEYS = ("theta", "root", "window")
ESTIMATE_KEYS = ("labels", "loss", "regret", "window_rows", "window_loss")


class Watch(Stateful):
    """The reference is the best logistic θ, whatever the loss: the least hinge loss is at most its loss in bits."""

    stored = {"checks": "checks", "rows_read": "rows_read", "checked": "checked", "woken_at": "woken_at"}

    def __init__(self, rows: Rows, frame: Frame, loss: MarginLoss, prepare: Callable[[], Any]) -> None:
        """`prepare` gives what the sleeping groups need of the design to wake."""
        self.rows, self.frame, self.prepare, self.scaling = rows, frame, prepare, Scaling.of(frame)
        self.level = WATCHED_SHARE * LogisticLoss(rows.n_rows).regret_bound(frame.rank, 0.0) + WATCH_SLACK
        even_loss = loss.of_best_constant(0.0, 1.0)
        # A theorem may allow a multiple of the best loss, and then the same share of that is allowed here.
        self.multiple = WATCHED_SHARE * (loss.regret_bound(frame.rank, 1.0) - loss.regret_bound(frame.rank, 0.0))
        self.factor = (1 + self.multiple) * even_loss / math.log(2)
        self.last_label = rows.n_rows - self.level / even_loss  # later, waking could save less than the level
        self.estimate = RegretEstimate(0, 0.0, 0.0, 0, 0.0)
        self.model: QuadraticModel | None = None
        self.checks = self.rows_read = self.woken_at = 0
        self.checked = np.zeros(2)  # the labels and the regret at the last check

    def observe(self, block: Batch, losses: Floats, past: Callable[[int], Rows]) -> int | None:
        """Take in rounds and the run's losses. If the experts must wake, returns how many rounds come before that.

        `past` gives the first so many labelled rounds, those of this block included.
        """
        places = np.flatnonzero(~np.isnan(block.y))
        known, losses, before = block.labelled(), losses[places], self.estimate.labels
        while (done := self.estimate.labels - before) < len(places) and self.estimate.labels < self.last_label:
            is_due = self._follow(known.cut(done, len(places)) if done else known, losses[done:])
            if not (is_due and self.estimate.labels < self.last_label):
                continue
            with one_blas_thread():
                must_wake = self._check(past(self.estimate.labels))
            if must_wake:
                self.woken_at, self.model = self.estimate.labels, None
                return int(places[self.woken_at - before - 1]) + 1
        return None

    def _follow(self, known: Batch, losses: Floats) -> bool:
        """Up to the label, if there is one, at which a check is due."""
        if self.model is None:  # the regret is at most the loss
            totals = np.cumsum(np.concatenate([[self.estimate.loss], losses]))
            count = min(int(np.searchsorted(totals, self.level, side="right")), len(losses))
            total = float(totals[count])
            self.estimate = RegretEstimate(self.estimate.labels + count, total, total, 0, 0.0)
            return total > self.level
        self.estimate, is_due = follow(self.model, self.estimate, self._band(), self._scaled(known), known.y, losses)
        return is_due

    def _band(self) -> RegretBand:
        labels, regret = self.checked
        low = -math.inf if self.multiple else float(regret - self.level / 2)  # against a multiple, regret falls
        low_from, high_from = (math.ceil(self.rows_read / most) for most in (MOST_READ_IF_LOW, MOST_READ_IF_HIGH))
        routine = self.rows.n_rows // ROUTINE_CHECK_DIVISOR
        return RegretBand(low, self.level, low_from, high_from, routine if routine > 2 * labels else 2**62, self.factor)

    def _check(self, past: Rows) -> bool:
        """Whether to wake. If not, the estimate starts again from the θ that was found."""
        comparator, minimum = search(past, self.frame, LogisticLoss, 0.0)
        regret = self.estimate.loss - self.factor * min(past.n_rows * math.log(2), comparator.upper)
        self.checks, self.rows_read = self.checks + 1, self.rows_read + past.n_rows
        self.checked, self.estimate = np.array([past.n_rows, regret]), self.estimate._replace(regret=regret)
        if regret > WAKING_SHARE * self.level:
            return True
        theta = self.scaling.translate(minimum.theta, minimum.problem.basis.scaling).high[:, 0].copy()
        self.model = QuadraticModel(theta, np.zeros((len(theta),) * 2), np.zeros((WINDOW_ROWS, len(theta))))
        for chunk in past.chunks():
            signed = self._scaled(chunk) * chunk.y[:, None]
            for first in range(0, len(signed), WINDOW_ROWS):
                add_curvature(self.model, signed[first : first + WINDOW_ROWS])
        return False

    def _scaled(self, block: Batch) -> Floats:
        return self.scaling.apply(block.X, FIRST_LIMIT).Z

    def diagnostics(self) -> dict[str, Any]:
        """With a headline for the terminal."""
        labels, regret = int(self.checked[0]), float(self.checked[1])
        if self.woken_at:
            headline = f"woken after {labels:,} labels, when the regret had reached {regret:.0f}"
        elif self.checks:
            headline = f"left asleep: the regret was {regret:.3g} at the last check, after {labels:,} labels"
        else:
            headline = "left asleep: the loss was never high enough, in time, to call for a check"
        facts = {"woken_at": self.woken_at or None, "regret_that_wakes": WAKING_SHARE * self.level}
        last = {"last_check_at": labels, "regret_at_last_check": regret} if self.checks else {}
        return facts | {"regret_checks": self.checks} | last | {"headline": headline}

    def state(self) -> State:
        model = nest("model", keyed(QUADRATIC_KEYS, map(np.copy, self.model))) if self.model else {}
        return super().state() | nest("estimate", keyed(ESTIMATE_KEYS, self.estimate)) | model

    def restore(self, state: State) -> None:
        super().restore(state)
        self.estimate, model = (
            RegretEstimate(*unkeyed(ESTIMATE_KEYS, unnest("estimate", state))),
            unnest("model", state),
        )
        self.model = QuadraticModel(*unkeyed(QUADRATIC_KEYS, model)) if model else None
