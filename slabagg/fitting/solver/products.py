"""The weighted cross-products of a chunk's standardized rows, at the cost of its nonzero cells."""

from typing import NamedTuple

import numpy as np

from slabagg.design.batch import NO_LEVEL, Design, Indices, SparseRows
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled


class HeadLayout(NamedTuple):
    """The features that get a full block of the Hessian: first `dense`, which go through BLAS, and then `listed`."""

    dense: Ints  # features, all of them in the design's block
    listed: Ints  # features whose nonzero cells are visited one by one
    slots: Indices  # (features,): the place in `listed`, or -1

    @classmethod
    def of(cls, dense: Ints, listed: Ints, n_features: int) -> "HeadLayout":
        slots = np.full(n_features, -1, np.int32)
        slots[listed] = np.arange(len(listed))
        return cls(dense, listed, slots)


class CrossProducts(NamedTuple):
    """Sums over rows, for z = (1, the dense features standardized) and e = the other features, only scaled."""

    dense: Floats  # Σ w z zᵀ
    crossed: Floats  # Σ w e zᵀ, for the listed
    listed: Floats  # Σ w e eᵀ, for the listed, on and below the diagonal
    tail: Floats  # (features,), or empty: Σ w e² for the others

    @classmethod
    def zeros(cls, layout: HeadLayout, has_tail: bool) -> "CrossProducts":
        k, m = 1 + len(layout.dense), len(layout.listed)
        return cls(np.zeros((k, k)), np.zeros((m, k)), np.zeros((m, m)), np.zeros(len(layout.slots) * has_tail))

    def add(
        self,
        design: Design,
        weights: Floats,
        layout: HeadLayout,
        centre: Floats,
        inverse_scale: Floats,
        tail_variances: Floats,
        dtype: type,
    ) -> None:
        """`tail_variances` are the posterior's, by feature, with 0 on the head. They are empty if there is no tail."""
        columns = np.searchsorted(design.block_features, layout.dense)
        entries = None
        if len(layout.dense) < design.n_features:
            others = np.setdiff1d(np.arange(design.block.shape[1]), columns, assume_unique=True)
            entries = _entries(design.block, others, design.block_features, design.levels, design.sparse, inverse_scale)
            if len(self.tail):
                weights = _add_tail(entries, weights, tail_variances, self.tail)
        block = design.block if len(columns) == design.block.shape[1] else design.block.take(columns, axis=1)
        Z: np.ndarray = np.empty((len(block), 1 + len(columns)), dtype)
        roots = np.sqrt(weights)
        _weighted_rows(block, centre[layout.dense], inverse_scale[layout.dense], roots, Z)
        self.dense[...] += Z.T @ Z
        if entries is not None:
            _add_listed(entries, layout.slots, Z, roots, self.crossed, self.listed)

    def gram(self, shift: Floats, intercept: bool) -> Floats:
        """Of (1, dense, listed), with `shift` taken from the listed."""
        k = len(self.dense)
        gram = np.empty((k + len(shift),) * 2)
        gram[:k, :k], gram[k:, :k] = self.dense, self.crossed - np.outer(shift, self.dense[0])
        gram[:k, k:] = gram[k:, :k].T
        _centre_listed(self.listed, shift, self.crossed[:, 0] - self.dense[0, 0] / 2 * shift, gram)
        if not intercept:
            gram[0] = gram[:, 0] = 0.0
        return gram


@compiled
def _centre_listed(lower: Floats, shift: Floats, half: Floats, gram: Floats) -> None:
    """The last rows and columns of `gram` get the symmetric `lower`, less shift halfᵀ + half shiftᵀ."""
    k = len(gram) - len(lower)
    for first in range(0, len(lower), 16):  # in bands, so that the transposed writes share cache lines
        for b in range(min(first + 16, len(lower))):
            for a in range(max(first, b), min(first + 16, len(lower))):
                gram[k + a, k + b] = gram[k + b, k + a] = lower[a, b] - shift[a] * half[b] - half[a] * shift[b]


@compiled
def _weighted_rows(X: Floats, centre: Floats, inverse_scale: Floats, roots: Floats, Z: np.ndarray) -> None:
    for i in range(len(X)):
        Z[i, 0] = roots[i]
        for j in range(np.uint64(X.shape[1])):
            Z[i, np.uint64(1) + j] = (X[i, j] - centre[j]) * inverse_scale[j] * roots[i]


@compiled
def _entries(
    block: Floats, columns: Ints, block_features: Ints, levels: Indices, sparse: SparseRows, inverse_scale: Floats
) -> SparseRows:
    """The nonzero cells of the block's `columns` and of the other parts, scaled."""
    n, most = len(block), len(block) * len(columns) + levels.size + len(sparse.values)
    starts, features, values, count = np.zeros(n + 1, np.int64), np.empty(most, np.int32), np.empty(most), 0
    for i in range(n):
        for j in columns:
            if block[i, j] != 0:
                features[count], values[count] = block_features[j], block[i, j] * inverse_scale[block_features[j]]
                count += 1
        for c in range(levels.shape[1]):
            if levels[i, c] != NO_LEVEL:
                features[count], values[count] = levels[i, c], inverse_scale[levels[i, c]]
                count += 1
        for k in range(sparse.starts[i], sparse.starts[i + 1]):
            features[count], values[count] = sparse.features[k], sparse.values[k] * inverse_scale[sparse.features[k]]
            count += 1
        starts[i + 1] = count
    return SparseRows(starts, features, values)


@compiled
def _add_tail(entries: SparseRows, weights: Floats, variances: Floats, tail: Floats) -> Floats:
    """Gaussian belief propagation: a row tells a feature w / (1 + w q), for the variance q of the rest of its score.

    Without q, every feature of a row would claim all that the row says. Returns what each row tells the head.
    """
    (starts, features, values), left = entries, np.empty(len(weights))
    for i in range(len(weights)):
        w, q, first, stop = weights[i], 0.0, np.uint64(starts[i]), np.uint64(starts[i + 1])
        for k in range(first, stop):
            q += values[k] * values[k] * variances[np.uint32(features[k])]
        for k in range(first, stop):
            j, square = np.uint32(features[k]), values[k] * values[k]
            tail[j] += square * w / (1 + w * max(q - square * variances[j], 0.0))
        left[i] = w / (1 + w * q)
    return left


@compiled
def _add_listed(
    entries: SparseRows, slots: Indices, Z: np.ndarray, roots: Floats, crossed: Floats, listed: Floats
) -> None:
    starts, features, values = entries
    held, scaled = np.empty(len(listed), np.uint32), np.empty(len(listed))
    for i in range(len(roots)):
        count = 0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            slot = slots[np.uint32(features[k])]
            if slot >= 0:
                held[count], scaled[count] = slot, values[k] * roots[i]
                count += 1
        for a in range(count):
            row, value = held[a], scaled[a]
            for b in range(a + 1):
                listed[max(row, held[b]), min(row, held[b])] += value * scaled[b]
            for j in range(Z.shape[1]):
                crossed[row, j] += value * Z[i, j]
