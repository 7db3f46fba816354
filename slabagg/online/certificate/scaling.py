"""Rows centred and scaled with no error that goes unrecorded, and their products with a bound on the error."""

import math
from typing import NamedTuple

import numpy as np

from slabagg.design.frame import Frame
from slabagg.numerics.arrays import Floats, Ints
from slabagg.numerics.compiled import compiled
from slabagg.numerics.double_double import EPSILON, DoubleDouble

LONGEST_EXACT_ENTRY = 2.0**400  # sums of squares stay finite
UNDERFLOW = 1e-300  # more than any entry or product loses by it
USUAL_TOLERANCE = 1e-9


class Scaling(NamedTuple):
    """The exact map x ↦ z = [1 or 0, (x - centre) 2^exponent]. A θ is a DoubleDouble column that applies to z."""

    intercept: bool
    centre: Floats  # zero without an intercept
    exponents: Ints

    @classmethod
    def of(cls, frame: Frame) -> "Scaling":
        scale = np.where(np.isfinite(frame.scale), frame.scale, np.abs(frame.centre))
        return cls(
            frame.intercept, frame.centre * frame.intercept, np.clip(-np.frexp(scale)[1], -1000, 1000).astype(int)
        )

    def zero(self) -> DoubleDouble:
        return DoubleDouble.of(np.zeros((1 + len(self.centre), 1)))

    def apply(self, X: Floats, longest_entry: Floats | float = LONGEST_EXACT_ENTRY) -> "ScaledRows":
        """A row with a larger entry than `longest_entry` is halved until it has none."""
        X, limits = np.require(X, float, ["C", "W"]), np.full(len(X), longest_entry)
        return ScaledRows(self, X, *_scale(self, X, limits))

    def exactly(self, X: Floats, halvings: Ints) -> DoubleDouble:
        exponents = self.exponents - halvings[:, None]
        first = np.column_stack([np.ldexp(float(self.intercept), -halvings), np.ldexp(X, exponents)])
        return DoubleDouble.sum_of(first, np.pad(-np.ldexp(self.centre, exponents), ((0, 0), (1, 0))))

    def translate(self, theta: DoubleDouble, source: "Scaling") -> DoubleDouble:
        """The θ that gives every row the score that `theta` gives it under `source`."""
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
        """Z × matrix. Rows whose error could pass tolerance × (unit + length) are done again in double-double."""
        values, rounding = self.Z @ matrix.high, (len(matrix.high) + 3) * EPSILON
        sizes = np.hypot.reduce(matrix.high, axis=1, initial=0.0)
        lengths, magnitudes = _lengths_and_magnitudes(values, self.Z, sizes)
        errors = rounding * magnitudes
        if len(again := np.flatnonzero(errors > tolerance * (unit + lengths))):
            values[again] = self.scaling.exactly(self.X[again], self.halvings[again]).times(matrix).high
            lengths[again] = np.linalg.norm(values[again], axis=1)
            errors[again] = rounding * errors[again] + EPSILON * lengths[again]
        errors += UNDERFLOW * (1 + sizes.sum())
        # The last term is for squares that underflow.
        return Product(values, lengths * (1 + rounding) + errors + math.sqrt(UNDERFLOW), errors)

    def scores(self, theta: DoubleDouble) -> Floats:
        """⟨z, θ⟩ for the rows as they were shortened."""
        return self.times(theta, unit=1.0).values[:, 0]


def whole_scores(scaling: Scaling, theta: DoubleDouble, X: Floats) -> Floats:
    """⟨z, θ⟩ for the rows at their full length, which may be infinite."""
    rows = scaling.apply(X)
    with np.errstate(over="ignore"):
        return np.ldexp(rows.scores(theta), rows.halvings) if rows.halvings.any() else rows.scores(theta)


@compiled
def _scale(scaling: Scaling, X: Floats, limits: Floats) -> tuple[Floats, Ints]:
    (n, width), centre, exponents = X.shape, scaling.centre, scaling.exponents
    Z, halvings, factors = np.empty((n, 1 + width)), np.zeros(n, np.int64), 2.0**exponents
    for t in range(n):
        Z[t, 0], too_long = scaling.intercept, 0
        for j in range(width):
            value = (X[t, j] - centre[j]) * factors[j]
            Z[t, 1 + j] = value
            too_long += not abs(value) <= limits[t]
        if too_long:
            for j in range(width):
                if X[t, j] != centre[j]:  # by exponents, since the entry itself may overflow
                    size = math.frexp(math.ldexp(X[t, j], -1) - math.ldexp(centre[j], -1))[1] + exponents[j]
                    halvings[t] = max(halvings[t], size + 2 - math.frexp(limits[t])[1])
            Z[t, 0] = math.ldexp(Z[t, 0], -halvings[t])
            for j in range(width):
                exponent = exponents[j] - halvings[t]
                Z[t, 1 + j] = math.ldexp(X[t, j], exponent) - math.ldexp(centre[j], exponent)
    return Z, halvings


@compiled
def _lengths_and_magnitudes(values: Floats, Z: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """For each row, ‖values‖ and Σ |Z_j| sizes_j."""
    lengths, magnitudes = np.empty(len(Z)), np.empty(len(Z))
    for t in range(len(Z)):
        square = magnitude = 0.0
        for i in range(values.shape[1]):
            square += values[t, i] * values[t, i]
        for j in range(len(sizes)):
            magnitude += abs(Z[t, j]) * sizes[j]
        lengths[t], magnitudes[t] = math.sqrt(square), magnitude
    return lengths, magnitudes
