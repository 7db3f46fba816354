"""exp and log1p as polynomials, good to 1e-10. A call to the C library would keep a loop from using SIMD."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from slabagg.numerics.compiled import compiled


@intrinsic
def _float_from_bits(_typing_context: Any, _bits: Any) -> Any:
    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), build


@compiled
def exp_negative(a: float) -> float:
    """Return exp(-a) for a ≥ 0. It stops at exp(-300), so that products of it are never slow subnormal numbers."""
    a = a if a < 300.0 else 300.0
    halvings = np.int32(a * 1.4426950408889634 + 0.5)
    r = halvings * 0.6931471805599453 - a
    tail = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * tail))))
    return series * _float_from_bits((1023 - np.int64(halvings)) << 52)  # type: ignore[call-arg]


@compiled
def log1p_unit(e: float) -> float:
    """Return log(1 + e) for e in [0, 1], by the series of 2 atanh(e / (2 + e))."""
    s = e / (2 + e)
    q = s * s + 1e-30  # keeps its powers from being subnormal
    tail = 1 / 9 + q * (1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17))))
    return 2 * s * (1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * tail))))
