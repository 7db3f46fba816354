"""Rows centred and scaled with no error that goes unrecorded, and their products with a bound on the error."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.design.frame import Frame
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.centring import centred
from slabagg.numerics.double_double import DoubleDouble
from slabagg.numerics.limits import EPSILON, TINY

LONGEST_EXACT_ENTRY = 2.0**400  # sums of squares stay finite
USUAL_TOLERANCE = 1e-9


class Scaling(NamedTuple):
    """The exact map x ↦ z = [1 or 0, (x - centre) 2^exponent]. A θ is a DoubleDouble column that applies to z."""

    intercept: bool
    centre: Floats  # zero without an intercept
    exponents: Ints

    @classmethod
    def of(cls, frame: Frame) -> "Scaling":
        scale = np.where(np.isfinite(frame.scale), frame.scale, np.abs(frame.centre))
        centre = frame.centre if frame.intercept else np.zeros(len(scale))
        return cls(frame.intercept, centre, np.clip(-np.frexp(scale)[1], -1000, 1000).astype(int))

    def zero(self) -> DoubleDouble:
        return DoubleDouble.of(np.zeros((1 + len(self.centre), 1)))

    def theta(self, coefficients: Floats) -> DoubleDouble:
        """Return about the θ with these coefficients in the data's units, intercept first; or 0 if it overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            at_centre = coefficients[0] + coefficients[1:] @ self.centre if self.intercept else 0.0
            theta = np.r_[at_centre, np.ldexp(coefficients[1:], -self.exponents)]
        return DoubleDouble.of(theta[:, None]) if np.isfinite(theta).all() else self.zero()

    def coefficients(self, theta: DoubleDouble) -> Floats:
        """Return a θ's coefficients in the data's units, intercept first, as far as floats hold them."""
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = np.ldexp(theta.high[1:, 0], self.exponents)
            return np.r_[theta.high[0, 0] - slopes @ self.centre if self.intercept else 0.0, slopes]

    def unshortened(self, X: Floats) -> Floats:
        """Return the rows z, each entry rounded once. An entry may overflow."""
        return self._centred(X, np.inf)[0]

    def _centred(self, X: Floats, limit: float) -> tuple[Floats, bool]:
        return centred(X, self.centre, np.ldexp(1.0, -self.exponents), np.array([float(self.intercept)]), limit)

    def apply(self, X: Floats, longest_entry: Floats | float = LONGEST_EXACT_ENTRY) -> "ScaledRows":
        """Scale the rows, and halve each until it has no entry larger than its `longest_entry`."""
        limits = np.broadcast_to(longest_entry, len(X))
        halvings = np.zeros(len(X), np.int64)
        Z, is_short = self._centred(X, limits.min(initial=np.inf))
        if not is_short:
            long = np.flatnonzero(np.abs(Z).max(axis=1) > limits)
            # By exponents, since an entry itself may overflow.
            sizes = np.frexp(X[long] / 2 - self.centre / 2)[1] + self.exponents
            largest = sizes.max(axis=1, where=X[long] != self.centre, initial=0)
            halvings[long] = np.maximum(largest + 2 - np.frexp(limits[long])[1], 0)
            Z[long] = self.exactly(X[long], halvings[long]).high
        return ScaledRows(self, X, Z, halvings)

    def exactly(self, X: Floats, halvings: Ints) -> DoubleDouble:
        """Return the rows z, each halved so many times, with no rounding."""
        exponents = self.exponents - halvings[:, None]
        first = np.column_stack([np.ldexp(float(self.intercept), -halvings), np.ldexp(X, exponents)])
        return DoubleDouble.sum_of(first, np.pad(-np.ldexp(self.centre, exponents), ((0, 0), (1, 0))))

    def translate(self, theta: DoubleDouble, source: "Scaling") -> DoubleDouble:
        """Return the θ that gives every row the score that `theta` gives it under `source`."""
        at_centre = source.exactly(self.centre[None], np.zeros(1, np.int64)).times(theta)
        exponents = (source.exponents - self.exponents)[:, None]
        parts = zip(at_centre, theta, strict=True)
        return DoubleDouble(*(np.vstack([first, np.ldexp(part[1:], exponents)]) for first, part in parts))


class Product(NamedTuple):
    values: Floats  # (n, k)
    lengths: Floats  # (n,): no exact row is longer
    errors: Floats  # (n,): no row is farther from the exact one


class ScaledRows(NamedTuple):
    scaling: Scaling
    X: Floats
    Z: Floats  # (n, 1 + features), rounded once
    halvings: Ints

    def times(self, matrix: DoubleDouble, tolerance: float = USUAL_TOLERANCE, unit: float = 0.0) -> Product:
        """Return Z × matrix. Rows whose error could pass tolerance × (unit + length) are redone in double-double."""
        values = self.Z @ matrix.high
        lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
        rounding = (len(matrix.high) + 3) * EPSILON
        sizes = np.hypot.reduce(matrix.high, axis=1, initial=0.0)
        errors = rounding * (np.abs(self.Z) @ sizes)
        again = np.flatnonzero(errors > tolerance * (unit + lengths))
        if len(again):
            values[again] = self.scaling.exactly(self.X[again], self.halvings[again]).times(matrix).high
            lengths[again] = np.linalg.norm(values[again], axis=1)
            errors[again] = rounding * errors[again] + EPSILON * lengths[again]
        errors += TINY * (1 + sizes.sum())
        # The last term is for squares that underflow.
        return Product(values, lengths * (1 + rounding) + errors + math.sqrt(TINY), errors)

    def scores(self, theta: DoubleDouble) -> Floats:
        """Return ⟨z, θ⟩ for the rows as they were shortened."""
        return self.times(theta, unit=1.0).values[:, 0]


def whole_scores(scaling: Scaling, theta: DoubleDouble, X: Floats) -> Floats:
    """Return ⟨z, θ⟩ for the rows at their full length, which may be infinite."""
    rows = scaling.apply(X)
    with np.errstate(over="ignore"):
        return np.ldexp(rows.scores(theta), rows.halvings) if rows.halvings.any() else rows.scores(theta)
