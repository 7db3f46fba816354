"""How much of a column is only rounding, as far as its values show. No label is read."""

from decimal import Decimal

import numpy as np

from slabagg.numerics.arrays import Bools, Floats

# Root-mean-square errors relative to a value, with room for a sum of many terms.
DOUBLE_ERROR = 2.0**-49
SINGLE_ERROR = 2.0**-22
# Relative to the largest singular value: ten times what QR leaves of the dependence among dummies on 300,000 rows.
FAINT = 1e-3  # a direction with a larger share of the largest spread is never taken for rounding
INSPECTED_VALUES = 64
COARSEST_PLACE = -4  # fewer decimals, as of money or milliseconds, are taken as exact
COARSEST_STEP = 1e-4  # and so is a last digit above this share of the column's scale
LARGEST_RESIDUE = 1e-6  # what cancellation leaves of amounts up to 1e9
RESIDUE_BITS = 8  # the most significant bits that a residue has
RESIDUE_RATIO = 1e-11  # the most that it is of the median of the other values
RESIDUE_GAP = 1e4  # the least ratio from it to any of those


def constant_columns(sample: Floats, low: Floats, high: Floats, intercept: bool) -> Bools:
    """Tell which columns are zero, or with an intercept any constant, but for rounding. The range is all rows'."""
    size = np.maximum(np.abs(low), np.abs(high))
    half_range = high / 2 - low / 2
    constant = (size == 0) | (intercept & (low == high))
    narrow = intercept & (half_range <= 2 * SINGLE_ERROR * size)
    for j in np.flatnonzero(~constant & (narrow | (size < LARGEST_RESIDUE))):
        values = np.r_[_inspected(sample[:, j]), low[j], high[j]]
        if narrow[j]:
            constant[j] = half_range[j] <= 2 * _binary_error(values) * size[j]
        else:  # a difference of nearly equal numbers is a small multiple of their last bit
            constant[j] = size[j] > 2.0**-80 and _fit_in(values, RESIDUE_BITS)
    return constant


def may_hold_residues(deviations: Floats, middles: Floats) -> Bools:
    """Tell quickly which columns of (n, features) `without_residues` could change."""
    limits = np.maximum(LARGEST_RESIDUE, DOUBLE_ERROR * np.abs(middles))
    return ((deviations != 0) & (np.abs(deviations) <= limits)).any(axis=0)


def without_residues(deviations: Floats, middle: float) -> Floats:
    """Return a column's deviations from its middle, with zero for those that arithmetic left in place of zero.

    They are the last bits of the middle, or else tiny and far below all the others. A code far above tiny
    measurements looks the same, but it is one value, and they are many.
    """
    sizes = np.abs(deviations)
    is_exact = middle % 1 == 0 and abs(middle) <= 2**53
    last_bits = 0.0 if is_exact else DOUBLE_ERROR * abs(middle)
    small = sizes <= max(LARGEST_RESIDUE, last_bits)
    residues = sizes[small & (sizes > 0)]
    others = sizes[~small]
    if not len(residues) or not len(others) or others.min() < RESIDUE_GAP * residues.max():
        return deviations
    if residues.max() > max(RESIDUE_RATIO * np.median(others), last_bits):
        return deviations
    is_code = others.min() == others.max() and 2 * len(np.unique(residues)) > len(residues)
    return deviations if is_code else np.where(small, 0.0, deviations)


def rounding_errors(sample: Floats, sizes: Floats, scale: Floats) -> Floats:
    """Estimate each column's root-mean-square rounding error in units of `scale`, given its `sizes` in those."""
    errors = np.zeros(len(scale))
    for j in np.flatnonzero(np.isfinite(scale) & (len(sample) > 0)):
        values = _inspected(sample[:, j])
        step = _decimal_step(values) / scale[j]
        errors[j] = max(_binary_error(values) * sizes[j], step / 2 if step <= COARSEST_STEP else 0.0)
    return errors


def _inspected(column: Floats) -> Floats:
    values = np.unique(column)
    return values[:: len(values) // INSPECTED_VALUES + 1]


def _fit_in(values: Floats, bits: int) -> bool:
    return not (np.ldexp(np.frexp(values)[0], bits) % 1).any()


def _binary_error(values: Floats) -> float:
    """Return the relative error of the values' binary format.

    Whole numbers are exact as far as their format counts them. Float32 is known by its bits or by its digits.
    """
    whole = not (values % 1).any()
    largest = np.abs(values).max()
    if _fit_in(values, 24):
        if largest > 2**24 or not whole:
            return DOUBLE_ERROR if _fit_in(values, 16) else SINGLE_ERROR
    elif not whole and largest < np.finfo(np.float32).max:
        printed = all(float(str(np.float32(value))) == value for value in values)
        if printed and any(float(f"{value:.7g}") != value for value in values):
            return SINGLE_ERROR
    return 0.0 if whole and largest <= 2**53 else DOUBLE_ERROR


def _decimal_step(values: Floats) -> float:
    """Return the root-mean-square unit of the last digit, for values written to fixed decimals or digits."""
    written = [Decimal(repr(value)).normalize() for value in values.tolist() if value]
    firsts = np.array([number.adjusted() for number in written])
    lasts = np.array([number.as_tuple().exponent for number in written])
    if not written or lasts.min() > COARSEST_PLACE:
        return 0.0
    steps = 10.0 ** np.maximum(lasts.min(), firsts - (firsts - lasts).max())
    steps = np.minimum(steps, 100 * np.median(steps))  # a wild value's last digit says nothing of the other rows
    return float(np.hypot.reduce(steps) / np.sqrt(len(steps)))
