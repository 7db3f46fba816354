"""Learns an encoding from a training table: what each column holds, and which to leave out."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import pyarrow as pa

from slabagg.errors import InputError
from slabagg.io.cells import as_text, counted, listed, shown
from slabagg.io.encoding import Encoding
from slabagg.io.features import CategoryColumn, Column, NumberColumn
from slabagg.io.labels import commonest, find_labels
from slabagg.io.limits import MOST_COLUMNS, MOST_LEVELS
from slabagg.io.options import TextOptions
from slabagg.io.profile import MOST_MISFITS, Profile, profile_columns
from slabagg.io.reading import Reading, allowed_spellings, choose_reading, holds_numbers, misfit_error, missing_words
from slabagg.io.source import Source
from slabagg.io.spellings import DATE_SPELLINGS
from slabagg.io.survey import Survey, survey_source

ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid)|id[\W_].*|key|index|row[\W_]?(no|num|number|names?)?|#"
    r"|unnamed: \d+|__index_level_\d+__)|.*[a-z](Id|ID)"
)
FEWEST_ROWS_FOR_AN_ID = 5
FEW_LEVELS = 12
MANY_LEVELS = 50


class Kind(Enum):
    NUMBER = auto()
    DATE = auto()
    CATEGORY = auto()


@dataclass(frozen=True)
class Roles:
    """What was asked for, in the source's own names."""

    label: str | None
    candidates: list[str]
    demanded: frozenset[str]  # these are never left out
    categorical: frozenset[str]


def infer_encoding(
    source: Source, roles: Roles, text: TextOptions, regression: bool, positive: Any
) -> tuple[Encoding, Reading, list[str]]:
    missing, label = missing_words(text), [roles.label] if roles.label else []
    for name in label:
        if not _is_readable(source.types[name]):
            raise InputError(f"{source.name}: the label {shown(name)} is of type {source.types[name]}: convert it")
    readable = [name for name in roles.candidates if _is_readable(source.types[name])]
    to_count = [
        name for name in readable if source.types[name] == "string" or name in roles.categorical or _is_id_name(name)
    ]
    to_spell = [name for name in readable if name not in roles.categorical]
    profiles = profile_columns(source, to_count + label * (not regression), to_spell + label * regression, missing)

    notices: list[str] = []
    judged = {name: _judge(source, name, profiles.get(name), roles, text, notices) for name in roles.candidates}
    kinds = {name: kind for name, kind in judged.items() if kind}
    is_date = {name: kind is Kind.DATE for name, kind in kinds.items() if kind is not Kind.CATEGORY}
    reading, doubts = choose_reading(source, profiles, is_date | dict.fromkeys(label * regression, False), text)
    numbers = number_columns(survey_source(source, reading, list(is_date)), is_date)

    inputs: list[Column] = []
    for name in kinds:
        column, gaps = numbers[name] if name in numbers else _category_column(name, profiles[name], missing, notices)
        if gaps == source.n_rows and name not in roles.demanded:
            notices.append(f"column {shown(name)} is left out: it is empty")
        else:
            inputs.append(column)
            notices += column_notices(column, gaps)

    labels = None
    if roles.label and regression:
        labelled = source.n_rows - int(survey_source(source, reading, label).missing[0])
        if labelled == 0:
            raise InputError(f"{source.name}: column {shown(roles.label)} has no values: fill in some")
    elif roles.label:
        labels, labelled, remarks = find_labels(source, roles.label, profiles[roles.label], positive, missing)
        notices += remarks
    if roles.label and labelled < source.n_rows:
        notices.append(f"no label in {counted(source.n_rows - labelled, 'row')}: such rows count, but teach nothing")

    encoding = Encoding(tuple(inputs), labels, tuple(roles.candidates))
    if len(encoding.names) > MOST_COLUMNS:
        raise InputError(
            f"{source.name}: the columns become {len(encoding.names):,} features, more than the limit of "
            f"{MOST_COLUMNS:,}: pass --ignore for those with the most categories"
        )
    return encoding, reading, doubts + notices


def number_columns(survey: Survey, is_date: dict[str, bool]) -> dict[str, tuple[NumberColumn, int]]:
    """Each with its count of missing values."""
    facts = zip(is_date, survey.medians().tolist(), survey.missing.tolist(), strict=True)
    return {name: (NumberColumn(name, fill, gaps > 0, is_date[name]), gaps) for name, fill, gaps in facts}


