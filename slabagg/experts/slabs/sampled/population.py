"""One population of chains as a group of experts."""

import math
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import Expert, Group
from slabagg.experts.one_slab import paper_alpha
from slabagg.experts.slabs.sampled.bridging import BridgedChains
from slabagg.experts.slabs.sampled.mixing import SAMPLED
from slabagg.experts.slabs.sampled.priors import SlabPrior, Stratum
from slabagg.experts.slabs.sides import LISTED_EXPERTS, describe_sides, slab_expert
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.stream import new_stream
from slabagg.settings import Settings

RETIREMENT_SLACK = 20.0
WARM_UP_LABELS = 20  # for each dimension: until θ has collapsed, even the right slab falls behind


class PopulationStatus(IntEnum):
    ALIVE = 0
    OUTWEIGHED = 1
    CONTRADICTED = 2


class Population(Group):
    family = SAMPLED
    stored = {"log_weight": "log_weight", "deficit": "deficit", "status": "status", "chains": "chains"}

    def __init__(
        self, X: Floats, prior: SlabPrior, stratum: Stratum, settings: Settings, mass: float, number: int
    ) -> None:
        assert settings.particles
        self.key = f"sampled_slabs.{number}"
        self.X = X
        self.prior = prior
        self.stratum = stratum
        self.settings = settings
        self.mass = mass
        self.number = number
        self.n_experts = settings.particles
        self.log_weight = math.log(mass)
        self.status = PopulationStatus.ALIVE
        self.deficit = 0.0  # nats behind the mixture, at the last review

    @cached_property
    def chains(self) -> BridgedChains:
        """Build the chains on first use, so that a fresh group is small when it is sent to an actor."""
        alpha = paper_alpha(len(self.X))
        stream = new_stream(self.settings.seed, SAMPLED, self.number)
        return BridgedChains(kernels.KINDS[self.settings.loss], self.prior, self.stratum, alpha, self.n_experts, stream)

    def play(self, block: Batch) -> Floats:
        if self.status != PopulationStatus.ALIVE:
            return np.full((len(block.y), 2), -np.inf)
        votes, self.log_weight = self.chains.play_rows(block.positions, block.y).weighted(self.log_weight)
        if self.log_weight == -np.inf:
            self.status = PopulationStatus.CONTRADICTED
        return votes

    def review(self, total_log_weight: float) -> None:
        """Retire the population if it trailed too far at the last review, and trails by more still now.

        A good slab may trail by what it costs to learn θ, at most 2 d log T, and by the sampler's error on top.
        """
        n_rows, rank = self.prior.rows.shape
        if self.status != PopulationStatus.ALIVE or len(self.chains.history) < WARM_UP_LABELS * rank:
            return
        before = self.deficit
        self.deficit = total_log_weight - self.log_weight
        if self.deficit > before > 2 * rank * math.log(n_rows) + RETIREMENT_SLACK:
            self.status = PopulationStatus.OUTWEIGHED
            self.log_weight = -np.inf

    def experts(self) -> list[Expert]:
        if self.status != PopulationStatus.ALIVE:
            return []
        _, firsts, expert_of = np.unique(self.chains.expert_keys(), return_index=True, return_inverse=True)
        shares = np.bincount(expert_of, self.chains.weights)
        experts = []
        for rank, k in enumerate(np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]):
            sides = self.chains.sides[:, firsts[k]]
            description = f"{self.stratum.name}: {describe_sides(sides, self.X)}"
            experts.append(
                slab_expert(description, self.log_weight + math.log(shares[k]), sides, rank < LISTED_EXPERTS)
            )
        return experts

    def diagnostics(self) -> dict[str, Any]:
        return {
            "stratum": self.stratum.name,
            "prior_mass": self.mass,
            "fate": PopulationStatus(self.status).name.lower(),
            "dropped_share": math.exp(-self.deficit) if self.status == PopulationStatus.OUTWEIGHED else 0.0,
            "log_evidence": self.log_weight - math.log(self.mass),
            "chains": len(self.chains.weights),
            "effective_sample_size": self.chains.effective_size(),
            "distinct_experts_visited": len(self.chains.visited),
            "tallies": self.chains.tallies(),
        }
