"""Arrays, lists and data frames as a Dataset to learn from."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Design
from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats
from slabagg.tables import arrow
from slabagg.tables.cells import listed, shown
from slabagg.tables.dataset import Dataset
from slabagg.tables.encoding import Encoding
from slabagg.tables.loading.learning import (
    continuing,
    learn_columns,
    learn_table,
    with_sparse_features,
    without_stored_index,
)
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.python_input import as_column, as_table, positional_names
from slabagg.tables.readers.source import TableSource
from slabagg.tables.readers.sparse_input import is_sparse, rounded_sparse_columns, sparse_design
from slabagg.tables.references import References, find_references
from slabagg.tables.schema.columns import SparseColumns
from slabagg.tables.schema.digits import lost_digits_notice
from slabagg.tables.schema.inference import column_notices, number_columns
from slabagg.tables.schema.kinds import ID_NAME, ROW_NUMBER_NAME, is_readable, is_stored_index
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.statistics import NumberStatistics


def from_arrays(
    X: Any,
    y: Any,
    *,
    regression: bool,
    positive: Any = None,
    weight: Any = None,
    offset: Any = None,
    many_classes: bool = False,
    reference: References | None = None,
    may_shift: bool = False,
    earlier: Encoding | None = None,
    is_sample: bool = False,
) -> Dataset:
    """Learn the encoding of a dense or sparse array, a list of rows or of dicts, or a data frame.

    A float64 array is not copied. The keywords are those of `open_training`. If X `is_sample` of rows that are yet to
    come, no column is left out because of its values.
    """
    data, named = _features(X, earlier)
    if len(data) == 0:
        raise InputError("X has no rows")
    given = {"y": y, "sample_weight": weight, "offset": offset}
    values = {role: _row_column(column, role, len(data)) for role, column in given.items() if column is not None}
    taken = data.column_names if isinstance(data, pa.Table) else []
    names = {role: _unused_name(role, taken) for role in values}
    roles = Roles(
        label=names.get("y"),
        candidates=[],
        weight=names.get("sample_weight"),
        offset=names.get("offset"),
        regression=regression,
        positive=positive,
        many_classes=many_classes,
        may_shift=may_shift,
        known_labels=earlier.labels if earlier else None,
    )
    reference = () if reference is None else reference
    if isinstance(data, pa.Table):
        roles = _with_features(roles, data, named, is_sample)
        for role, column in values.items():
            data = data.append_column(names[role], column)
        dataset = _from_table(TableSource("the data", data), roles, reference, earlier)
    else:  # the features go around Arrow, which would need them column by column
        source = TableSource("the data", arrow.table({"y": pa.nulls(len(data))} | values))
        dataset = learn_columns(source, roles, TextOptions())
        dataset = _from_sparse(dataset, data, X, earlier) if isinstance(data, Design) else _from_matrix(dataset, data)
        if reference:
            find_references(reference, dataset.encoding.inputs)  # which says that they hold numbers
    return dataset if offset is None else replace(dataset, encoding=replace(dataset.encoding, offset=""))


def _features(X: Any, earlier: Encoding | None) -> tuple[pa.Table | Floats | Design, bool]:
    """Return X, and whether it names its columns. After an earlier run, it is sparse or a table as that one was."""
    if earlier is None:
        return (sparse_design(X), False) if is_sparse(X) else as_table(X)
    if isinstance(earlier.inputs, SparseColumns):
        return _as_sparse(X), False
    data, named = as_table(sparse_design(X).dense if is_sparse(X) else X)
    if isinstance(data, pa.Table) and named and (earlier.named or set(earlier.columns) & set(data.column_names)):
        return data, True
    names = earlier.offered if data.shape[1] == len(earlier.offered) else earlier.columns
    if data.shape[1] != len(names):
        raise InputError(f"X has {data.shape[1]:,} columns, but the earlier run had {listed(earlier.offered)}")
    columns = data.T if isinstance(data, np.ndarray) else data.columns
    return arrow.table(dict(zip(names, columns, strict=True))), earlier.named


def _as_sparse(X: Any) -> Design:
    if is_sparse(X):
        return sparse_design(X)
    from scipy.sparse import csr_array

    data, _ = as_table(X)
    if not isinstance(data, np.ndarray):
        raise InputError("the earlier run was on a sparse matrix: pass X as one, or as an array of numbers")
    return sparse_design(csr_array(data))


def _row_column(values: Any, name: str, n_rows: int) -> pa.Array:
    column = as_column(values, name)
    if len(column) != n_rows:
        raise InputError(f"X has {n_rows:,} rows, but {name} has {len(column):,}")
    return column


def _unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "'"
    return name


def _with_features(roles: Roles, table: pa.Table, named: bool, is_sample: bool) -> Roles:
    source = TableSource("X", table)
    names = source.find(table.column_names)  # which refuses a name that occurs twice
    demanded = set() if named else set(names)
    categorical = {column.name for column in table.schema if pa.types.is_dictionary(column.type)}
    if is_sample:
        row_numbers = {name for name in names if ROW_NUMBER_NAME.fullmatch(name.strip()) or is_stored_index(name)}
        demanded |= {name for name in names if is_readable(source.types[name])} - row_numbers
        categorical |= {name for name in demanded if ID_NAME.fullmatch(name.strip())}
    return replace(roles, candidates=names, demanded=frozenset(demanded), categorical=frozenset(categorical))


def _from_table(source: TableSource, roles: Roles, reference: References, earlier: Encoding | None) -> Dataset:
    roles, notices = without_stored_index(roles)
    text = TextOptions()
    if earlier:
        roles = continuing(source, roles, earlier)
        text = earlier.text_options(text)
    dataset = learn_table(source, roles, text, reference, earlier)
    return replace(dataset, notices=dataset.notices + notices).holding()


def _from_sparse(dataset: Dataset, design: Design, X: Any, earlier: Encoding | None) -> Dataset:
    rounded = rounded_sparse_columns(X) if is_sparse(X) else ()
    notices = dataset.notices + [lost_digits_notice(name) for name in rounded[:1]]
    dataset = replace(dataset, rounded=dataset.rounded + rounded, notices=notices)
    return with_sparse_features(dataset, design, earlier)


def _from_matrix(dataset: Dataset, X: Floats) -> Dataset:
    names = positional_names(X.shape[1])
    weight = dataset.notation.numbers(dataset.row_values(), dataset.weight) if dataset.weight else None
    statistics = NumberStatistics.of(X, lambda row, at: f"X, row {row}, column {shown(names[at])}", weight)
    total = len(X) if weight is None else weight.sum()
    columns = number_columns(statistics, total, dict.fromkeys(names, False), dataset.notation).values()
    encoding = Encoding(tuple(column for column, _ in columns), dataset.encoding.labels, tuple(names))
    notices = [notice for column, n_gaps in columns for notice in column_notices(column, n_gaps)]
    is_complete = weight is None and not statistics.n_gaps.any()  # the gaps of weightless rows were not counted
    design = Design.of_dense(X) if is_complete else encoding.encode_numbers(X)
    return replace(dataset, encoding=encoding, notices=notices + dataset.notices).with_design(design)
