"""Small steps shared by the weighted populations of the sparse priors."""

import zlib
from typing import NamedTuple

import numpy as np

from slabagg.experts.samplers.smc.steps import resample
from slabagg.numerics.arrays import Bools, Floats, Ints


class PopulationSeed(NamedTuple):
    """One of a family's independent populations."""

    seed: int
    number: int
    size: int

    def random(self, family: str, n_labels: int) -> np.random.Generator:
        """Return a stream for the refresh after this many labels, so that there is no random state to store."""
        return np.random.default_rng([self.seed, zlib.crc32(family.encode()), self.number, n_labels])


def shares(log_weights: Floats) -> Floats:
    """Normalize weights that are given by their logs."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def ancestors(log_weights: Floats, random: np.random.Generator) -> Ints:
    """Resample a whole population."""
    return resample(shares(log_weights), len(log_weights), random.random())


def accepted(log_ratio: Floats, random: np.random.Generator) -> Bools:
    """Apply the Metropolis-Hastings test."""
    return log_ratio > -random.exponential(size=log_ratio.shape)
