"""Rounds at O(d) a row, for one posterior that has seen many labels. An approximation of `rounds.filter_rounds`.

- A score's variance is estimated from a few random projections of the root (Johnson and Lindenstrauss).
- The mean takes one Newton step for each block of d rows. To second order, the regret that a block adds is half of
  gᵀΣg, for the sum g of its gradients. So a block ends early when that is well above its rows' separate shares.
- The covariance takes its curvature from a sample of rows, drawn in proportion to their precision (leverage scores).
- A row that says much, such as one with a rare level or a surprising label, gets the exact update at once.

A row z has the coordinates u = z · matrix. That product would cost O(d²), so the matrix is applied to the posterior.
"""

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from slabagg.experts.samplers.gaussian.propagation import match_moments, project, shift
from slabagg.experts.samplers.gaussian.rounds import (
    INFORMATION,
    LOSS_ALLOWANCE,
    MOST_EXCESS_LOSS,
    WEIGHT_FACTOR,
    add_votes,
)
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled, inlined

PROJECTIONS = 8  # an estimated variance is ten times too small once in a thousand
WIDEST_ESTIMATED_VARIANCE = 1.0  # the error in a wider one would cost a prediction more than a tenth of its regret
SURPRISE_RATIO = 3.0  # of gᵀΣg to the sum of its rows' own terms
PRECISION_GROWTH = 1 / 8  # of the mean eigenvalue, between updates of the covariance
EXTRA_SAMPLED_ROWS = 256  # for each of those updates, beyond two for each dimension

# The entries of `Pending.counters`.
BLOCK_LENGTH = 0
BLOCK_SQUARES = 1  # Σ slope² × variance over the block
PENDING_PRECISION = 2  # Σ site precision × variance since the covariance was updated, in sampling intervals
SAMPLE_LENGTH = 3


