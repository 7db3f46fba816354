"""Decides what text such as 1.234 or 01/02/2024 is, for a column or for one cell, and says why if it cannot."""

import re
from collections.abc import Collection, Mapping
from itertools import combinations

import numpy as np
import pyarrow as pa

from slabagg.errors import InputError, advice
from slabagg.tables import spellings
from slabagg.tables.cells import as_text, fold, listed, quoted, shown
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.source import Source
from slabagg.tables.schema.columns import Style
from slabagg.tables.schema.evidence import MOST_MISFITS, Cell, SpellingEvidence
from slabagg.tables.schema.notation import Notation
from slabagg.tables.schema.units import are_alike

LONGEST_SUGGESTED = 1000  # characters of a value in a flag


def missing_words(text: TextOptions) -> frozenset[str]:
    return frozenset(map(fold, text.missing))


def number_spellings(text: TextOptions) -> tuple[str, ...]:
    return (text.decimal, "truth") if text.decimal else spellings.NUMBER_SPELLINGS


def date_spellings(text: TextOptions) -> tuple[str, ...]:
    return (text.date_order,) if text.date_order else spellings.DATE_SPELLINGS


def choose_notation(
    source: Source,
    evidence: Mapping[str, SpellingEvidence],
    is_date: dict[str, bool],
    text: TextOptions,
    proven: frozenset[str] = frozenset(),
) -> tuple[Notation, list[str]]:
    """Choose how the columns in `is_date` are read, and return notices too.

    An ambiguous column follows the spelling that the other columns prove, or that is `proven` already.
    """
    fitting = {
        name: _fitting_spellings(source, name, evidence, date_spellings(text) if dates else number_spellings(text))
        for name, dates in is_date.items()
        if name in source.spellings or pa.types.is_string(source.types[name])
    }
    proven |= {options[0] for options in fitting.values() if len(options) == 1}
    chosen = {}
    notices: list[str] = []
    for name, options in fitting.items():
        ambiguous = None if name in source.spellings else evidence[name].ambiguous
        likely = [spelling for spelling in options if spelling in proven]
        if ambiguous is None or len(likely) == 1:
            chosen[name] = (likely or options)[0]
        else:
            chosen[name] = _choose_unproven(source, name, ambiguous, is_date[name], notices)
    styles = {name: _style(source, name, evidence.get(name), chosen.get(name)) for name in is_date}
    return Notation(chosen, missing_words(text), styles, proven), notices


def choose_for_cell(cell: pa.Array, is_date: bool) -> str | None:
    """Choose the spelling of one tidy cell from Python. Return None if it has no reading, or no clear one."""
    allowed = spellings.DATE_SPELLINGS if is_date else spellings.NUMBER_SPELLINGS
    readings = {spelling: float(spellings.read(cell, spelling)[0]) for spelling in allowed}
    fitting = [spelling for spelling in allowed if not np.isnan(readings[spelling])]
    if len({readings[spelling] for spelling in fitting}) == 1:
        return fitting[0]
    return _usual_mark(cell[0].as_py(), None) if fitting and not is_date else None


def _usual_mark(ambiguous: str, delimiter: str | None) -> str | None:
    """Return the decimal mark of 1.234 or 1,234 where nothing else shows it, or None if there is no usual one.

    Semicolons separate the fields where the comma is a decimal mark, and commas where it is not.
    """
    if delimiter == ";" or ("," in ambiguous and delimiter != ","):
        return None
    return "."


def _choose_unproven(source: Source, name: str, ambiguous: Cell, is_date: bool, notices: list[str]) -> str:
    found = f"{source.cell(ambiguous.row, name)}: {shown(ambiguous.value)}"
    if is_date:
        remedy = advice("pass --date-order dmy or --date-order mdy", "convert the column to dates")
        raise InputError(f"{found} may have the day or the month first: {remedy}")
    mark = _usual_mark(ambiguous.value, source.delimiter)
    if mark is None:
        remedy = advice("pass --decimal . or --decimal ,", "convert the column to numbers")
        raise InputError(f"{found} may have a decimal mark or a thousands separator: {remedy}")
    if "," in ambiguous.value:
        notices.append(f"{found} is read with a thousands separator; pass --decimal , if it is a decimal comma")
    return mark


def _fitting_spellings(
    source: Source, name: str, evidence: Mapping[str, SpellingEvidence], allowed: tuple[str, ...]
) -> list[str]:
    if name in source.spellings:
        return [spelling for spelling in allowed if spelling in source.spellings[name]]
    fitting = [spelling for spelling in allowed if not evidence[name].n_misfits(spelling)]
    if not fitting:
        raise misfit_error(source, name, evidence[name], evidence[name].best(allowed))
    return fitting


def _style(source: Source, name: str, evidence: SpellingEvidence | None, spelling: str | None) -> Style:
    if fitting := source.spellings.get(name):
        is_empty = "truth" in fitting
        return Style(spelling=None if "," in fitting else ".", unit=None if is_empty else "")
    if evidence is None or spelling is None:
        return Style(unit=None if pa.types.is_null(source.types[name]) else "")
    if error := mixed_units_error(source, name, evidence):
        raise error
    rival = spellings.RIVAL_SPELLING.get(spelling)
    shows_spelling = rival and (evidence.ambiguous or evidence.n_misfits(rival))
    unit = max(evidence.units, key=len, default="") if evidence.filled else None
    return Style(spelling if shows_spelling else None, unit)


def mixed_units_error(
    source: Source, name: str, evidence: SpellingEvidence, more_advice: str = ""
) -> InputError | None:
    for (unit, first), (other, cell) in combinations(evidence.units.items(), 2):
        if are_alike(unit, other):
            continue
        remedy = "put % on all of its numbers or on none" if "%" in (unit, other) else "give all its numbers one unit"
        return InputError(
            f"{source.cell(cell.row, name)}: {shown(cell.value)} is not in the unit of {shown(first.value)} above "
            f"it: {remedy}{more_advice}"
        )
    return None


def misfit_error(
    source: Source, name: str, evidence: SpellingEvidence, spelling: str, more_advice: str = ""
) -> InputError:
    """Name the first cell that a spelling cannot read."""
    value, row = next(iter(evidence.misfits[spelling].items()))
    as_missing = treat_as_missing(evidence.misfits[spelling])
    if spelling in spellings.DATE_SPELLINGS:
        wanted = "a date like the others"
    elif spelling == "truth":
        wanted = "true or false"
    elif re.fullmatch(r"[-+]?[.,]?\d[\d.,]*", value):
        wanted = f"a number with the decimal mark '{spelling}'"
        as_missing = ""
    else:
        wanted = "a number"
    remedy = f"correct it, or {as_missing}" if as_missing else "correct it"
    return InputError(f"{source.cell(row, name)}: {shown(value)} is not {wanted}: {remedy}{more_advice}")


def treat_as_missing(values: Collection[object]) -> str:
    """Return advice that covers all these values. It is empty if there may be more, or if one cannot be pasted."""
    words = {fold(as_text(value)): as_text(value) for value in values}.values()
    can_be_pasted = all(word.isprintable() and len(word) <= LONGEST_SUGGESTED for word in words)
    if len(values) >= MOST_MISFITS or not can_be_pasted:
        return ""
    flags = " ".join(f"--missing {word if word.isdecimal() else quoted(word)}" for word in words)
    if len(words) == 1:
        return f"{advice(f'pass {flags}', 'replace it with None')} if it means no value"
    return f"{advice(f'pass {flags}', f'replace {listed(words)} with None')} if they mean no value"
