"""Well-conditioned coordinates u = z B that lose no direction of the rows, however thin.

B need not be accurate: whatever it holds defines the coordinates exactly. If the rows' u have full column rank, and B
has as many columns as the rows have rank, then the scores ⟨u, θ⟩ are all the scores that any θ can give those rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.numerics.arrays import Bools, Floats
from slabagg.numerics.double_double import DoubleDouble
from slabagg.numerics.limits import ARITHMETIC_ERROR, EPSILON, SAFE_EIGENVALUE, SINGULAR
from slabagg.online.certificate.exact_rank import independent_columns
from slabagg.online.certificate.scaling import Scaling

Selection = Callable[[Batch], Bools]


class Whitening(NamedTuple):
    root: Floats  # W with Wᵀ G W = I, as far as the Gram matrix G resolves
    is_singular: bool
    is_needed: bool

    @classmethod
    def of(cls, gram: Floats) -> "Whitening":
        units = np.sqrt(gram.diagonal())
        units = np.where(units > 0, units, units.max(initial=0.0) or 1.0)
        values, vectors = np.linalg.eigh(gram / units / units[:, None])
        root = vectors / np.sqrt(np.maximum(values, ARITHMETIC_ERROR)) / units[:, None]
        least = values.min(initial=1.0)
        imbalance = units.min(initial=np.inf) / (units.max(initial=0.0) or 1.0)
        return cls(root, bool(least < SINGULAR), bool(least * imbalance**2 < SAFE_EIGENVALUE))


class Basis(NamedTuple):
    scaling: Scaling
    matrix: DoubleDouble  # (1 + features, rank)
    has_exact_rank: bool = False  # for the rows in use

    @classmethod
    def of(cls, frame: Frame) -> "Basis":
        """Take the frame's axes, which lack the directions that it takes for rounding."""
        scaling = Scaling.of(frame)
        units = np.r_[1.0, np.ldexp(frame.scale, scaling.exponents)]
        return cls(scaling, DoubleDouble.of(frame.basis / units[:, None]))

    @property
    def rank(self) -> int:
        return self.matrix.high.shape[1]

    def completed(self, rows: Rows, used: Selection) -> "Basis":
        """Return a basis with at least as many directions as the used rows have."""
        is_full = self.rank == rows.n_features + self.scaling.intercept
        return self if is_full or self.has_exact_rank else self._with_exact_rank(rows, used)

    def whitened(self, whitening: Whitening, rows: Rows, used: Selection) -> "Basis":
        """Take one step toward an identity Gram matrix. A singular one may be so exactly, and then directions go."""
        basis = self._with_exact_rank(rows, used) if whitening.is_singular and not self.has_exact_rank else self
        if basis.rank != self.rank:
            return basis
        return basis._replace(matrix=self.matrix.times(DoubleDouble.of(whitening.root)))

    def theta(self, coordinates: Floats) -> DoubleDouble:
        """Return the θ for scaled rows that has these coordinates."""
        return self.matrix.times(DoubleDouble.of(coordinates[:, None]))

    def _with_exact_rank(self, rows: Rows, used: Selection) -> "Basis":
        columns = independent_columns(rows, partial(_with_constant, self.scaling.intercept, used))
        if len(columns) == self.rank:
            return self._replace(has_exact_rank=True)
        return Basis(self.scaling, DoubleDouble.of(np.arange(1 + rows.n_features)[:, None] == columns), True)


def _with_constant(intercept: bool, used: Selection, chunk: Batch) -> Floats:
    """Put the constant leftmost, so that it is among the columns chosen and centring changes no span."""
    X = chunk.where(used(chunk)).X
    return np.column_stack([np.full(len(X), float(intercept)), X])


def least_eigenvalue(gram: Floats, n_rows: int, error: float) -> float:
    """Bound from below that of the exact Gram matrix, which the errors in its rows move by at most `error`."""
    rounding = (n_rows + 8 * len(gram)) * EPSILON * gram.trace()
    return float(np.linalg.eigvalsh(gram).min(initial=np.inf) - error - rounding)


def has_label(chunk: Batch) -> Bools:
    return ~np.isnan(chunk.y)
