"""The coordinator: broadcasts rounds, reduces every round's log-weights, and issues the prediction."""

import copy
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import Diagnostics, Expert
from slabagg.experts.samplers.stateful import Stateful
from slabagg.experts.shard import CatchUp, Shards
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.engine.past import PastInOrder, RecordedPast
from slabagg.online.engine.plan import Plan

FIRST_REVIEW = 32


class Rounds(NamedTuple):
    issued: Floats
    loss: Floats  # NaN where there was no label
    family_log_votes: Floats  # (families, n, 2)

    def cut(self, start: int, stop: int) -> "Rounds":
        """A view."""
        return Rounds(self.issued[start:stop], self.loss[start:stop], self.family_log_votes[:, start:stop])


class Coordinator(Stateful):
    stored = {"labels": "labels_seen", "next_review": "_next_review"}

    def __init__(self, plan: Plan, shards: Shards, in_order: bool = False) -> None:
        """With `in_order`, the rounds will be the plan's rows in order, with their own labels."""
        self.plan, self.shards, self.watch = plan, shards, copy.copy(plan.watch)
        self.log_weights = np.array([group.log_weight for group in plan.groups])
        self.labels_seen = 0
        self._next_review = FIRST_REVIEW
        self._sleepers = [number for number, group in enumerate(plan.groups) if group.starts_asleep]
        self._past = self.watch and (PastInOrder if in_order else RecordedPast)(self.watch.rows)

    @property
    def log_evidence(self) -> float:
        """Groups that sleep through a label count as zero, so this is never above the whole mixture's."""
        return float(np.logaddexp.reduce(self.log_weights))

    def play(self, block: Batch) -> Rounds:
        """Play the block, cut where a review falls due."""
        seen_after = self.labels_seen + np.cumsum(~np.isnan(block.y))
        votes, start = np.full((len(self.plan.families), len(block.y), 2), -np.inf), 0
        rounds = Rounds(np.empty(len(block.y)), np.empty(len(block.y)), votes)
        while start < len(block.y):
            review = None
            if self.labels_seen == self._next_review:
                review, self._next_review = self.log_evidence, self._next_review + self._next_review // 4
            stop = min(int(np.searchsorted(seen_after, self._next_review)) + 1, len(block.y))
            part, own = block.cut(start, stop), rounds.cut(start, stop)
            self._issue(part, own, self._vote(part, own, review))
            if seen_after[stop - 1] > self.labels_seen:
                self._watch_over(part, own)
            self.labels_seen, start = int(seen_after[stop - 1]), stop
        return rounds

    def _vote(self, block: Batch, out: Rounds | None, review: float | CatchUp | None) -> list[Floats]:
        """Have the shards play, and fill in the votes of the families that did. Returns those."""
        answers, voted = self.shards.play(block, review), []
        for answer in answers:
            self.log_weights[list(answer.log_weights)] = list(answer.log_weights.values())
        for family, own in zip(self.plan.families, out.family_log_votes, strict=True) if out else ():
            if parts := [answer.log_votes[family] for answer in answers if family in answer.log_votes]:
                own[:] = reduce(np.logaddexp, parts)
                voted.append(own)
        return voted

    def _issue(self, block: Batch, out: Rounds, votes: Iterable[Floats]) -> None:
        out.issued[:] = self.plan.loss.issue(reduce(np.logaddexp, votes))
        out.loss[:] = self.plan.loss.of_predictions(out.issued, block.y)

    def _watch_over(self, block: Batch, rounds: Rounds) -> None:
        """If the sleeping groups must wake within the block, they learn the past and vote in the rest of it."""
        watch, past = self.watch, self._past
        if not (watch and past) or watch.woken_at:
            return
        self.log_weights[self._sleepers] = -np.inf
        past.add(block)
        if (start := watch.observe(block, rounds.loss, past.first)) is None:
            return
        with one_blas_thread():
            design = watch.prepare()
        for chunk in past.first(watch.woken_at).chunks():
            self._vote(chunk, None, CatchUp(design))
            design = None
        if start < len(block.y):
            rest, own = block.cut(start, len(block.y)), rounds.cut(start, len(block.y))
            self._vote(rest, own, CatchUp())
            self._issue(rest, own, own.family_log_votes)

    def report(self) -> tuple[list[tuple[str, Expert]], Diagnostics]:
        """The surviving experts with their families, best first, and each family's diagnostics."""
        experts: list[tuple[str, Expert]] = []
        facts: dict[str, list[Diagnostics]] = {family: [] for family in self.plan.families}
        for number, report in sorted(self.shards.reports().items()):
            family = self.plan.groups[number].family
            experts += [(family, expert) for expert in report.experts]
            facts[family].append(report.diagnostics)
        experts.sort(key=lambda entry: -entry[1].log_weight)
        merge = self.plan.merge_diagnostics
        merged = {family: merge[family](own) if family in merge else own[0] for family, own in facts.items()}
        if self.watch:
            watched, woken = self.watch.diagnostics(), merged[family := self.plan.groups[self._sleepers[0]].family]
            headline = "\n".join(own["headline"] for own in (watched, woken) if own)
            merged[family] = watched | woken | {"headline": headline}
        return experts, merged

    def state(self) -> State:
        state, keys = super().state(), self.plan.keys
        for number, own in self.shards.states().items():
            state |= nest(f"groups/{keys[number]}", own)
            state[f"log_weights/{keys[number]}"] = np.array(self.log_weights[number])
        if self.watch and self._past:
            state |= nest("watch", self.watch.state()) | nest("past", self._past.state())
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        if self.watch and self._past:
            self.watch.restore(unnest("watch", state))
            self._past.restore(unnest("past", state))
        self.log_weights = np.array([state[f"log_weights/{key}"] for key in self.plan.keys])
        self.shards.restore({number: unnest(f"groups/{key}", state) for number, key in enumerate(self.plan.keys)})
