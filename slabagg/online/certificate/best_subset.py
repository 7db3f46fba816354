"""The best sparse θ in hindsight: by trying every support where that is cheap, and else by a local search."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.rows import CELLS_PER_CHUNK, ArrayRows, Rows, labelled_rows
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.givens import qr_root
from slabagg.numerics.limits import EPSILON
from slabagg.online.certificate.scaling import Scaling
from slabagg.online.certificate.squared import Solution, least_squares

MOST_WORK = 3e7  # cells read by an exhaustive search of one size
DEPENDENT = 1e-9  # in the search, a column of norm 1 that lies this close to the span of others adds nothing
SUPPORT_SLACK = 1e-3  # in units of m²: a support that rounding leaves more in doubt is verified on its own
MOST_VERIFIED = 200


class SubsetSearch:
    """A search over the labelled rows. The intercept is in every support."""

    def __init__(self, rows: Rows, frame: Frame, rule: SquaredLoss) -> None:
        self.rows = labelled_rows(rows)
        self.frame = frame
        self.rule = rule
        self.scaling = Scaling.of(frame)
        scaled = self.scaling.apply(self.rows.X)
        columns = np.column_stack([scaled.Z, np.ldexp(rule.scaled(self.rows.y), -scaled.halvings)])
        root = qr_root(columns) if len(columns) > columns.shape[1] else columns
        norms = np.linalg.norm(root[:, :-1], axis=0)
        self.norms = np.where(norms > 0, norms, 1.0)
        self.X = root[:, :-1] / self.norms
        self.y = root[:, -1]
        self.fixed = [0] if frame.intercept else []
        self.free = (1 + np.flatnonzero(scaled.Z[:, 1:].any(axis=0))).tolist()
        # Householder QR and Gram-Schmidt are exact for columns that are off by a small multiple of this share.
        self.rounding = 8 * len(columns) * min(columns.shape) * EPSILON

    @cached_property
    def unrestricted(self) -> Solution:
        return least_squares(self.rows, self.frame, self.rule)

    def is_exhaustive(self, size: int) -> bool:
        return size <= 1 or math.comb(len(self.free), size) * size * len(self.y) <= MOST_WORK

    def best(self, size: int) -> Solution:
        """Find the best θ with at most `size` free columns. After a local search, the lower bound is that of any θ."""
        size = min(size, len(self.free))
        if not self.is_exhaustive(size):
            return self._verified(self._search(size))._replace(lower=self.unrestricted.lower)
        supports = np.array([(*self.fixed, *free) for free in combinations(self.free, size)], dtype=np.int64)
        losses, lowers = np.concatenate(list(self._losses(supports)), axis=1) * self.rule.bound**2
        doubtful = np.flatnonzero(lowers < losses.min() - SUPPORT_SLACK * self.rule.bound**2)
        solutions = []
        for k in {int(losses.argmin()), *doubtful[np.argsort(losses[doubtful])[:MOST_VERIFIED]].tolist()}:
            solutions.append(self._verified(supports[k, len(self.fixed) :].tolist()))
            lowers[k] = max(lowers[k], solutions[-1].lower)
        lower = max(lowers.min(), self.unrestricted.lower if len(doubtful) > MOST_VERIFIED else 0.0)
        return min(solutions, key=lambda solution: solution.loss)._replace(lower=float(lower))

    def _verified(self, support: list[int]) -> Solution:
        """Solve least squares on the support, as a θ over all features."""
        whole = Solution.of(self.scaling, self.rule)
        features = np.array(support, np.int64) - 1
        X = self.rows.X[:, features] if support else np.zeros((self.rows.n_rows, 1))
        rows = ArrayRows(X, self.rows.y)
        narrow = least_squares(rows, Frame.of(rows, self.frame.intercept), self.rule)
        for target, source in zip(whole.scaling[1:], narrow.scaling[1:], strict=True):
            target[features] = source[: len(support)]
        for target, source in zip(whole.theta, narrow.theta, strict=True):
            target[[0, *support]] = source[: 1 + len(support)]
        return whole._replace(lower=narrow.lower, loss=narrow.loss)

    def _loss(self, support: list[int]) -> float:
        return float(next(self._losses(np.array([self.fixed + support], np.int64)))[0, 0])

    def _losses(self, supports: Ints) -> Iterator[Floats]:
        """Yield (2, supports): each support's loss and a bound below it, by modified Gram-Schmidt on many at once.

        For k columns of norm 1, the least singular value is at least the product of the pivots over √e. So columns
        that are off by δ move the residual's norm by at most δ ‖y‖ (1 + √(e k) / that product), to first order.
        """
        columns = np.vstack([self.X.T, self.y])
        size = supports.shape[1]
        batch = max(1, CELLS_PER_CHUNK // max(1, len(self.y) * (size + 1)))
        for start in range(0, len(supports), batch):
            chosen = supports[start : start + batch]
            rest = columns[np.column_stack([chosen, np.full(len(chosen), -1)])]
            volumes = np.ones(len(chosen))
            while rest.shape[1] > 1:
                norms = np.linalg.norm(rest[:, :1], axis=2, keepdims=True)
                unit = rest[:, :1] / np.where(norms > DEPENDENT, norms, np.inf)
                volumes *= np.where(norms > DEPENDENT, norms, 0.0)[:, 0, 0]  # a skipped column leaves all in doubt
                rest = rest[:, 1:] - (rest[:, 1:] @ unit.mT) * unit
            residuals = np.linalg.norm(rest[:, 0], axis=1)
            share = 2 * self.rounding * (1 + math.sqrt(math.e * size) / np.maximum(volumes, self.rounding))
            yield np.stack([residuals, np.maximum(residuals - share * np.linalg.norm(self.y), 0)]) ** 2

    def _search(self, size: int) -> list[int]:
        """Select forward, and then swap for as long as they help."""
        support: list[int] = []
        for _ in range(size):
            support.append(self._best_addition(support))
        before = np.inf
        loss = self._loss(support)
        while loss < before * (1 - DEPENDENT):
            for _ in range(size):
                support = [*support[1:], self._best_addition(support[1:])]
            before = loss
            loss = self._loss(support)
        return support

    def _best_addition(self, support: list[int]) -> int:
        taken = self.fixed + support
        basis = np.linalg.qr(self.X[:, taken])[0]
        rest = self.X - basis @ (basis.T @ self.X)
        gains = np.abs(self.y @ rest) / np.maximum(np.linalg.norm(rest, axis=0), DEPENDENT)
        gains[taken] = -1
        return self.free[int(gains[self.free].argmax())]
