"""Between NumPy and Arrow by way of buffers.

`pa.array`, `pa.scalar` and `to_numpy` import pandas wherever it is installed, which takes longer than a small run.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.numerics.arrays import Bools, Floats, Ints


def from_numpy(values: np.ndarray, valid: Bools | None = None) -> pa.Array:
    """Wrap a vector of numbers or booleans, null where it is not `valid`."""
    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    mask = None if valid is None else _bits(valid)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [mask, data])


def from_list(values: Sequence[Any]) -> pa.Array:
    """Convert plain Python values of one type, and None."""
    present = [value for value in values if value is not None]
    valid = np.array([value is not None for value in values], bool)
    if all(isinstance(value, str) for value in present):
        encoded = [(value or "").encode(errors="replace") for value in values]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        return pa.Array.from_buffers(
            pa.string(), len(values), [_bits(valid), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
        )
    filled = np.array([present[0] if value is None else value for value in values])
    return from_numpy(filled, valid) if filled.dtype.kind in "biuf" and filled.ndim == 1 else pa.array(values)


def table(columns: Mapping[str, Any]) -> pa.Table:
    """Make a table of columns that are NumPy vectors, lists or Arrow arrays."""
    return pa.Table.from_arrays([_column(values) for values in columns.values()], names=list(columns))


def to_floats(array: pa.Array | pa.ChunkedArray) -> Floats:
    """Convert numbers or booleans, with NaN for null. The result may be a read-only view."""
    array = whole(array)
    array = array if array.type == pa.float64() else array.cast(pa.float64(), safe=False)
    values = _view(array, np.float64)
    return np.where(to_bools(array.is_valid()), values, np.nan) if array.null_count else values


def to_ints(array: pa.Array | pa.ChunkedArray, null: int = -1) -> Ints:
    array = whole(array).cast(pa.int64())
    values = _view(array, np.int64)
    return np.where(to_bools(array.is_valid()), values, null) if array.null_count else values


def to_bools(array: pa.Array | pa.ChunkedArray) -> Bools:
    """Convert booleans, with False for null."""
    array = whole(array)
    values = _view(array.cast(pa.uint8()), np.bool_)
    return values & to_bools(array.is_valid()) if array.null_count else values


def text_buffers(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return read-only views of offsets and bytes: text i is data[offsets[i] : offsets[i + 1]]."""
    _, offsets, data = texts.buffers()
    views = (
        np.frombuffer(offsets or bytes(4), np.int32, len(texts) + 1, 4 * texts.offset),
        np.frombuffer(data or b"", np.uint8),
    )
    for view in views:
        view.flags.writeable = False  # one type for compiled code, wherever the array came from
    return views


def without(array: pa.Array, absent: Bools) -> pa.Array:
    """Return the array with null where `absent`."""
    return array.take(from_numpy(np.arange(len(array)), ~absent)) if absent.any() else array


def whole(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(array, pa.Array):
        return array
    return array.chunk(0) if array.num_chunks == 1 else pa.concat_arrays([pa.nulls(0, array.type), *array.chunks])


def plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the same values, in a layout that every compute function takes."""
    array = whole(array)
    if pa.types.is_dictionary(array.type):
        values = array.dictionary  # it may be far longer than the array, so it is cast only if `take` needs that
        return plain((plain(values) if pa.types.is_string_view(values.type) else values).take(array.indices))
    return array if (kind := plain_type(array.type)) == array.type else array.cast(kind)


def plain_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_string_view(kind) or pa.types.is_large_string(kind):
        return pa.string()
    return pa.float32() if pa.types.is_float16(kind) else kind


def _column(values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    return from_numpy(values) if isinstance(values, np.ndarray) and values.dtype.kind in "biuf" else from_list(values)


def _bits(values: Bools) -> pa.Buffer:
    return pa.py_buffer(np.packbits(values, bitorder="little"))


def _view(array: pa.Array, dtype: type) -> np.ndarray:
    if len(array) == 0:
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * np.dtype(dtype).itemsize)
