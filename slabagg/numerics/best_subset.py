"""The best sparse θ in hindsight: by trying every support where that is cheap, and else by a local search."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.least_squares import Solution

MOST_WORK = 3e7  # cells read by an exhaustive search of one size
CELLS_PER_BATCH = 2**20
DEPENDENT = 1e-9  # a column of norm 1 that lies this close to the span of others adds nothing


class SubsetSearch:
    """Over `root`, rows [X, y] with the cross-products of the data. The first `fixed` columns are in every support."""

    def __init__(self, root: Floats, fixed: int) -> None:
        root = root[np.any(root != 0, axis=1)]
        norms = np.linalg.norm(root[:, :-1], axis=0)
        self.norms = np.where(norms > 0, norms, 1.0)
        self.X, self.y, self.fixed = root[:, :-1] / self.norms, root[:, -1], list(range(fixed))
        self.free = range(fixed, self.X.shape[1])
        self.unrestricted = self._fit(list(range(self.X.shape[1])))[1]

    def is_exhaustive(self, size: int) -> bool:
        return size <= 1 or math.comb(len(self.free), size) * size * len(self.y) <= MOST_WORK

    def best(self, size: int) -> Solution:
        """With at most `size` free columns. After a local search, all that is known below is the loss of any θ."""
        size = min(size, len(self.free))
        exhaustive = self.is_exhaustive(size)
        theta, loss = self._fit(self.fixed + (self._try_all(size) if exhaustive else self._search(size)))
        return Solution(theta, loss, loss if exhaustive else min(self.unrestricted, loss))

    def _fit(self, support: list[int]) -> tuple[Floats, float]:
        theta = np.zeros(self.X.shape[1])
        theta[support] = np.linalg.lstsq(self.X[:, support], self.y, rcond=DEPENDENT)[0]
        return theta / self.norms, float(np.sum((self.y - self.X @ theta) ** 2))

    def _try_all(self, size: int) -> list[int]:
        supports = np.array([(*self.fixed, *free) for free in combinations(self.free, size)], dtype=np.int64)
        losses = np.concatenate(list(self._losses(supports)))
        return supports[losses.argmin(), len(self.fixed) :].tolist()

    def _losses(self, supports: Ints) -> Iterator[Floats]:
        """Modified Gram-Schmidt, on many supports at once."""
        columns = np.vstack([self.X.T, self.y])
        batch = max(1, CELLS_PER_BATCH // max(1, len(self.y) * (supports.shape[1] + 1)))
        for start in range(0, len(supports), batch):
            chosen = supports[start : start + batch]
            rest = columns[np.column_stack([chosen, np.full(len(chosen), -1)])]
            while rest.shape[1] > 1:
                norms = np.linalg.norm(rest[:, :1], axis=2, keepdims=True)
                unit = rest[:, :1] / np.where(norms > DEPENDENT, norms, np.inf)
                rest = rest[:, 1:] - (rest[:, 1:] @ unit.mT) * unit
            yield np.sum(rest[:, 0] ** 2, axis=1)

    def _search(self, size: int) -> list[int]:
        """Forward selection, then swaps for as long as they help."""
        support: list[int] = []
        for _ in range(size):
            support.append(self._best_addition(support))
        before, loss = np.inf, self._fit(self.fixed + support)[1]
        while loss < before * (1 - DEPENDENT):
            for _ in range(size):
                support = [*support[1:], self._best_addition(support[1:])]
            before, loss = loss, self._fit(self.fixed + support)[1]
        return support

    def _best_addition(self, support: list[int]) -> int:
        taken = self.fixed + support
        basis = np.linalg.qr(self.X[:, taken])[0]
        rest = self.X - basis @ (basis.T @ self.X)
        gains = np.abs(self.y @ rest) / np.maximum(np.linalg.norm(rest, axis=0), DEPENDENT)
        gains[taken] = -1
        return int(gains.argmax())
