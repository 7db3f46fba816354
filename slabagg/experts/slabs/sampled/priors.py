"""The prior over slab-experts, and proposals for it. docs/proofs/sampled-slabs.md has the bound that it gives.

Draw d rows S with replacement, and standard normal margins z for them. The hyperplane's normal is w ∝ X_S⁻¹ z, so
where rows crowd toward a hyperplane, so do the draws. The slab holds the k rows nearest to it, with k uniform on 0 … T.
"""

from typing import NamedTuple

import numpy as np

from slabagg.design.rows import CELLS_PER_CHUNK
from slabagg.experts.samplers.smc.moves import crank_nicolson
from slabagg.experts.samplers.smc.target import Sides, squared_norms, standardized, unstandardized
from slabagg.experts.slabs.sampled.cuts import cut_slabs
from slabagg.experts.slabs.sampled.factors import anchor_factors, log_determinants, log_volumes, slab_factors
from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.limits import TINY
from slabagg.numerics.stream import Stream, normals, uniforms


class Slabs(NamedTuple):
    """One slab-expert for each chain, along the last axis."""

    anchors: Ints  # (rank, N)
    normals: Floats  # (rank, N), of unit length
    sizes: Ints  # (N,): k. Rows that tie with the k-th are in the slab too.
    half_widths: Floats  # (N,): the k-th least distance, or 0
    sides: Sides  # (T, N)

    def chosen(self, chains: Ints) -> "Slabs":
        return Slabs(*(field.take(chains, axis=-1) for field in self))  # type: ignore[arg-type]

    def replace_where(self, accepted: Bools, other: "Slabs") -> None:
        """Give the accepted chains the other's slabs, in place."""
        for field, new in zip(self[:-1], other[:-1], strict=True):
            np.copyto(field, new, where=accepted)
        self.sides[:] += (other.sides - self.sides) * accepted.view(np.int8)  # unlike a masked copy, this uses SIMD


Proposal = tuple[Slabs, Floats]  # with the log of prior(new) q(old | new) / (prior(old) q(new | old))


class Stratum(NamedTuple):
    """The experts whose slab's log volume is in [low, high)."""

    name: str = "every slab"
    low: float = -np.inf
    high: float = np.inf

    def holds(self, volumes: Floats) -> Bools:
        return (self.low <= volumes) & (volumes < self.high)


