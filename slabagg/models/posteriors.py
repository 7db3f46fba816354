"""The predictor of a margin loss: an average over rounds of mixtures of full-slab experts."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from slabagg.design.batch import Batch, Design
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.experts.one_slab import prior_shape
from slabagg.experts.samplers.sampler import NEGLIGIBLE_WEIGHT, Mixture
from slabagg.losses import kernels, loss_class
from slabagg.losses.interface import Loss
from slabagg.numerics.arrays import Floats, State, keyed, nest, stack, unkeyed, unnest, unstack
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import TINY
from slabagg.settings import Settings

MIXTURE_KEYS = ("weights", "means", "roots", "readouts")


class WeightedPosterior(NamedTuple):
    """One expert, or one ladder, as it stood in some round. θ is in the frame's coordinates."""

    log_weight: float
    mixture: Mixture
    alpha: float = 0.0  # if positive, the prior is exp(-α θᵀ(Σxxᵀ)θ) and the test point joins the sum
    floor: float = 0.0  # the least vote that it gives either class


class Snapshot(NamedTuple):
    share: float  # of the average
    posteriors: list[WeightedPosterior]

    def pruned(self) -> "Snapshot":
        """Return the snapshot without its posteriors and components of negligible weight."""
        heaviest = max(
            posterior.log_weight + math.log(posterior.mixture.weights.max()) for posterior in self.posteriors
        )
        posteriors = []
        for posterior in self.posteriors:
            weights, means, roots, readouts = posterior.mixture
            if posterior.log_weight - heaviest > math.log(NEGLIGIBLE_WEIGHT):
                kept = weights.sum(axis=1) > NEGLIGIBLE_WEIGHT * weights.max()
                mixture = Mixture(weights[kept] / weights[kept].sum(), means[kept], roots[kept], readouts)
                posteriors.append(posterior._replace(mixture=mixture))
        return Snapshot(self.share, posteriors)


@dataclass(frozen=True)
class PosteriorAverage:
    """A test point changes a transductive prior's precision by rank one, which is applied to the stored posterior."""

    kind: ClassVar[str] = "posteriors"

    frame: Frame
    longest_entry: float  # rows are shortened as they were in training
    snapshots: list[Snapshot]
    settings: Settings

    def predict(self, design: Design, offset: Floats | None = None) -> Floats:
        return self._loss.issue(self.log_votes(design, offset))

    def log_odds(self, design: Design, offset: Floats | None = None) -> Floats:
        if self.point is not None:  # its votes underflow where its score does not
            scores = self.frame.coordinates(design.dense, self.longest_entry) @ self.point
            return scores if offset is None else scores + offset
        return np.diff(self.log_votes(design, offset))[:, 0]

    def log_votes(self, design: Design, offset: Floats | None = None) -> Floats:
        """Return the logs of the votes for -1 and +1: (n, 2)."""
        X = design.dense
        U = self.frame.coordinates(X, self.longest_entry)
        leverages = self._leverages(X, U)
        shifts = np.zeros(len(X)) if offset is None else offset / self.settings.margin
        kind = kernels.KINDS[self.settings.loss]
        average = np.zeros((len(X), 2))
        for snapshot in self.snapshots:
            votes = np.zeros((len(X), 2))
            log_unit = np.full(len(X), -np.inf)
            for log_weight, mixture, alpha, floor in snapshot.posteriors:
                _add_votes(kind, U, shifts, leverages, *mixture, log_weight, alpha, floor, votes, log_unit)
            average += snapshot.share * votes / votes.sum(axis=1, keepdims=True)
        return np.log(np.maximum(average, TINY))

    def total_loss(self, rows: Rows) -> float:
        """Return the weighted sum of the labelled rows' losses."""

        def measure(chunk: Batch) -> float:
            losses = self._loss.of_predictions(self.predict(chunk.design, chunk.offset), chunk.y)
            return float(np.nansum(chunk.weights() * losses))

        return rows.fold(measure, float.__add__)

    def _leverages(self, X: Floats, U: Floats) -> Floats:
        """Return xᵀ(Σxxᵀ)⁻¹x for each row, which only a transductive prior reads."""
        if not any(posterior.alpha for posterior in self._posteriors):
            return np.zeros(len(X))
        leverages = np.sum((U @ prior_shape(self.frame.gram, 0.5)) ** 2, axis=1)
        # The paper's prior forgets all it knows at the least step off the span. The default ignores such a step.
        if self.settings.prior != "adaptive":
            leverages[~self.frame.spans(X)] = np.inf
        return leverages

    @property
    def point(self) -> Floats | None:
        """θ, if all the weight is on one."""
        first, *others = self._posteriors
        is_point = not (others or first.alpha or first.floor) and first.mixture.roots.shape[:2] == (1, 0)
        return first.mixture.means[0] if is_point else None

    @property
    def n_rows(self) -> int:
        return round(self.frame.n_rows)

    @property
    def _posteriors(self) -> list[WeightedPosterior]:
        return [posterior for snapshot in self.snapshots for posterior in snapshot.posteriors]

    @property
    def _loss(self) -> Loss:
        return loss_class(self.settings.loss)(self.n_rows, self.settings.margin)

    def state(self) -> State:
        posteriors = [
            keyed(MIXTURE_KEYS, posterior.mixture)
            | {"about": np.array([number, posterior.log_weight, posterior.alpha, posterior.floor])}
            for number, snapshot in enumerate(self.snapshots)
            for posterior in snapshot.posteriors
        ]
        shares = np.array([snapshot.share for snapshot in self.snapshots])
        state = {"shares": shares, "longest_entry": np.array(self.longest_entry)}
        return state | nest("frame", self.frame.state()) | nest("voices", stack(posteriors))

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        snapshots = [Snapshot(share, []) for share in state["shares"].tolist()]
        for stored in unstack(unnest("voices", state)):
            number, log_weight, alpha, floor = stored["about"].tolist()
            mixture = Mixture(*unkeyed(MIXTURE_KEYS, stored))
            snapshots[int(number)].posteriors.append(WeightedPosterior(log_weight, mixture, alpha, floor))
        return cls(Frame.from_state(unnest("frame", state)), float(state["longest_entry"]), snapshots, settings)


