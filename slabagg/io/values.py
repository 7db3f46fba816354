"""Nested lists, tuples, numbers and arrays as a State and back, with no pickle."""

import json
from importlib import import_module
from typing import Any

import numpy as np

from slabagg.numerics.arrays import State


def to_state(value: Any) -> State:
    """Raises TypeError for anything else."""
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
        if kind is tuple:
            return {"tuple": [outline(part) for part in item]}
        if isinstance(item, tuple) and _named_tuple(kind.__module__, kind.__name__) is kind:
            return {"tuple": [outline(part) for part in item], "type": [kind.__module__, kind.__name__]}
        raise TypeError(f"a {kind.__name__} cannot be stored")

    return {"outline": np.frombuffer(json.dumps(outline(value)).encode(), np.uint8), **arrays}


def from_state(state: State) -> Any:
    def build(item: Any) -> Any:
        if isinstance(item, list):
            return [build(part) for part in item]
        if not isinstance(item, dict):
            return item
        if "tuple" not in item:
            return state[item["array"]] if "array" in item else state[item["scalar"]][()]
        parts = build(item["tuple"])
        return _named_tuple(*item["type"])._make(parts) if "type" in item else tuple(parts)

    return build(json.loads(state["outline"].tobytes()))


def _named_tuple(module: str, name: str) -> Any:
    """A stored name reaches only this package's named tuples, so a file cannot choose code to run."""
    is_ours = module.startswith("slabagg.") and "__" not in module
    kind = getattr(import_module(module), name, None) if is_ours else None
    if not (isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_make")):
        raise TypeError(f"{module}.{name} is not a named tuple of slabagg")
    return kind
