"""Learns a training table's schema. Each column goes one way: profile, kind, spelling, measurements, column."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.errors import InputError
from slabagg.tables import arrow
from slabagg.tables.cells import counted, shown
from slabagg.tables.limits import MOST_LEVELS
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.source import Source
from slabagg.tables.schema import digits
from slabagg.tables.schema.categories import category_column
from slabagg.tables.schema.checking import check_types, evidence_as_in_training, origins_of, style_notices
from slabagg.tables.schema.classes import find_labels
from slabagg.tables.schema.columns import CategoryColumn, Column, NumberColumn, Style, Variation, gap_name
from slabagg.tables.schema.kinds import Kind, column_kind, is_id_name, is_readable
from slabagg.tables.schema.labels import Labels
from slabagg.tables.schema.measuring import LevelTotals, Measurements, measure_table
from slabagg.tables.schema.notation import Notation
from slabagg.tables.schema.profile import MOST_LABEL_VALUES, Profile, profile_columns
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.row_values import RowTotals, check_role_types
from slabagg.tables.schema.spelling_choice import choose_notation, date_spellings, missing_words, number_spellings
from slabagg.tables.schema.statistics import NumberStatistics
from slabagg.tables.schema.trials import Trials, find_trials
from slabagg.tables.spellings import LARGEST_EXACT


class Schema(NamedTuple):
    inputs: tuple[Column, ...]
    labels: Labels | None
    trials: Trials | None
    notation: Notation
    rounded: tuple[str, ...]  # the columns whose last digits are lost
    notices: list[str]


class CountedColumn(NamedTuple):
    column: Column
    n_gaps: int  # among the rows that have weight


def infer_schema(source: Source, roles: Roles, text: TextOptions) -> Schema:
    check_role_types(source, roles)
    check_types(source, roles.known)
    profiles = _profile(source, roles, text)
    notices: list[str] = []
    kinds = _choose_kinds(source, roles, profiles, text, notices)
    is_date = {name: kind is Kind.DATE for name, kind in kinds.items() if kind is not Kind.CATEGORY}
    notation, doubts = _choose_spellings(source, roles, profiles, is_date, text)
    declared = {column.name for column in source.schema if pa.types.is_dictionary(column.type)}
    categories = {
        name: CountedColumn(*category_column(name, profiles[name], notation.missing, name in declared, notices))
        for name in kinds
        if name not in is_date
    }

    notation, found = _measure(source, notation, roles, is_date, categories)
    columns = categories | {name: _weighted(categories[name].column, totals) for name, totals in found.levels.items()}
    if found.numbers:
        columns |= number_columns(found.numbers, found.totals.weight, is_date, notation)
    inputs = []
    for name in kinds:
        column, n_gaps = columns[name]
        if n_gaps == found.totals.rows and name not in roles.demanded:
            notices.append(f"column {shown(name)} is left out: it is empty")
            continue
        inputs.append(column)
        notices += column_notices(column, n_gaps, is_text=name in notation.spelling, earlier=roles.known.get(name))

    rounded = _rounded_columns(source, found, columns)
    notices += map(digits.lost_digits_notice, rounded)
    labels, trials = _read_label(source, roles, profiles, notation, found.totals, notices)
    return Schema(tuple(inputs), labels, trials, notation, rounded, doubts + notices)


def number_columns(
    statistics: NumberStatistics, total_weight: float, is_date: Mapping[str, bool], notation: Notation
) -> dict[str, CountedColumn]:
    """Build the columns that `statistics` describes, which `is_date` names in order."""
    medians = statistics.medians().tolist()
    means, sds = (moment.tolist() for moment in statistics.moments())
    gap_shares = np.minimum(statistics.gap_weights / total_weight, 1).tolist()
    columns = {}
    for at, name in enumerate(is_date):
        extremes = (float(statistics.low[at]), float(statistics.high[at]))
        n_gaps = int(statistics.n_gaps[at])
        column = NumberColumn(
            name,
            fill=medians[at],
            has_gaps=n_gaps > 0,
            is_date=is_date[name],
            variation=Variation(means[at], sds[at], gap_shares[at]),
            extremes=None if math.isnan(extremes[0]) else extremes,
            style=notation.styles.get(name, Style(unit="")),
            origin=notation.origins.get(name, NumberColumn.origin),
        )
        columns[name] = CountedColumn(column, n_gaps)
    return columns


def column_notices(column: Column, n_gaps: int, is_text: bool = False, earlier: Column | None = None) -> list[str]:
    if not (n_gaps or earlier or (isinstance(column, NumberColumn) and column.is_date)):
        return []
    subject = f"column {shown(column.name)}"
    gaps = f"{subject} is missing in {counted(n_gaps, 'row')}"
    marker = f"{shown(gap_name(column.name))} marks them"
    if isinstance(column, CategoryColumn):
        return [f"{gaps}: {marker}"] if n_gaps else []
    notices = []
    if isinstance(earlier, NumberColumn):
        notices += style_notices(earlier, column.style)
        column = replace(column, fill=earlier.fill)
    if column.is_date:
        notice = f"{subject} holds dates or times, which count as a number of days"
        if is_text and column.extremes:  # which shows a wrong century, or a year that was taken for the day
            first, last = np.floor(np.add(column.extremes, column.shift)).astype(int).astype("datetime64[D]")
            notice += f" (read as {first} to {last})"
        notices.append(notice)
    if n_gaps:
        notices.append(f"{gaps}: its median, {column.fill + column.shift:.6g}, stands in, and {marker}")
    return notices


def _profile(source: Source, roles: Roles, text: TextOptions) -> dict[str, Profile]:
    readable = [name for name in roles.candidates if is_readable(source.types[name])]
    to_count = {name: MOST_LEVELS for name in readable if name in roles.categorical or is_id_name(name)}
    if roles.class_label:
        to_count[roles.class_label] = MOST_LABEL_VALUES
    to_spell = [name for name in readable if name not in roles.categorical] + list(roles.number_roles.values())
    allowed = number_spellings(text) + date_spellings(text)
    return profile_columns(source, to_count, to_spell, missing_words(text), allowed, roles.demanded)


def _choose_kinds(
    source: Source, roles: Roles, profiles: dict[str, Profile], text: TextOptions, notices: list[str]
) -> dict[str, Kind]:
    """Return the kind of each column that is not left out."""
    kinds = {}
    for name in roles.candidates:
        known = roles.known.get(name)
        if isinstance(known, NumberColumn):
            kinds[name] = Kind.DATE if known.is_date else Kind.NUMBER
        elif kind := column_kind(source, name, profiles.get(name), roles, text, notices):
            kinds[name] = kind
    return kinds


def _choose_spellings(
    source: Source, roles: Roles, profiles: dict[str, Profile], is_date: dict[str, bool], text: TextOptions
) -> tuple[Notation, list[str]]:
    evidence = {}
    for name, profile in profiles.items():
        if name in roles.known:
            evidence[name] = evidence_as_in_training(roles.known[name], profile.evidence)
        else:
            evidence[name] = profile.evidence if is_date.get(name) else profile.evidence.without_units
    wanted = is_date | dict.fromkeys(roles.number_roles.values(), False)
    notation, doubts = choose_notation(source, evidence, wanted, text)
    return replace(notation, origins=origins_of(roles.known)), doubts


def _measure(
    source: Source, notation: Notation, roles: Roles, is_date: dict[str, bool], categories: dict[str, CountedColumn]
) -> tuple[Notation, Measurements]:
    """Measure the table. If an origin would keep digits that float64 drops, measure it again with that origin."""
    levels = [column for column, _ in categories.values() if isinstance(column, CategoryColumn)]
    found = measure_table(source, notation, roles, list(is_date), levels)
    if not roles.may_shift or not found.numbers:
        return notation, found
    origins = {}
    for name, low, high in zip(is_date, found.numbers.low.tolist(), found.numbers.high.tolist(), strict=True):
        values = found.long_values.get(name, ())
        if name in roles.known or not digits.loses_digits(values):
            continue
        if digits.range_in_steps(values, low, high, is_date[name]) <= LARGEST_EXACT:
            origins[name] = values[0]
    if not origins:
        return notation, found
    notation = replace(notation, origins=notation.origins | origins)
    return notation, measure_table(source, notation, roles, list(is_date), levels)


def _rounded_columns(source: Source, found: Measurements, columns: dict[str, CountedColumn]) -> tuple[str, ...]:
    rounded = [name for name in columns if name in source.rounded_columns]
    for name, values in found.long_values.items():
        column = columns[name].column if name in columns else None
        if isinstance(column, NumberColumn) and column.origin and column.extremes and values:
            low, high = column.extremes
            steps = digits.range_in_steps(values, min(low, 0), max(high, 0), column.is_date)
            is_rounded = steps > digits.MOST_RESOLVED_STEPS
        else:
            is_rounded = digits.loses_digits(values)
        if is_rounded and name not in rounded:
            rounded.append(name)
    return tuple(rounded)


def _weighted(column: Column, totals: LevelTotals) -> CountedColumn:
    """Give a category column the shares of its weights, and drop the levels that have none."""
    assert isinstance(column, CategoryColumn)
    has_weight = totals.weights > 0
    texts = column.texts.filter(arrow.from_numpy(has_weight))
    shares = totals.weights[has_weight] / totals.weights.sum()
    return CountedColumn(replace(column, texts=texts, shares=shares), totals.n_gaps)


def _read_label(
    source: Source,
    roles: Roles,
    profiles: dict[str, Profile],
    notation: Notation,
    totals: RowTotals,
    notices: list[str],
) -> tuple[Labels | None, Trials | None]:
    if roles.label is None:
        return roles.known_labels, None
    labels = trials = None
    n_labelled = totals.labelled
    if roles.class_label:
        with_weight = totals.classes if roles.weight else None
        labels, n_labelled = find_labels(source, roles, profiles[roles.label], notation.missing, with_weight, notices)
    elif not n_labelled:
        raise InputError(f"{source.name}: column {shown(roles.label)} has no values: fill in some")
    elif roles.trials:
        labels = Labels(0, 1)
        is_share = True if notation.styles[roles.label].unit == "%" else None
        trials = find_trials(source, roles.label, roles.trials, totals.successes, is_share)
    if n_labelled < source.n_rows:
        notices.append(f"no label in {counted(source.n_rows - n_labelled, 'row')}: such rows count, but teach nothing")
    return labels, trials