@compiled
def _add_votes(
    kind: kernels.LossKind,
    U: Floats,
    shifts: Floats,
    leverages: Floats,
    weights: Floats,
    means: Floats,
    roots: Floats,
    readouts: Floats,
    log_weight: float,
    alpha: float,
    floor: float,
    votes: Floats,
    log_unit: Floats,
) -> None:
    """Add one posterior's weighted votes for the rows U (n, rank) to `votes` (n, 2).

    A component gives a row the Gaussian score N(m + shift, v), with m = ⟨u, mean⟩ and v = |root u|². Under a
    transductive prior the row joins the prior's precision: with s = 1 + 2αv, Sherman-Morrison divides m and v by s,
    and the weight gains the factor sqrt((1 + leverage) / s) exp(-α m² / s).
    Each row's votes are held in units of exp(log_unit), so that none underflows.
    """
    for c in range(len(means)):
        centres = U @ means[c]
        images = U @ roots[c].T
        for i in range(len(U)):
            centre = centres[i]
            variance = 0.0
            for j in range(images.shape[1]):
                variance += images[i, j] ** 2
            log_factor = log_weight
            if alpha > 0 and leverages[i] == math.inf:  # a new direction, of which the expert knows nothing
                centre = 0.0
            elif alpha > 0:
                stiffening = 1 + 2 * alpha * variance
                log_factor += math.log((1 + leverages[i]) / stiffening) / 2 - alpha * centre**2 / stiffening
                centre /= stiffening
                variance /= stiffening
            factor = 1.0
            if log_factor > log_unit[i]:
                rescale = math.exp(log_unit[i] - log_factor)
                votes[i, 0] *= rescale
                votes[i, 1] *= rescale
                log_unit[i] = log_factor
            elif log_factor < log_unit[i]:
                factor = math.exp(log_factor - log_unit[i])
            for r in range(len(readouts)):
                against, favour = kernels.mean_votes(kind, centre + shifts[i], readouts[r] * variance)
                votes[i, 0] += factor * weights[c, r] * (floor + (1 - 2 * floor) * against)
                votes[i, 1] += factor * weights[c, r] * (floor + (1 - 2 * floor) * favour)
