"""Arrays, lists and data frames as Arrow tables. Neither pandas nor polars is imported for it."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats
from slabagg.tables import arrow
from slabagg.tables.cells import as_text, in_microseconds, plain_value
from slabagg.tables.limits import MOST_COLUMNS
from slabagg.tables.readers.sparse_input import is_sparse
from slabagg.tables.spellings import LARGEST_EXACT


@dataclass(frozen=True)
class PositionalNames(Sequence[str]):
    """x0, x1 and so on, each made when it is asked for."""

    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, at: Any) -> Any:
        chosen = range(self.length)[at]
        return [f"x{position}" for position in chosen] if isinstance(chosen, range) else f"x{chosen}"

    def array(self) -> pa.Array:
        return pc.binary_replace_slice(arrow.from_numpy(np.arange(self.length)).cast(pa.string()), 0, 0, "x")


def positional_names(count: int) -> list[str]:
    return PositionalNames(count)[:]


def as_table(X: Any) -> tuple[pa.Table | Floats, bool]:
    """Return a C-contiguous matrix if X is a plain array of numbers, else a table; and whether it names its columns."""
    if _is_named_row(X):
        X = [dict(X.items())]
    if isinstance(X, Sequence) and len(X) and is_sparse(X[0]):
        raise InputError("X is a list of sparse rows: join them with scipy.sparse.vstack")
    if isinstance(X, Sequence) and len(X) and isinstance(X[0], Mapping):
        X = _by_column(X)
    if isinstance(X, Mapping) or (_is_pandas(X) and X.ndim == 2):
        named = isinstance(X, Mapping) or any(isinstance(name, str) for name in X)
        data = _table_of_columns(X, named)
    elif isinstance(X, pa.Table | pa.RecordBatch) or (hasattr(X, "__arrow_c_stream__") and hasattr(X, "columns")):
        named = True
        data = pa.table(X.to_arrow() if hasattr(X, "to_arrow") else X)
    else:
        named = False
        data = _plain_array(X)
    if not 0 < data.shape[1] <= MOST_COLUMNS:
        raise InputError(f"X has {data.shape[1]:,} columns: it needs from 1 to {MOST_COLUMNS:,}")
    return data, named


def _is_named_row(X: Any) -> bool:
    """Tell whether X is one row: a dict of single values, or a pandas Series that is indexed by names."""
    if isinstance(X, Mapping):
        return bool(X) and all(isinstance(value, str) or not isinstance(value, Sized) for value in X.values())
    return _is_pandas(X) and X.ndim == 1 and len(X) > 0 and all(isinstance(name, str) for name in X.index)


def _by_column(rows: Sequence[Any]) -> dict[Any, list[Any]]:
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("X mixes dicts with other rows: pass rows of one kind")
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def _table_of_columns(X: Any, named: bool) -> pa.Table:
    columns = [as_column(values, str(name)) for name, values in X.items()]
    if len({len(column) for column in columns}) > 1:
        raise InputError("the columns of X differ in length")
    return pa.Table.from_arrays(columns, names=list(map(str, X)) if named else positional_names(len(columns)))


def as_column(values: Any, name: str) -> pa.Array:
    """Return one column of values. NaN, None and pandas' NA all become a missing value."""
    if hasattr(values, "to_arrow"):
        values = values.to_arrow()
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _with_named_bins(arrow.whole(values))
    if not ((_is_pandas(values) or hasattr(values, "categories")) and values.ndim == 1):
        values = as_array(values)
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        if values.ndim != 1:
            raise InputError(f"{name} must be one column of values, not an array of shape {values.shape}")
        if values.dtype.kind in "biuf" and values.dtype.isnative and values.itemsize <= 8:
            return arrow.from_numpy(values)
        if values.dtype.kind == "O":
            values = np.fromiter(map(plain_value, values), object, len(values))
    if values.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers, which are not supported")
    try:
        array = arrow.whole(pa.array(values, from_pandas=True))
        return _with_named_bins(_with_nanoseconds(array, values))
    except (pa.ArrowException, OverflowError, TypeError):
        # A mixed column is read as a text file's would be, so that a stray word gets its message.
        return arrow.from_list([as_text(value) for value in values])


