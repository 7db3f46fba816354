"""The ladder: full-slab experts at many prior scales, for data that is easier than the worst case."""

import math
from typing import Any, NamedTuple

import numpy as np

from slabagg.design.frame import Frame
from slabagg.experts.group import Expert
from slabagg.experts.one_slab import OneSlab, standardized
from slabagg.experts.samplers.gaussian.filtering import GaussianSampler
from slabagg.experts.samplers.gaussian.rungs import Rungs
from slabagg.losses.kernels import LossKind


class Geometry(NamedTuple):
    name: str
    power: int  # along each principal axis, the prior's spread of margins is the features' spread to this power
    mass: float


SCALES = 2.0 ** np.arange(-4, 10)
GEOMETRIES = (
    Geometry("standardized features", 1, 0.45),
    Geometry("leading components", 2, 0.45),
    Geometry("whitened features", 0, 0.1),
)
READOUTS = np.array([1.0, 0.3, 0.05])  # shares of the posterior variance; the smaller ones win on separable data
INTERCEPT_VARIANCE = 4.0
# Longer rows are scaled down to this. Such a row still confines θ to one side of a hyperplane, and two with opposite
# labels collapse the posterior along one direction only.
LADDER_ENTRY = 1e8


def ladder_rungs(frame: Frame) -> Rungs:
    """Return a prior for each geometry and scale, in the frame's coordinates."""
    shapes = [frame.spreads ** (2 * geometry.power) for geometry in GEOMETRIES]
    variances = np.concatenate([np.outer(SCALES**2, shape * len(shape) / (shape.sum() or 1)) for shape in shapes])
    if frame.intercept:
        # The boundary may lie anywhere among the rows, so the intercept's scale grows with the slopes'.
        variances = np.column_stack([INTERCEPT_VARIANCE + 2 * np.tile(SCALES**2, len(GEOMETRIES)), variances])
    return Rungs(variances, np.repeat([geometry.mass / len(SCALES) for geometry in GEOMETRIES], len(SCALES)), READOUTS)


def describe_rung(rung: int) -> str:
    return f"slope scale {SCALES[rung % len(SCALES)]:g} on {GEOMETRIES[rung // len(SCALES)].name}"


class Ladder(OneSlab):
    key = "ladder"
    family = "ladder"
    n_experts = len(SCALES) * len(GEOMETRIES) * len(READOUTS)
    sampler: GaussianSampler

    def __init__(self, kind: LossKind, frame: Frame, mass: float) -> None:
        sampler = GaussianSampler(kind, ladder_rungs(frame), frame.basis)
        super().__init__(sampler, standardized(frame, LADDER_ENTRY), mass)
        self.frame = frame

    def experts(self) -> list[Expert]:
        return [
            Expert(f"{describe_rung(rung)}, variance × {readout:g}", self.log_weight + math.log(weight), 0, 0, [], [])
            for rung, weights in zip(self.sampler.active.tolist(), self.sampler.weights, strict=True)
            for readout, weight in zip(READOUTS, weights, strict=True)
        ]

    def diagnostics(self) -> dict[str, Any]:
        leader = max(self.experts(), key=lambda expert: expert.log_weight)
        return super().diagnostics() | {"leader": leader.description}
