"""One independent population of anchored experts, as a group.

A watch follows the group's regret. At each of its checks the chains take over from the Gaussian form, and start again
from the best θ if they have missed it. The Gaussian form may predict only while that regret is low.
"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import ArrayRows
from slabagg.experts.anchored.design import AnchorDesign
from slabagg.experts.anchored.family import ANCHORED, GroupSetup
from slabagg.experts.anchored.gaussian import GaussianForm, nearly_gaussian
from slabagg.experts.anchored.history import SeenRows
from slabagg.experts.anchored.listing import list_experts
from slabagg.experts.anchored.posterior import AnchoredPosterior, Filtered
from slabagg.experts.anchored.watching import BEHIND_SHARE
from slabagg.experts.group import Diagnostics, Expert, Group
from slabagg.experts.samplers.sampler import Forecast
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses.interface import probability_floor
from slabagg.numerics.arrays import Floats, State, nest, unnest
from slabagg.numerics.limits import TINY
from slabagg.numerics.stream import new_stream


@dataclass
class HandOvers(Stateful):
    """When the Gaussian form predicted."""

    stored = {"first_at": "first_at", "labels": "labels", "surprises": "recalls"}

    first_at: int = 0  # a count of labels
    labels: int = 0
    recalls: int = 0  # of the chains


@dataclass
class Misses(Stateful):
    """How often a check found the particles far behind the best θ."""

    stored = {"reseedings": "reseedings", "unresolved": "unresolved"}

    reseedings: int = 0
    unresolved: int = 0  # no particle could hold that θ


class Anchored(Group):
    family = ANCHORED
    stored = {"log_weight": "log_weight", "hand_overs": "hand_overs", "labels": "labels", "posterior": "posterior"}

    def __init__(self, design: AnchorDesign, setup: GroupSetup) -> None:
        self.design = design
        self.setup = setup
        self.key = setup.key
        self.n_experts = setup.n_particles
        self.log_weight = math.log(setup.mass)
        self.labels = SeenRows(design)
        self.hand_overs = HandOvers()
        self.misses = Misses()
        self.watch = setup.new_watch(design.rank) if setup.new_watch else None
        self.gaussian: GaussianForm | None = None

    @cached_property
    def posterior(self) -> AnchoredPosterior:
        """Drawn on first use, so that it is the actor that does the work."""
        posterior = self._blank_posterior()
        posterior.draw_prior()
        return posterior

    def _blank_posterior(self) -> AnchoredPosterior:
        stream = new_stream(self.setup.seed, "anchored", self.setup.number)
        return AnchoredPosterior(self.setup.kind, self.design, self.n_experts, stream)

    def play(self, block: Batch) -> Floats:
        ahead = Batch.of(block.positions, self.design.coordinates(block.X), block.y)
        votes = np.empty((len(block.y), 2))
        # No issued probability is lower. Without it, one label that no particle foresaw could cost a group 1e9 nats.
        least_gain = math.log(probability_floor(self.design.n_rows))
        start = 0
        while start < len(block.y):
            rest = ahead.cut(start, len(block.y))
            forecast = self._play_gaussian(self.gaussian, rest) if self.gaussian else self._play_chains(rest)
            forecast = forecast._replace(log_gains=np.maximum(forecast.log_gains, least_gain))
            stop = start + len(forecast.log_gains)
            votes[start:stop], self.log_weight = forecast.weighted(self.log_weight)
            start = stop
        return votes

    def _play_chains(self, block: Batch) -> Forecast:
        """Play rows in the design's coordinates, as far as a label that calls for a refresh or a check."""
        out = Filtered(np.empty((len(block.y), 2)), np.empty(len(block.y)))
        weighting = self.posterior.weighting()
        learned = self.posterior.filter(block.X, block.y, out)
        played = block.cut(0, learned + 1)
        log_votes = np.log(np.maximum(out.votes[: len(played.y)], TINY))
        due = self._follow(played, log_votes)
        if due is not None:
            played = played.cut(0, due)
            if due <= learned:  # the particles have seen rounds that come after the check
                self.posterior.rewind(weighting)
                self.posterior.filter(played.X, played.y, out)
        self.labels.add(played)
        needs_refresh = len(played.y) > learned
        if needs_refresh:
            out.log_gains[learned] = self.posterior.absorb(self.labels.signed())
        if due is not None:
            self._check()
        if needs_refresh:
            self._hand_over_if_safe()
        count = len(played.y)
        return Forecast.of(self.setup.kind, out.votes[:count], played.y, out.log_gains[:count])

    def _play_gaussian(self, gaussian: GaussianForm, block: Batch) -> Forecast:
        """Play rows as far as the next check, at which the chains catch up: only they can change the scale."""
        forecast = gaussian.play(block.X, block.y)
        due = self._follow(block, forecast.log_votes)
        played = block.cut(0, due or len(block.y))
        self.labels.add(played)
        self.hand_overs.labels += int(np.count_nonzero(~np.isnan(played.y)))
        if due is None:
            return forecast
        self.gaussian = None
        self.hand_overs.recalls += 1
        self.posterior.absorb(self.labels.signed())
        self._check()
        self._hand_over_if_safe()
        return Forecast(forecast.log_votes[:due], forecast.log_gains[:due])

    def _follow(self, block: Batch, log_votes: Floats) -> int | None:
        """Show the watch these rounds. If a check falls due, return how many rounds come before it."""
        places = np.flatnonzero(~np.isnan(block.y))
        if self.watch is None or not len(places):
            return None
        labelled = block.labelled()
        count = self.watch.follow(labelled.X, labelled.y, self.watch.losses(log_votes[places], labelled.y))
        return None if count is None else int(places[count - 1]) + 1

    def _check(self) -> None:
        """Find the best θ on the past. If every particle is far behind it, half of the chains start again there."""
        assert self.watch
        signed = self.labels.signed()
        particles = self.posterior.particles.theta
        losses = self.posterior.losses(particles, signed)
        best = self.watch.check(ArrayRows(signed, np.ones(len(signed))), np.r_[0.0, particles[losses.argmin()]])
        if self.setup.hands_over and len(signed) == self.watch.planned_check:
            # The run did not share in a negative regret before the waking, so the Gaussian form may not spend it.
            self.watch.loss = max(self.watch.loss, best.loss)
        far_ahead = losses.min() - BEHIND_SHARE * self.watch.level(len(signed))
        anchors = None
        if self.posterior.losses(np.array([best.slopes]), signed)[0] < far_ahead:
            anchors = self.design.anchors_for(best.slopes)
        elif best.loss >= far_ahead:
            return
        if anchors is None:
            self.misses.unresolved += 1
        else:
            self.misses.reseedings += 1
            self.posterior.reseed(anchors, best.slopes, signed)

    def _hand_over_if_safe(self) -> None:
        if not (self.setup.hands_over and self.watch and self.watch.headroom >= 0):
            return
        signed = self.labels.signed()
        if nearly_gaussian(self.posterior, signed):
            self.gaussian = GaussianForm.of(self.posterior, signed)
            self.hand_overs.first_at = self.hand_overs.first_at or len(signed)

    def learn(self, block: Batch) -> None:
        """Take in many labels in a few tempering steps, for a fit. The weight gains their evidence."""
        assert not self.watch, "a watch must see each round's prediction, so a group that has one goes on with play"
        self.labels.add(Batch.of(block.positions, self.design.coordinates(block.X), block.y))
        if len(self.labels) > self.posterior.tallies.labels:
            self.log_weight += self.posterior.absorb(self.labels.signed())

    def state(self) -> State:
        state = super().state()
        if self.gaussian:
            state |= nest("gaussian", self.gaussian.state())
        if self.watch:
            state |= nest("watch", self.watch.state()) | nest("misses", self.misses.state())
        return state

    def restore(self, state: State) -> None:
        self.posterior = self._blank_posterior()
        super().restore(state)
        self.gaussian = None
        if "gaussian/root" in state:
            self.gaussian = GaussianForm(self.setup.kind, state["gaussian/root"])
            self.gaussian.restore(unnest("gaussian", state))
        if self.watch and "watch/labels" in state:
            self.watch.restore(unnest("watch", state))
            self.misses.restore(unnest("misses", state))
        elif self.watch:  # format 2 had none, and the weight stands in for the loss
            self.watch.labels = len(self.labels)
            self.watch.loss = math.log(self.setup.mass) - self.log_weight
            self.watch.planned_check = len(self.labels) + 1

    def experts(self) -> list[Expert]:
        return list_experts(self.posterior, self.log_weight)

    def diagnostics(self) -> Diagnostics:
        return {
            **asdict(self.posterior.tallies),
            **asdict(self.misses),
            "log_evidence": self.log_weight - math.log(self.setup.mass),
            "particles": self.n_experts,
            "scale_of_bound": self.design.rank * math.log(max(self.design.n_rows, 3)),
            "candidates": len(self.design.candidates),
            "all_rows_are_candidates": self.design.complete,
            "handed_over_at": self.hand_overs.first_at,
            "gaussian_labels": self.hand_overs.labels,
            "surprises": self.hand_overs.recalls,
        }
