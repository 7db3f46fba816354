"""The second pass over a table: its numbers, and all that depends on the rows' weights."""

from functools import partial
from typing import NamedTuple

import numpy as np

from slabagg.numerics.arrays import Floats
from slabagg.tables.readers.source import Slice, Source
from slabagg.tables.schema.columns import CategoryColumn
from slabagg.tables.schema.digits import LongValues, finest, long_values, may_be_long
from slabagg.tables.schema.notation import Notation
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.row_values import RowTotals, check_totals, measure_rows
from slabagg.tables.schema.statistics import NumberStatistics, hashing_ranks


class LevelTotals(NamedTuple):
    weights: Floats  # of each level of a category column
    n_gaps: int  # its rows that have weight and no value

    def merge(self, later: "LevelTotals") -> "LevelTotals":
        return LevelTotals(self.weights + later.weights, self.n_gaps + later.n_gaps)


class Measurements(NamedTuple):
    totals: RowTotals
    numbers: NumberStatistics | None  # None if no column holds numbers
    levels: dict[str, LevelTotals]  # only if the rows have weights: else the first pass has counted them
    long_values: dict[str, LongValues]

    def merge(self, later: "Measurements") -> "Measurements":
        return Measurements(
            self.totals.merge(later.totals),
            self.numbers and later.numbers and self.numbers.merge(later.numbers),
            {name: totals.merge(later.levels[name]) for name, totals in self.levels.items()},
            {name: finest(values + later.long_values[name]) for name, values in self.long_values.items()},
        )


def measure_table(
    source: Source, notation: Notation, roles: Roles, numbers: list[str], categories: list[CategoryColumn]
) -> Measurements:
    """Measure the columns `numbers` and `categories` as if each row were repeated as often as its weight says."""
    names = [*numbers, *roles.number_roles.values()]
    if roles.weight or roles.trials:
        names += [column.name for column in categories]
        names += [roles.class_label] if roles.class_label else []
    if not names:
        return Measurements(RowTotals(source.n_rows, source.n_rows), None, {}, {})
    response = [roles.label] if roles.label and roles.regression else []
    suspects = [name for name in numbers + response if may_be_long(source.types[name])]
    ranks = hashing_ranks(numbers)

    measure = partial(_measure, source, notation, roles, numbers, ranks, categories, suspects)
    found = source.scan(names, measure, Measurements.merge)
    check_totals(source, roles, found.totals)
    return found


def _measure(
    source: Source,
    notation: Notation,
    roles: Roles,
    numbers: list[str],
    ranks: np.ndarray,
    categories: list[CategoryColumn],
    suspects: list[str],
    slice_: Slice,
) -> Measurements:
    def cell(row: int, at: int) -> str:
        return source.cell(slice_.start + row, numbers[at])

    totals, weights = measure_rows(source, notation, roles, slice_)
    statistics = NumberStatistics.of(notation.column_major(slice_, numbers), cell, weights, ranks) if numbers else None
    levels = {}
    if weights is not None:
        for column in categories:
            positions = column.positions(slice_.columns[column.name], notation.missing)
            n_gaps = int(np.count_nonzero(weights[positions == column.n_values]))
            levels[column.name] = LevelTotals(np.bincount(positions, weights, column.n_levels).astype(float), n_gaps)
    long = {name: long_values(notation, slice_.columns[name], name) for name in suspects}
    return Measurements(totals, statistics, levels, long)