def _with_nanoseconds(array: pa.Array, values: Any) -> pa.Array:
    """Convert pandas' times again if they have nanoseconds, which Arrow drops from a column of objects."""
    if values.dtype != object:
        return array
    if pa.types.is_timestamp(array.type) and any(getattr(value, "nanosecond", 0) > 0 for value in values):
        return arrow.whole(pa.array(values, pa.timestamp("ns", array.type.tz), from_pandas=True))
    if pa.types.is_duration(array.type) and any(getattr(value, "nanoseconds", 0) > 0 for value in values):
        return arrow.whole(pa.array(values, pa.duration("ns"), from_pandas=True))
    return array


def _with_named_bins(array: pa.Array) -> pa.Array:
    """Return the intervals of `pd.cut`, and pandas' periods, as categories under the names that pandas shows."""
    levels = array.dictionary if pa.types.is_dictionary(array.type) else array
    name = getattr(levels.type, "extension_name", "")
    if name != "pandas.interval" and (name != "pandas.period" or levels is array):
        return array
    values = levels.type.to_pandas_dtype().__from_arrow__(levels)
    texts = arrow.from_list([as_text(value) if value == value else None for value in values])
    return texts.dictionary_encode() if levels is array else pa.DictionaryArray.from_arrays(array.indices, texts)


def _plain_array(X: Any) -> pa.Table | Floats:
    array = as_array(X)
    if array.ndim != 2:
        raise InputError(
            f"X must have rows of equal length, and has the shape {array.shape}: use X.reshape(-1, 1) for one feature"
        )
    if array.dtype.kind in "bf" or (array.dtype.kind in "iu" and not _exceeds_exact(array)):
        return np.ascontiguousarray(array, dtype=float)
    names = positional_names(array.shape[1])
    return pa.Table.from_arrays([as_column(array[:, at], name) for at, name in enumerate(names)], names=names)


def as_array(values: Any) -> np.ndarray:
    """Convert to NumPy without changing a value. A masked cell becomes NaN, NaT or None."""
    if isinstance(values, np.ma.MaskedArray):
        data = as_array(values.data)
        return np.where(np.ma.getmaskarray(values), _gap_of(data.dtype), data)
    try:
        array = np.asarray(values)
    except ValueError:
        return np.asarray(values, dtype=object)
    if has_masked_rows(values):
        return as_array(np.ma.array(values))
    if array.dtype.kind in "mM":
        return array if np.datetime_data(array.dtype) == ("ns", 1) else in_microseconds(array)
    # Of a mixed list, NumPy would turn numbers into text, and round long whole numbers to floats.
    may_be_rounded = isinstance(values, list | tuple) and array.dtype.kind == "f" and _exceeds_exact(array)
    return np.asarray(values, dtype=object) if array.dtype.kind in "UST" or may_be_rounded else array


def may_lose_digits(X: Any) -> bool:
    """Tell whether an array or a list of rows has decimals, or whole numbers that a cast to float64 would round."""
    array = as_array(X)
    if array.dtype.kind != "O":
        return array.dtype.kind in "iu" and _exceeds_exact(array)
    return any(
        isinstance(value, Decimal) or (isinstance(value, int | np.integer) and abs(int(value)) > LARGEST_EXACT)
        for value in array.flat
    )


def _gap_of(kind: np.dtype) -> np.ndarray:
    if kind.kind in "mM":
        return np.array("NaT", kind)
    return np.array(np.nan if kind.kind == "f" else None)


def _exceeds_exact(array: np.ndarray) -> bool:
    """Tell whether some value lies beyond the whole numbers that float64 holds."""
    if array.itemsize < 8 or not array.size:
        return False
    return max(np.fmax.reduce(array, axis=None).item(), -np.fmin.reduce(array, axis=None).item()) >= LARGEST_EXACT


def has_masked_rows(values: Any) -> bool:
    return isinstance(values, list | tuple) and np.ma.MaskedArray in set(map(type, values))


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")
