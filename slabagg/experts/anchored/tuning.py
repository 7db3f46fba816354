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
MANY_DIMENSIONS, FEW_LABELS, MANY_LABELS = 30, 6, 20  # the labels for each dimension
FREED, PIVOTS = 8, 16
FEW_DIMENSION_PIVOTS = 48  # they are cheap there, and only they find a rare scale across a flat likelihood
FEWEST_PROPOSALS, MOST_ROWS_DRAWN = 256, 2048
LEAP_ACCEPTANCE = 0.6
FAR_MARGIN, FAR_DEVIATIONS, FEWEST_SCREENED = 12.0, 4.0, 256
NEGLIGIBLE_CURVATURE = 1e-4
AXIS_ITERATIONS = 3


@dataclass
class ChainTuning(Stateful):
    stored = {"step": "step", "near_share": "near_share"}

    step: float = 0.3  # of a leap, in standard deviations
    near_share: float = 0.5  # of the candidates: those that a swap would offer

    def effort(self, target: AnchoredTarget) -> MoveEffort:
        (n_rows, rank), near = target.candidates.shape, len(target.near.powers)
        proposals = min(max(near // 4, FEWEST_PROPOSALS), MOST_ROWS_DRAWN, 2 * n_rows)
        return MoveEffort(
            min(rank, FREED),
            FEW_DIMENSION_PIVOTS if 1 < rank <= 4 else PIVOTS,
            proposals,
            self.rows_for(rank + 2),
            self.step,
        )

    def rows_for(self, near: int) -> int:
        """How many candidates to draw, for so many near the boundary."""
        return max(near, min(int(1.2 * near / self.near_share), MOST_ROWS_DRAWN))

    def adapt(self, moved: Moved) -> None:
        acceptance = moved.moved_trajectories / moved.trajectories
        self.step = min(max(self.step * math.exp(acceptance - LEAP_ACCEPTANCE), 0.01), 1.5)
        self.near_share = (moved.offered + 1) / (moved.scanned + 1)


def chain_shape(count: int, rank: int, n_labels: int) -> tuple[int, int]:
    """How many chains a refresh runs, and their length.

    In many dimensions most of the error arises while labels are few. Steps are cheap then, so there are more;
    and fewer later, when they are dear and the posterior is nearly Gaussian.
    """
    chains = max(1, count // CHAIN_LENGTH)
    if rank >= MANY_DIMENSIONS and n_labels < FEW_LABELS * rank:
        return 2 * chains, 3 * CHAIN_LENGTH // 2
    return chains, CHAIN_LENGTH // 2 if rank >= MANY_DIMENSIONS and n_labels > MANY_LABELS * rank else CHAIN_LENGTH


def make_target(
    kind: int, candidates: Floats, particles: AnchoredParticles, signed: Floats, powers: Floats
) -> AnchoredTarget:
    """For the labelled rows (n, d). The axis is left at the direction of the longest θ."""
    rank, stride = signed.shape[1], len(particles.theta) // 32 | 1
    theta = particles.theta[::stride].copy()
    far = _far(theta, signed) if len(signed) >= FEWEST_SCREENED else np.zeros(len(signed), bool)
    near = Labelled(_columns(signed, ~far), powers[~far])

    # The precision is the near rows' curvature plus the prior's. QR keeps digits that their Gram matrix would lose.
    curvatures = _curvatures(kind, near.columns.T @ theta.T) * near.powers
    curved, few = curvatures > NEGLIGIBLE_CURVATURE, slice(None, None, len(particles.theta) // 4 | 1)
    variances = (MARGIN_SCALE**2 + np.sum(particles.margins[few] ** 2, axis=1)) / (rank + 1)
    prior = candidates[particles.anchors[few]] / np.sqrt(len(variances) * variances)[:, None, None]
    stacked = np.vstack([near.columns.T[curved] * np.sqrt(curvatures[curved, None]), *prior])
    root = np.ascontiguousarray(np.triu(lapack.dtrtri(lapack.dgeqrf(stacked)[0][:rank])[0]))
    longest = particles.theta[np.abs(particles.theta).max(axis=1).argmax()]
    far_rows = Labelled(_columns(signed, far), powers[far])
    return AnchoredTarget(
        kind, candidates, near, far_rows, root, root.T @ near.columns, longest / np.hypot.reduce(longest)
    )


def refined_axis(target: AnchoredTarget, tuning: ChainTuning, stream: Stream) -> Floats:
    """The normal of the hyperplane that candidates crowd toward, by reweighted inverse iteration from the axis."""
    axis, rank = target.axis, len(target.axis)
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
    """rows[chosen]ᵀ, contiguous."""
    places = np.flatnonzero(chosen)
    out = np.empty((rows.shape[1], len(places)))
    for first in range(0, len(places), 32):
        for j in range(rows.shape[1]):
            for i in range(first, min(first + 32, len(places))):
                out[j, i] = rows[places[i], j]
    return out


@compiled
def _far(theta: Floats, signed: Floats) -> Bools:
    """The rows on which the particles have no loss, and whose angle to the boundary they agree on."""
    margins, far, inverse_norms = signed @ theta.T, np.empty(len(signed), np.bool_), np.empty(len(theta))
    for p in range(len(theta)):
        inverse_norms[p] = 1 / math.sqrt(dot(theta[p], theta[p]))
    for i in range(len(signed)):
        close, total, squares = 0, 0.0, 0.0
        for p in range(len(theta)):
            angle = margins[i, p] * inverse_norms[p]
            close += margins[i, p] < FAR_MARGIN
            total += angle
            squares += angle * angle
        far[i] = close == 0 and total**2 > FAR_DEVIATIONS**2 * (len(theta) * squares - total**2)
    return far


@compiled
def _curvatures(kind: int, margins: Floats) -> Floats:
    """Of each row's loss, roughly, averaged over the particles' margins (n, particles)."""
    out = np.empty(len(margins))
    for i in range(len(margins)):
        total = 0.0
        for p in range(margins.shape[1]):
            total += kernels.negative_gradient(kind, margins[i, p]) * kernels.negative_gradient(kind, -margins[i, p])
        out[i] = total / margins.shape[1]
    return out
