"""What an estimator is given, checked as scikit-learn expects and put in the forms that tables/ reads."""

import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats
from slabagg.tables.cells import shown
from slabagg.tables.readers.python_input import as_array, as_table, has_masked_rows, may_lose_digits
from slabagg.tables.readers.sparse_input import is_sparse

TIME_TYPES = (np.datetime64, np.timedelta64, dt.date, dt.time, dt.timedelta)


def checked_features(X: Any, estimator: BaseEstimator) -> Any:
    """Return a table, a sparse matrix, or a two-dimensional array, which has floats where those lose nothing."""
    if is_sparse(X):
        return X
    if _is_keyed_by_name(X):
        return as_table(X)[0]
    if hasattr(X, "columns"):
        return X
    if np.ma.isMaskedArray(X) or has_masked_rows(X):
        X = as_array(X)
    with _as_input_errors():
        cell_types = _cell_types(X)
        has_text = any(issubclass(kind, str) or kind.__name__ == "NAType" for kind in cell_types)  # NA is pandas'
        if has_text or may_lose_digits(X):
            X = np.asarray(X, dtype=object)
            dtype = None
        elif any(issubclass(kind, TIME_TYPES) for kind in cell_types):
            dtype = None
        else:
            dtype = float
        return check_array(X, dtype=dtype, ensure_all_finite=False, estimator=estimator, input_name="X")


def column_names(X: Any) -> list[str]:
    """Return the names of a table's columns, or none if X is an array or numbers its columns."""
    names = getattr(X, "column_names", None) or list(getattr(X, "columns", ()))
    return list(map(str, names)) if any(isinstance(name, str) for name in names) else []


def split_offset(X: Any, name: str) -> tuple[pa.Table, Floats | None]:
    """Return the table without the offset's column, and that column's numbers."""
    if column_names(X).count(name) != 1:
        raise InputError(f"X has no column {shown(name)} for the offset, or more than one")
    table = as_table(X)[0]
    assert isinstance(table, pa.Table)
    return table.drop_columns([name]), row_numbers(table[name], "offset")


def checked_target(y: Any, estimator: BaseEstimator) -> np.ndarray:
    if y is None:
        raise InputError(f"{type(estimator).__name__} requires y to be passed, but the target y is None")
    if np.ma.isMaskedArray(y) and np.ma.is_masked(y):
        raise InputError("y has masked values, and an estimator needs a label in every row: leave those rows out")
    with _as_input_errors():
        return column_or_1d(np.asarray(y), warn=True)


def checked_response(y: Any, estimator: BaseEstimator) -> Floats:
    with _as_input_errors():
        return check_array(checked_target(y, estimator), dtype=float, ensure_2d=False, input_name="y")


def sorted_classes(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind in "biu" and len(y):  # two passes are far quicker than a sort
        ends = np.unique([y.min(), y.max()])
        if sum(np.count_nonzero(y == end) for end in ends) == len(y):
            return ends
    with _as_input_errors():
        check_array(y, dtype=None, ensure_2d=False, input_name="y")
        check_classification_targets(y)
    return np.unique(y)


def row_numbers(values: Any, name: str) -> Floats | None:
    """Return one float for each row, with NaN where it is masked; or None for None."""
    if values is None:
        return None
    try:
        array = values if np.ma.isMaskedArray(values) else np.asarray(values)
        numbers: Floats = np.ma.filled(np.ma.asarray(array, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    if numbers.ndim != 1:
        raise InputError(f"{name} must have one number for each row, not the shape {numbers.shape}")
    return np.ascontiguousarray(numbers)


def _is_keyed_by_name(X: Any) -> bool:
    """Return whether X is a dict, a list of dicts, or a pandas Series that holds one row under its columns' names."""
    if isinstance(X, list | tuple):
        return bool(X) and isinstance(X[0], Mapping)
    if hasattr(X, "iloc") and X.ndim == 1:
        return len(X) > 0 and all(isinstance(name, str) for name in X.index)
    return isinstance(X, Mapping)


def _cell_types(X: Any) -> set[type]:
    array = np.asarray(X) if isinstance(X, list | tuple) else X
    if not isinstance(array, np.ndarray):
        return set()
    return set(map(type, array.flat)) if array.dtype.kind == "O" else {array.dtype.type}


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Raise scikit-learn's complaints, in its own words, as the error that slabagg documents."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from error
