"""The one place that says how hot loops are compiled.

What makes a kernel slow to compile, in falling order: array expressions and NumPy functions, named tuples of arrays as
arguments, allocation, and the builtins `max` and `min`. So a kernel on a default path has plain loops, and fills
arrays that its caller made.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

from slabagg.numerics.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

KERNEL_CELLS = 2**16  # a smaller block is left to NumPy, which is half as fast, so that small tables compile less

# Sums may be reordered, which lets loops use SIMD; infinities and NaN keep their meaning.
# A short loop must not both sum and store: where its arrays lie would decide on SIMD, and so on the last bit.
KERNEL_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


class Kernel:
    """A function that is compiled on its first call.

    The code that converts Python's arguments often takes longer to compile than the function. So another kernel calls
    a version without it, which is stored only as a part of that caller.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self._options = KERNEL_OPTIONS | options
        self.for_python = numba.njit(**self._options)(function)
        with suppress(OSError, AttributeError):  # with no source to digest, or another numba, each process compiles
            self.for_python._cache = KernelCache(function, self.for_python._cache)

    @cached_property
    def for_kernels(self) -> Any:
        # Always inlined. A call would go to one copy in the process that compiles, and to another, which may round
        # differently, in the processes that load the cache.
        options: dict[str, Any] = self._options | {"no_cpython_wrapper": True, "forceinline": True}
        return numba.njit(**options)(self.py_func)

    @property
    def stats(self) -> Any:
        """Return numba's counts of hits and misses in the cache."""
        return self.for_python.stats

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.for_python(*arguments, **keywords)

    def __reduce__(self) -> str:
        """Pickle the kernel by its name, so that a worker uses its cache."""
        return self.py_func.__qualname__


@typeof_impl.register(Kernel)
def _type_of_kernel(kernel: Kernel, context: Any) -> Any:
    return typeof_impl(kernel.for_kernels, context)


def compiled(function: Function) -> Function:
    """Compile a function on its first call, and keep the machine code for later processes."""
    return cast(Function, Kernel(function))


def compiled_strictly(function: Function) -> Function:
    """Compile so that every operation rounds as it is written, as error-free transformations and error bounds need."""
    return cast(Function, Kernel(function, fastmath=False))
