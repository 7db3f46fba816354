"""Groups that are one sampler over the slab that holds every row."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import LONGEST_ENTRY, Frame
from slabagg.design.whitening import whiten
from slabagg.experts.group import Expert, Group
from slabagg.experts.samplers.diagnostics import describe_sampling
from slabagg.experts.samplers.sampler import Sampler
from slabagg.numerics.arrays import Floats

PRIOR_EIGENVALUE_FLOOR = 1e-14  # of Σxxᵀ, as a share of the largest: what a Gram matrix resolves


def paper_alpha(n_rows: int) -> float:
    return float(n_rows) ** -3


def slab_coordinates(X: Floats, intercept: bool, alpha: float) -> Floats:
    """A slab's rows in the coordinates that make the paper's prior, exp(-α θᵀ(Σxxᵀ)θ), standard normal."""
    return whiten(X, intercept) / math.sqrt(2 * alpha)


def prior_shape(gram: Floats, alpha: float) -> Floats:
    """The same from Σxxᵀ alone, as for rows that stream: the rows times this matrix."""
    values, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(2 * alpha * np.maximum(values, PRIOR_EIGENVALUE_FLOOR * values.max(initial=0.0)))


class OneSlab(Group):
    key, family, n_experts = "full_slab", "full slab", 1
    stored = {"log_weight": "log_weight", "sampler": "sampler"}

    def __init__(self, sampler: Sampler, coordinates: Callable[[Batch], Floats], mass: float) -> None:
        self.sampler, self.coordinates, self.log_weight = sampler, coordinates, math.log(mass)

    def play(self, block: Batch) -> Floats:
        votes, self.log_weight = self.sampler.play(self.coordinates(block), block.y).weighted(self.log_weight)
        return votes

    def experts(self) -> list[Expert]:
        return [Expert("every row is in the slab", self.log_weight, 0, 0, [], [])]

    def diagnostics(self) -> dict[str, Any]:
        return describe_sampling(self.sampler.tallies())


def looked_up(U: Floats) -> Callable[[Batch], Floats]:
    return partial(_look_up, U)


def mapped(frame: Frame, shape: Floats, longest_entry: float = LONGEST_ENTRY) -> Callable[[Batch], Floats]:
    return partial(_map, frame, frame.basis @ shape, longest_entry)


def _look_up(U: Floats, block: Batch) -> Floats:
    return U[block.positions]


def _map(frame: Frame, matrix: Floats, longest_entry: float, block: Batch) -> Floats:
    return frame.standardized(block.X, longest_entry) @ matrix
