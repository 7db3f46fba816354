"""The kinds of input column: each holds, as plain data, the rule that turns its cells into features."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.design.batch import Design
from slabagg.numerics.arrays import Floats, Ints
from slabagg.tables import arrow
from slabagg.tables.cells import NANOSECONDS_A_DAY, category_key, distinct, plain_value
from slabagg.tables.schema.keys import as_texts, category_keys, folded, is_among
from slabagg.tables.schema.lookup import UNSEEN, TextIndex

MOST_AVERAGED_LEVELS = 1000  # up to this, an unseen category is an average of the levels, and beyond it none of them
UNSEEN_GAP = -2  # the position of an empty cell, in a column that had none in training


class Variation(NamedTuple):
    """Of a column of numbers in training."""

    mean: float  # of the values that are there
    sd: float
    gap_share: float


class Style(NamedTuple):
    """How a column's numbers or dates are written. None: its cells do not show it."""

    spelling: str | None = None  # the decimal mark, or the order of day and month
    unit: str | None = None  # by `unit_key`


@dataclass(frozen=True)
class NumberColumn:
    """Its feature is the cell less `origin`. The fill, the variation and the extremes are those of the feature."""

    name: str
    fill: float  # stands in for a missing value
    has_gaps: bool  # values were missing in training, so a second feature marks them
    is_date: bool = False
    # Format 1 has none of these.
    variation: Variation | None = field(default=None, compare=False)
    extremes: tuple[float, float] | None = field(default=None, compare=False)
    style: Style = field(default=Style(), compare=False)
    origin: Decimal = Decimal(0)  # subtracted before a cell is rounded to float64; of a date, in nanoseconds

    @property
    def shift(self) -> float:
        """The origin in the units of the feature."""
        return float(self.origin) / NANOSECONDS_A_DAY if self.is_date else float(self.origin)

    @property
    def n_features(self) -> int:
        return 2 if self.has_gaps else 1

    @property
    def features(self) -> list[str]:
        return [self.name, gap_name(self.name)] if self.has_gaps else [self.name]

    @property
    def feature_array(self) -> pa.Array:
        return arrow.from_list(self.features)

    def effect_sd(self, coefficients: Floats) -> float:
        """Return the standard deviation of what the column adds to the score, by the law of total variance."""
        assert self.variation
        mean, sd, gap_share = self.variation
        slope = coefficients[0]
        gap_effect = slope * self.fill - slope * mean + coefficients[1:].sum()
        return math.sqrt(1 - gap_share) * math.hypot(slope * sd, math.sqrt(gap_share) * gap_effect)


