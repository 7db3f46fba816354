"""The coordinator: broadcasts rounds, reduces every round's log-weights, and issues the prediction."""

import copy
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import FIRST_REVIEW, Diagnostics, Expert
from slabagg.experts.samplers.stateful import Stateful
from slabagg.experts.shard import Answer, CatchUp, Shards
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.online.engine.past import PastInOrder, RecordedPast
from slabagg.online.engine.plan import Plan


class Rounds(NamedTuple):
    issued: Floats
    loss: Floats  # NaN where there was no label
    family_log_votes: Floats  # (families, n, 2)

    def cut(self, start: int, stop: int) -> "Rounds":
        """Return a view of some rounds."""
        return Rounds(self.issued[start:stop], self.loss[start:stop], self.family_log_votes[:, start:stop])


class Coordinator(Stateful):
    stored = {"labels": "labels_seen", "next_review": "_next_review"}

    def __init__(self, plan: Plan, shards: Shards, in_order: bool = False) -> None:
        """Start a run. With `in_order`, the rounds will be the plan's rows in order, with their labels."""
        self.plan = plan
        self.shards = shards
        self.watch = copy.copy(plan.watch)
        self.log_weights = np.array([group.log_weight for group in plan.groups])
        self.labels_seen = 0
        self._next_review = FIRST_REVIEW
        self._starts_asleep = np.array([group.starts_asleep for group in plan.groups], bool)
        self._past: PastInOrder | None = None
        if self.watch:
            self._past = PastInOrder(self.watch.rows) if in_order else RecordedPast(self.watch.rows)

    @property
    def log_evidence(self) -> float:
        """Groups that sleep through a label count as zero, so this is never above the whole mixture's."""
        return float(np.logaddexp.reduce(self.log_weights))

    def play(self, block: Batch) -> Rounds:
        """Predict each round and then learn its label. A round with no label changes nothing."""
        n_rounds = len(block.y)
        votes = np.full((len(self.plan.families), n_rounds, 2), -np.inf)
        rounds = Rounds(np.empty(n_rounds), np.empty(n_rounds), votes)
        labels_before = self.labels_seen
        self._play_between_reviews(block, rounds)
        if self.labels_seen > labels_before:
            self._wake_if_due(block, rounds)
        return rounds

    def _play_between_reviews(self, block: Batch, out: Rounds) -> None:
        labels_after = self.labels_seen + np.cumsum(~np.isnan(block.y))
        start = 0
        while start < len(block.y):
            review = None
            if self.labels_seen == self._next_review:
                # Without the groups that start asleep, so that it does not matter in which block they wake.
                review = float(np.logaddexp.reduce(self.log_weights[~self._starts_asleep]))
                self._next_review += self._next_review // 4  # whenever the labels have grown by a quarter
            stop = min(int(np.searchsorted(labels_after, self._next_review)) + 1, len(block.y))
            part = block.cut(start, stop)
            rounds = out.cut(start, stop)
            self._issue(part, self._gather_votes(self._broadcast(part, review), rounds), rounds)
            self.labels_seen = int(labels_after[stop - 1])
            start = stop

    def _broadcast(self, block: Batch, review: float | CatchUp | None) -> list[Answer]:
        """Have the shards play a block, and note the groups' new weights."""
        answers = self.shards.play(block, review)
        for answer in answers:
            self.log_weights[list(answer.log_weights)] = list(answer.log_weights.values())
        return answers

    def _gather_votes(self, answers: list[Answer], out: Rounds) -> list[Floats]:
        """Fill in the votes of the families that played, and return those."""
        filled = []
        for family, votes in zip(self.plan.families, out.family_log_votes, strict=True):
            parts = [answer.log_votes[family] for answer in answers if family in answer.log_votes]
            if parts:
                votes[:] = reduce(np.logaddexp, parts)
                filled.append(votes)
        return filled

    def _issue(self, block: Batch, family_votes: Iterable[Floats], out: Rounds) -> None:
        out.issued[:] = self.plan.loss.issue(reduce(np.logaddexp, family_votes))
        out.loss[:] = self.plan.loss.of_predictions(out.issued, block.y)

    def _wake_if_due(self, block: Batch, out: Rounds) -> None:
        """Show the watch a block. If it wakes the sleeping groups, they learn the past and vote in the rest of it."""
        if self.watch is None or self._past is None or self.watch.woken_at:
            return
        self.log_weights[self._starts_asleep] = -np.inf
        self._past.add(block)
        alarm = self.watch.observe(block, out.loss, self._past.first)
        if alarm is None:
            return
        start, waking = alarm
        catch_up = CatchUp(waking)
        for chunk in self._past.first(self.watch.woken_at).chunks():
            self._broadcast(chunk, catch_up)
            catch_up = CatchUp()
        if start < len(block.y):
            rest = block.cut(start, len(block.y))
            rounds = out.cut(start, len(block.y))
            self._gather_votes(self._broadcast(rest, catch_up), rounds)
            self._issue(rest, rounds.family_log_votes, rounds)

    def report(self) -> tuple[list[tuple[str, Expert]], Diagnostics]:
        """Return the surviving experts with their families, best first, and each family's diagnostics."""
        experts: list[tuple[str, Expert]] = []
        by_family: dict[str, list[Diagnostics]] = {family: [] for family in self.plan.families}
        for number, report in sorted(self.shards.reports().items()):
            family = self.plan.groups[number].family
            experts += [(family, expert) for expert in report.experts]
            by_family[family].append(report.diagnostics)
        experts.sort(key=lambda entry: -entry[1].log_weight)
        merges = self.plan.merge_diagnostics
        merged = {
            family: merges[family](facts) if family in merges else facts[0] for family, facts in by_family.items()
        }
        if self.watch:
            family = self.plan.groups[int(self._starts_asleep.argmax())].family
            merged[family] = _with_watch(merged[family], self.watch.diagnostics())
        return experts, merged

    def state(self) -> State:
        state = super().state()
        keys = self.plan.keys
        for number, group_state in self.shards.states().items():
            state |= nest(f"groups/{keys[number]}", group_state)
            state[f"log_weights/{keys[number]}"] = np.array(self.log_weights[number])
        if self.watch and self._past:
            state |= nest("watch", self.watch.state()) | nest("past", self._past.state())
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        if self.watch and self._past:
            self.watch.restore(self.watch.migrated(unnest("watch", state), self.labels_seen))
            self._past.restore(unnest("past", state))
        self.log_weights = np.array([state[f"log_weights/{key}"] for key in self.plan.keys])
        self.shards.restore({number: unnest(f"groups/{key}", state) for number, key in enumerate(self.plan.keys)})


def _with_watch(family: Diagnostics, watch: Diagnostics) -> Diagnostics:
    """Join the watch's facts to those of the family that it wakes, with the headlines and warnings of both."""
    joined = watch | family
    joined["headline"] = "\n".join(facts["headline"] for facts in (watch, family) if facts)
    if "warnings" in joined:
        joined["warnings"] = list(dict.fromkeys(watch.get("warnings", []) + family.get("warnings", [])))
    return joined
