"""The weighted cross-products of a chunk's standardized rows, at the cost of its nonzero cells."""

from typing import NamedTuple

import numpy as np

from slabagg.design.batch import NO_LEVEL, Design, Indices, SparseRows
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import KERNEL_CELLS, compiled


class SplitCells(NamedTuple):
    """A chunk's cells, by how their products are formed."""

    dense: Floats  # (rows, dense features), as given
    entries: SparseRows | None  # the other nonzero cells, each over its feature's scale


class HeadLayout(NamedTuple):
    """The head: the features that get a full block of the Hessian. The others are the tail, and get a diagonal."""

    dense: Ints  # features whose products go through BLAS, all of them in the design's block
    listed: Ints  # features whose nonzero cells are visited one by one
    slots: Indices  # (features,): the place in `listed`, or -1

    @classmethod
    def of(cls, dense: Ints, listed: Ints, n_features: int) -> "HeadLayout":
        slots = np.full(n_features, -1, np.int32)
        slots[listed] = np.arange(len(listed))
        return cls(dense, listed, slots)

    @property
    def features(self) -> Ints:
        return np.r_[self.dense, self.listed]

    def split(self, design: Design, scale: Floats) -> SplitCells:
        """Return the dense features' columns, and a list of all other nonzero cells."""
        if len(self.dense) == design.n_features:
            return SplitCells(design.block, None)
        columns = np.searchsorted(design.block_features, self.dense)
        others = np.setdiff1d(np.arange(design.block.shape[1]), columns, assume_unique=True)
        entries = _list_entries(design.block, others, design.block_features, design.levels, design.sparse, scale)
        return SplitCells(design.block.take(columns, axis=1) if len(others) else design.block, entries)


class CrossProducts(NamedTuple):
    """Sums over rows, for z = (1, the dense features standardized) and e = the other features, only scaled."""

    dense: Floats  # Σ w z zᵀ
    crossed: Floats  # Σ w e zᵀ, for the listed
    listed: Floats  # Σ w e eᵀ, for the listed, on and below the diagonal
    tail: Floats  # (features,), or empty: Σ w e² for the others

    @classmethod
    def zeros(cls, layout: HeadLayout, has_tail: bool) -> "CrossProducts":
        n_dense = 1 + len(layout.dense)
        n_listed = len(layout.listed)
        tail = np.zeros(len(layout.slots) if has_tail else 0)
        return cls(np.zeros((n_dense, n_dense)), np.zeros((n_listed, n_dense)), np.zeros((n_listed, n_listed)), tail)

    def add_tail(self, cells: SplitCells, weights: Floats, variances: Floats) -> Floats:
        """Add to the tail's diagonal, and return the weights that the rows have left for the head."""
        if cells.entries is None:
            return weights
        return _add_tail(cells.entries, weights, variances, self.tail)

    def add_head(
        self, cells: SplitCells, weights: Floats, layout: HeadLayout, centre: Floats, scale: Floats, dtype: type
    ) -> None:
        """Add to the head's block, with the dense products in `dtype`."""
        roots = np.sqrt(weights)
        Z = _weighted_rows(cells.dense, centre[layout.dense], 1 / scale[layout.dense], roots, dtype)
        self.dense[...] += Z.T @ Z
        if cells.entries is not None:
            _add_listed(cells.entries, layout.slots, Z, roots, self.crossed, self.listed)

    def gram(self, shift: Floats, intercept: bool) -> Floats:
        """Return the cross-products of (1, dense, listed - shift)."""
        crossed = self.crossed - np.outer(shift, self.dense[0])
        # Σ w (e - s)(e - s)ᵀ = Σ w e eᵀ - s hᵀ - h sᵀ, for h = Σ w e - s Σ w / 2.
        half = self.listed - np.outer(shift, self.crossed[:, 0] - self.dense[0, 0] / 2 * shift)
        listed = half + half.T
        listed[np.diag_indices(len(shift))] -= self.listed.diagonal()
        gram = np.block([[self.dense, crossed.T], [crossed, listed]])
        if not intercept:
            gram[0] = 0.0
            gram[:, 0] = 0.0
        return gram


