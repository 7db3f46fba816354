"""Arrays of unevaluated sums of two floats, which carry about 32 digits (Dekker 1971; Ogita, Rump and Oishi 2005)."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled_strictly


class DoubleDouble(NamedTuple):
    high: Floats
    low: Floats  # at most half a unit in the last place of `high`

    @classmethod
    def of(cls, values: Floats) -> "DoubleDouble":
        return cls(np.array(values, float, order="C"), np.zeros(values.shape))

    @classmethod
    def sum_of(cls, first: Floats, second: Floats) -> "DoubleDouble":
        """Add exactly, by Knuth's two-sum."""
        total = first + second
        part = total - first
        return cls(total, (first - (total - part)) + (second - part))

    def plus(self, other: "DoubleDouble") -> "DoubleDouble":
        high, error = self.sum_of(self.high, other.high)
        return self.sum_of(high, error + self.low + other.low)

    def times(self, other: "DoubleDouble") -> "DoubleDouble":
        """Return the matrix product A B, to within ((p + 3) ε)² |A| |B| for an inner size p."""
        sums = np.zeros((len(self.high), other.high.shape[1]))
        remainders = np.zeros_like(sums)
        a_high, a_low, b_high, b_low = map(np.ascontiguousarray, (*self, *other))
        _add_product(a_high, a_low, b_high, b_low, sums, remainders)
        return self.sum_of(sums, remainders)


@intrinsic
def fused_multiply_add(_typing_context: Any, _a: Any, _b: Any, _c: Any) -> Any:
    """Compute a b + c with one rounding, for compiled code."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), build


fma: Any = fused_multiply_add


def weighted_sum(weights: Floats, rows: Floats) -> Floats:
    """Return Σ weightₜ rowₜ for rows (n, k), to within 2 ε Σ |weightₜ rowₜ| for n up to 10⁷."""
    weights = np.ascontiguousarray(weights)[None]
    rows = np.ascontiguousarray(rows)
    return DoubleDouble.of(weights).times(DoubleDouble(rows, np.zeros_like(rows))).high[0]


@compiled_strictly
def _add_product(
    a_high: Floats, a_low: Floats, b_high: Floats, b_low: Floats, sums: Floats, remainders: Floats
) -> None:
    """Add the leading products of (n, p) by (p, k) to `sums`, and all that their rounding drops to `remainders`."""
    for t in range(a_high.shape[0]):
        for j in range(b_high.shape[0]):
            high = a_high[t, j]
            low = a_low[t, j]
            for i in range(b_high.shape[1]):
                term = high * b_high[j, i]
                old = sums[t, i]
                new = old + term
                part = new - old
                dropped = (old - (new - part)) + (term - part) + fma(high, b_high[j, i], -term)
                sums[t, i] = new
                remainders[t, i] += dropped + (high * b_low[j, i] + low * b_high[j, i])
