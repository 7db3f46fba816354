"""Storing without a pickle: a State as a table, and nested lists, tuples, numbers and arrays as a State."""

import json
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.numerics.arrays import State
from slabagg.places import Place, reading
from slabagg.tables import arrow


def state_to_table(state: State) -> pa.Table:
    """Make a row of each array's name, NumPy type, shape and bytes in C order."""
    arrays = list(state.values())
    lengths = arrow.from_numpy(np.array([length for array in arrays for length in array.shape], np.int64))
    shape_ends = np.cumsum([0, *(array.ndim for array in arrays)], dtype=np.int32)
    data_ends = np.cumsum([0, *(array.nbytes for array in arrays)], dtype=np.int64)
    buffers = [None, pa.py_buffer(data_ends), pa.py_buffer(b"".join(array.tobytes() for array in arrays))]
    columns = {
        "name": list(state),
        "dtype": [array.dtype.str for array in arrays],
        "shape": pa.ListArray.from_arrays(arrow.from_numpy(shape_ends), lengths),
        "data": pa.Array.from_buffers(pa.large_binary(), len(arrays), buffers),
    }
    return arrow.table(columns)


def state_from_table(table: pa.Table) -> State:
    rows = table.to_pylist()
    return {row["name"]: np.frombuffer(row["data"], row["dtype"]).reshape(row["shape"]).copy() for row in rows}


def write_state(place: Place, state: State) -> None:
    place.write_table(state_to_table(state))


def read_state(place: Place) -> State:
    with reading(place):
        return state_from_table(place.read_table())


def to_state(value: Any) -> State:
    """Flatten a value. Named tuples and dataclasses become their fields in order; other classes raise TypeError."""
    arrays: State = {}

    def outline(item: Any) -> Any:
        kind = type(item)
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuf":
            arrays[str(len(arrays))] = np.array(item)
            return {"array" if kind is np.ndarray else "scalar": str(len(arrays) - 1)}
        if item is None or kind in (bool, int, float, str):
            return item
        if kind is list:
            return [outline(part) for part in item]
        return {"tuple": [outline(part) for part in parts_of(item)]} | ({} if kind is tuple else {"type": True})

    return {"outline": np.frombuffer(json.dumps(outline(value)).encode(), np.uint8), **arrays}


def from_state(state: State, like: Any) -> Any:
    """Rebuild a value in the types of the example `like`, so that no file names code. A misfit raises TypeError."""

    def build(item: Any, like: Any) -> Any:
        if isinstance(item, list):
            examples: Sequence[Any] = like if isinstance(like, list) and like else [None]
            return [build(part, examples[min(at, len(examples) - 1)]) for at, part in enumerate(item)]
        if not isinstance(item, dict):
            return item
        if "tuple" not in item:
            return state[item["array"]] if "array" in item else state[item["scalar"]][()]
        examples = [None] * len(item["tuple"]) if like is None and "type" not in item else parts_of(like)
        if len(examples) != len(item["tuple"]):
            raise TypeError(f"a {type(like).__name__} has other fields than were stored")
        parts = map(build, item["tuple"], examples)
        return tuple(parts) if like is None or type(like) is tuple else type(like)(*parts)

    return build(json.loads(state["outline"].tobytes()), like)


def parts_of(value: Any) -> Sequence[Any]:
    """Return the fields of a tuple or a dataclass, and raise TypeError for anything else."""
    return value if isinstance(value, tuple) else [getattr(value, field.name) for field in fields(value)]
