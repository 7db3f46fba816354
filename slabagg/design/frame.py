"""Coordinates in which a design is well scaled and of full rank, whatever its units, offsets and outliers."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.design.batch import Batch
from slabagg.design.rounding import FAINT, rounding_errors
from slabagg.design.rows import MOST_DIMENSIONS, ArrayRows, MappedRows, Rows
from slabagg.design.standardization import median_deviations, robust_units, standardize
from slabagg.design.summary import column_summary
from slabagg.errors import InputError, advice
from slabagg.numerics.arrays import Bools, Floats, State, keyed, unkeyed
from slabagg.numerics.givens import joint_root, qr_root
from slabagg.numerics.limits import ARITHMETIC_ERROR

SINGLE_WORK = 1e9  # rows × columns², from which float32 saves time on their cross-products
MOST_FRAME_CELLS = 2e8  # of a wide design, whose frame is as large as its rows
AXIS_ENTRY = 30.0  # in standardized units; longer rows are shortened before the axes and the rank are read
LONGEST_ENTRY = 1e100  # squares and their sums stay finite, even under the paper's wide prior
WILD_NORM = 1e4  # times a typical row's: cross-products with such a row keep eight digits of the others
OFF_SPAN = 1e-4  # relative to a standardized row, and above the rounding that the axes leave out
OFF_CONSTANT = 1e-6  # relative to the constant, or to 1 if that is zero
FRAME_KEYS = tuple("intercept centre scale shift basis spreads gram typical_norm longest_norm n_rows".split())  # noqa: SIM905


class Coefficients(NamedTuple):
    """Each (1 + features,), the intercept first."""

    estimate: Floats
    sd: Floats


@dataclass(frozen=True)
class Frame:
    """The linear map from a row to its coordinates: standardize robustly, then whiten within the design's span.

    With an intercept, coordinate 0 is the constant 1. The other coordinates are the principal axes of the
    standardized columns, each scaled to about unit variance; `spreads` holds what they were divided by.
    A column or an axis along which the rows differ only by the rounding of the input is left out.
    """

    intercept: bool
    centre: Floats  # (features,)
    scale: Floats  # (features,); infinite for a column that carries nothing
    shift: Floats  # (features,): the standardized columns' means, through which the axes pass
    basis: Floats  # (1 + features, rank), applied to [1, standardized row]
    spreads: Floats  # (rank - intercept,)
    gram: Floats  # (rank, rank): the weighted sum of u uᵀ over all rows' coordinates u
    typical_norm: float
    longest_norm: float  # of the sample and the rows beyond AXIS_ENTRY. Another row has at most √(n_rows / weight).
    n_rows: float  # their total weight

    @classmethod
    def of(
        cls,
        rows: Rows,
        intercept: bool,
        keep: Callable[[Batch], Bools] | None = None,
        robust: bool = True,
        may_be_rough: bool = False,
    ) -> "Frame":
        """Find the frame of a design, or of the rows in it that `keep` selects (at least one). It reads no label.

        Unless `robust`, the wild values set their column's scale. That suits a code such as 999999999 on rows of both
        classes, which pins its column's coefficient near zero. If it `may_be_rough`, a large design's axes are good
        to three digits at least, and not to ten.
        """
        _check_width(rows)
        if keep is not None:
            rows = MappedRows(rows, partial(_selected, keep), rows.n_features)
        moments, (_, sample), is_whole = column_summary(rows)
        if is_whole:
            rows = ArrayRows.of(sample)
        X = sample.X
        centre, scale = robust_units(X, sample.weights(), moments, intercept)
        if not robust:
            scale = np.maximum(scale, moments.high / AXIS_ENTRY - moments.low / AXIS_ENTRY)
        units = _without_axes(intercept, centre, scale, moments.weight)
        rough = _rough_axes(rows, X, units) if may_be_rough else None
        frame = rough or _principal_axes(rows, X, units)

        # The axes whiten the shortened rows, so only the rows that were shortened add to a multiple of the identity.
        gram = np.zeros((frame.rank, frame.rank))
        longest = 0.0
        if (moments.half_reach(centre) / (AXIS_ENTRY / 2) > scale).any():
            gram, longest = rows.fold(partial(_excess_of_long_rows, frame), _add_excess, gram.size)
        gram += moments.weight * np.eye(frame.rank)
        if intercept:
            gram[0, 0] = moments.weight

        norms = np.linalg.norm(frame.coordinates(X), axis=1)
        typical = 2 * median_deviations(norms[:, None], sample.weights(), intercept=False)[1].item()
        return replace(frame, gram=gram, typical_norm=typical or 1.0, longest_norm=max(longest, float(norms.max())))

    @classmethod
    def as_given(cls, n_features: int, intercept: bool, n_rows: float) -> "Frame":
        """Return the coordinates that know nothing of a design: the features themselves."""
        frame = _without_axes(intercept, np.zeros(n_features), np.ones(n_features), n_rows)
        frame = _with_axes(frame, frame.shift, np.eye(n_features), np.ones(n_features))
        return replace(frame, gram=np.eye(frame.rank))

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def has_wild_rows(self) -> bool:
        return self.longest_norm > WILD_NORM * self.typical_norm

    @property
    def axes(self) -> Floats:
        """The principal axes, as orthonormal columns (features, rank - intercept)."""
        return self.basis[1:, int(self.intercept) :] * self.spreads

    def standardized(self, X: Floats, longest_entry: float = LONGEST_ENTRY) -> Floats:
        """Return [1, (x - centre) / scale]. A row with a larger entry than `longest_entry` is shortened, not turned."""
        return standardize(X, self.centre, self.scale, np.array([float(self.intercept)]), longest_entry, False)

    def coordinates(self, X: Floats, longest_entry: float = LONGEST_ENTRY) -> Floats:
        return self.standardized(X, longest_entry) @ self.basis

    def spans(self, X: Floats) -> Bools:
        """Tell which rows lie in the span of the design's rows."""
        Z = self.standardized(X)
        offsets = Z[:, 1:] - Z[:, :1] * self.shift
        axes = self.axes
        residuals = np.linalg.norm(offsets - offsets @ axes @ axes.T, axis=1)
        constant = np.isinf(self.scale)
        unmoved = near_constant(X[:, constant], self.centre[constant]).all(axis=1)
        return unmoved & (residuals <= OFF_SPAN * np.linalg.norm(Z, axis=1))

    def coefficients(self, mean: Floats, covariance: Floats) -> "Coefficients":
        """Convert a posterior over θ in these coordinates to the user's units."""
        readout = np.vstack([self.basis[0] - (self.centre / self.scale) @ self.basis[1:], self.basis[1:]])
        variances = np.maximum(np.einsum("ij,ij->i", readout @ covariance, readout), 0)
        units = np.r_[1.0, self.scale]
        return Coefficients(readout @ mean / units, np.sqrt(variances) / units)

    def state(self) -> State:
        return keyed(FRAME_KEYS, astuple(self))

    @classmethod
    def from_state(cls, state: State) -> "Frame":
        return cls(*unkeyed(FRAME_KEYS, state))


