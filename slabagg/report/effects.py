"""Coefficients as analysts read them: a column's levels together, and what they are compared with."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.losses import loss_class
from slabagg.numerics.arrays import Floats, Ints
from slabagg.report.markup import number
from slabagg.storage.details import NORMAL_QUANTILE_975
from slabagg.tables import arrow
from slabagg.tables.encoding import LevelGroup
from slabagg.tables.schema.columns import gap_name

AVERAGE_ROW = "the average row"
NO_VALUE = "(no value)"
FEWEST_SHOWN_A_CLASS = 4
FEWEST_COLUMNS_SHOWN = 4  # where not all coefficients fit, and there are that many columns

Curve = dict[str | None, Floats]  # for each class, or for None: (x, effect, low, high) at each point


class Effect(NamedTuple):
    label: str  # the level, or the feature's name
    figures: dict[str, Any]  # its row of coefficients.parquet
    z: float = 0.0  # the estimate, scaled so that its interval reaches the normal quantile
    curve: str | None = None  # in words. The coefficient of a column with a curve means nothing alone.
    is_intercept: bool = False


class Term(NamedTuple):
    """One feature, or some levels of a column under a heading."""

    heading: str | None
    effects: list[Effect]


class ClassTerms(NamedTuple):
    name: str | None  # of the class, in a softmax model
    intercept: Effect | None
    terms: list[Term]


@dataclass(frozen=True)
class Effects:
    """Over coefficients.parquet, which may have millions of rows: only those that are shown become Python objects."""

    table: pa.Table
    summary: dict[str, Any]
    intercept: bool
    groups: list[LevelGroup]
    curves: dict[str, Curve] = field(default_factory=dict)

    @property
    def n_classes(self) -> int:
        """The number of classes with coefficients of their own."""
        return len(self._facts["classes"]) if "class" in self.table.column_names else 1

    @property
    def n_features(self) -> int:
        return self._rows_a_class - self._first_feature

    @property
    def has_odds(self) -> bool:
        return loss_class(self.summary["loss"]).score_name == "log-odds"

    @cached_property
    def steps(self) -> dict[str, float]:
        """The step in a feature for which its odds ratio is shown, where that is not 1."""
        return {name: step for name, step in self._facts.get("odds_steps", {}).items() if name not in self.curves}

    @property
    def separated_classes(self) -> list[str]:
        """The classes that the columns tell from the rest without a mistake, so that the prior sets their sizes."""
        facts = self._facts
        is_lossless = self.summary.get("comparator_loss") == 0 and "comparator_gap_cause" not in facts
        if facts.get("classes") and (facts.get("separable") or is_lossless):
            return facts["classes"]
        return facts.get("separated_classes", [])

    @property
    def is_separated(self) -> bool:
        """Whether all classes are."""
        return len(self.separated_classes) >= max(self.n_classes, 2)

    @cached_property
    def has_intervals(self) -> bool:
        """Whether the rows bound some coefficient. If not, the model's coefficients are shown in their place."""
        is_bounded = bool(np.isfinite(self.by_class("high")).any())
        return not self.n_features or (is_bounded and not self.is_separated)

    @cached_property
    def z(self) -> Floats:
        """Each estimate over its standard error, as its interval implies: (classes, features)."""
        with np.errstate(all="ignore"):
            widths = self.by_class("high") - self.by_class("low")
            return np.nan_to_num(2 * NORMAL_QUANTILE_975 * self.by_class("estimate") / widths)

    def by_class(self, name: str) -> Floats:
        """Return a column of the table without the intercepts, as (classes, features)."""
        return arrow.to_floats(self.table[name]).reshape(self.n_classes, -1)[:, self._first_feature :]

    def clearest_columns(self, most: int) -> list[tuple[str, int]]:
        """Return the columns with a clear effect, the clearest first, each with its sign, or 0 if it has several."""
        clarity = np.abs(self.z).max(axis=0)
        leaders = [group.start + clarity[group.start : group.stop].argmax() for group in self.groups]
        candidates = np.r_[np.flatnonzero(self._group_of_feature < 0), leaders].astype(np.int64)
        columns = []
        for feature in _largest(clarity, candidates[clarity[candidates] > NORMAL_QUANTILE_975], most).tolist():
            group = self._group(feature)
            if group and group.stop - group.start > 1:
                columns.append((group.column, 0))
            else:
                sign = int(np.sign(self.z[0, feature])) if self.n_classes == 1 else 0
                columns.append((self.table["name"][self._first_feature + feature].as_py(), sign))
        return columns

    def shown(self, most: int, clearest_first: bool) -> list[ClassTerms]:
        """Return about `most` coefficients in all: the clearest, if there are more."""
        classes = self._shown_classes
        each = max(most // max(len(classes), 1), FEWEST_SHOWN_A_CLASS)
        return [self._of_class(k, each, clearest_first) for k in classes[: most // each]]

    def omission(self, shown: list[ClassTerms]) -> str:
        """Return a sentence on what `shown` leaves out, if anything."""
        count = sum(len(term.effects) for class_terms in shown for term in class_terms.terms)
        total = len(self._shown_classes) * (self.n_features - len(self._idle_gap_marks))
        if count == total:
            return ""
        sentence = f"These are {count} of the {'clearest' if self.has_intervals else 'largest'} of {total:,}"
        if len(shown) < len(self._shown_classes):
            sentence += f", in the first {len(shown)} classes"
        return f"{sentence}; `slabagg report --out FILE.csv` writes all."

    def whole_table(self) -> pa.Table:
        """Return every coefficient, with each level's column, what it is compared with, and any odds ratios."""
        positions = np.tile(np.r_[np.full(self._first_feature, -1), self._group_of_feature], self.n_classes)
        group = arrow.from_numpy(np.maximum(positions, 0), positions >= 0)
        names = arrow.plain(self.table["name"])
        firsts = range(0, len(names), self._rows_a_class)
        levels = [piece for first in firsts for piece in self._levels(names.slice(first, self._rows_a_class))]
        columns = {
            **self._stored("class"),
            "name": names,
            "column": arrow.from_list([group.column for group in self.groups]).take(group),
            "level": pa.chunked_array(levels, pa.string()),
            "compared_with": arrow.from_list(list(map(self._compared_with, self.groups))).take(group),
            **self._stored("estimate", "sd", "low", "high"),
        }
        if self.has_odds:
            is_feature = np.arange(len(names)) % self._rows_a_class >= self._first_feature
            for name, source in (("odds_ratio", "estimate"), ("odds_ratio_low", "low"), ("odds_ratio_high", "high")):
                with np.errstate(over="ignore"):
                    columns[name] = arrow.from_numpy(np.exp(arrow.to_floats(self.table[source])), is_feature)
        return arrow.table(columns | self._stored("importance", "model", "p_value"))

    @property
    def _facts(self) -> dict[str, Any]:
        return self.summary["diagnostics"]

    @property
    def _first_feature(self) -> int:
        return 1 if self.intercept else 0

    @property
    def _rows_a_class(self) -> int:
        return len(self.table) // self.n_classes

    @cached_property
    def _shown_classes(self) -> list[int]:
        """Those with intervals; or if none has any, all whose model is stored."""
        if not self.has_intervals:
            return list(range(self.n_classes)) if "model" in self.table.column_names else []
        if self.n_classes == 1:
            return [0]
        return [k for k, name in enumerate(self._facts["classes"]) if name not in self.separated_classes]

    @cached_property
    def _clarity(self) -> Floats:
        """What decides which coefficients are shown: (classes, features)."""
        if self.has_intervals:
            return np.abs(self.z)
        sizes = np.abs(self.by_class("model"))
        if self.steps:
            names = self.table["name"][self._first_feature : self._rows_a_class].to_pylist()
            sizes *= [self.steps.get(name, 1) for name in names]
        return sizes

    @cached_property
    def _idle_gap_marks(self) -> set[int]:
        """The marks of gaps that only rows without a label have. There is nothing to show of them."""
        if not self.has_intervals:
            return set()
        constant = np.flatnonzero(np.isinf(self.by_class("high")[0]) & (self.by_class("estimate")[0] == 0)).tolist()
        return {at for at in constant if self._row(0, self._first_feature + at)["name"].endswith(gap_name(""))}

    @cached_property
    def _group_of_feature(self) -> Ints:
        """Each feature's position in `groups`, or -1."""
        positions = np.full(self.n_features, -1)
        for at, group in enumerate(self.groups):
            positions[group.start : group.stop] = at
        return positions

    def _group(self, feature: int) -> LevelGroup | None:
        position = self._group_of_feature[feature]
        return self.groups[position] if position >= 0 else None

    def _stored(self, *names: str) -> dict[str, pa.ChunkedArray]:
        return {name: self.table[name] for name in names if name in self.table.column_names}

    def _levels(self, names: pa.Array) -> Iterator[pa.Array]:
        """Yield the levels in one class's names, in pieces, with null for what is no level."""
        done = 0
        for group in self.groups:
            start = self._first_feature + group.start
            yield pa.nulls(start - done, pa.string())
            done = self._first_feature + group.stop
            yield _level_names(names[start:done], group.column)
        yield pa.nulls(len(names) - done, pa.string())

    def _compared_with(self, group: LevelGroup) -> str | None:
        """Return None where the coefficients are no contrasts, as in release 0.1.0 or in place of an intercept."""
        compared = self._facts.get("compared_with", {})
        if group.column not in compared:
            return group.other_level
        return compared[group.column] or AVERAGE_ROW

    def _of_class(self, k: int, most: int, clearest_first: bool) -> ClassTerms:
        chosen = self._clearest(self._clarity[k], most)
        if not clearest_first and len(chosen) == self.n_features:
            chosen.sort()
        chosen = [feature for feature in chosen if feature not in self._idle_gap_marks]
        members: dict[int, list[int]] = {}  # by their term's first feature
        for feature in chosen:
            group = self._group(feature)
            members.setdefault(group.start if group else feature, []).append(feature)
        name = str(self._row(k, 0)["class"]) if self.n_classes > 1 else None
        terms = []
        for start, features in members.items():
            group = self._group(start)
            heading = self._heading(group, len(features)) if group else None
            terms.append(Term(heading, [self._effect(k, name, feature) for feature in sorted(features)]))
        intercept = None
        if self.intercept:
            figures = self._row(k, 0)
            intercept = Effect(figures["name"], figures, is_intercept=True)
        return ClassTerms(name, intercept, terms)

    def _clearest(self, clarity: Floats, most: int) -> list[int]:
        """Return the `most` clearest features, such that a column of many levels does not crowd out the others."""
        candidates = [_largest(clarity, np.flatnonzero(self._group_of_feature < 0), most)]
        candidates += [_largest(clarity, np.arange(group.start, group.stop), most) for group in self.groups]
        order = _largest(clarity, np.concatenate(candidates), len(clarity))
        quota = max(most // FEWEST_COLUMNS_SHOWN, 1)
        taken = Counter[int]()
        is_over_quota = []
        for position in self._group_of_feature[order].tolist():
            taken[position] += 1
            is_over_quota.append(position >= 0 and taken[position] > quota)
        return order[np.sort(np.argsort(is_over_quota, kind="stable")[:most])].tolist()

    def _heading(self, group: LevelGroup, n_shown: int) -> str:
        heading = group.column
        base = self._compared_with(group) if self.has_intervals else group.other_level
        if base == AVERAGE_ROW:
            heading += f", against {base}"
        elif base is not None:
            heading += f", against “{base}”"
        if n_shown < group.stop - group.start:
            heading += f" ({n_shown} of {group.stop - group.start:,} levels)"
        return heading

    def _row(self, k: int, position: int) -> dict[str, Any]:
        return self.table.slice(k * self._rows_a_class + position, 1).to_pylist()[0]

    def _effect(self, k: int, class_name: str | None, feature: int) -> Effect:
        figures = self._row(k, self._first_feature + feature)
        name = figures["name"]
        z = float(self.z[k, feature])
        if group := self._group(feature):
            return Effect(_level_names(arrow.from_list([name]), group.column)[0].as_py(), figures, z)
        points = self.curves.get(name, {}).get(class_name)
        return Effect(name, figures, z, None if points is None else _curve_in_words(points))


def _curve_in_words(points: Floats) -> str:
    x, effect = points[:2]
    first, second = sorted((effect.argmin(), effect.argmax()))
    ends = [f"{number(effect[at], 2)} at {number(x[at])}" for at in (first, second)]
    return f"a curve, between {ends[0]} and {ends[1]}"


def _largest(values: Floats, among: Ints, count: int) -> Ints:
    """Return those of `among` with the `count` largest values, the largest first."""
    if len(among) > count:
        among = among[values[among] >= np.partition(values[among], -count)[-count]]
    return among[np.argsort(-values[among], kind="stable")[:count]]


def _level_names(names: pa.Array, column: str) -> pa.Array:
    """Return the levels in names such as "town=Ayr" and "town is missing"."""
    levels = pc.binary_replace_slice(names, 0, len(column.encode(errors="replace")) + 1, "")
    return pc.if_else(pc.starts_with(names, f"{column}="), levels, arrow.from_list([NO_VALUE])[0])
