"""What issues the online predictions: the static experts, then any earlier run's, then the drifting ones."""

import json
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rows import Rows
from slabagg.experts.scales.features import Features
from slabagg.experts.scales.rung import LearnedScales
from slabagg.numerics.arrays import Floats, Ints, State, nest, unnest
from slabagg.online.carried import CarriedExperts, Learned
from slabagg.online.drift.experts import DriftingExperts
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.links import link_of

PROBE_ROWS = 32
PROBE_TOLERANCE = 1e-6


class Issued(NamedTuple):
    predictions: Floats
    static: Floats  # what they would be without the drifting experts
    family_log_votes: Floats  # (families, n, 2), among the coordinator's experts


class Forecaster:
    """Its answers depend on how the rows are cut into blocks only through rounding."""

    def __init__(self, coordinator: Coordinator, rows: Rows) -> None:
        """Lay the added experts over the coordinator's. `rows` are those that its plan was made for."""
        self.coordinator = coordinator
        self.rows = rows
        self.link = link_of(coordinator.plan.loss)
        settings = coordinator.plan.settings
        self.carried: CarriedExperts | None = None
        self.drift: DriftingExperts | None = None
        if settings.drift and settings.prior == "adaptive":
            self.drift = DriftingExperts(self.link, self.features, settings.labels_every)

    @cached_property
    def features(self) -> Features:
        plan = self.coordinator.plan
        for group in plan.groups:
            if isinstance(group, LearnedScales) and not group.features.ramps:
                return group.features
        return Features.of(self.rows, plan.settings.intercept)

    def go_on_from(self, learned: Learned, places: Ints) -> None:
        """Add an earlier run's experts, before the first row. Its feature j is feature `places[j]` here."""
        dense = self._probe_rows.design.block_features
        posteriors = [posterior.widened(places, self.features, dense) for posterior in learned.posteriors]
        self.carried = CarriedExperts(self.link, posteriors, self.features)
        if self.drift and learned.drift:
            self.drift.inherit(learned.drift, places)

    def play(self, block: Batch) -> Issued:
        """Predict each row, then learn its label. Rows with no label change nothing."""
        issued = self.play_static(block)
        if not self.drift:
            return issued
        return issued._replace(predictions=self.drift.play(block, issued.static))

    def play_static(self, block: Batch) -> Issued:
        """Play all but the drifting experts."""
        rounds = self.coordinator.play(block)
        static = self.carried.play(block, rounds.issued) if self.carried else rounds.issued
        return Issued(static, static, rounds.family_log_votes)

    @property
    def most_added_loss(self) -> float:
        """The most by which the total loss can exceed that of the coordinator's experts, with labels at once."""
        carried = self.carried.mixtures[0].most_excess_loss if self.carried else 0.0
        drifting = self.drift.mixture.most_excess_loss if self.drift else 0.0
        return carried + drifting

    def state(self) -> State:
        state = {"experts": self._signature(), "probe": self._probe()} | nest("coordinator", self.coordinator.state())
        if self.carried:
            state |= nest("carried", self.carried.state())
        if self.drift:
            state |= nest("drift", self.drift.state())
        return state

    def restore(self, state: State) -> bool:
        """Become the forecaster that gave `state`. If that fails, stay fresh and return False: replay the labels.

        Experts are stored in coordinates that are computed anew from the design, and that another processor or release
        may choose differently. So restored ones count only if they predict some rows as they did.
        """
        drift_state = unnest("drift", state)
        if not drift_state:  # formats 1 and 2 had no drifting experts, and go on without them
            self.drift = None
        if not np.array_equal(state.get("experts", []), self._signature()):
            return False
        if self.drift and drift_state["weights"].shape != self.drift.weights.shape:
            return False
        fresh = self.coordinator.state()
        self.coordinator.restore(unnest("coordinator", state))
        if not np.allclose(self._probe(), state["probe"], rtol=1e-12, atol=PROBE_TOLERANCE):
            self.coordinator.restore(fresh)
            return False
        if self.carried:
            self.carried.restore(unnest("carried", state))
        if self.drift:
            self.drift.restore(drift_state)
        return True

    def _signature(self) -> np.ndarray:
        groups = sorted((group.key, int(group.n_experts)) for group in self.coordinator.plan.groups)
        return np.frombuffer(json.dumps(groups).encode(), np.uint8)

    def _probe(self) -> Floats:
        return self.coordinator.play(self._probe_rows).family_log_votes

    @cached_property
    def _probe_rows(self) -> Batch:
        return next(self.rows.chunks()).cut(0, PROBE_ROWS).without_labels()
