"""Columns for least squares: rescaled one by one and never rotated, so a wild value stays in its own column."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import qr

from slabagg.design.batch import Batch
from slabagg.design.frame import WILD_NORM, Coefficients, Frame
from slabagg.design.rows import Rows
from slabagg.design.standardization import LARGEST_ENTRY, standardize
from slabagg.numerics.arrays import Floats, Ints, State, keyed, unkeyed
from slabagg.numerics.givens import Triangle

CONTRAST_SPREAD = 0.01  # two columns this close correlate at 0.9999
SPAN_KEYS = ("intercept", "features", "centre", "scale")


@dataclass(frozen=True)
class Span:
    """The map from a row to the constant 1, if there is an intercept, and then its chosen features, standardized."""

    intercept: bool
    features: Ints
    centre: Floats  # for every feature, chosen or not
    scale: Floats
    # (width, count): the combinations of nearly collinear columns that make a frame's faint coordinates. Not stored.
    contrasts: Floats | None = None

    @classmethod
    def raw(cls, n_features: int, intercept: bool) -> Self:
        return cls(intercept, np.arange(n_features), np.zeros(n_features), np.ones(n_features))

    @classmethod
    def varying(cls, frame: Frame) -> Self:
        """Choose every feature that carries something."""
        varies = np.isfinite(frame.scale)
        faint = int(frame.intercept) + np.flatnonzero(frame.spreads < CONTRAST_SPREAD)
        contrasts = frame.basis[:, faint][np.r_[frame.intercept, varies].astype(bool)]
        return cls(frame.intercept, np.flatnonzero(varies), frame.centre, frame.scale, contrasts)

    @classmethod
    def independent(cls, frame: Frame) -> Self:
        """Choose as few features as span the design."""
        axes = frame.axes
        order = np.flatnonzero(np.isfinite(frame.scale))
        if 0 < axes.shape[1] < len(order):
            order = qr(axes.T, mode="r", pivoting=True)[1]
        return cls(frame.intercept, np.sort(order[: axes.shape[1]]).astype(np.int64), frame.centre, frame.scale)

    @property
    def width(self) -> int:
        return int(self.intercept) + len(self.features)

    def columns(self, X: Floats, longest_entry: float | None = None) -> Floats:
        """Standardize the rows, and shorten them to `longest_entry`. Without one, clip only what would overflow."""
        chosen = X if np.array_equal(self.features, np.arange(X.shape[1])) else X.take(self.features, axis=1)
        centre = self.centre[self.features]
        scale = self.scale[self.features]
        constant = np.ones(int(self.intercept))
        return standardize(chosen, centre, scale, constant, longest_entry or LARGEST_ENTRY, longest_entry is None)

    def triangle(self, rows: Rows, scaled: Callable[[Floats], Floats] = np.zeros_like) -> Triangle:
        """Factor the rows whose `scaled` response is a number: by default all, with a response of zero."""

        def measure(chunk: Batch) -> Triangle:
            known = chunk._replace(y=scaled(chunk.y)).labelled()
            return Triangle.of(self.columns(known.X), known.y)

        return rows.fold(measure, Triangle.plus)

    def per_feature(self, values: Floats) -> Floats:
        """Turn values for the columns into values for the features, with 0 for those that were not chosen."""
        spread = np.zeros(len(self.scale))
        spread[self.features] = values[int(self.intercept) :]
        return spread

    def intercept_weights(self) -> Floats:
        """Return the columns of the row of zeros: ⟨these, θ⟩ is the intercept in the user's units."""
        return self.columns(np.zeros((1, len(self.scale))))[0]

    def coefficients(self, mean: Floats, variances: Floats, intercept_variance: float) -> Coefficients:
        """Convert a posterior over θ in these columns to the features' units."""
        sd = np.sqrt(np.maximum(np.r_[intercept_variance, self.per_feature(variances)], 0))
        units = np.r_[1.0, self.scale]
        return Coefficients(np.r_[self.intercept_weights() @ mean, self.per_feature(mean)] / units, sd / units)

    def gaussian_coefficients(self, mean: Floats, root: Floats) -> Coefficients:
        """Do the same for the covariance root rootᵀ."""
        return self.coefficients(mean, np.sum(root**2, axis=1), float(np.sum((self.intercept_weights() @ root) ** 2)))

    def state(self) -> State:
        return keyed(SPAN_KEYS, (self.intercept, self.features, self.centre, self.scale))

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(*unkeyed(SPAN_KEYS, state))


def long_row_factors(Z: Floats) -> Floats:
    """Return for each row the factor, nearly always 1, that keeps it from rounding the others out of a Gram matrix."""
    return WILD_NORM / np.sqrt(np.maximum(np.einsum("ij,ij->i", Z, Z), WILD_NORM**2))
