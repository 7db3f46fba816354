"""Arrays, lists and data frames as Arrow tables. Neither pandas nor polars is imported for it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.errors import InputError
from slabagg.io import arrow
from slabagg.io.cells import as_text
from slabagg.io.limits import MOST_COLUMNS
from slabagg.numerics.arrays import Floats


def positional_names(count: int) -> list[str]:
    return [f"x{at}" for at in range(count)]


def as_table(X: Any) -> tuple[pa.Table | Floats, bool]:
    """A C-contiguous matrix if X is a plain array of numbers, else a table; and whether its columns have names."""
    if hasattr(X, "toarray"):
        raise InputError("X is a sparse matrix, and only dense ones are supported: pass X.toarray()")
    if isinstance(X, Sequence) and len(X) and isinstance(X[0], Mapping):
        if not all(isinstance(row, Mapping) for row in X):
            raise InputError("X mixes dicts with other rows: pass rows of one kind")
        X = {key: [row.get(key) for row in X] for key in dict.fromkeys(key for row in X for key in row)}
    if isinstance(X, Mapping) or (_is_pandas(X) and X.ndim == 2):
        names, columns = [str(name) for name in X], [as_column(values, str(name)) for name, values in X.items()]
        if len({len(column) for column in columns}) > 1:
            raise InputError("the columns of X differ in length")
        named = isinstance(X, Mapping) or any(isinstance(name, str) for name in X)
        data = pa.Table.from_arrays(columns, names=names if named else positional_names(len(names)))
    elif isinstance(X, pa.Table | pa.RecordBatch) or (hasattr(X, "__arrow_c_stream__") and hasattr(X, "columns")):
        data, named = pa.table(X.to_arrow() if hasattr(X, "to_arrow") else X), True
    else:
        data, named = _plain_array(X), False
    if not 0 < data.shape[1] <= MOST_COLUMNS:
        raise InputError(f"X has {data.shape[1]:,} columns: it needs from 1 to {MOST_COLUMNS:,}")
    return data, named


def as_column(values: Any, name: str) -> pa.Array:
    """NaN, None and pandas' NA all become a missing value."""
    if hasattr(values, "to_arrow"):
        values = values.to_arrow()
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return arrow.whole(values)
    if not (_is_pandas(values) and values.ndim == 1):
        values = _array(values)
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        if values.ndim != 1:
            raise InputError(f"{name} must be one column of values, not an array of shape {values.shape}")
        if values.dtype.kind in "biuf" and values.dtype.isnative and values.itemsize <= 8:
            return arrow.from_numpy(values)
    if values.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers, which are not supported")
    try:
        return arrow.whole(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):
        # A mixed column is read as a text file's would be, so that a stray word gets its message.
        return arrow.from_list([as_text(value) for value in values])


def _plain_array(X: Any) -> pa.Table | Floats:
    array = _array(X)
    if array.ndim != 2:
        raise InputError(
            f"X must have rows of equal length, and has the shape {array.shape}: use X.reshape(-1, 1) for one feature"
        )
    if array.dtype.kind in "biuf":
        return np.ascontiguousarray(array, dtype=float)
    names = positional_names(array.shape[1])
    return pa.Table.from_arrays([as_column(array[:, at], name) for at, name in enumerate(names)], names=names)


def _array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    try:
        array = np.asarray(values)
    except ValueError:
        return np.asarray(values, dtype=object)
    # NumPy would turn the numbers in a mixed list into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "UST" else array


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")