def _weighted_rows(X: Floats, centre: Floats, inverse_scale: Floats, roots: Floats, dtype: type) -> np.ndarray:
    """Return root × (1, (x - centre) / scale) for each row."""
    Z: np.ndarray = np.empty((len(X), 1 + X.shape[1]), dtype)
    if X.size < KERNEL_CELLS:
        Z[:, 0] = roots
        Z[:, 1:] = (X - centre) * inverse_scale * roots[:, None]
    else:
        _weigh_rows(X, centre, inverse_scale, roots, Z)
    return Z


# In these kernels, unsigned indices spare each access numba's test for a negative one.
@compiled
def _weigh_rows(X: Floats, centre: Floats, inverse_scale: Floats, roots: Floats, Z: np.ndarray) -> None:
    """Fill Z (rows, 1 + features) with `_weighted_rows`."""
    for i in range(len(X)):
        Z[i, 0] = roots[i]
        for j in range(np.uint64(X.shape[1])):
            Z[i, np.uint64(1) + j] = (X[i, j] - centre[j]) * inverse_scale[j] * roots[i]


@compiled
def _list_entries(
    block: Floats, columns: Ints, block_features: Ints, levels: Indices, sparse: SparseRows, scale: Floats
) -> SparseRows:
    """Return the nonzero cells of the block's `columns`, of the levels and of the sparse part, each over its scale."""
    most = len(block) * len(columns) + levels.size + len(sparse.values)
    starts = np.zeros(len(block) + 1, np.int64)
    features = np.empty(most, np.int32)
    values = np.empty(most)
    count = 0
    for i in range(len(block)):
        for j in columns:
            if block[i, j] != 0:
                features[count] = block_features[j]
                values[count] = block[i, j] / scale[block_features[j]]
                count += 1
        for c in range(levels.shape[1]):
            if levels[i, c] != NO_LEVEL:
                features[count] = levels[i, c]
                values[count] = 1 / scale[levels[i, c]]
                count += 1
        for k in range(sparse.starts[i], sparse.starts[i + 1]):
            features[count] = sparse.features[k]
            values[count] = sparse.values[k] / scale[sparse.features[k]]
            count += 1
        starts[i + 1] = count
    return SparseRows(starts, features, values)


@compiled
def _add_tail(entries: SparseRows, weights: Floats, variances: Floats, tail: Floats) -> Floats:
    """Add e² w / (1 + w q) to each feature, for the variance q of the rest of the row's score.

    This is Gaussian belief propagation: without q, every feature of a row would claim all that the row says.
    Returns w / (1 + w q) for the q of the row's whole tail, which is what the row tells the head.
    """
    starts, features, values = entries
    left = np.empty(len(weights))
    for i in range(len(weights)):
        weight = weights[i]
        first = np.uint64(starts[i])
        stop = np.uint64(starts[i + 1])
        q = 0.0
        for k in range(first, stop):
            q += values[k] * values[k] * variances[np.uint32(features[k])]
        for k in range(first, stop):
            j = np.uint32(features[k])
            square = values[k] * values[k]
            tail[j] += square * weight / (1 + weight * max(q - square * variances[j], 0.0))
        left[i] = weight / (1 + weight * q)
    return left


@compiled
def _add_listed(
    entries: SparseRows, slots: Indices, Z: np.ndarray, roots: Floats, crossed: Floats, listed: Floats
) -> None:
    """Add Σ w e zᵀ to `crossed`, and Σ w e eᵀ to the lower triangle of `listed`. Z's rows are already times √w."""
    starts, features, values = entries
    places = np.empty(len(listed), np.uint32)
    weighted = np.empty(len(listed))
    for i in range(len(roots)):
        count = 0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            slot = slots[np.uint32(features[k])]
            if slot >= 0:
                places[count] = slot
                weighted[count] = values[k] * roots[i]
                count += 1
        for a in range(count):
            place = places[a]
            value = weighted[a]
            for b in range(a + 1):
                listed[max(place, places[b]), min(place, places[b])] += value * weighted[b]
            for j in range(Z.shape[1]):
                crossed[place, j] += value * Z[i, j]
