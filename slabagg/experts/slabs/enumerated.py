"""Algorithms 1 and 2: every distinct generalized slab-expert, with equal prior mass."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import MOST_GROUPS, Expert, Group
from slabagg.experts.one_slab import paper_alpha, slab_coordinates
from slabagg.experts.samplers.diagnostics import add_tallies, describe_sampling
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Forecast, Sampler
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.experts.slabs.census import Census
from slabagg.experts.slabs.sides import LISTED_EXPERTS, describe_sides, slab_expert
from slabagg.losses import kernels
from slabagg.numerics.arrays import Bools, Floats, Ints, State, nest, stack, unnest, unstack
from slabagg.numerics.stream import new_stream
from slabagg.settings import Settings

ENUMERATED = "enumerated slabs"
FEWEST_SLABS_IN_GROUP = 16
MANY_SLABS = 500  # from here on, compiling the loop over the particles' moves saves a second or more in each run
PARTICLE_LEVELS = np.array([32, 128, 512, 2048, 8192])
PARTICLE_ROWS = 2.5e7  # the default budget: living slabs × particles × rows


@dataclass
class _Slab:
    """What the experts with one slab share. It is built when first needed, by replaying the labels so far."""

    rows: Ints  # ascending
    U: Floats
    sampler: Sampler
    log_weight: float = 0.0


def enumerated_groups(X: Floats, census: Census, settings: Settings, mass: float) -> list[Group]:
    n_groups = max(1, min(MOST_GROUPS, int(census.slab[-1] + 1) // FEWEST_SLABS_IN_GROUP))
    groups: list[Group] = []
    for number in range(n_groups):
        chosen = census.slab % n_groups == number
        part = census._replace(
            negative=census.negative[chosen], positive=census.positive[chosen], slab=census.slab[chosen]
        )
        groups.append(EnumeratedSlabs(X, part, settings, mass / len(census.slab), PARTICLE_ROWS / len(X) / n_groups))
    return groups


def merge_enumerated(diagnostics: list[dict[str, Any]]) -> dict[str, Any]:
    return describe_sampling(add_tallies(diagnostics))


class EnumeratedSlabs(Group):
    """Some slabs with all their experts.

    Under the logistic loss one wrong certain prediction eliminates an expert, and most go within a few rounds. While
    many remain, each gets few particles, since their errors average out; the survivors are rebuilt with more.
    """

    family = ENUMERATED
    stored = {"experts": "alive", "mistakes": "mistakes", "rows": "seen_rows", "labels": "seen_labels"}

    def __init__(self, X: Floats, census: Census, settings: Settings, expert_mass: float, budget: float) -> None:
        self.key = f"enumerated_slabs.{census.slab[0]}"
        self.X = X
        self.census = census
        self.settings = settings
        self.budget = budget
        self.kind = kernels.KINDS[settings.loss]
        self.n_experts = len(census.slab)
        self.log_prior = math.log(expert_mass)
        self.log_weight = math.log(expert_mass * self.n_experts)
        self.alive = np.arange(self.n_experts)
        self.mistakes = np.zeros(self.n_experts, np.int64)
        self.seen_rows = np.empty(0, np.int64)
        self.seen_labels = np.empty(0)
        self.slabs: dict[int, _Slab] = {}

    def play(self, block: Batch) -> Floats:
        votes = np.full((len(block.y), 2), -np.inf)
        start = 0
        while start < len(block.y) and len(self.alive):
            played = self._play_at_one_level(block.cut(start, len(block.y)))
            votes[start : start + len(played)] = played
            start += len(played)
        return votes

    def _play_at_one_level(self, block: Batch) -> Floats:
        """Play until so few slabs remain that the budget gives each more particles."""
        sides = self._sides(self.alive, block.positions)
        # Before each round, and after the last.
        mistakes = np.cumsum(np.column_stack([self.mistakes, sides * block.y < 0]), axis=1)
        numbers, firsts, slab_of = np.unique(self.census.slab[self.alive], return_index=True, return_inverse=True)
        fewest = np.minimum.reduceat(mistakes, firsts)
        log_best = -self._cost(fewest)
        levels = self._particles(np.count_nonzero(log_best > -np.inf, axis=0))
        n = min(len(block.y), int(np.count_nonzero(levels == levels[0])))
        block = block.cut(0, n)
        sides = sides[:, :n]

        # The experts with one slab differ only in their certain predictions, so theirs are summed first.
        shares = np.exp(-self._cost(mistakes[:, :n] - fewest[slab_of, :n]))
        inside = sides[firsts] == 0
        with np.errstate(divide="ignore"):
            against = np.log(np.add.reduceat(np.where(sides == 1, 0.0, shares), firsts))
            favour = np.log(np.add.reduceat(np.where(sides == -1, 0.0, shares), firsts))
        votes = np.stack([against, favour], axis=2)
        votes += log_best[:, :n, None]
        for k, number in enumerate(numbers.tolist()):
            lived = int(np.count_nonzero(log_best[k, :n] > -np.inf))
            self._add_slab(number, levels[0], block.cut(0, lived), inside[k, :lived], votes[k])
            if log_best[k, n] == -np.inf:
                self.slabs.pop(number, None)

        living = self._cost(mistakes[:, n]) < np.inf
        self.alive = self.alive[living]
        self.mistakes = mistakes[living, n]
        labelled = ~np.isnan(block.y)
        self.seen_rows = np.concatenate([self.seen_rows, block.positions[labelled]])
        self.seen_labels = np.concatenate([self.seen_labels, block.y[labelled]])
        if levels[n] != levels[0]:
            self.slabs.clear()
        self.log_weight = float(np.logaddexp.reduce(self._log_weights(), initial=-np.inf))
        return self.log_prior + np.logaddexp.reduce(votes, axis=0)

    def _add_slab(self, number: int, particles: int, block: Batch, inside: Bools, votes: Floats) -> None:
        """Multiply the slab's weight, and its votes on the rows inside it, into `votes`."""
        slab = self._slab(number, particles)
        forecast = Forecast(np.zeros((len(inside), 2)), np.zeros(len(inside)))
        if inside.any():
            U = slab.U[slab.rows.searchsorted(block.positions[inside])]
            forecast.log_votes[inside], forecast.log_gains[inside] = slab.sampler.play(U, block.y[inside])
        slab_votes, slab.log_weight = forecast.weighted(slab.log_weight)
        votes[: len(inside)] += slab_votes

    def _slab(self, number: int, particles: int) -> _Slab:
        if number not in self.slabs:
            inside = self._inside(number)
            slab = self._fresh_slab(number, inside, particles)
            self.slabs[number] = slab
            seen = inside[self.seen_rows]
            if seen.any():
                U = slab.U[slab.rows.searchsorted(self.seen_rows[seen])]
                slab.log_weight = float(slab.sampler.play(U, self.seen_labels[seen]).log_gains.sum())
        return self.slabs[number]

    def _fresh_slab(self, number: int, inside: Bools, particles: int) -> _Slab:
        U = slab_coordinates(self.X[inside], self.settings.intercept, paper_alpha(len(self.X)))
        sampler: Sampler
        if self.settings.sampler == "gaussian":
            sampler = GaussianSampler(self.kind, Rungs.standard(U.shape[1]))
        else:
            stream = new_stream(self.settings.seed, ENUMERATED, number)
            is_one_of_many = self.census.slab[-1] >= MANY_SLABS
            sampler = ParticleSampler(self.kind, U.shape[1], particles, stream, is_one_of_many)
        return _Slab(np.flatnonzero(inside), U, sampler)

    def _inside(self, number: int) -> Bools:
        return self._all_sides(int(self.census.slab.searchsorted(number))) == 0

    def _all_sides(self, expert: int) -> np.ndarray:
        members, point_of_row, negative, positive, _ = self.census
        return (members[positive[expert]].astype(np.int8) - members[negative[expert]])[point_of_row]

    def _sides(self, experts: Ints, rows: Ints) -> np.ndarray:
        members = self.census.members[:, self.census.point_of_row[rows]].astype(np.int8)
        return members[self.census.positive[experts]] - members[self.census.negative[experts]]

    def _cost(self, mistakes: Ints) -> Floats:
        return np.where(mistakes > 0, kernels.mistake_cost_of(self.kind), 0.0) * np.maximum(mistakes, 1)

    def _particles(self, living_slabs: Ints) -> Ints:
        if self.settings.particles or self.settings.sampler == "gaussian":
            return np.full(len(living_slabs), self.settings.particles or 0)
        affordable = PARTICLE_LEVELS.searchsorted(self.budget / np.maximum(living_slabs, 1), side="right")
        return PARTICLE_LEVELS[np.maximum(affordable - 1, 0)]

    def _log_weights(self) -> Floats:
        numbers, slab_of = np.unique(self.census.slab[self.alive], return_inverse=True)
        particles = self._particles(np.array([len(numbers)]))[0]
        slab_log_weights = np.array([self._slab(number, particles).log_weight for number in numbers.tolist()])
        return self.log_prior + slab_log_weights[slab_of] - self._cost(self.mistakes)

    def state(self) -> State:
        state = super().state()
        state["slabs"] = np.array(list(self.slabs), np.int64)
        state["slab_weights"] = np.array([slab.log_weight for slab in self.slabs.values()])
        return state | nest("samplers", stack([slab.sampler.state() for slab in self.slabs.values()]))

    def restore(self, state: State) -> None:
        super().restore(state)
        samplers = unstack(unnest("samplers", state))
        self.slabs = {}
        for number, log_weight, sampler in zip(state["slabs"].tolist(), state["slab_weights"], samplers, strict=True):
            slab = self._fresh_slab(number, self._inside(number), 2)
            slab.log_weight = float(log_weight)
            slab.sampler.restore(sampler)
            self.slabs[number] = slab
        self.log_weight = float(np.logaddexp.reduce(self._log_weights(), initial=-np.inf))

    def experts(self) -> list[Expert]:
        log_weights = self._log_weights()
        experts = []
        for rank, k in enumerate(np.argsort(-log_weights, kind="stable")):
            sides = self._all_sides(self.alive[k])
            experts.append(slab_expert(describe_sides(sides, self.X), log_weights[k], sides, rank < LISTED_EXPERTS))
        return experts

    def diagnostics(self) -> dict[str, Any]:
        tallies = add_tallies(slab.sampler.tallies() for slab in self.slabs.values())
        return {"surviving_slabs": len(self.slabs), **tallies}
