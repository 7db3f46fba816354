"""Section 4.1's predictor for the hinge loss: one EWA with the prior exp(-π |θ|² / b²), which needs no design."""

import math
from functools import partial

import numpy as np

from slabagg.design.batch import Batch
from slabagg.experts.group import Expert
from slabagg.experts.one_slab import OneSlab
from slabagg.experts.samplers.sampler import Sampler
from slabagg.numerics.arrays import Floats


class Inductive(OneSlab):
    key = "inductive"
    family = "inductive"

    def __init__(self, sampler: Sampler, radius_in_margins: float, intercept: bool) -> None:
        super().__init__(sampler, partial(_scaled, radius_in_margins / math.sqrt(2 * math.pi), intercept), 1.0)

    def experts(self) -> list[Expert]:
        return [Expert("an isotropic prior on the features as given", self.log_weight)]


def _scaled(sd: float, intercept: bool, block: Batch) -> Floats:
    return sd * (np.column_stack([np.ones(len(block.X)), block.X]) if intercept else block.X)
