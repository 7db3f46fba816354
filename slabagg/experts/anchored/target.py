"""The distribution that the chains leave invariant.

A state is d independent rows S of the candidates and their margins z, which determine θ by X_S θ = z. The target is

    p(S, z) ∝ (scale² + |z|²)^(-(d + 1)/2) · exp(-Σ_i power_i · loss(⟨y_i x_i, θ⟩)).
"""

from typing import NamedTuple

import numpy as np

from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled


class AnchoredParticles(NamedTuple):
    """Each field is (count, d)."""

    anchors: Ints
    margins: Floats
    theta: Floats


class AnchoredChain(NamedTuple):
    """One state, which the moves change in place. Each field is (d,)."""

    anchors: Ints
    margins: Floats
    theta: Floats


class Labelled(NamedTuple):
    columns: Floats  # (d, n): a column for each row, times its label
    powers: Floats  # (n,)

    @classmethod
    def of(cls, signed: Floats) -> "Labelled":
        """Take rows (n, d) at their full power."""
        return cls(signed.T.copy(), np.ones(len(signed)))


class AnchoredTarget(NamedTuple):
    """Moves see only the rows near the boundary, and the far ones are checked afterwards."""

    kind: kernels.LossKind
    candidates: Floats  # (T, d)
    near: Labelled
    far: Labelled
    root: Floats  # (d, d): root rootᵀ is about the posterior's covariance
    whitened: Floats  # (d, n): rootᵀ near.columns
    axis: Floats  # (d,): the unit vector along which θ grows most freely


class MoveEffort(NamedTuple):
    freed: int  # anchors in a block of pivots
    pivots: int  # in a block
    proposals: int  # candidates that a block draws
    scanned: int  # candidates that a round of swaps draws
    step: float  # of a Hamiltonian leap, in standard deviations


class Moved(NamedTuple):
    """What the chains tried, and how much of it moved them."""

    pivots: int
    moved_pivots: int
    trajectories: int
    moved_trajectories: int
    scanned: int
    offered: int  # of the scanned rows, those near enough to the boundary for a swap


@compiled
def total_loss(kind: kernels.LossKind, margins: Floats, powers: Floats) -> float:
    """Return Σ power · loss(margin)."""
    total = 0.0
    for i in range(len(margins)):
        total += powers[i] * kernels.value(kind, margins[i])
    return total


@compiled
def particle_losses(kind: kernels.LossKind, theta: Floats, rows: Labelled) -> Floats:
    """Return `total_loss` for each θ of (N, d)."""
    loss = np.empty(len(theta))
    for first in range(0, len(theta), 16):  # which bounds the memory
        margins = theta[first : first + 16] @ rows.columns
        for p in range(len(margins)):
            loss[first + p] = total_loss(kind, margins[p], rows.powers)
    return loss
