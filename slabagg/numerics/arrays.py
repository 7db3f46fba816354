"""Names for the array types that cross module boundaries."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# What a checkpoint or a model stores: named numeric arrays, and never an object.
State = dict[str, np.ndarray]


def nest(prefix: str, state: State) -> State:
    """`state` with its names moved under `prefix`, to sit beside other states in one."""
    return {f"{prefix}/{name}": array for name, array in state.items()}


def unnest(prefix: str, state: State) -> State:
    """The part of `state` that `nest` put under `prefix`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in state.items() if name.startswith(start)}
