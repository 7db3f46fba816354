"""Rounds at O(d) a row, for one posterior that has seen many labels. An approximation of `rounds.filter_rounds`.

- A score's variance is estimated from a few random projections of the root (Johnson and Lindenstrauss).
- The mean takes one Newton step for each block of d rows. To second order, the regret that a block adds is half of
  gᵀΣg, for the sum g of its gradients. So a block ends early when that is well above its rows' separate shares.
- The covariance takes its curvature from a sample of rows, drawn in proportion to their precision (leverage scores).
- A row that says much, such as one with a rare level or a surprising label, gets the exact update at once.

A row z has the coordinates u = z · matrix. That product would cost O(d²), so the matrix is applied to the posterior.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from slabagg.experts.samplers.gaussian.factorized import Likelihood
from slabagg.experts.samplers.gaussian.propagation import match_moments, project, shift
from slabagg.experts.samplers.gaussian.rounds import MOST_EXCESS_LOSS, next_excess_loss
from slabagg.losses.kernels import LossKind
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.triangular import matvec, vecmat

LABELS_BEFORE_BLOCKS = 4096
PROJECTIONS = 8  # an estimated variance is ten times too small once in a thousand
WIDEST_ESTIMATED_VARIANCE = 1.0  # the error in a wider one would cost a prediction more than a tenth of its regret
SURPRISE_RATIO = 3.0  # of gᵀΣg to the sum of its rows' own terms
PRECISION_GROWTH = 1 / 8  # of the mean eigenvalue, between updates of the covariance
EXTRA_SAMPLED_ROWS = 256  # for each of those updates, beyond two for each dimension


class BlockTally(IntEnum):
    """The entries of `Pending.tallies`."""

    BLOCK_LENGTH = 0
    BLOCK_SQUARES = 1  # Σ slope² × variance over the block
    PRECISION = 2  # Σ site precision × variance since the covariance was updated, in sampling intervals
    SAMPLE_LENGTH = 3


class Scored(NamedTuple):
    """The first of some rounds, as they were played."""

    centres: Floats  # (played,): each score's mean and variance, given the labels before it
    variances: Floats
    sites: Floats  # (played, 2): of the score, for a row that got the exact update; otherwise NaN
    excess_loss: float  # the CUSUM after them


def least_information(rank: int) -> float:
    """Return about the variance × (curvature + slope²) of a typical row, at LABELS_BEFORE_BLOCKS labels."""
    return 2 * rank / LABELS_BEFORE_BLOCKS


class Pending:
    """What a posterior has been shown and has yet to learn, and the vectors that score a row in O(d)."""

    def __init__(self, matrix: Floats) -> None:
        width, rank = matrix.shape
        self.matrix = np.ascontiguousarray(matrix)
        self.sketch = _sketch(rank)
        self.sample = np.zeros((2 * rank + EXTRA_SAMPLED_ROWS, width))  # each row times the root of its weight
        self.gradient = np.zeros(width)
        self.projected_gradient = np.zeros(PROJECTIONS)
        self.tallies = np.zeros(len(BlockTally))
        self.probes = np.zeros((1 + PROJECTIONS, width))  # the mean and sketch · root, as they apply to a row z

    def follow(self, mean: Floats, root: Floats) -> None:
        """Score later rows by this posterior."""
        self.probes = np.vstack([mean, self.sketch @ root]) @ self.matrix.T

    def play(
        self, likelihood: Likelihood, Z: Floats, y: Floats, mean: Floats, root: Floats, excess_loss: float = 0.0
    ) -> Scored:
        """Play at least one round. The posterior learns in place. It stops after a run of large losses."""
        width, rank = self.matrix.shape
        centres = np.empty(len(y))
        variances = np.empty(len(y))
        sites = np.full((len(y), 2), np.nan)
        scratch = np.empty(rank), np.empty(rank), np.empty(rank), np.empty(width), np.empty(1 + PROJECTIONS)
        pending = self.matrix, *self._changing(), least_information(rank)
        played, excess_loss = _filter_in_blocks(
            likelihood.kind,
            float(likelihood.noise_variance),
            Z,
            y,
            mean,
            root,
            *pending,
            excess_loss,
            centres,
            variances,
            sites,
            *scratch,
        )
        if self.tallies[BlockTally.PRECISION] >= len(self.sample):
            self.flush(mean, root)
        return Scored(centres[:played], variances[:played], sites[:played], excess_loss)

    def applied(self, mean: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Return the mean and root of a posterior that has learned all that is pending."""
        images = self.sample[: int(self.tallies[BlockTally.SAMPLE_LENGTH])] @ (self.matrix @ root.T)
        new_root = with_precision(root, images.T @ images)
        return mean + new_root @ (self.gradient @ self.matrix) @ new_root, new_root

    def flush(self, mean: Floats, root: Floats) -> None:
        """Make a posterior learn all that is pending, in place."""
        mean[:], root[:] = self.applied(mean, root)
        self.gradient[:] = 0.0
        self.projected_gradient[:] = 0.0
        self.tallies[:] = 0.0
        self.follow(mean, root)

    def packed(self) -> Floats:
        """Return a copy of all that playing has changed, as one vector."""
        return np.concatenate([array.ravel() for array in self._changing()])

    def unpack(self, vector: Floats) -> None:
        """Become the object that gave `vector`."""
        arrays = self._changing()
        pieces = np.split(vector, np.cumsum([array.size for array in arrays[:-1]]))
        for array, piece in zip(arrays, pieces, strict=True):
            array[:] = piece.reshape(array.shape)

    def _changing(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        return self.probes, self.gradient, self.projected_gradient, self.sample, self.tallies


def with_precision(root: Floats, whitened: Floats) -> Floats:
    """Return the root after a gain of precision, given in the coordinates that whiten it: L⁻¹ R for L Lᵀ = I + gain."""
    factor = cholesky(np.eye(len(root)) + whitened, lower=True, check_finite=False)
    return np.ascontiguousarray(solve_triangular(factor, root, lower=True, check_finite=False))


def _sketch(rank: int) -> Floats:
    """Return a fixed S (PROJECTIONS, rank) with |S v|² ≈ |v|², which is exact if the rank is no larger."""
    if rank <= PROJECTIONS:
        return np.eye(PROJECTIONS, rank)
    axes = np.linalg.qr(np.random.RandomState(0).standard_normal((rank, PROJECTIONS)))[0]  # a stream that never changes
    return np.ascontiguousarray(axes.T) * math.sqrt(rank / PROJECTIONS)


@compiled
def _project_row(
    z: Floats, matrix: Floats, mean: Floats, root: Floats, u: Floats, image: Floats, direction: Floats
) -> tuple[float, float]:
    """Call `project` on u = z · matrix."""
    vecmat(z, matrix, u)
    return project(mean, root, u, image, direction)


@compiled
def _match_label(
    kind: LossKind | None, noise_variance: float, label: float, centre: float, variance: float
) -> tuple[float, float, float, float]:
    """Return `match_moments` in terms of the score. Under Gaussian noise the log mass is 0, so no CUSUM runs."""
    if kind is None:
        curvature = 1 / (noise_variance + variance)
        return 0.0, (label - centre) * curvature, curvature, noise_variance * curvature
    log_mass, slope, curvature, ratio = match_moments(kind, label * centre, variance)
    return log_mass, label * slope, curvature, ratio


@compiled
def _filter_in_blocks(
    kind: LossKind | None,
    noise_variance: float,
    Z: Floats,  # (n, width)
    y: Floats,
    mean: Floats,  # (rank,)
    root: Floats,
    matrix: Floats,  # this and the next five are those of `Pending`
    probes: Floats,
    gradient: Floats,
    projected_gradient: Floats,
    sample: Floats,
    tallies: Floats,
    least_information: float,  # a row with more gets the exact update
    excess_loss: float,
    centres: Floats,  # this and the next two are those of `Scored`, and are filled in
    variances: Floats,
    sites: Floats,
    u: Floats,  # scratch from here on: three of (rank,), one of (width,), and one of (1 + PROJECTIONS,)
    image: Floats,
    direction: Floats,
    direction_for_rows: Floats,
    scores: Floats,
) -> tuple[int, float]:
    """Play rounds until the sample is complete or the CUSUM calls for a refit. Returns their number, and the CUSUM."""
    width, rank = matrix.shape
    interval = PRECISION_GROWTH * rank / len(sample)
    for t in range(len(y)):
        z = Z[t]
        label = y[t]
        matvec(probes, z, scores)
        centre = scores[0]
        estimated = 0.0
        for k in range(PROJECTIONS):
            estimated += scores[1 + k] * scores[1 + k]
        variance = estimated
        is_projected = estimated > WIDEST_ESTIMATED_VARIANCE
        if is_projected:
            variance = _project_row(z, matrix, mean, root, u, image, direction)[1]
        centres[t] = centre
        variances[t] = variance
        if math.isnan(label):
            continue

        log_mass, slope, curvature, ratio = _match_label(kind, noise_variance, label, centre, variance)
        if variance * (curvature + slope * slope) > least_information:
            if not is_projected:
                variance = _project_row(z, matrix, mean, root, u, image, direction)[1]
                log_mass, slope, curvature, ratio = _match_label(kind, noise_variance, label, centre, variance)
            shrink = curvature / (1 + math.sqrt(ratio))
            shift(mean, root, image, direction, slope, shrink)
            sites[t, 0] = curvature / ratio
            sites[t, 1] = (slope + curvature * centre) / ratio

            # The same update of the probes: sketch · image is the row's scores after the first.
            matvec(matrix, direction, direction_for_rows)
            for k in range(1 + PROJECTIONS):
                factor = -shrink * scores[k] if k else slope
                for j in range(width):
                    probes[k, j] += factor * direction_for_rows[j]
        else:
            # Systematic sampling: a row is drawn when the running sum of precision passes a whole interval.
            share = variance * curvature / ratio / interval
            before = tallies[BlockTally.PRECISION.value]
            tallies[BlockTally.PRECISION.value] += share
            if math.floor(before + share) > before:
                weight = math.sqrt(curvature / ratio / share if share < 1 else curvature / ratio)
                slot = np.int64(tallies[BlockTally.SAMPLE_LENGTH.value])
                for j in range(width):
                    sample[slot, j] = weight * z[j]
                tallies[BlockTally.SAMPLE_LENGTH.value] += 1

            for j in range(width):
                gradient[j] += slope * z[j]
            decrement = 0.0
            for k in range(PROJECTIONS):
                projected_gradient[k] += slope * scores[1 + k]
            for k in range(PROJECTIONS):
                decrement += projected_gradient[k] * projected_gradient[k]
            tallies[BlockTally.BLOCK_LENGTH.value] += 1
            tallies[BlockTally.BLOCK_SQUARES.value] += slope * slope * estimated
            if (
                tallies[BlockTally.BLOCK_LENGTH.value] >= rank
                or decrement > SURPRISE_RATIO * tallies[BlockTally.BLOCK_SQUARES.value]
            ):
                _project_row(gradient, matrix, mean, root, u, image, direction)
                for j in range(rank):
                    mean[j] += direction[j]
                matvec(matrix, mean, probes[0])
                for j in range(width):
                    gradient[j] = 0.0
                for k in range(PROJECTIONS):
                    projected_gradient[k] = 0.0
                tallies[BlockTally.BLOCK_LENGTH.value] = 0.0
                tallies[BlockTally.BLOCK_SQUARES.value] = 0.0

        excess_loss = next_excess_loss(excess_loss, -log_mass)
        if excess_loss > MOST_EXCESS_LOSS or tallies[BlockTally.PRECISION.value] >= len(sample):
            return t + 1, excess_loss
    return len(y), excess_loss
