"""Least squares, a row at a time, by Gentleman's square-root-free Givens rotations.

A row costs O(d²), and neither a column's units nor a wild row costs precision.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.limits import SAFE_EIGENVALUE, SHORTEST_NORM


class RidgeForecast(NamedTuple):
    """What the rows before it say of each row."""

    mean: Floats  # ⟨x, θ⟩ at the ridge estimate
    shrink: Floats  # one minus the row's sequential leverage: 1 / (1 + xᵀA⁻¹x)


@dataclass(frozen=True)
class Triangle:
    """The cross-products of the columns [X, y], as Uᵀ D U. `cells` holds D on its diagonal and the unit U above it."""

    cells: Floats  # (d + 1, d + 1), changed in place

    @classmethod
    def ridge(cls, width: int, penalty: float = 0.0) -> "Triangle":
        return cls(np.diag(np.r_[np.full(width, penalty), 0.0]))

    @classmethod
    def of(cls, X: Floats, y: Floats) -> "Triangle":
        """Make the triangle of labelled rows, by the far quicker cross-product where that is well conditioned."""
        products = cross_products(X, y)
        used = np.flatnonzero(np.diag(products)[:-1] > SHORTEST_NORM**2)
        gram = products[np.ix_(used, used)]
        triangle = cls.ridge(X.shape[1])
        norms = np.sqrt(np.diag(gram))
        if not len(y) > len(used) > 0 or np.linalg.eigvalsh(gram / norms / norms[:, None])[0] < SAFE_EIGENVALUE:
            triangle.learn(X, y)
            return triangle
        root = np.linalg.cholesky(gram).T
        explained = solve_triangular(root, products[used, -1], trans="T")
        triangle.cells[np.ix_(used, used)] = _cells(root)
        triangle.cells[used, -1] = explained / np.diag(root)
        triangle.cells[-1, -1] = max(products[-1, -1] - explained @ explained, 0.0)
        return triangle

    @classmethod
    def around(cls, mean: Floats, precision: Floats) -> "Triangle":
        """Make the triangle whose estimate is `mean`, for a positive definite `precision`."""
        root = np.linalg.cholesky(precision).T
        triangle = cls.ridge(len(mean))
        triangle.cells[:-1] = np.column_stack([_cells(root), root @ mean / np.diag(root)])
        return triangle

    @property
    def pivots(self) -> Floats:
        return np.diag(self.cells)[:-1]

    @property
    def residual(self) -> float:
        """Return the least value of the squared loss plus the penalty."""
        return float(self.cells[-1, -1])

    def learn(self, X: Floats, y: Floats, weights: Floats | None = None) -> RidgeForecast:
        """Forecast each row and then take it in, unless its y is NaN."""
        weights = np.ones(len(y)) if weights is None else weights
        forecast = RidgeForecast(np.empty(len(y)), np.empty(len(y)))
        _learn(self.cells, plain(X), plain(y), plain(weights), *forecast, np.empty(X.shape[1]))
        return forecast

    def trajectory(self, X: Floats, y: Floats, weights: Floats) -> tuple[RidgeForecast, Floats, Floats]:
        """Learn labelled rows, and also return θ and A⁻¹x as they stood before each row, both (n, d)."""
        start = self.estimate()
        mean = np.empty(len(y))
        shrink = np.empty(len(y))
        gains = np.empty(X.shape)
        _learn_with_gains(self.cells, plain(X), plain(y), plain(weights), mean, shrink, gains)
        steps = gains * (shrink * (y - mean))[:, None]
        return RidgeForecast(mean, shrink), np.cumsum(np.vstack([start, steps]), axis=0)[:-1], gains

    def plus(self, other: "Triangle") -> "Triangle":
        """Return the triangle of both sets of rows."""
        total = Triangle(self.cells.copy())
        unit = other._unit()
        total.learn(unit[:, :-1], unit[:, -1], np.diag(other.cells))
        return total

    def penalized(self, penalty: float) -> "Triangle":
        return Triangle.ridge(len(self.pivots), penalty).plus(self)

    def times(self, weight: float) -> "Triangle":
        cells = self.cells.copy()
        np.fill_diagonal(cells, weight * np.diag(cells))
        return Triangle(cells)

    def relative_to(self, theta: Floats) -> "Triangle":
        """Return the triangle of the same rows with y - Xθ for their response."""
        cells = self.cells.copy()
        cells[:-1, -1] -= self._unit()[:-1, :-1] @ theta
        return Triangle(cells)

    def root(self) -> Floats:
        """Return d + 1 rows [X, y] with the same cross-products as all the rows taken in."""
        return np.sqrt(np.diag(self.cells))[:, None] * self._unit()

    def estimate(self) -> Floats:
        return solve_triangular(self.cells[:-1, :-1], self.cells[:-1, -1], unit_diagonal=True, check_finite=False)

    def inverse_root(self) -> Floats:
        """Return H with H Hᵀ = A⁻¹, where A is the cross-product of X plus the penalty."""
        return solve_triangular(self.cells[:-1, :-1], np.diag(self.pivots**-0.5), unit_diagonal=True)

    def _unit(self) -> Floats:
        return np.triu(self.cells, 1) + np.eye(len(self.cells))


def plain(array: Floats) -> Floats:
    """Make an array contiguous and writable, since any other layout would compile the kernels once more."""
    return np.require(array, float, ["C", "W"])


def qr_root(rows: Floats) -> Floats:
    """Return the R of a QR decomposition."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) else rows