def near_constant(X: Floats, constants: Floats) -> Bools:
    """Tell which cells hold their column's constant, but for rounding."""
    return np.abs(X / 2 - constants / 2) <= OFF_CONSTANT / 2 * np.where(constants == 0, 1, np.abs(constants))


def sample_frame(
    sample: Floats, centre: Floats, scale: Floats, intercept: bool, weights: Floats | None = None
) -> Frame:
    """Find the axes of a sample in given units. The frame has no `gram` and no norms."""
    total = len(sample) if weights is None else float(weights.sum())
    rows = ArrayRows(sample, np.zeros(len(sample)), weights)
    return _principal_axes(rows, sample, _without_axes(intercept, centre, scale, total))


def _check_width(rows: Rows) -> None:
    too_many_rows = rows.n_rows > MOST_DIMENSIONS or rows.n_rows * rows.n_features > MOST_FRAME_CELLS
    if rows.n_features > MOST_DIMENSIONS and too_many_rows:
        raise InputError(
            f"{rows.n_features:,} features are over the limit of {MOST_DIMENSIONS:,}, since memory grows with their "
            f"square: {advice('choose some with --features or --ignore', 'pass fewer columns')}"
        )


def _selected(keep: Callable[[Batch], Bools], chunk: Batch) -> Batch:
    return chunk.where(keep(chunk))


def _without_axes(intercept: bool, centre: Floats, scale: Floats, n_rows: float) -> Frame:
    unknown = np.empty((0, 0))
    return Frame(intercept, centre, scale, np.zeros(len(scale)), unknown, np.empty(0), unknown, 1.0, 1.0, n_rows)


def _with_axes(frame: Frame, shift: Floats, axes: Floats, spreads: Floats) -> Frame:
    """Add the basis that whitens along `axes` (features, count), which pass through `shift`."""
    whitening = axes / spreads
    constant = np.eye(1 + len(shift), int(frame.intercept))
    basis = np.column_stack([constant, np.vstack([-shift @ whitening, whitening])])
    return replace(frame, shift=shift, basis=np.ascontiguousarray(basis), spreads=spreads)


def _principal_axes(rows: Rows, sample: Floats, frame: Frame) -> Frame:
    """Add the principal axes of all rows. Cross-products are several times as fast as QR, but lose half the digits."""
    found = _axes_by_cross_products(rows, frame) if rows.n_features < rows.n_rows else None
    return found or _axes_by_qr(rows, sample, frame)