def column_notices(column: Column, gaps: int) -> list[str]:
    subject, notices = f"column {shown(column.name)}", []
    if isinstance(column, NumberColumn) and column.is_date:
        notices.append(f"{subject} holds dates or times, which count as a number of days")
    if gaps:
        remedy = f"its median, {column.fill:.6g}, stands in, and " if isinstance(column, NumberColumn) else ""
        notices.append(
            f"{subject} is missing in {counted(gaps, 'row')}: {remedy}{shown(column.features[-1])} marks them"
        )
    return notices


def _is_readable(kind: pa.DataType) -> bool:
    return holds_numbers(kind) or pa.types.is_string(kind)


def _is_id_name(name: str) -> bool:
    return bool(ID_NAME.fullmatch(name.strip()))


def _judge(
    source: Source, name: str, profile: Profile | None, roles: Roles, text: TextOptions, notices: list[str]
) -> Kind | None:
    """What the column holds, or None if it is left out."""
    stored, subject, demanded = source.types[name], f"column {shown(name)}", name in roles.demanded
    if not _is_readable(stored):
        if demanded:
            raise InputError(f"{source.name}: {subject} is of type {stored}, which cannot be a feature: convert it")
        notices.append(f"{subject} is left out: its type, {stored}, cannot be a feature")
        return None
    typed = Kind.DATE if pa.types.is_temporal(stored) else Kind.NUMBER
    if profile is None:
        return typed
    allowed = allowed_spellings(text, dates=False) + allowed_spellings(text, dates=True)
    best = max(allowed, key=lambda spelling: profile.fits[spelling])
    fits, misfits = profile.fits[best], profile.filled - profile.fits[best]
    if name not in roles.categorical and misfits == 0 and not _is_id_name(name):
        return Kind.DATE if best in DATE_SPELLINGS else typed

    groups = profile.grouped(missing_words(text))
    filled = source.n_rows - sum(groups.pop(None, {}).values())
    levels = len(groups) if profile.counts is not None else filled
    all_differ = levels > 0.9 * filled and filled >= FEWEST_ROWS_FOR_AN_ID
    if name not in roles.categorical:
        if _is_id_name(name) and all_differ and not demanded and (misfits or not profile.fractions):
            notices.append(f"{subject} is left out: it looks like an id; --keep copies it, and --features uses it")
            return None
        if misfits == 0:
            return Kind.DATE if best in DATE_SPELLINGS else typed
        # Codes such as 0, 1, 2 and 3+, or tickets of which some have letters, are not numbers with a slip.
        is_code = levels <= FEW_LEVELS and misfits > max(2, 0.05 * filled)
        is_varied = len(profile.misfits.get(best, ())) == MOST_MISFITS and misfits > 0.1 * filled
        if fits >= misfits and not is_code and not is_varied:
            raise misfit_error(source, name, profile, (best,), f", or --categorical {shown(name)}")
    if levels > MOST_LEVELS and demanded:
        raise InputError(
            f"{source.name}: {subject} has more than the limit of {MOST_LEVELS:,} categories: merge rare ones, "
            "or leave it out"
        )
    if not demanded and (levels > MOST_LEVELS or all_differ or levels > max(MANY_LEVELS, filled / 2)):
        count = f"over {MOST_LEVELS:,}" if levels > MOST_LEVELS else levels
        notices.append(f"{subject} is left out: with {count} different values it looks like an id or free text")
        return None
    if fits and name not in roles.categorical:
        words = listed(profile.misfits.get(best, ()), most=MOST_MISFITS)
        notices.append(f"{subject} mixes numbers with {words}, so it is read as categories; see --missing")
    return Kind.CATEGORY


def _category_column(
    name: str, profile: Profile, missing: frozenset[str], notices: list[str]
) -> tuple[CategoryColumn, int]:
    groups = profile.grouped(missing)
    keys = sorted(groups, key=lambda key: (key is None, key))
    total = sum(values.total() for values in groups.values())
    levels = tuple(None if key is None else as_text(commonest(groups[key])) for key in keys)
    spelled = (sorted({as_text(value) for value in groups[key]}) for key in keys if key is not None)
    if merged := next((texts for texts in spelled if len(texts) > 1), None):
        notices.append(f"column {shown(name)}: spellings such as {listed(merged)} count as one category")
    column = CategoryColumn(name, levels, tuple(groups[key].total() / total for key in keys))
    return column, groups[None].total() if None in groups else 0
