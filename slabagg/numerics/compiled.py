"""The one place that says how hot loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from slabagg.numerics.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets loops use SIMD; infinities and NaN keep their meaning.
# A short loop must not both sum and store: where its arrays lie would decide on SIMD, and so on the last bit.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def compiled(function: Function) -> Function:
    """Compile a function on its first call, and keep the machine code for later processes."""
    return _kernel(function)


def inlined(function: Function) -> Function:
    """Compile a scalar helper into its callers, whose loops a call would keep from being vectorized."""
    return _kernel(function, forceinline=True)


def inlined_closure(function: Function, name: str) -> Function:
    """Compile a closure into its callers. It is cached as a part of them, so each closure needs a distinct name."""
    function.__qualname__ = name
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def compiled_strictly(function: Function) -> Function:
    """Compile so that every operation rounds as it is written, as error-free transformations and error bounds need."""
    return _kernel(function, fastmath=False)


def _kernel(function: Function, **options: Any) -> Function:
    kernel = numba.njit(**_OPTIONS | options)(function)
    with suppress(OSError, AttributeError):  # with no source to digest, or another numba, each process compiles
        kernel._cache = KernelCache(function, kernel._cache)
    return cast(Function, kernel)