class Pending:
    """What a posterior has been shown and has yet to learn, and the vectors that score a row in O(d)."""

    def __init__(self, matrix: Floats) -> None:
        width, rank = matrix.shape
        self.matrix = np.ascontiguousarray(matrix)
        self.sketch = _sketch(rank)
        self.sample = np.zeros((2 * rank + EXTRA_SAMPLED_ROWS, width))  # each row times the root of its weight
        self.gradient = np.zeros(width)
        self.projected_gradient = np.zeros(PROJECTIONS)
        self.counters = np.zeros(4)
        self.probes = np.zeros((1 + PROJECTIONS, width))  # the mean and sketch · root, as they apply to a row z

    def follow(self, mean: Floats, root: Floats) -> None:
        """Score later rows by this posterior."""
        self.probes = np.vstack([mean, self.sketch @ root]) @ self.matrix.T

    def play(
        self,
        kind: kernels.LossKind,
        Z: Floats,
        y: Floats,
        posterior: tuple[Floats, Floats, Floats, Floats],
        least_information: float,
        excess_loss: float,
        records: Floats,
        sites: Floats,
    ) -> tuple[int, float]:
        """Play as `filter_rounds` does, for a posterior's mean, root, weights and readouts. It may stop sooner."""
        width, rank = self.matrix.shape
        pending = self.matrix, *self._changing()
        scratch = *np.empty((3, rank)), np.empty(width), np.empty(1 + PROJECTIONS)
        played, excess_loss = _filter_in_blocks(
            kind, Z, y, *posterior, *pending, least_information, excess_loss, records, sites, *scratch
        )
        if self.counters[PENDING_PRECISION] >= len(self.sample):
            self.flush(*posterior[:2])
        return played, excess_loss

    def applied(self, mean: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Return the mean and root of a posterior that has learned all that is pending."""
        images = self.sample[: int(self.counters[SAMPLE_LENGTH])] @ self.matrix @ root.T
        new_root = with_precision(root, images.T @ images)
        return mean + new_root @ (self.gradient @ self.matrix) @ new_root, new_root

    def flush(self, mean: Floats, root: Floats) -> None:
        """Make a posterior learn all that is pending, in place."""
        mean[:], root[:] = self.applied(mean, root)
        self.gradient[:] = 0.0
        self.projected_gradient[:] = 0.0
        self.counters[:] = 0.0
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

    def _changing(self) -> tuple[Floats, ...]:
        return self.probes, self.gradient, self.projected_gradient, self.sample, self.counters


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


@inlined
def _times_vector(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] = total


@compiled
def _project_row(
    z: Floats, matrix: Floats, mean: Floats, root: Floats, u: Floats, image: Floats, direction: Floats
) -> tuple[float, float]:
    """Call `project` on u = z · matrix."""
    for j in range(len(u)):
        u[j] = 0.0
    for i in range(len(z)):
        entry = z[i]
        for j in range(len(u)):
            u[j] += entry * matrix[i, j]
    return project(mean, root, u, image, direction)


@compiled
def _filter_in_blocks(
    kind: kernels.LossKind,
    Z: Floats,  # (n, width)
    y: Floats,
    mean: Floats,  # (rank,)
    root: Floats,
    weights: Floats,  # (readouts,)
    readouts: Floats,
    matrix: Floats,  # this and the next five are those of `Pending`
    probes: Floats,
    gradient: Floats,
    projected_gradient: Floats,
    sample: Floats,
    counters: Floats,
    least_information: float,  # a row with more gets the exact update; only those have a site and an INFORMATION
    excess_loss: float,
    records: Floats,
    sites: Floats,  # (n, 1, 2)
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
        _times_vector(probes, z, scores)
        centre = scores[0]
        estimated = 0.0
        for k in range(PROJECTIONS):
            estimated += scores[1 + k] * scores[1 + k]
        variance = estimated
        is_projected = estimated > WIDEST_ESTIMATED_VARIANCE
        if is_projected:
            variance = _project_row(z, matrix, mean, root, u, image, direction)[1]
        add_votes(kind, centre, variance, label, weights, readouts, records[t])
        if math.isnan(label):
            records[t, WEIGHT_FACTOR] = 1.0
            continue
        for r in range(len(weights)):
            weights[r] /= records[t, WEIGHT_FACTOR]

        log_mass, slope, curvature, ratio = match_moments(kind, label * centre, variance)
        information = variance * (curvature + slope * slope)
        if information > least_information:
            if not is_projected:
                variance = _project_row(z, matrix, mean, root, u, image, direction)[1]
                log_mass, slope, curvature, ratio = match_moments(kind, label * centre, variance)
            shrink = curvature / (1 + math.sqrt(ratio))
            shift(mean, root, image, direction, label * slope, shrink)
            sites[t, 0, 0] = curvature / ratio
            sites[t, 0, 1] = (slope + curvature * label * centre) / ratio
            records[t, INFORMATION] = information

            # The same update of the probes: sketch · image is the row's scores after the first.
            _times_vector(matrix, direction, direction_for_rows)
            for k in range(1 + PROJECTIONS):
                factor = -shrink * scores[k] if k else label * slope
                for j in range(width):
                    probes[k, j] += factor * direction_for_rows[j]
        else:
            # Systematic sampling: a row is drawn when the running sum of precision passes a whole interval.
            share = variance * curvature / ratio / interval
            before = counters[PENDING_PRECISION]
            counters[PENDING_PRECISION] += share
            if math.floor(before + share) > before:
                weight = math.sqrt(curvature / ratio / share if share < 1 else curvature / ratio)
                slot = np.int64(counters[SAMPLE_LENGTH])
                for j in range(width):
                    sample[slot, j] = weight * z[j]
                counters[SAMPLE_LENGTH] += 1

            step = label * slope
            for j in range(width):
                gradient[j] += step * z[j]
            decrement = 0.0
            for k in range(PROJECTIONS):
                projected_gradient[k] += step * scores[1 + k]
            for k in range(PROJECTIONS):
                decrement += projected_gradient[k] * projected_gradient[k]
            counters[BLOCK_LENGTH] += 1
            counters[BLOCK_SQUARES] += step * step * estimated
            if counters[BLOCK_LENGTH] >= rank or decrement > SURPRISE_RATIO * counters[BLOCK_SQUARES]:
                _project_row(gradient, matrix, mean, root, u, image, direction)
                for j in range(rank):
                    mean[j] += direction[j]
                _times_vector(matrix, mean, probes[0])
                for j in range(width):
                    gradient[j] = 0.0
                for k in range(PROJECTIONS):
                    projected_gradient[k] = 0.0
                counters[BLOCK_LENGTH] = 0.0
                counters[BLOCK_SQUARES] = 0.0

        excess_loss -= log_mass + LOSS_ALLOWANCE
        if not excess_loss > 0:
            excess_loss = 0.0
        if excess_loss > MOST_EXCESS_LOSS or counters[PENDING_PRECISION] >= len(sample):
            return t + 1, excess_loss
    return len(y), excess_loss