def _rough_axes(rows: Rows, sample: Floats, frame: Frame) -> Frame | None:
    """Add axes from cross-products in float32, if that saves time and no direction is faint."""
    if rows.n_rows * rows.n_features**2 < SINGLE_WORK or rows.n_features >= len(sample):
        return None
    if _has_faint_direction(sample_frame(sample, frame.centre, frame.scale, frame.intercept)):
        return None
    found = _axes_by_cross_products(rows, frame, np.float32)
    return None if found is None or _has_faint_direction(found) else found


def _has_faint_direction(frame: Frame) -> bool:
    variances = frame.spreads**2
    is_deficient = len(variances) < np.count_nonzero(np.isfinite(frame.scale))
    return bool(is_deficient or variances.min(initial=np.inf) < FAINT * variances.max(initial=0.0))


def _axes_by_cross_products(rows: Rows, frame: Frame, dtype: type = np.float64) -> Frame | None:
    """Add the eigenvectors of the covariance as axes, if each direction is either clear or exactly absent."""
    products: Floats = rows.fold(partial(_cross_products, frame, dtype), np.add, rows.n_features**2)
    shift = products[0, 1:] / products[0, 0] if frame.intercept else frame.shift
    covariance = (products[1:, 1:] - np.outer(shift, products[0, 1:])) / frame.n_rows
    varies = np.flatnonzero(np.isfinite(frame.scale))
    variances, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)])
    variances = variances[::-1]
    axes = np.zeros((rows.n_features, len(varies)))
    axes[varies] = vectors[:, ::-1]

    largest = variances.max(initial=0.0)
    is_clear = variances > FAINT**2 * largest
    if not is_clear.all():
        unclear = np.vstack([-shift @ axes[:, ~is_clear], axes[:, ~is_clear]])
        squares: Floats = rows.fold(partial(_squares_along, frame, unclear), np.add, len(varies))
        if squares.max() / frame.n_rows > ARITHMETIC_ERROR**2 * largest:
            return None
    return _with_axes(frame, shift, axes[:, is_clear], np.sqrt(variances[is_clear]))


def _axes_by_qr(rows: Rows, sample: Floats, frame: Frame) -> Frame:
    """Add the right singular vectors as axes, where their spread stands above the rounding of the input."""
    triangle = rows.fold(partial(_triangle, frame), joint_root, rows.n_features**2) / np.sqrt(frame.n_rows)
    _, spreads, axes = np.linalg.svd(triangle[int(frame.intercept) :, 1:], full_matrices=False)
    largest = spreads.max(initial=0.0)
    kept = spreads > ARITHMETIC_ERROR * largest
    faint = kept & (spreads < FAINT * largest)
    if faint.any():
        sizes = np.linalg.norm(triangle[:, 1:], axis=0) + np.abs(frame.centre) / frame.scale
        errors = rounding_errors(sample, sizes, frame.scale)
        kept[faint] = spreads[faint] > np.linalg.norm(axes[faint] * errors, axis=1)
    shift = triangle[0, 1:] / triangle[0, 0] if frame.intercept else frame.shift
    return _with_axes(frame, shift, axes[kept].T, spreads[kept])


def _shortened(frame: Frame, chunk: Batch) -> Floats:
    """Return the rows that the axes are read from, each times the root of its weight."""
    Z = frame.standardized(chunk.X, AXIS_ENTRY)
    if chunk.weight is not None:
        Z *= np.sqrt(chunk.weight)[:, None]
    return Z


def _cross_products(frame: Frame, dtype: type, chunk: Batch) -> Floats:
    Z: np.ndarray = _shortened(frame, chunk).astype(dtype, copy=False)
    return np.asarray(Z.T @ Z, float)


def _squares_along(frame: Frame, directions: Floats, chunk: Batch) -> Floats:
    return np.sum((_shortened(frame, chunk) @ directions) ** 2, axis=0)


def _triangle(frame: Frame, chunk: Batch) -> Floats:
    return qr_root(_shortened(frame, chunk))


def _excess_of_long_rows(frame: Frame, chunk: Batch) -> tuple[Floats, float]:
    """Return Σ w (1 - f²) u uᵀ over the rows that the axes saw shortened by a factor f, and their longest norm."""
    Z = frame.standardized(chunk.X)
    largest = np.abs(Z).max(axis=1)
    weights = chunk.weights()
    long = (largest > AXIS_ENTRY) & (weights > 0)
    U = Z[long] @ frame.basis
    longest = float(np.linalg.norm(U, axis=1).max(initial=0.0))
    U *= np.sqrt(weights[long] * (1 - (AXIS_ENTRY / largest[long]) ** 2))[:, None]
    return U.T @ U, longest


def _add_excess(first: tuple[Floats, float], second: tuple[Floats, float]) -> tuple[Floats, float]:
    return first[0] + second[0], max(first[1], second[1])
