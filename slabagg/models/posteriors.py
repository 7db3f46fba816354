"""The predictor of a margin loss: an average over rounds of mixtures of full-slab experts."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.experts.one_slab import prior_shape
from slabagg.experts.samplers.sampler import Mixture
from slabagg.losses import kernels, loss_class
from slabagg.losses.interface import Loss
from slabagg.numerics.arrays import Floats, State, keyed, nest, stack, unkeyed, unnest, unstack
from slabagg.numerics.compiled import compiled
from slabagg.settings import Settings

NEGLIGIBLE_WEIGHT = 1e-4  # as a share of a round's heaviest component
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

    def predict(self, X: Floats) -> Floats:
        return self._loss.issue(self.log_votes(X))

    def log_odds(self, X: Floats) -> Floats:
        posterior, *others = (posterior for snapshot in self.snapshots for posterior in snapshot.posteriors)
        if (
            not others and not posterior.alpha and posterior.mixture.roots.shape[:2] == (1, 0)
        ):  # one θ, whose votes underflow
            return self.frame.coordinates(X, self.longest_entry) @ posterior.mixture.means[0]
        return np.diff(self.log_votes(X))[:, 0]

    def log_votes(self, X: Floats) -> Floats:
        frame, settings = self.frame, self.settings
        U, leverages = frame.coordinates(X, self.longest_entry), np.zeros(len(X))
        if any(posterior.alpha for snapshot in self.snapshots for posterior in snapshot.posteriors):
            leverages = np.sum((U @ prior_shape(frame.gram, 0.5)) ** 2, axis=1)
            # The paper's prior forgets all it knows at the least step off the span. The default ignores such a step.
            if settings.prior != "adaptive":
                leverages[~frame.spans(X)] = np.inf
        average = np.zeros((len(X), 2))
        for snapshot in self.snapshots:
            votes, log_unit = np.zeros((len(X), 2)), np.full(len(X), -np.inf)
            for posterior in snapshot.posteriors:
                own = (*posterior.mixture, posterior.log_weight, posterior.alpha, posterior.floor)
                _add_votes(kernels.KINDS[settings.loss], U, leverages, *own, votes, log_unit)
            average += snapshot.share * votes / (votes[:, :1] + votes[:, 1:])
        return np.log(np.maximum(average, kernels.LEAST_VOTE))

    def total_loss(self, rows: Rows) -> float:
        losses = self._loss.of_predictions
        return rows.fold(lambda chunk: float(np.nansum(losses(self.predict(chunk.X), chunk.y))), float.__add__)

    @property
    def _loss(self) -> Loss:
        return loss_class(self.settings.loss)(self.frame.n_rows, self.settings.margin)

    def state(self) -> State:
        posteriors = [
            keyed(MIXTURE_KEYS, posterior.mixture)
            | {"about": np.array([number, posterior.log_weight, posterior.alpha, posterior.floor])}
            for number, snapshot in enumerate(self.snapshots)
            for posterior in snapshot.posteriors
        ]
        shares = np.array([snapshot.share for snapshot in self.snapshots])
        own = {"shares": shares, "longest_entry": np.array(self.longest_entry)}
        return own | nest("frame", self.frame.state()) | nest("voices", stack(posteriors))

    @classmethod
    def from_state(cls, state: State, settings: Settings) -> Self:
        snapshots = [Snapshot(share, []) for share in state["shares"].tolist()]
        for own in unstack(unnest("voices", state)):
            number, log_weight, alpha, floor = own.pop("about").tolist()
            snapshots[int(number)].posteriors.append(
                WeightedPosterior(log_weight, Mixture(*unkeyed(MIXTURE_KEYS, own)), alpha, floor)
            )
        return cls(Frame.from_state(unnest("frame", state)), float(state["longest_entry"]), snapshots, settings)


@compiled
def _add_votes(
    kind: int,
    U: Floats,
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
    """Add one posterior's weighted votes. Each row's are held in units of exp(log_unit), so that none underflows."""
    for c in range(len(means)):
        centres, images = U @ means[c], U @ roots[c].T
        for i in range(len(U)):
            centre, variance, log_factor = centres[i], 0.0, log_weight
            for j in range(images.shape[1]):
                variance += images[i, j] ** 2
            if alpha > 0 and leverages[i] == math.inf:  # a new direction, of which the expert knows nothing
                centre = 0.0
            elif alpha > 0:
                stiffening = 1 + 2 * alpha * variance
                log_factor += math.log((1 + leverages[i]) / stiffening) / 2 - alpha * centre**2 / stiffening
                centre, variance = centre / stiffening, variance / stiffening
            factor = 1.0
            if log_factor > log_unit[i]:
                rescale = math.exp(log_unit[i] - log_factor) if log_unit[i] > -math.inf else 0.0
                votes[i, 0], votes[i, 1], log_unit[i] = rescale * votes[i, 0], rescale * votes[i, 1], log_factor
            elif log_factor < log_unit[i]:
                factor = math.exp(log_factor - log_unit[i])
            for r in range(len(readouts)):
                against, favour = kernels.mean_votes(kind, centre, readouts[r] * variance)
                votes[i, 0] += factor * weights[c, r] * (floor + (1 - 2 * floor) * against)
                votes[i, 1] += factor * weights[c, r] * (floor + (1 - 2 * floor) * favour)
