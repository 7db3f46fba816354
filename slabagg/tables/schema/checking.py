"""Checks new rows against the columns that a model was trained on."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats
from slabagg.tables.cells import as_text, counted, shown
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.source import Slice, Source
from slabagg.tables.schema.columns import UNSEEN_GAP, CategoryColumn, Column, NumberColumn, SparseColumns, Style
from slabagg.tables.schema.evidence import SpellingEvidence
from slabagg.tables.schema.lookup import UNSEEN
from slabagg.tables.schema.notation import Notation, holds_numbers
from slabagg.tables.schema.profile import spelling_evidence
from slabagg.tables.schema.spelling_choice import choose_notation, missing_words
from slabagg.tables.schema.statistics import CellNamer, count_missing, extremes
from slabagg.tables.schema.units import are_alike, is_word_unit

FAR_WIDTHS = 3  # widths of the training range, beyond either end of it
SPELLING_NAMES = {".": "a decimal point", ",": "a decimal comma", "dmy": "the day first", "mdy": "the month first"}


class Finding(NamedTuple):
    rows: int
    example: Any = None  # the first


# By the problem, which is "gap", "unseen" or "far", and the column's position among the inputs.
Findings = dict[tuple[str, int], Finding]


def check_rows(
    source: Source, inputs: Sequence[Column], names: list[str], text: TextOptions
) -> tuple[Notation, list[str]]:
    """Return how to read the source, whose name for each of `inputs` is in `names`, and notices."""
    columns = by_source_name(source, inputs, names)
    check_types(source, columns)
    numbers = {name: column for name, column in columns.items() if isinstance(column, NumberColumn)}
    evidence = {
        name: evidence_as_in_training(numbers[name], found)
        for name, found in spelling_evidence(source, list(numbers), missing_words(text)).items()
    }
    is_date = {name: column.is_date for name, column in numbers.items()}
    notation, notices = choose_notation(source, evidence, is_date, text)
    notation = replace(notation, origins=origins_of(columns))
    for name, column in numbers.items():
        notices += style_notices(column, notation.styles[name])
    if names:
        notices += _notices(inputs, source.scan(names, partial(_examine, source, notation, columns), _merge))
    return notation, notices


def check_matrix(X: Floats, inputs: Sequence[Column]) -> list[str]:
    """Return notices about an array with a column for each of `inputs`, which are all numbers."""
    columns = {at: column for at, column in enumerate(inputs) if isinstance(column, NumberColumn)}
    notices = [notice for column in columns.values() for notice in style_notices(column, Style(unit=""))]
    findings = _examine_numbers(X, columns, 0, lambda row, at: f"X, row {row}, column {shown(inputs[at].name)}")
    return notices + _notices(inputs, findings)


def by_source_name(source: Source, inputs: Sequence[Column], names: list[str]) -> dict[str, Column]:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{source.name}: column {shown(name)} matches two of the model's: spell both exactly")
    return dict(zip(names, inputs, strict=True))


def check_types(source: Source, columns: Mapping[str, Column]) -> None:
    for name, column in columns.items():
        if not _suits(column, source.types[name]):
            raise InputError(
                f"{source.name}: column {shown(name)} is of type {source.types[name]}, unlike in training: convert it"
            )


def evidence_as_in_training(column: Column, evidence: SpellingEvidence) -> SpellingEvidence:
    """Take a unit such as kg off new cells only if the training cells had one."""
    had_unit = isinstance(column, NumberColumn) and is_word_unit(column.style.unit or "")
    return evidence.without_units if had_unit else evidence


def origins_of(columns: Mapping[str, Column]) -> dict[str, Decimal]:
    return {
        name: column.origin for name, column in columns.items() if isinstance(column, NumberColumn) and column.origin
    }


def style_notices(column: NumberColumn, new: Style) -> list[str]:
    old = column.style
    changes = []
    if old.spelling and new.spelling and old.spelling != new.spelling:
        changes.append((SPELLING_NAMES[new.spelling], SPELLING_NAMES[old.spelling]))
    if old.unit is not None and new.unit is not None and not are_alike(old.unit, new.unit):
        now, then = (f"the unit {shown(unit)}" if unit else "no unit" for unit in (new.unit, old.unit))
        if old.unit == "%":
            then += " (so that 50% was 0.5)"
        changes.append((now, then))
    return [
        f"column {shown(column.name)} is read with {now}, but had {then} in training: "
        "check that its values mean the same"
        for now, then in changes
    ]


def _suits(column: Column, kind: pa.DataType) -> bool:
    if pa.types.is_string(kind) or pa.types.is_null(kind):
        return True
    if isinstance(column, CategoryColumn):
        return holds_numbers(kind)
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return True  # a workbook's may have been read as a plain number of days
    return holds_numbers(kind) and column.is_date == pa.types.is_temporal(kind)


def _notices(inputs: Sequence[Column], findings: Findings) -> list[str]:
    notices = []
    for problem, at in sorted(findings, key=lambda key: (key[0] == "far", key[1], key[0])):
        column = inputs[at]
        finding = findings[problem, at]
        if isinstance(column, CategoryColumn):
            predicate = _unseen_level(column, finding)
        elif problem == "far":
            predicate = _far_numbers(column, finding)
        else:
            fill = "0" if isinstance(inputs, SparseColumns) else "its training median"
            predicate = f"is missing in {counted(finding.rows, 'row')}: {fill} stands in"
        notices.append(f"column {shown(column.name)} {predicate}")
    return notices


def _unseen_level(column: CategoryColumn, finding: Finding) -> str:
    is_gap = finding.example is None
    if column.has_many_levels:
        remedy = "it adds nothing to the score"
    elif is_gap or column.unseen_rule == "commonest":
        remedy = "the average of the known categories stands in"
    else:
        remedy = "it is scored like the rarer of the known categories"
    example = "an empty cell" if is_gap else shown(finding.example)
    return f"has a category that training did not see, such as {example}, in {counted(finding.rows, 'row')}: {remedy}"


def _far_numbers(column: NumberColumn, finding: Finding) -> str:
    assert column.extremes
    low, high, example = (value + column.shift for value in (*column.extremes, finding.example))
    unit = " days" if column.is_date else ""
    return (
        f"lies far outside its training range, {low:.6g} to {high:.6g}{unit}, in {counted(finding.rows, 'row')}, "
        f"such as {example:.6g}: check its unit, since these predictions extrapolate"
    )


def _merge(first: Findings, later: Findings) -> Findings:
    both = {key: first[key]._replace(rows=first[key].rows + later[key].rows) for key in first.keys() & later.keys()}
    return first | later | both


def _examine(source: Source, notation: Notation, columns: dict[str, Column], slice_: Slice) -> Findings:
    numbers = {at: column for at, column in enumerate(columns.values()) if isinstance(column, NumberColumn)}
    names = [name for name, column in columns.items() if isinstance(column, NumberColumn)]
    X = notation.column_major(slice_, names)
    findings = _examine_numbers(X, numbers, slice_.start, lambda row, at: source.cell(row, names[at]))
    for at, (name, column) in enumerate(columns.items()):
        if isinstance(column, CategoryColumn):
            cells = slice_.columns[name]
            positions = column.positions(cells, notation.missing)
            if len(unseen := np.flatnonzero(positions == UNSEEN)):
                example = cells[int(unseen[0])].as_py()
                findings["unseen", at] = Finding(len(unseen), as_text(example) if isinstance(example, str) else example)
            if n_gaps := int(np.count_nonzero(positions == UNSEEN_GAP)):
                findings["gap", at] = Finding(n_gaps)
    return findings


def _examine_numbers(X: Floats, columns: dict[int, NumberColumn], start: int, cell: CellNamer) -> Findings:
    findings: Findings = {}
    if not X.size:
        return findings
    lows, highs = extremes(X)
    gaps = np.zeros(X.shape[1], np.int64)
    if not (np.isfinite(lows).all() and np.isfinite(highs).all()):
        gaps = count_missing(X, start, cell)
        lows, highs = extremes(X, skip_gaps=True)
    facts = zip(columns.items(), X.T, lows.tolist(), highs.tolist(), gaps.tolist(), strict=True)
    for (at, column), values, least, most, n_gaps in facts:
        if n_gaps:
            findings["gap", at] = Finding(n_gaps)
        low, high = column.extremes or (0.0, 0.0)
        reach = FAR_WIDTHS * (high - low)
        if reach and (least < low - reach or most > high + reach):  # a column that was constant has no effect
            far = values[(values < low - reach) | (values > high + reach)]
            findings["far", at] = Finding(len(far), far[0])
    return findings
