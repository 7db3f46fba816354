"""Names for the array types that cross module boundaries."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# What a checkpoint or a model stores: named numeric arrays, and never an object.
State = dict[str, np.ndarray]


def keyed(keys: tuple[str, ...], values: Iterable[Any]) -> State:
    """Put fields in order under the keys that they are stored by for good, whatever they are called in the code."""
    return {key: np.asarray(value) for key, value in zip(keys, values, strict=True)}


def unkeyed(keys: tuple[str, ...], state: State) -> list[Any]:
    """Return copies of the fields that `keyed` stored, with numbers for the arrays of no dimension."""
    return [state[key].copy() if state[key].ndim else state[key].item() for key in keys]


def nest(prefix: str, state: State) -> State:
    """Move a state's names under `prefix`, to sit beside other states in one."""
    return {f"{prefix}/{name}": array for name, array in state.items()}


def unnest(prefix: str, state: State) -> State:
    """Return the part of `state` that `nest` put under `prefix`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in state.items() if name.startswith(start)}


def stack(states: list[State]) -> State:
    """Join states that have the same names into one, with each name's arrays end to end."""
    if not states:
        return {}
    stacked = {}
    for name in states[0]:
        stacked[f"values/{name}"] = np.concatenate([state[name].ravel() for state in states])
        stacked[f"shapes/{name}"] = np.array([state[name].shape for state in states], np.int64)
    return stacked


def unstack(stacked: State) -> list[State]:
    """Return the states that `stack` joined."""
    columns = {}
    for name, shapes in unnest("shapes", stacked).items():
        pieces = np.split(stacked[f"values/{name}"], np.cumsum(shapes.prod(axis=1))[:-1])
        columns[name] = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    return [dict(zip(columns, arrays, strict=True)) for arrays in zip(*columns.values(), strict=True)]
