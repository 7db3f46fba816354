"""One independent population of anchored experts, as a group."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.anchored.design import AnchorDesign
from slabagg.experts.anchored.family import ANCHORED, anchored_key
from slabagg.experts.anchored.gaussian import GaussianForm, nearly_gaussian
from slabagg.experts.anchored.history import SeenRows
from slabagg.experts.anchored.posterior import AnchoredPosterior, Filtered
from slabagg.experts.group import Expert, Group
from slabagg.experts.samplers.sampler import Forecast
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses.interface import probability_floor
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.numerics.stream import new_stream

LISTED_ANCHOR_SETS = 2  # of each group, the heaviest have their certain rows listed
NAMED_ANCHORS = 8
GAUSSIAN_GROWTH = 8  # of the labels, while the Gaussian form predicts unchecked
SURPRISED_GROWTH = 1.1  # of the labels, before it may predict again


@dataclass
class HandOvers(Stateful):
    """When the Gaussian form predicted. Positions are counts of labels."""

    stored = {"next_check": "next_check", "first_at": "first_at", "labels": "labels", "surprises": "surprises"}

    next_check: int = 0  # where the Gaussian form must stop; or, while the chains predict, where it may start
    first_at: int = 0
    labels: int = 0
    surprises: int = 0


class Anchored(Group):
    family = ANCHORED
    stored = {"log_weight": "log_weight", "hand_overs": "hand_overs", "labels": "labels", "posterior": "posterior"}

    def __init__(
        self, kind: int, design: AnchorDesign, count: int, seed: int, number: int, mass: float, hand_over: bool
    ) -> None:
        self.kind, self.design, self.mass, self.hand_over = kind, design, mass, hand_over
        self.n_experts, self.log_weight = count, math.log(mass)
        self.labels, self.hand_overs = SeenRows(design), HandOvers()
        self.gaussian: GaussianForm | None = None
        self.key, self._first_stream = anchored_key(number), new_stream(seed, "anchored", number)

    @cached_property
    def posterior(self) -> AnchoredPosterior:
        """Drawn on first use, so that it is the actor that does the work."""
        posterior = self._blank_posterior()
        posterior.draw_prior()
        return posterior

    def _blank_posterior(self) -> AnchoredPosterior:
        return AnchoredPosterior(self.kind, self.design, self.n_experts, self._first_stream.copy())

    def play(self, block: Batch) -> Floats:
        U, votes, start = self.design.coordinates(block.X), np.empty((len(block.y), 2)), 0
        seen_after = len(self.labels) + np.cumsum(block.y == block.y)
        # No issued probability is lower. Without it, one label that no particle foresaw could cost a group 1e9 nats.
        least_gain = math.log(probability_floor(self.design.n_rows))
        while start < len(U):
            stop = int(np.searchsorted(seen_after, self.hand_overs.next_check)) + 1 if self.gaussian else len(U)
            ahead = Batch.of(block.positions[start:stop], U[start:stop], block.y[start:stop])
            forecast = self._play_gaussian(self.gaussian, ahead) if self.gaussian else self._play_chains(ahead)
            forecast = forecast._replace(log_gains=np.maximum(forecast.log_gains, least_gain))
            stop = start + len(forecast.log_gains)
            (votes[start:stop], self.log_weight), start = forecast.weighted(self.log_weight), stop
        return votes

    def _play_chains(self, block: Batch) -> Forecast:
        """Up to the first label that calls for a refresh. The block's rows are in the design's coordinates."""
        out = Filtered(np.empty((len(block.y), 2)), np.empty(len(block.y)))
        last = self.posterior.filter(block.X, block.y, out)
        played = block.cut(0, last + 1)
        self.labels.add(played)
        if last < len(block.y):
            out.log_gains[last] = self._catch_up()
        return Forecast.of(self.kind, out.votes[: last + 1], played.y, out.log_gains[: last + 1])

    def _play_gaussian(self, gaussian: GaussianForm, block: Batch) -> Forecast:
        """Up to a surprise or the next check. Only the chains can find a better expert at another scale."""
        (forecast, surprised), before, record = gaussian.play(block.X, block.y), len(self.labels), self.hand_overs
        self.labels.add(block.cut(0, len(forecast.log_gains)))
        record.labels += len(self.labels) - before
        if surprised:
            record.surprises += 1
            record.next_check = int(len(self.labels) * SURPRISED_GROWTH)
        if surprised or len(self.labels) == record.next_check:
            self._catch_up()
        return forecast

    def _catch_up(self) -> float:
        """Let the chains learn every label so far, and choose who predicts next. Returns the new labels' evidence."""
        signed, record = self.labels.signed(), self.hand_overs
        log_gain, self.gaussian = self.posterior.absorb(signed), None
        if self.hand_over and len(signed) >= record.next_check and nearly_gaussian(self.posterior, signed):
            self.gaussian = GaussianForm.of(self.posterior, signed)
            record.first_at, record.next_check = record.first_at or len(signed), len(signed) * GAUSSIAN_GROWTH
        return log_gain

    def learn(self, block: Batch) -> None:
        """Take in many labels in a few tempering steps, for a fit. The weight gains their evidence."""
        assert not self.gaussian, "a group that has handed over must go on with play"
        self.labels.add(Batch.of(block.positions, self.design.coordinates(block.X), block.y))
        if len(self.labels) > self.posterior.tallies.labels:
            self.log_weight += self.posterior.absorb(self.labels.signed())

    def state(self) -> State:
        return super().state() | (nest("gaussian", self.gaussian.state()) if self.gaussian else {})

    def restore(self, state: State) -> None:
        self.posterior, self.gaussian = self._blank_posterior(), None
        super().restore(state)
        if gaussian := unnest("gaussian", state):
            self.gaussian = GaussianForm(self.kind, gaussian["root"])
            self.gaussian.restore(gaussian)

    def anchor_sets(self) -> list[tuple[list[int], float, Floats]]:
        """Heaviest first: the anchors' positions in the design, their share of the weight, and their likeliest θ."""
        particles, weights = self.posterior.particles, self.posterior.weights
        order = np.argsort(-weights, kind="stable")
        named = np.sort(self.design.positions[particles.anchors[order]], axis=1)
        sets, firsts, set_of = np.unique(named, axis=0, return_index=True, return_inverse=True)
        shares = np.bincount(set_of.ravel(), weights[order])
        leading = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        return [(sets[k].tolist(), float(shares[k]), particles.theta[order[firsts[k]]]) for k in leading]

    def experts(self) -> list[Expert]:
        """A row counts as certain if its score is beyond log T, the half-width of the paper's slab."""
        design, experts = self.design, []
        positions, firsts = np.unique(design.positions, return_index=True)  # a row may be a candidate twice
        rows = design.candidates[firsts]
        among = "rows" if design.complete else "sampled rows"
        for place, (anchors, share, theta) in enumerate(self.anchor_sets()):
            scores = rows @ theta / math.log(max(design.n_rows, 3))
            negative, positive = (positions[side] for side in (scores < -1, scores > 1))
            more = f" and {len(anchors) - NAMED_ANCHORS} more" if len(anchors) > NAMED_ANCHORS else ""
            description = (
                f"anchors {', '.join(map(str, anchors[:NAMED_ANCHORS]))}{more}: {len(negative):,} certainly negative "
                f"and {len(positive):,} certainly positive, of {len(rows):,} {among}"
            )
            expert = Expert(
                description, self.log_weight + math.log(share), len(negative), len(positive), anchors=anchors
            )
            if place < LISTED_ANCHOR_SETS:
                expert = expert._replace(certain_negative=negative.tolist(), certain_positive=positive.tolist())
            experts.append(expert)
        return experts

    def diagnostics(self) -> dict[str, Any]:
        return asdict(self.posterior.tallies) | {
            "log_evidence": self.log_weight - math.log(self.mass),
            "particles": self.n_experts,
            "scale_of_bound": self.design.rank * math.log(max(self.design.n_rows, 3)),
            "candidates": len(self.design.candidates),
            "all_rows_are_candidates": self.design.complete,
            "handed_over_at": self.hand_overs.first_at,
            "gaussian_labels": self.hand_overs.labels,
            "surprises": self.hand_overs.surprises,
        }
