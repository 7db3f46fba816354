"""Groups that are one sampler over the slab that holds every row."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import LONGEST_ENTRY, Frame
from slabagg.design.whitening import whiten
from slabagg.experts.group import AMPLE_LABELS_A_FEATURE, RETIRING_DEFICIT, Expert, Group
from slabagg.experts.samplers.diagnostics import describe_sampling
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.experts.samplers.sampler import Sampler
from slabagg.losses.kernels import LossKind
from slabagg.numerics.arrays import Floats
from slabagg.numerics.limits import ARITHMETIC_ERROR, EPSILON


def paper_alpha(n_rows: float) -> float:
    return float(n_rows) ** -3


def slab_coordinates(X: Floats, intercept: bool, alpha: float) -> Floats:
    """Return a slab's rows in the coordinates that make the paper's prior, exp(-α θᵀ(Σxxᵀ)θ), standard normal."""
    return whiten(X, intercept) / math.sqrt(2 * alpha)


def prior_shape(gram: Floats, alpha: float) -> Floats:
    """Return the matrix that takes rows to such coordinates, from Σxxᵀ alone, as for rows that stream."""
    values, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(2 * alpha * np.maximum(values, ARITHMETIC_ERROR * values.max(initial=0.0)))


class OneSlab(Group):
    key = "full_slab"
    family = "full slab"
    n_experts = 1
    may_retire = False  # only where no theorem rests on it
    stored = {"log_weight": "log_weight", "sampler": "sampler"}

    def __init__(self, sampler: Sampler, coordinates: Callable[[Batch], Floats], mass: float) -> None:
        self.sampler = sampler
        self.coordinates = coordinates
        self.log_weight = math.log(mass)
        self.is_cheap = isinstance(sampler, GaussianSampler)

    def play(self, block: Batch) -> Floats:
        votes, self.log_weight = self.sampler.play(self.coordinates(block), block.y).weighted(self.log_weight)
        return votes

    def review(self, total_log_weight: float) -> None:
        """Retire far behind the mixture, or once the labels are ample and the vote is lost in rounding."""
        if not (self.may_retire and isinstance(self.sampler, GaussianSampler)):
            return
        has_ample_labels = self.sampler.n_labels > AMPLE_LABELS_A_FEATURE * self.sampler.rank
        limit = -math.log(EPSILON) if has_ample_labels else RETIRING_DEFICIT
        if total_log_weight - self.log_weight > limit:
            self.log_weight = -math.inf

    def experts(self) -> list[Expert]:
        if self.log_weight == -math.inf:
            return []
        return [Expert("every row is in the slab", self.log_weight, 0, 0, [], [])]

    def diagnostics(self) -> dict[str, Any]:
        return describe_sampling(self.sampler.tallies())


def gaussian_full_slab(kind: LossKind, frame: Frame, mass: float) -> OneSlab:
    """Make the full slab under the paper's prior, in Gaussian form."""
    matrix = frame.basis @ prior_shape(frame.gram, paper_alpha(frame.n_rows))
    sampler = GaussianSampler(kind, Rungs.standard(frame.rank), matrix)
    return OneSlab(sampler, standardized(frame, LONGEST_ENTRY), mass)


def standardized(frame: Frame, longest_entry: float) -> Callable[[Batch], Floats]:
    """Return the coordinates that are a block's standardized rows."""
    return partial(_standardize, frame, longest_entry)


def _standardize(frame: Frame, longest_entry: float, block: Batch) -> Floats:
    return frame.standardized(block.X, longest_entry)


def looked_up(U: Floats) -> Callable[[Batch], Floats]:
    """Return the coordinates that are the rows of U at a block's positions."""
    return partial(_look_up, U)


def _look_up(U: Floats, block: Batch) -> Floats:
    return U[block.positions]
