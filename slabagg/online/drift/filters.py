"""The drifting filters: their priors, the entries that they read of a row, and what they have learned."""

import math

import numpy as np

from slabagg.design.batch import NO_LEVEL, Design, SparseRows
from slabagg.design.standardization import LARGE_ENTRY
from slabagg.experts.samplers.stateful import Stateful
from slabagg.experts.scales.features import Features
from slabagg.numerics.arrays import Floats, Ints, State
from slabagg.online.drift.kernels import FIRST_SLOPE_SLOT, GAIN_SLOT, LEVEL_SLOT, filter_rows
from slabagg.online.links import ScoreLink

# For the level, the gain and the slopes in turn: the labels that halve a mean, and the prior variance in squared
# log-odds. A row's slopes share theirs. Chosen on six real tables in the order of time: see docs/reference/drift.md.
DRIFT_RUNGS = (
    (10, 1, 100_000, 0.3, 10_000, 0.3),
    (10, 4, 3000, 0.3, 100, 10),
    (10, 4, 100_000, 0.3, 10_000, 1),
    (10, 40, 3000, 0.3, 300, 60),
    (10, 40, 3000, 0.3, 3000, 20),
    (30, 0.3, 100_000, 0.3, 30_000, 0.1),
    (100, 0.3, 100_000, 0.3, 10_000, 0.3),
    (100, 1, 3000, 0.3, 3000, 2),
    (100, 10, 3000, 0.3, 100, 10),
    (100, 10, 3000, 0.3, 3000, 60),
    (300, 0.1, 100_000, 0.3, 1, 0),
    (300, 3, 3000, 0.3, 1000, 10),
    (1000, 0.3, 100_000, 0.3, 3000, 0.3),
    (1000, 1, 100_000, 0.3, 1000, 1),
    (3000, 0.03, 100_000, 0.03, 1, 0),
    (3000, 0.1, 100_000, 0.3, 3000, 0.1),
    (3000, 3, 100_000, 0.3, 10_000, 2),
    (10_000, 0.1, 100_000, 0.3, 10_000, 0.03),
    (30_000, 1, 100_000, 0.3, 30_000, 0.3),
)
RESPONSE_NOISE = 4.0  # a response then counts as much as a label at even odds, so one set of priors serves both
MOST_SLOPE_SLOTS = 2**14  # further features share these: only a frequent one is seen to drift


class DriftFilters(Stateful):
    """Filter 0 never moves: it stands for the static score, against which the others are judged."""

    stored = {"states": "states", "updated": "updated"}

    def __init__(self, link: ScoreLink, features: Features) -> None:
        self.link = link
        self.features = features
        still = (math.inf, link.calibration_variance) * 3
        self.priors = np.array([still, *DRIFT_RUNGS]).T.reshape(3, 2, -1).copy()
        self.priors[:, 0] = 1 / self.priors[:, 0]
        self.priors[FIRST_SLOPE_SLOT, 1] /= max(features.entries_a_row, 1)
        if not features.intercept:
            self.priors[LEVEL_SLOT, 1] = 0.0
        n_slots = FIRST_SLOPE_SLOT + min(max(len(features.scale), 1), MOST_SLOPE_SLOTS)
        self.states = np.zeros((n_slots, 2, self.count))
        self.updated = np.zeros(n_slots, np.int64)

    @property
    def count(self) -> int:
        return self.priors.shape[2]

    def play(self, design: Design, scores: Floats, y: Floats, times: Ints) -> Floats:
        """Return each filter's forecasts (n, count) over the static `scores`, learning each label after its row."""
        # The filters of a response work in units of its noise, in which the static score has no known size.
        gains = np.zeros(len(y)) if self.link.is_response else scores
        starts, features, values = scaled_entries(self.features, design, np.column_stack([np.ones(len(y)), gains]))
        slots = np.where(features < 0, features + FIRST_SLOPE_SLOT, slot_of(features))
        forecasts = np.empty((len(y), self.count))
        rows = (np.array(scores), np.array(y), times, starts, slots, values)
        scratch = np.empty((4, self.count))
        noise_variance = RESPONSE_NOISE if self.link.is_response else None
        filter_rows(noise_variance, *rows, self.priors, self.states, self.updated, forecasts, *scratch)
        return forecasts

    def shifts(self, weights: Floats, time: int) -> tuple[float, float, Floats]:
        """Return the weighted means, as forecast for `time`, of the level, the gain and each feature's slope."""
        kinds = np.minimum(np.arange(len(self.updated)), FIRST_SLOPE_SLOT)
        kept = 1 / (1 + (time - self.updated)[:, None] * self.priors[kinds, 0])
        means = (kept * self.states[:, 0]) @ weights
        return means[LEVEL_SLOT], means[GAIN_SLOT], means[slot_of(np.arange(len(self.features.scale)))]

    def inherit(self, state: State, places: Ints, time: int) -> None:
        """Go on from filters that stopped at `time`, and whose feature j is feature `places[j]` here."""
        old = np.r_[LEVEL_SLOT, GAIN_SLOT, slot_of(np.arange(len(places)))]
        new = np.r_[LEVEL_SLOT, GAIN_SLOT, slot_of(places)]
        kinds = np.minimum(new, FIRST_SLOPE_SLOT)
        self.states[new] = state["states"][old]
        self.states[new, 1] = np.minimum(self.states[new, 1], self.priors[kinds, 1])  # a prior may have narrowed
        self.updated[new] = state["updated"][old] - time


def slot_of(features: np.ndarray) -> Ints:
    return FIRST_SLOPE_SLOT + features.astype(np.int64) % MOST_SLOPE_SLOTS


def scaled_entries(features: Features, design: Design, leading: Floats) -> SparseRows:
    """Return the rows' scaled entries, after the k columns of `leading`, which count as the features -k to -1."""
    n_rows, n_leading = leading.shape
    dense = design.block_features
    sparse = design.sparse
    with np.errstate(over="ignore"):
        block = (design.block - features.centre[dense]) / features.scale[dense]
        scaled = sparse.values / features.scale[sparse.features]
    has_level = design.levels != NO_LEVEL
    fixed_values = np.hstack([leading, np.clip(block, -LARGE_ENTRY, LARGE_ENTRY), has_level])
    always = np.r_[np.arange(-n_leading, 0), dense].astype(np.int32)
    fixed_features = np.hstack([np.broadcast_to(always, (n_rows, len(always))), np.where(has_level, design.levels, 0)])

    width = fixed_values.shape[1]
    starts = sparse.starts + width * np.arange(n_rows + 1)
    if not len(scaled):
        return SparseRows(starts, fixed_features.ravel(), fixed_values.ravel())
    row_ends = width * np.repeat(np.arange(1, n_rows + 1), np.diff(sparse.starts))
    return SparseRows(
        starts,
        np.insert(fixed_features.ravel(), row_ends, sparse.features),
        np.insert(fixed_values.ravel(), row_ends, np.clip(scaled, -LARGE_ENTRY, LARGE_ENTRY)),
    )
