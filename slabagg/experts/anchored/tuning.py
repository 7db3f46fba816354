"""How a refresh is set up from the particles. These choices change how fast the chains mix, and not their target.

The constants were chosen by the spread of the evidence for the CPU time, on `decades` in benchmarks/anchored.py.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from slabagg.experts.anchored.lines import MARGIN_SCALE
from slabagg.experts.anchored.target import AnchoredParticles, AnchoredTarget, Labelled, Moved, MoveEffort
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses import kernels
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.stream import Stream, uniforms
from slabagg.numerics.triangular import dot

CHAIN_LENGTH = 8
MANY_DIMENSIONS = 30
FEW_LABELS = 6  # for each dimension
MANY_LABELS = 20
FREED = 8  # anchors in a block of pivots
PIVOTS = 16  # in a block
FEW_DIMENSION_PIVOTS = 48  # they are cheap there, and only they find a rare scale across a flat likelihood
FEWEST_PROPOSALS = 256
MOST_ROWS_DRAWN = 2048
LEAP_ACCEPTANCE = 0.6
LOSSLESS_MARGIN = 12.0
FAR_DEVIATIONS = 4.0
FEWEST_SCREENED = 256  # labelled rows, before the far ones are set apart
NEGLIGIBLE_CURVATURE = 1e-4
AXIS_ITERATIONS = 3


@dataclass
class ChainTuning(Stateful):
    stored = {"step": "step", "near_share": "near_share"}

    step: float = 0.3  # of a leap, in standard deviations
    near_share: float = 0.5  # of the candidates: those that a swap would offer

    def effort(self, target: AnchoredTarget) -> MoveEffort:
        n_rows, rank = target.candidates.shape
        return MoveEffort(
            freed=min(rank, FREED),
            pivots=FEW_DIMENSION_PIVOTS if 1 < rank <= 4 else PIVOTS,
            proposals=min(max(len(target.near.powers) // 4, FEWEST_PROPOSALS), MOST_ROWS_DRAWN, 2 * n_rows),
            scanned=self.rows_for(rank + 2),
            step=self.step,
        )

    def rows_for(self, near: int) -> int:
        """Return how many candidates to draw, for so many near the boundary."""
        return max(near, min(int(1.2 * near / self.near_share), MOST_ROWS_DRAWN))

    def adapt(self, moved: Moved) -> None:
        acceptance = moved.moved_trajectories / moved.trajectories
        self.step = min(max(self.step * math.exp(acceptance - LEAP_ACCEPTANCE), 0.01), 1.5)
        self.near_share = (moved.offered + 1) / (moved.scanned + 1)


def chain_shape(count: int, rank: int, n_labels: int) -> tuple[int, int]:
    """Return how many chains a refresh runs, and their length.

    In many dimensions most of the error arises while labels are few. Steps are cheap then, so there are more;
    and fewer later, when they are dear and the posterior is nearly Gaussian.
    """
    chains = max(1, count // CHAIN_LENGTH)
    if rank >= MANY_DIMENSIONS and n_labels < FEW_LABELS * rank:
        return 2 * chains, 3 * CHAIN_LENGTH // 2
    if rank >= MANY_DIMENSIONS and n_labels > MANY_LABELS * rank:
        return chains, CHAIN_LENGTH // 2
    return chains, CHAIN_LENGTH


def make_target(
    kind: kernels.LossKind, candidates: Floats, particles: AnchoredParticles, signed: Floats, powers: Floats
) -> AnchoredTarget:
    """Set up the target for the labelled rows (n, d). The axis is left at the direction of the longest θ."""
    theta = particles.theta[_spread_over(particles, 32)].copy()
    is_far = _far(theta, signed) if len(signed) >= FEWEST_SCREENED else np.zeros(len(signed), bool)
    near = Labelled(_columns(signed, ~is_far), powers[~is_far])
    far = Labelled(_columns(signed, is_far), powers[is_far])
    root = _covariance_root(candidates, particles, near, _curvatures(kind, near.columns.T @ theta.T) * near.powers)
    longest = particles.theta[np.abs(particles.theta).max(axis=1).argmax()]
    return AnchoredTarget(kind, candidates, near, far, root, root.T @ near.columns, longest / np.hypot.reduce(longest))


def _spread_over(particles: AnchoredParticles, count: int) -> slice:
    """Select about so many particles. The stride is odd, so that they come from all the chains."""
    return slice(None, None, len(particles.theta) // count | 1)


def _covariance_root(candidates: Floats, particles: AnchoredParticles, near: Labelled, curvatures: Floats) -> Floats:
    """Invert the root of the near rows' curvature plus the prior's. QR keeps digits that a Gram matrix would lose."""
    rank = candidates.shape[1]
    few = _spread_over(particles, 4)
    variances = (MARGIN_SCALE**2 + np.sum(particles.margins[few] ** 2, axis=1)) / (rank + 1)
    prior = candidates[particles.anchors[few]] / np.sqrt(len(variances) * variances)[:, None, None]
    is_curved = curvatures > NEGLIGIBLE_CURVATURE
    stacked = np.vstack([near.columns.T[is_curved] * np.sqrt(curvatures[is_curved, None]), *prior])
    triangle = lapack.dgeqrf(stacked)[0][:rank]
    return np.ascontiguousarray(np.triu(lapack.dtrtri(triangle)[0]))


def refined_axis(target: AnchoredTarget, tuning: ChainTuning, stream: Stream) -> Floats:
    """Find the normal of the hyperplane that candidates crowd toward, by reweighted inverse iteration."""
    axis = target.axis
    rank = len(axis)
    X = target.candidates[(uniforms(stream, tuning.rows_for(3 * rank)) * len(target.candidates)).astype(np.int64)]
    for _ in range(AXIS_ITERATIONS):
        distances = np.abs(X @ axis)
        width = np.partition(distances, 2 * rank)[2 * rank]
        close = distances <= 5 * width
        triangle = lapack.dgeqrf(X[close] / np.hypot(width, distances[close, None]))[0][:rank]
        better = lapack.dpotrs(triangle, axis)[0]
        better /= np.hypot.reduce(better)
        if not np.isfinite(better).all():  # the close rows do not span the design
            break
        axis = better
    return axis


@compiled
def _columns(rows: Floats, chosen: Bools) -> Floats:
    """Return rows[chosen]ᵀ, contiguous."""
    places = np.flatnonzero(chosen)
    out = np.empty((rows.shape[1], len(places)))
    for first in range(0, len(places), 32):
        for j in range(rows.shape[1]):
            for i in range(first, min(first + 32, len(places))):
                out[j, i] = rows[places[i], j]
    return out


@compiled
def _far(theta: Floats, signed: Floats) -> Bools:
    """Mark the rows on which the particles have no loss, and whose angle to the boundary they agree on."""
    margins = signed @ theta.T
    far = np.empty(len(signed), np.bool_)
    inverse_norms = np.empty(len(theta))
    for p in range(len(theta)):
        inverse_norms[p] = 1 / math.sqrt(dot(theta[p], theta[p]))
    for i in range(len(signed)):
        n_close = 0
        total = 0.0
        squares = 0.0
        for p in range(len(theta)):
            angle = margins[i, p] * inverse_norms[p]
            if margins[i, p] < LOSSLESS_MARGIN:
                n_close += 1
            total += angle
            squares += angle * angle
        far[i] = n_close == 0 and total**2 > FAR_DEVIATIONS**2 * (len(theta) * squares - total**2)
    return far


@compiled
def _curvatures(kind: kernels.LossKind, margins: Floats) -> Floats:
    """Return the rough curvature of each row's loss, averaged over the particles' margins (n, particles)."""
    out = np.empty(len(margins))
    for i in range(len(margins)):
        total = 0.0
        for p in range(margins.shape[1]):
            total += kernels.negative_gradient(kind, margins[i, p]) * kernels.negative_gradient(kind, -margins[i, p])
        out[i] = total / margins.shape[1]
    return out