def joint_root(first: Floats, second: Floats) -> Floats:
    """Return the `qr_root` of two sets of rows together."""
    return qr_root(np.vstack([first, second]))


def gram_root(gram: Floats, least_eigenvalue: float = 0.0) -> Floats:
    """Return R with RᵀR = gram, which may be singular. `least_eigenvalue` is a floor for its correlation matrix."""
    correlation, norms = correlation_of(gram)
    values, vectors = np.linalg.eigh(correlation)
    return np.ascontiguousarray((vectors * np.sqrt(np.maximum(values, least_eigenvalue))).T * norms)


def correlation_of(gram: Floats) -> tuple[Floats, Floats]:
    """Return the matrix scaled to a unit diagonal, and the columns' norms."""
    norms = np.sqrt(np.abs(gram.diagonal()))
    norms[norms == 0] = 1.0
    return gram / norms / norms[:, None], norms


def compressed(rows: Floats) -> Floats:
    """Return rows with the same cross-products, and no more of them than there are columns."""
    return rows if len(rows) <= rows.shape[1] else Triangle.of(rows[:, :-1], rows[:, -1]).root()


def cross_products(X: Floats, y: Floats) -> Floats:
    """Return [X, y]ᵀ [X, y]."""
    products = np.empty((X.shape[1] + 1, X.shape[1] + 1))
    products[:-1, :-1] = X.T @ X
    products[-1, -1] = y @ y
    products[-1, :-1] = products[:-1, -1] = y @ X
    return products


def _cells(root: np.ndarray) -> Floats:
    """Write an upper triangular root R as D and U, where RᵀR = Uᵀ D U."""
    cells = root / np.diag(root)[:, None]
    np.fill_diagonal(cells, np.diag(root) ** 2)
    return cells


@compiled
def rotate(cells: Floats, x: Floats, y: float, weight: float) -> tuple[float, float]:
    """Rotate a row into the leading len(x) + 1 rows of `cells`, unless y is NaN. It leaves U⁻ᵀx in x.

    Returns the row's forecast: its mean, and weight × shrink.
    """
    width = np.uint64(len(x))  # unsigned indices let the inner loop vectorize
    learning = not np.isnan(y)
    mean = 0.0
    for i in range(width):
        entry = x[i]
        pivot = cells[i, i] + weight * entry * entry
        cosine = 1.0
        sine = 0.0
        if pivot > SHORTEST_NORM**2:
            kept = cells[i, i] / pivot
            if learning:
                cosine = kept
                sine = weight * entry / pivot
                cells[i, i] = pivot
            weight *= kept
        for j in range(np.uint64(i + np.uint64(1)), width):
            old = cells[i, j]
            value = x[j]
            x[j] = value - entry * old
            cells[i, j] = cosine * old + sine * value
        target = cells[i, width]
        if learning:
            cells[i, width] = cosine * target + sine * (y - mean)
        mean += entry * target
    if learning:
        cells[width, width] += weight * (y - mean) * (y - mean)
    return mean, weight


@compiled
def _learn(cells: Floats, X: Floats, y: Floats, weights: Floats, mean: Floats, shrink: Floats, x: Floats) -> None:
    """Rotate each row of X (n, d) into `cells`, and fill in its forecast. x (d,) is scratch."""
    for t in range(len(y)):
        for j in range(len(x)):
            x[j] = X[t, j]
        mean[t], shrink[t] = rotate(cells, x, y[t], weights[t])


@compiled
def _learn_with_gains(
    cells: Floats, X: Floats, y: Floats, weights: Floats, mean: Floats, shrink: Floats, gains: Floats
) -> None:
    """Do as `_learn`, and fill `gains` (n, d) with A⁻¹x by back substitution."""
    width = X.shape[1]
    x = np.empty(width)
    for t in range(len(y)):
        for j in range(width):
            x[j] = gains[t, j] = X[t, j]
        rotate(cells, gains[t], np.nan, 1.0)
        for i in range(width - 1, -1, -1):
            gains[t, i] /= cells[i, i]
            for j in range(i + 1, width):
                gains[t, i] -= cells[i, j] * gains[t, j]
        mean[t], shrink[t] = rotate(cells, x, y[t], weights[t])
