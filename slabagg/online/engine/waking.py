"""The watch on a whole run, which decides when the sleeping anchored experts must wake."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import MappedRows, Rows, split
from slabagg.experts.anchored.family import UNRESOLVED_WARNING
from slabagg.experts.anchored.sleeping import Waking
from slabagg.experts.anchored.watching import BEHIND_SHARE
from slabagg.experts.group import Diagnostics
from slabagg.losses.interface import MarginLoss
from slabagg.numerics.arrays import Floats, State
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.engine.watch import HIGH_SHARE, Watch, watch_for_group

if TYPE_CHECKING:
    from slabagg.experts.anchored.design import AnchorDesign

MOST_READS_PER_LABEL = 100  # checks that read more cost about what the anchored experts would


class WakingWatch(Watch):
    stored = Watch.stored | {"woken_at": "woken_at", "unresolved": "is_unresolved"}

    def __init__(self, rows: Rows, frame: Frame, loss: MarginLoss) -> None:
        super().__init__(frame, loss)
        self.rows = rows
        self.woken_at = 0
        self.is_unresolved = False  # whether the best θ at the waking needs a direction that the anchors lack

    def observe(self, block: Batch, losses: Floats, past: Callable[[int], Rows]) -> tuple[int, Waking] | None:
        """Take in rounds and the run's losses. If the experts must wake, return after how many rounds, and with what.

        `past` gives the first so many labelled rounds, those of this block included.
        """
        places = np.flatnonzero(~np.isnan(block.y))
        labelled = block.labelled()
        losses = losses[places]
        first_label = self.labels
        while self._follow_until_due(labelled, losses, self.labels - first_label):
            rows = past(self.labels)
            if not self._passes_quick_check(rows):
                best = self.check(rows)
                if self.headroom < 0 or self._has_read_too_much:
                    return int(places[self.labels - first_label - 1]) + 1, self._wake(rows, best.loss)
            self._plan_check()
        return None

    @property
    def _has_read_too_much(self) -> bool:
        return self.rows_read > MOST_READS_PER_LABEL * self.labels

    def _passes_quick_check(self, past: Rows) -> bool:
        """Start the running bound again from its estimate of θ, with no search. Say if that shows a low regret."""
        if self.bound is None or self._has_read_too_much:
            return False
        self.restart_bound(past, self.bound.multipliers)
        return bool(self.regret < self.level(self.labels) / 2)

    def _follow_until_due(self, labelled: Batch, losses: Floats, start: int) -> bool:
        """Take in the rounds from `start` on, a chunk at a time since they are made dense. Say if a check fell due."""
        for chunk in split(labelled.cut(start, len(losses))):
            stop = start + len(chunk.y)
            if self.follow(chunk.X, chunk.y, losses[start:stop]) is not None:
                return True
            start = stop
        return False

    def _plan_check(self) -> None:
        """Plan an early check whose reserve lasts to the end on ordinary rows, since a late check reads them all.

        A reserve of m rows lasts for about 50 m rows, and at most for about 3 m² / d².
        """
        enough = int(max(self.rows.n_rows / 32, self.frame.rank * math.sqrt(self.rows.n_rows / 3)))
        self.planned_check = enough if 2 * self.labels < enough < self.rows.n_rows / 4 else 0

    def _wake(self, past: Rows, best_loss: float) -> Waking:
        from slabagg.experts.anchored.design import AnchorDesign  # late: other runs load none of its compiled code

        self.woken_at = self.labels
        self.bound = None
        with one_blas_thread():
            design = AnchorDesign.of(self.rows, self.frame)
        within_anchors = MappedRows(past, partial(_in_coordinates, design), design.rank)
        reachable = watch_for_group(self.margin_loss, design.rank).check(within_anchors).loss
        self.is_unresolved = bool(reachable - best_loss > BEHIND_SHARE * self.level(self.labels))
        return Waking(design, self.woken_at)

    def diagnostics(self) -> Diagnostics:
        """Return the facts for the summary, with a headline for the terminal."""
        facts: Diagnostics = {
            "woken_at": self.woken_at or None,
            "regret_that_wakes": float(HIGH_SHARE * self.level(self.labels)),
            "regret_checks": self.checks,
            "rows_read_by_checks": self.rows_read,
            "headline": self._headline(),
        }
        if self.checks:
            facts |= {"last_check_at": self.checked_at, "regret_at_last_check": self.checked_regret}
        if self.is_unresolved:
            facts["warnings"] = [UNRESOLVED_WARNING]
        return facts

    def _headline(self) -> str:
        if not self.woken_at:
            return f"left asleep: the regret was never above {self.level(self.labels):.0f}"
        if self.headroom < 0:
            return f"woken after {self.woken_at:,} labels, when the regret had reached {self.checked_regret:.0f}"
        return f"woken after {self.woken_at:,} labels, since checks on the regret had become too costly"

    def migrated(self, state: State, labels: int) -> State:
        """Return a state in today's keys. One of format 2 has no lower bound, so its next label calls for a check."""
        if "estimate/loss" not in state:
            return state
        kept = {key: state[key] for key in ("checks", "rows_read", "woken_at")}
        fresh = WakingWatch(self.rows, self.frame, self.margin_loss).state()
        checked_at, checked_regret = state["checked"]
        return (
            fresh
            | kept
            | {"labels": np.array(int(state["woken_at"]) or labels), "loss": state["estimate/loss"]}
            | {"checked_at": np.array(int(checked_at)), "checked_regret": np.array(checked_regret)}
            | {"planned_check": np.array(labels + 1)}
        )


def _in_coordinates(design: "AnchorDesign", chunk: Batch) -> Batch:
    return Batch.of(chunk.positions, design.coordinates(chunk.X), chunk.y)
