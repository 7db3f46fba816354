"""The map from input columns to features. A model stores it, and applies it again to new rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.design.batch import NO_LEVEL, Design, Indices, SparseRows
from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats, Ints
from slabagg.tables import arrow
from slabagg.tables.cells import listed, shown
from slabagg.tables.limits import MOST_COLUMNS
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.python_input import PositionalNames, as_table, positional_names
from slabagg.tables.readers.source import Slice, TableSource, loose
from slabagg.tables.readers.sparse_input import is_sparse, sparse_design
from slabagg.tables.schema.checking import check_matrix, check_rows
from slabagg.tables.schema.columns import UNSEEN_GAP, CategoryColumn, Column, NumberColumn, SparseColumns
from slabagg.tables.schema.labels import Labels
from slabagg.tables.schema.lookup import UNSEEN
from slabagg.tables.schema.notation import Notation
from slabagg.tables.schema.single_cells import read_number
from slabagg.tables.schema.trials import Trials

UNSEEN_EXPANSION = 16  # how many times larger a slice may become if all its categories are unseen
LISTED_OF_MANY = 1000  # names in a summary, once the features are over MOST_COLUMNS


class FeatureKind(IntEnum):
    NUMBER = 0  # or a date
    GAP = 1  # 1 where its column's number is missing
    LEVEL = 2
    SPARSE = 3  # a column of a sparse matrix


class LevelGroup(NamedTuple):
    """The features of one category column. A run stores these fields by name."""

    column: str
    start: int
    stop: int
    other_level: str | None  # of a column with two levels, the one with no feature


@dataclass(frozen=True)
class Encoding:
    """Numbers and the marks of their gaps become a design's block, and categories its levels."""

    inputs: Sequence[Column]
    labels: Labels | None
    offered: Sequence[str]  # the inputs and the columns that were left out, in the order of the training table
    offset: str | None = None  # its column, or "" if it was an array
    references: dict[str, str] = field(default_factory=dict)  # the level that a column's others are reported against
    missing: tuple[str, ...] = ()  # the user's own words for no value, which hold for new rows too
    # The columns of a training file, by which new rows are scored.
    label: str | None = field(default=None, compare=False)
    weight: str | None = field(default=None, compare=False)
    trials: Trials | None = field(default=None, compare=False)

    @classmethod
    def of_sparse(cls, columns: SparseColumns, labels: Labels | None) -> "Encoding":
        return cls(columns, labels, PositionalNames(len(columns)))

    @cached_property
    def starts(self) -> Ints:
        """(inputs + 1,): each input's first feature, and then the number of features."""
        if self._is_sparse:
            return np.arange(len(self.inputs) + 1)
        return np.cumsum([0, *(column.n_features for column in self.inputs)])

    @property
    def n_features(self) -> int:
        return len(self.inputs) if self._is_sparse else int(self.starts[-1])

    @property
    def n_scores(self) -> int:
        """The number of classes if there are three or more, and else 1."""
        return len(self.labels.many) if self.labels and self.labels.many else 1

    @cached_property
    def sources(self) -> Ints:
        """Each feature's column, as its position in `inputs`."""
        return np.repeat(np.arange(len(self.inputs)), np.diff(self.starts))

    @cached_property
    def kinds(self) -> np.ndarray:
        """Each feature's `FeatureKind`."""
        if self._is_sparse:
            return np.full(self.n_features, FeatureKind.SPARSE, np.int8)
        kinds = np.full(self.n_features, FeatureKind.LEVEL, np.int8)
        for at, column in self._numbers.items():
            kinds[self.starts[at]] = FeatureKind.NUMBER
            if column.has_gaps:
                kinds[self.starts[at] + 1] = FeatureKind.GAP
        return kinds

    @cached_property
    def shifts(self) -> Floats:
        """What was subtracted from each feature to keep its digits, which is nearly always 0."""
        shifts = np.zeros(self.n_features)
        if not self._is_sparse:
            for at, column in self._numbers.items():
                shifts[self.starts[at]] = column.shift
        return shifts

    @cached_property
    def name_array(self) -> pa.ChunkedArray:
        """The encoded features, such as "age", "age is missing" and "town=Ayr"."""
        if self._is_sparse:
            return pa.chunked_array([PositionalNames(self.n_features).array()])
        if not self.categories:
            names = [name for column in self._numbers.values() for name in column.features]
            return pa.chunked_array([arrow.from_list(names)])
        return pa.chunked_array([column.feature_array for column in self.inputs], pa.string())

    @cached_property
    def names(self) -> list[str]:
        """A Python object for each feature: where there may be millions, `name_array` is far cheaper."""
        return self.name_array.to_pylist()

    @property
    def listed_names(self) -> list[str]:
        """For a JSON document: all names, or only the first where they are too many."""
        return self.names if self.n_features <= MOST_COLUMNS else self.name_array[:LISTED_OF_MANY].to_pylist()

    @cached_property
    def columns(self) -> list[str]:
        return list(self.offered) if self._is_sparse else [column.name for column in self.inputs]

    @cached_property
    def named(self) -> bool:
        return not self._is_sparse and list(self.offered) != positional_names(len(self.offered))

    @cached_property
    def row_entries(self) -> int:
        """The numbers that the design stores for a training row of a table."""
        return len(self._block_features) + len(self.categories)

    @cached_property
    def slice_width(self) -> int:
        """The cells to allow for each row of a slice, since an unseen category fills all of a few levels."""
        averaged = sum(column.n_features for column in self.categories.values() if not column.has_many_levels)
        return max(self.row_entries, averaged // UNSEEN_EXPANSION)

    def text_options(self, given: TextOptions) -> TextOptions:
        """Return the options for new rows, which have training's words for no value too."""
        return replace(given, missing=(*self.missing, *given.missing))

    def transform(self, X: Any) -> tuple[Design, list[str]]:
        """Return the features of an array or a table, and notices. Named columns match by name, others by position."""
        if is_sparse(X):
            return self._transform_sparse(sparse_design(X))
        data, named = as_table(X)
        if isinstance(data, np.ndarray):
            positions = self._positions(data.shape[1])
            if self._takes_numbers_as_given:
                data = data if len(positions) == data.shape[1] else np.ascontiguousarray(data[:, positions])
                notices = check_matrix(data, self.inputs)
                return self.encode_numbers(data), notices
            data = arrow.table(dict(zip(positional_names(data.shape[1]), data.T, strict=True)))
        source = TableSource("X", data)
        if named and (self.named or set(self.columns) <= set(source.schema.names)):
            names = source.find(self.columns, ", which the model needs")
        else:
            names = source.find([source.schema.names[at] for at in self._positions(data.shape[1])])
        if source.n_rows == 0:
            return self._design(np.empty((0, len(self._numbers))), np.empty((len(self.categories), 0), np.int64)), []
        notation, notices = check_rows(source, self.inputs, names, self.text_options(TextOptions()))
        slices = source.slices(0, names, self.slice_width)
        return Design.stacked([self.encode(slice_, names, notation) for slice_ in slices]), notices

    def transform_one(self, x: Any) -> Design:
        """Return the features of one row, a mapping or a sequence: to the last bit what `transform` gives."""
        if is_sparse(x) and self._is_sparse:
            return self.transform(self._sparse_row(x))[0]
        values = self.values_of(x)
        numbers = [read_number(column, values[at]) for at, column in self._numbers.items()]
        positions = [column.position(values[at]) for at, column in self.categories.items()]
        return self._design(np.array([numbers], float), np.array(positions, np.int64)[:, None])

    def values_of(self, x: Any) -> list[Any]:
        """Return one row's value for each of `inputs`, as it was given."""
        if is_sparse(x):
            x = sparse_design(self._sparse_row(x)).dense[0]
        if isinstance(x, Mapping) or (hasattr(x, "iloc") and self.named):
            return self._by_name(x)
        try:
            row = list(x.tolist() if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" else x)
        except TypeError as error:
            raise InputError(f"a row must be a dict or a sequence of values, not {shown(x)}") from error
        return [row[at] for at in self._positions(len(row))]

    def encode(self, slice_: Slice, names: list[str], notation: Notation) -> Design:
        """Return the features of a slice, in which the inputs have these `names`."""
        positions = np.empty((len(self.categories), slice_.size), np.int32)
        for row, (at, column) in enumerate(self.categories.items()):
            positions[row] = column.positions(slice_.columns[names[at]], notation.missing)
        return self._design(notation.matrix(slice_, [names[at] for at in self._numbers]), positions)

    def encode_numbers(self, X: Floats) -> Design:
        """Encode inputs that are all numbers. X itself is the block when there is nothing to fill or mark."""
        return self._design(X, np.empty((0, len(X)), np.int32))

    def effect_sds(self, coefficients: Floats) -> Floats | None:
        """Return, for each offered column, the standard deviation in training of what it adds to the score.

        It is 0 for a column that was left out. None if no variation was stored. With a row of coefficients for each
        class, it is the root of the sum of the classes' variances.
        """
        scores = np.atleast_2d(coefficients)
        if isinstance(self.inputs, SparseColumns):
            return np.hypot.reduce(np.abs(scores), axis=0) * self.inputs.sds
        if not all(column.variation for column in self._numbers.values()):
            return None
        pieces = np.split(scores, self.starts[1:-1], axis=1)
        sds = {
            column.name: math.hypot(*map(column.effect_sd, piece))
            for column, piece in zip(self.inputs, pieces, strict=True)
        }
        return np.array([sds.get(name, 0.0) for name in self.offered])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, which may be far larger."""
        return {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}

    @cached_property
    def _takes_numbers_as_given(self) -> bool:
        """Whether an array of floats needs no reading as a table."""
        return not (self.categories or self.missing or self.shifts.any())

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self.inputs, SparseColumns)

    @cached_property
    def _numbers(self) -> dict[int, NumberColumn]:
        return {at: column for at, column in enumerate(self.inputs) if isinstance(column, NumberColumn)}

    @cached_property
    def categories(self) -> dict[int, CategoryColumn]:
        """By position in `inputs`, in the order of the columns of a design's `levels`."""
        inputs = () if self._is_sparse else self.inputs
        return {at: column for at, column in enumerate(inputs) if isinstance(column, CategoryColumn)}

    @property
    def level_groups(self) -> list[LevelGroup]:
        groups = []
        for at, column in self.categories.items():
            other_level = column.texts[0].as_py() if column.first_dummy else None
            groups.append(LevelGroup(column.name, int(self.starts[at]), int(self.starts[at + 1]), other_level))
        return groups

    @cached_property
    def _block_features(self) -> Ints:
        return np.flatnonzero(self.kinds != FeatureKind.LEVEL)

    @cached_property
    def _gap_rule(self) -> tuple[Floats, Ints, np.ndarray]:
        """Each number's fill; and for each feature of the block, which number it is of and whether it marks gaps."""
        marks = self.kinds[self._block_features] == FeatureKind.GAP
        return np.array([column.fill for column in self._numbers.values()]), np.cumsum(~marks) - 1, marks

    @cached_property
    def _level_rule(self) -> tuple[Indices, Indices]:
        """For each category column: the position of its first level that has a feature, and the feature less that."""
        first = np.array([column.first_dummy for column in self.categories.values()], np.int32)
        return first[:, None], (self.starts[list(self.categories)] - first).astype(np.int32)[:, None]

    def _design(self, numbers: Floats, positions: np.ndarray) -> Design:
        """Build rows from `numbers` (n, number columns), with NaN for gaps, and `positions` (category columns, n)."""
        block = numbers
        if len(self._block_features) > numbers.shape[1] or (numbers.size and math.isnan(numbers.max())):
            fills, columns, marks = self._gap_rule
            block = numbers.take(columns, axis=1)
            absent = np.isnan(block)
            np.copyto(block, fills[columns], where=absent)
            np.copyto(block, absent, where=marks)
        if self._is_sparse:
            rows, features = np.nonzero(block)
            return _of_entries(self.n_features, len(block), rows, features, block[rows, features])
        if not self.categories:
            return Design.of_dense(block)
        first, offsets = self._level_rule
        levels = np.ascontiguousarray(np.where(positions < first, NO_LEVEL, positions + offsets).T, np.int32)
        return Design(self.n_features, block, self._block_features, levels, self._averages(positions))

    def _averages(self, positions: np.ndarray) -> SparseRows:
        """Return the dummies of the cells that training did not see, each an average of its column's levels."""
        n_rows = positions.shape[1]
        is_new = positions < 0
        columns = list(self.categories.items())
        averaged = [row for row in np.flatnonzero(is_new.any(axis=1)) if not columns[row][1].has_many_levels]
        if not averaged:
            return SparseRows.empty(n_rows)
        counts = sum(np.where(is_new[row], columns[row][1].n_features, 0) for row in averaged)
        starts = np.r_[0, np.cumsum(counts)]
        features = np.empty(starts[-1], np.int32)
        values = np.empty(starts[-1])
        next_free = starts[:-1].copy()
        for row in averaged:
            at, column = columns[row]
            for position, weights in ((UNSEEN, column.unseen_weights), (UNSEEN_GAP, column.gap_weights)):
                places = next_free[positions[row] == position, None] + np.arange(column.n_features)
                features[places] = np.arange(self.starts[at], self.starts[at + 1])
                values[places] = weights[column.first_dummy :]
            next_free[is_new[row]] += column.n_features
        return SparseRows(starts, features, values)

    def _sparse_row(self, x: Any) -> Any:
        if x.ndim == 2 and x.shape[0] != 1:
            raise InputError(f"a sparse row must have the shape (1, {len(self.offered)}), not {x.shape}")
        return x.reshape(1, -1)

    def _transform_sparse(self, design: Design) -> tuple[Design, list[str]]:
        positions = self._positions(design.n_features)
        if not self._takes_numbers_as_given:
            return self.transform(design.dense)
        if design.n_features == len(self.inputs) == self.n_features:
            return design, []
        starts, columns, values = design.sparse
        features = np.full(design.n_features, -1)
        features[positions] = self.starts[:-1]
        rows = np.repeat(np.arange(len(design)), np.diff(starts))
        used = features[columns] >= 0
        return _of_entries(self.n_features, len(design), rows[used], features[columns[used]], values[used]), []

    def _positions(self, width: int) -> Sequence[int]:
        """Return where the inputs are in a row without names."""
        if width == len(self.inputs):
            return range(width)
        if width != len(self.offered):
            raise InputError(f"X has {width:,} columns, but {len(self.offered):,} are expected: {listed(self.offered)}")
        return [self.offered.index(name) for name in self.columns]

    def _by_name(self, x: Any) -> list[Any]:
        if all(name in x for name in self.columns):
            return [x[name] for name in self.columns]
        found = {loose(str(key)): value for key, value in x.items()}
        if not self.named and found.keys().isdisjoint(self.columns):
            row = [value for _, value in x.items()]
            return [row[at] for at in self._positions(len(row))]
        # A key may be left out only where training saw gaps: elsewhere it is more likely a mistake.
        if absent := [column.name for column in self.inputs if loose(column.name) not in found and not column.has_gaps]:
            raise InputError(f"the row has no {listed(absent)}: add it, with None if the value is missing")
        return [x[name] if name in x else found.get(loose(name)) for name in self.columns]


def _of_entries(n_features: int, n_rows: int, rows: Ints, features: Ints, values: Floats) -> Design:
    """Build a sparse design from entries that are in the order of their rows."""
    sparse = SparseRows(np.searchsorted(rows, np.arange(n_rows + 1)), features.astype(np.int32), values)
    return Design(n_features, np.empty((n_rows, 0)), np.empty(0, np.int64), np.empty((n_rows, 0), np.int32), sparse)