class SlabPrior:
    def __init__(self, rows: Floats) -> None:
        """Take rows (T, rank) whose columns are independent."""
        self.rows = np.ascontiguousarray(rows)
        self.columns = rows.T.copy()
        self.n_rows, self.rank = rows.shape

    def draw(self, count: int, stream: Stream, stratum: Stratum) -> Slabs:
        """Draw independently within a stratum, by rejection."""
        batches = []
        found = 0
        while found < count:
            size = min(max(CELLS_PER_CHUNK // self.n_rows, 8), max(count, 256))
            anchors = _below(self.n_rows, self.rank * size, stream).reshape(self.rank, size)
            directions = unstandardized(self._factors(anchors), normals(stream, self.rank, size))
            slabs = self._cut(anchors, _unit(directions), _below(self.n_rows + 1, size, stream))
            if np.isfinite([stratum.low, stratum.high]).any():
                slabs = slabs.chosen(np.flatnonzero(stratum.holds(self.volumes(slabs.sides)))[: count - found])
            batches.append(slabs)
            found += len(slabs.sizes)
        return Slabs(*(np.concatenate(field, axis=-1) for field in zip(*batches, strict=True))).chosen(np.arange(count))

    def volumes(self, sides: Sides) -> Floats:
        return log_volumes(slab_factors(self.columns, sides), sides)

    def swap_anchors(self, slabs: Slabs, tries: int, stream: Stream) -> Floats:
        """Take Metropolis steps on the anchors given the normal, in place. No slab changes, so no label is read.

        Returns the anchors' factors, which the proposals may be given until the next swap.
        """
        factors = self._factors(slabs.anchors)
        count = len(slabs.sizes)
        density = _log_densities(factors, slabs.normals)
        for place in _below(self.rank, tries, stream):
            anchors = slabs.anchors.copy()
            anchors[place] = _below(self.n_rows, count, stream)
            new = self._factors(anchors)
            proposed = _log_densities(new, slabs.normals)
            accepted = np.log(uniforms(stream, count)) < proposed - density
            np.copyto(slabs.anchors, anchors, where=accepted)
            np.copyto(density, proposed, where=accepted)
            factors[accepted] = new[accepted]
        return factors

    def turn(self, slabs: Slabs, step: float, stream: Stream, factors: Floats | None = None) -> Proposal:
        """Propose a Crank-Nicolson step of the anchors' margins, which is reversible for the prior."""
        factors = self._factors(slabs.anchors) if factors is None else factors
        margins = crank_nicolson(_lengthened(_unit(standardized(factors, slabs.normals)), stream), step, stream)[0]
        turned = _unit(unstandardized(factors, margins))
        return self._cut(slabs.anchors, turned, slabs.sizes), np.zeros(len(slabs.sizes))

    def steer(self, slabs: Slabs, step: float, stream: Stream, factors: Floats | None = None) -> Proposal:
        """Propose a Crank-Nicolson step, reversible for a Gaussian fitted to the normals, each given a χ length."""
        factors = self._factors(slabs.anchors) if factors is None else factors
        old = _lengthened(slabs.normals, stream)
        mean = old.mean(axis=1, keepdims=True)
        axes, spreads = _principal_axes((old - mean) / np.sqrt(old.shape[1]))
        position, log_ratio = crank_nicolson(axes.T @ (old - mean) / spreads[:, None], step, stream)
        new = mean + (axes * spreads) @ position
        log_ratio += (squared_norms(old) - squared_norms(new)) / 2
        log_ratio += _log_densities(factors, _unit(new)) - _log_densities(factors, slabs.normals)
        return self._cut(slabs.anchors, _unit(new), slabs.sizes), log_ratio

    def resize(self, slabs: Slabs, step: float, stream: Stream, factors: Floats | None = None) -> Proposal:
        """Propose a symmetric step of k, of a length that is log-uniform up to `step` times T."""
        draws = 2 * uniforms(stream, len(slabs.sizes)) - 1
        sizes = slabs.sizes + (np.sign(draws) * (2 + step * self.n_rows) ** np.abs(draws)).astype(np.int64)
        sizes = np.where((sizes >= 0) & (sizes <= self.n_rows), sizes, slabs.sizes)
        return self._cut(slabs.anchors, slabs.normals, sizes), np.zeros(len(sizes))

    def depths(self, slabs: Slabs, row: int, side: float) -> Floats:
        """Return how far a row lies inside each expert's halfspace for `side`: positive just where it is in it."""
        beyond = side * self.rows[row] @ slabs.normals - slabs.half_widths
        return np.where(slabs.sides[row] == side, np.maximum(beyond, TINY), 0.0)

    def _factors(self, anchors: Ints) -> Floats:
        return anchor_factors(self.columns, anchors.T.copy())

    def _cut(self, anchors: Ints, directions: Floats, sizes: Ints) -> Slabs:
        return Slabs(anchors, directions, sizes, *cut_slabs(self.columns, directions, sizes))


def _log_densities(factors: Floats, directions: Floats) -> Floats:
    """Return log (det R / |Rw|^d): up to a constant, the log density of unit normals w given their anchors."""
    return log_determinants(factors) - len(directions) / 2 * np.log(squared_norms(standardized(factors, directions)))


def _below(limit: int, count: int, stream: Stream) -> Ints:
    return (uniforms(stream, count) * limit).astype(np.int64)


def _unit(vectors: Floats) -> Floats:
    vectors = vectors / np.abs(vectors).max(axis=0)
    return vectors / np.sqrt(squared_norms(vectors))


def _lengthened(directions: Floats, stream: Stream) -> Floats:
    return directions * np.sqrt(squared_norms(normals(stream, *directions.shape)))


def _principal_axes(centred: Floats) -> tuple[Floats, Floats]:
    """Find axes and positive spreads by SVD, since a cone of separators can be too thin for a covariance."""
    rank, count = centred.shape
    axes, found, _ = np.linalg.svd(centred, full_matrices=count < rank)
    spreads = np.r_[found, np.zeros(rank - len(found))]
    return axes, np.hypot(spreads, (found[len(found) // 2] + 1e-15) * np.sqrt(rank / count))
