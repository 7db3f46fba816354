"""A batch of rows: what every pass over the data, and every block of rounds, is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from slabagg.numerics.arrays import Bools, Floats, Ints
from slabagg.numerics.compiled import compiled

Indices = NDArray[np.int32]
NO_LEVEL = -1


class SparseRows(NamedTuple):
    """Compressed sparse rows: row i has `values[k]` for `features[k]`, for k from `starts[i]` to `starts[i + 1]`."""

    starts: Ints  # (n + 1,), from 0
    features: Indices
    values: Floats

    @classmethod
    def empty(cls, n_rows: int) -> Self:
        return cls(np.zeros(n_rows + 1, np.int64), np.empty(0, np.int32), np.empty(0))

    def take(self, rows: slice | Bools | Ints) -> "SparseRows":
        if isinstance(rows, slice) and rows.step in (None, 1):
            first, stop, _ = rows.indices(len(self.starts) - 1)
            starts = self.starts[first : max(first, stop) + 1]
            entries = slice(starts[0], starts[-1])
            return SparseRows(starts - starts[0], self.features[entries], self.values[entries])
        firsts = self.starts[:-1][rows]
        counts = self.starts[1:][rows] - firsts
        starts = np.r_[0, np.cumsum(counts)]
        chosen = np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])
        return SparseRows(starts, self.features[chosen], self.values[chosen])


@dataclass(frozen=True)
class Design:
    """A matrix X (n, n_features), as the sum of three parts. No cell is in two of them, or twice in one.

    Arrays are C-contiguous and finite. All batches of one set of rows have the same `block_features`.
    """

    n_features: int
    block: Floats  # (n, k): the features that are stored for every row
    block_features: Ints  # (k,), increasing
    levels: Indices  # (n, category columns): the feature that is 1, or NO_LEVEL
    sparse: SparseRows

    @classmethod
    def of_dense(cls, X: Floats) -> Self:
        return cls(X.shape[1], X, np.arange(X.shape[1]), np.empty((len(X), 0), np.int32), SparseRows.empty(len(X)))

    @classmethod
    def of_sparse(cls, matrix: Any) -> Self:
        """Convert a SciPy matrix or array, which is left as it was."""
        csr = matrix.tocsr()
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        n_rows, n_features = csr.shape
        sparse = SparseRows(
            np.ascontiguousarray(csr.indptr, np.int64),
            np.ascontiguousarray(csr.indices, np.int32),
            np.ascontiguousarray(csr.data, np.float64),
        )
        return cls(n_features, np.empty((n_rows, 0)), np.empty(0, np.int64), np.empty((n_rows, 0), np.int32), sparse)

    @classmethod
    def stacked(cls, designs: Sequence["Design"]) -> "Design":
        """Join the rows of one or more designs, end to end."""
        if len(designs) == 1:
            return designs[0]
        counts = np.concatenate([np.diff(design.sparse.starts) for design in designs])
        features = np.concatenate([design.sparse.features for design in designs])
        values = np.concatenate([design.sparse.values for design in designs])
        return replace(
            designs[0],
            block=np.concatenate([design.block for design in designs]),
            levels=np.concatenate([design.levels for design in designs]),
            sparse=SparseRows(np.r_[0, np.cumsum(counts)], features, values),
        )

    def __len__(self) -> int:
        return len(self.block)

    @property
    def n_entries(self) -> int:
        return self.block.size + self.levels.size + len(self.sparse.values)

    @property
    def is_dense(self) -> bool:
        return len(self.block_features) == self.n_features

    @property
    def dense(self) -> Floats:
        """Every cell, for the methods that need each row as a dense vector. Only a narrow design can afford it."""
        if self.is_dense:
            return self.block
        X = np.zeros((len(self), self.n_features))
        X[:, self.block_features] = self.block
        rows, columns = np.nonzero(self.levels != NO_LEVEL)
        X[rows, self.levels[rows, columns]] = 1.0
        X[np.repeat(np.arange(len(self)), np.diff(self.sparse.starts)), self.sparse.features] = self.sparse.values
        return X

    def take(self, rows: slice | Bools | Ints) -> Self:
        block = np.ascontiguousarray(self.block[rows])
        levels = np.ascontiguousarray(self.levels[rows])
        return replace(self, block=block, levels=levels, sparse=self.sparse.take(rows))

    def matvec(self, theta: Floats) -> Floats:
        """Return X θ."""
        if self.is_dense:
            return self.block @ theta
        scores = self.block @ theta[self.block_features]
        _add_scores(self.levels, self.sparse, theta, scores)
        return scores

    def rmatvec(self, values: Floats) -> Floats:
        """Return Xᵀ v."""
        sums = np.zeros(self.n_features)
        self.add_rmatvec(values, sums)
        return sums

    def add_rmatvec(self, values: Floats, sums: Floats) -> None:
        """Add Xᵀ v to `sums`, at a cost that does not grow with the features."""
        sums[self.block_features] += values @ self.block
        if not self.is_dense:
            _add_sums(self.levels, self.sparse, values, sums)

    def matmat(self, thetas: Floats) -> Floats:
        """Return X θ for each row θ of `thetas`, as an array (len(thetas), n)."""
        scores = np.ascontiguousarray(thetas[:, self.block_features] @ self.block.T)
        if not self.is_dense:
            for theta, theta_scores in zip(thetas, scores, strict=True):
                _add_scores(self.levels, self.sparse, theta, theta_scores)
        return scores

    def add_rmatmat(self, values: Floats, sums: Floats) -> None:
        """Do `add_rmatvec` for each row of `values` and of `sums`."""
        sums[:, self.block_features] += values @ self.block
        if not self.is_dense:
            for vector, total in zip(values, sums, strict=True):
                _add_sums(self.levels, self.sparse, vector, total)

    def gram(self, weights: Floats) -> Floats:
        """Return Xᵀ diag(w) X, for w ≥ 0 and a narrow design."""
        scaled = self.dense * np.sqrt(weights)[:, None]
        return scaled.T @ scaled


class Batch(NamedTuple):
    """In a run, a row with no label is only a question: it changes nothing, random state included."""

    positions: Ints  # (n,): among all rows
    design: Design  # the features as given, with no intercept column
    y: Floats  # (n,): -1 or +1, or the response; NaN for no label
    weight: Floats | None = None  # (n,): how many copies of each row it stands for, if not 1
    offset: Floats | None = None  # (n,): added to each row's score

    @classmethod
    def of(cls, positions: Ints | int, X: Floats, y: Floats) -> "Batch":
        """Make a batch of dense rows. A single position is that of the first of consecutive rows."""
        if not isinstance(positions, np.ndarray):
            positions = np.arange(positions, positions + len(y))
        return cls(positions, Design.of_dense(X), y)

    @classmethod
    def stacked(cls, batches: Sequence["Batch"]) -> "Batch":
        positions, designs, y, weights, offsets = zip(*batches, strict=True)
        weight = None if weights[0] is None else np.concatenate(weights)
        offset = None if offsets[0] is None else np.concatenate(offsets)
        return cls(np.concatenate(positions), Design.stacked(designs), np.concatenate(y), weight, offset)

    def weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weight is None else self.weight

    @property
    def X(self) -> Floats:
        """For the methods that need each row as a dense vector."""
        return self.design.dense

    def take(self, rows: slice | Bools | Ints) -> "Batch":
        weight = None if self.weight is None else np.ascontiguousarray(self.weight[rows])
        offset = None if self.offset is None else np.ascontiguousarray(self.offset[rows])
        return Batch(self.positions[rows], self.design.take(rows), np.ascontiguousarray(self.y[rows]), weight, offset)

    def cut(self, start: int, stop: int) -> "Batch":
        return self.take(slice(start, stop))

    def where(self, keep: Bools) -> "Batch":
        return self if keep.all() else self.take(keep)

    def labelled(self) -> "Batch":
        """Return the rows that count: those with a label and some weight."""
        counts = ~np.isnan(self.y)
        if self.weight is not None:
            counts &= self.weight > 0
        return self.where(counts)

    def without_labels(self) -> "Batch":
        """Return the design alone: the rows with some weight, and no label or offset."""
        batch = self if self.weight is None else self.where(self.weight > 0)
        return batch._replace(y=np.full(len(batch.y), np.nan), offset=None)


# Unsigned indices spare each access numba's test for a negative one, which would take most of the time.
@compiled
def _add_scores(levels: Indices, sparse: SparseRows, theta: Floats, scores: Floats) -> None:
    """Add X θ to `scores` (n,), for the cells of X outside the block."""
    starts, features, values = sparse
    for i in range(len(scores)):
        total = 0.0
        for c in range(levels.shape[1]):
            if levels[i, c] != NO_LEVEL:
                total += theta[np.uint32(levels[i, c])]
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += values[k] * theta[np.uint32(features[k])]
        scores[i] += total


@compiled
def _add_sums(levels: Indices, sparse: SparseRows, weights: Floats, sums: Floats) -> None:
    """Add Xᵀ w to `sums` (features,), for the cells of X outside the block."""
    starts, features, values = sparse
    for i in range(len(weights)):
        weight = weights[i]
        for c in range(levels.shape[1]):
            if levels[i, c] != NO_LEVEL:
                sums[np.uint32(levels[i, c])] += weight
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            sums[np.uint32(features[k])] += weight * values[k]