@dataclass(frozen=True, eq=False)
class CategoryColumn:
    """Each level has a dummy, but for the first of two."""

    name: str
    texts: pa.Array  # the levels. Null, the last if it is there, is "no value"
    shares: Floats  # of the training rows
    unseen_rule: str = "commonest"  # or "rarest": the levels that an unseen one is like. Formats 1 and 2 lack it.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CategoryColumn):
            return NotImplemented
        if (self.name, self.unseen_rule) != (other.name, other.unseen_rule):
            return False
        return self.texts == other.texts and np.array_equal(self.shares, other.shares)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the indexes, which are quicker to build than to send."""
        return {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}

    @property
    def levels(self) -> tuple[str | None, ...]:
        return tuple(self.texts.to_pylist())

    @property
    def n_levels(self) -> int:
        return len(self.texts)

    @property
    def n_values(self) -> int:
        """The number of levels other than "no value"."""
        return self.n_levels - self.texts.null_count

    @property
    def has_many_levels(self) -> bool:
        return self.n_values > MOST_AVERAGED_LEVELS

    @property
    def has_gaps(self) -> bool:
        return self.texts.null_count > 0

    @property
    def first_dummy(self) -> int:
        return 1 if self.n_levels == 2 else 0

    @property
    def n_features(self) -> int:
        return self.n_levels - self.first_dummy

    @property
    def feature_array(self) -> pa.Array:
        names = pc.binary_replace_slice(self.texts[self.first_dummy :], 0, 0, f"{self.name}=")
        return pc.coalesce(names, arrow.from_list([gap_name(self.name)])[0])

    @property
    def unseen_weights(self) -> Floats:
        """(n_levels,): the dummies of a level that training did not see.

        Such a level is rare, so each known one counts in inverse proportion to its share of the rows.
        """
        weights = np.zeros(self.n_levels)
        if self.has_many_levels:
            return weights
        if self.unseen_rule == "commonest" or not self.n_values:
            return self.shares
        shares = np.maximum(self.shares[: self.n_values], np.finfo(float).tiny)
        weights[: self.n_values] = shares.min() / shares
        return weights / weights.sum()

    @property
    def gap_weights(self) -> Floats:
        """(n_levels,): the dummies of an empty cell. If training saw none, it stands for an average row."""
        if self.has_gaps:
            return np.r_[np.zeros(self.n_values), 1.0]
        return np.zeros(self.n_levels) if self.has_many_levels else self.shares

    def effect_sd(self, coefficients: Floats) -> float:
        """Return the standard deviation of what the column adds to the score."""
        effects = np.r_[np.zeros(self.first_dummy), coefficients]
        deviations = effects - self.shares @ effects
        return float(np.hypot.reduce(np.sqrt(self.shares) * deviations, initial=0.0))

    def position(self, value: Any) -> int:
        """Return a value's place among the levels, UNSEEN or UNSEEN_GAP. An exact match wins over a similar one."""
        value = plain_value(value)
        if isinstance(value, str) and value in self._exact.as_dict:
            return self._exact.as_dict[value]
        key = category_key(value)
        return self._gap if key is None else self._alike.as_dict.get(key, UNSEEN)

    def positions(self, array: pa.Array, missing: frozenset[str]) -> Ints:
        """Return the `position` of each cell, where the words in `missing` mean no value."""
        if missing or not pa.types.is_string(array.type):
            return self._positions_by_key(array, missing)
        found = self._exact.find(array)
        others = np.flatnonzero(found == UNSEEN)
        if len(others):
            found[others] = self._positions_by_key(array.take(arrow.from_numpy(others)), missing)
        return found

    def _positions_by_key(self, array: pa.Array, missing: frozenset[str]) -> Ints:
        values, codes = distinct(array)
        texts = as_texts(values)
        keys = category_keys(texts, missing)
        found = np.full(len(keys), self._gap)
        if keys.null_count < len(keys):
            found = np.where(arrow.to_bools(keys.is_valid()), self._alike.find(keys), found)
        if missing and pa.types.is_string(values.type):
            exact = self._exact.find(values)
            found = np.where((exact == UNSEEN) | is_among(folded(texts), missing), found, exact)
        return found[codes]

    @property
    def _gap(self) -> int:
        return self.n_values if self.has_gaps else UNSEEN_GAP

    @cached_property
    def _exact(self) -> TextIndex:
        return TextIndex(self.texts[: self.n_values], np.arange(self.n_values))

    @cached_property
    def _alike(self) -> TextIndex:
        """The levels by key. A spelling that is like several declared levels is none of them."""
        keys = category_keys(as_texts(self.texts))
        _, codes = distinct(keys)
        unique = np.flatnonzero((np.bincount(codes)[codes] == 1) & arrow.to_bools(keys.is_valid()))
        return TextIndex(keys.take(arrow.from_numpy(unique)), unique)


Column = NumberColumn | CategoryColumn


@dataclass(frozen=True, eq=False)
class SparseColumns(Sequence[Column]):
    """The columns of a sparse matrix. There may be millions, so each is made only when it is asked for."""

    sds: Floats  # over the training rows, zeros included

    @classmethod
    def of(cls, design: Design, weight: Floats | None = None) -> "SparseColumns":
        starts, features, values = design.sparse
        features = features.astype(np.intp)
        width = design.n_features
        units = np.full(width, np.finfo(float).tiny)  # in which the squares stay finite
        np.maximum.at(units, features, np.abs(values))
        values = values / units[features]
        total = len(design) if weight is None else weight.sum()
        copies = None if weight is None else np.repeat(weight, np.diff(starts))

        def column_sums(terms: Floats) -> np.ndarray:
            return np.bincount(features, terms if copies is None else copies * terms, width)

        means = column_sums(values) / total
        n_zeros = np.maximum(total - np.bincount(features, copies, width), 0)
        squares = column_sums((values - means[features]) ** 2) + n_zeros * means**2
        return cls(units * np.sqrt(squares / total))

    def __len__(self) -> int:
        return len(self.sds)

    def __getitem__(self, at: Any) -> Any:
        return NumberColumn(f"x{range(len(self))[at]}", 0.0, False)


def gap_name(name: str) -> str:
    return f"{name} is missing"
