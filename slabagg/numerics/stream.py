"""A random stream whose whole state is one integer (SplitMix64).

Enumeration needs a stream for each of 100,000 slabs; handing that many NumPy generators to compiled code, and storing
them, would cost more than the sampling.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled

Stream = NDArray[np.uint64]


def new_stream(*key: int | str) -> Stream:
    """Start the stream that a key determines."""
    digest = hashlib.blake2b("/".join(map(str, key)).encode(), digest_size=8).digest()
    return np.array([int.from_bytes(digest, "little")], np.uint64)


@compiled
def uniforms(stream: Stream, count: int) -> Floats:
    """Draw numbers that are uniform strictly between 0 and 1."""
    out = np.empty(count)
    state = stream[0]
    for i in range(count):
        state += np.uint64(0x9E3779B97F4A7C15)
        bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
    stream[0] = state
    return out


@compiled
def normals(stream: Stream, height: int, width: int) -> Floats:
    """Draw a matrix of standard normal numbers, by Marsaglia's polar method."""
    count = height * width
    out = np.empty(count + 1)
    filled = 0
    while filled < count:
        pairs = uniforms(stream, 2 * ((count - filled) * 2 // 3 + 4))
        for i in range(0, len(pairs), 2):
            a = 2 * pairs[i] - 1
            b = 2 * pairs[i + 1] - 1
            square = a * a + b * b
            if square < 1 and filled < count:
                factor = math.sqrt(-2 * math.log(square) / square)
                out[filled] = a * factor
                out[filled + 1] = b * factor
                filled += 2
    return out[:count].reshape(height, width)
