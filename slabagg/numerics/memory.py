"""Keeping the C allocator from handing a pass's temporary arrays back to the system after every chunk."""

from functools import cache

import numpy as np


@cache
def keep_freed_memory() -> None:
    """Have glibc keep up to 62 MB of freed memory. Without that, page faults can take four fifths of a pass.

    Its dynamic threshold keeps twice the largest block, up to 32 MB, that was ever freed (see mallopt(3)). This block
    is never touched, so it costs nothing under any allocator.
    """
    np.empty(31 * 2**20, np.uint8)
