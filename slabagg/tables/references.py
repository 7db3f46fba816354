"""`--reference COL=LEVEL`: the level that a category column's others are reported against."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from slabagg.errors import InputError, advice
from slabagg.tables import arrow
from slabagg.tables.cells import as_text, listed, shown
from slabagg.tables.readers.source import loose
from slabagg.tables.schema.columns import CategoryColumn, Column

References = Mapping[Any, Any] | Sequence[str]  # levels by column, or texts of the form COL=LEVEL


def find_references(wanted: References, inputs: Sequence[Column]) -> dict[str, str]:
    """Return each reference level by its column, both spelled as the encoding spells them."""
    if isinstance(wanted, str):
        wanted = [wanted]
    if isinstance(wanted, Mapping):
        requests = [(f"{name}={as_text(level)}", [(str(name), level)]) for name, level in wanted.items()]
    elif isinstance(wanted, Sequence) and all(isinstance(text, str) for text in wanted):
        requests = [(text, _splits(text)) for text in wanted]
    else:
        raise InputError(f"reference must be a dict from columns to levels, not {shown(wanted)}")

    references: dict[str, str] = {}
    for text, splits in requests:
        column, level = _find_column(text, splits, inputs)
        subject = f"{_request(text)}: column {shown(column.name)}"
        level = _find_level(subject, column, level)
        if references.setdefault(column.name, level) != level:
            raise InputError(f"{subject} already has the reference {shown(references[column.name])}: name one")
    return references


def with_reference_first(column: Column, references: dict[str, str]) -> Column:
    """Swap a column's two levels if the second is the reference, since only the second has a feature."""
    if not isinstance(column, CategoryColumn) or column.n_levels != 2 or column.name not in references:
        return column
    if column.position(references[column.name]) == 0:
        return column
    swap = np.array([1, 0])
    return replace(column, texts=column.texts.take(arrow.from_numpy(swap)), shares=column.shares[swap])


def _request(text: str) -> str:
    return f"{advice('--reference', 'reference')} {shown(text)}"


def _splits(text: str) -> list[tuple[str, Any]]:
    """Return each way to read COL=LEVEL, the longest name first. Either side may have = in it."""
    if "=" not in text:
        raise InputError(f"{_request(text)}: write it as COL=LEVEL")
    return [(text[:at], text[at + 1 :]) for at in reversed(range(len(text))) if text[at] == "="]


def _find_column(text: str, splits: list[tuple[str, Any]], inputs: Sequence[Column]) -> tuple[Column, Any]:
    for spelled in (str, loose):
        by_name = {spelled(column.name): column for column in inputs}
        for name, level in splits:
            if spelled(name) in by_name:
                return by_name[spelled(name)], level
    categories = [column.name for column in inputs if isinstance(column, CategoryColumn)]
    hint = f"the columns of categories are {listed(categories)}" if categories else "no column holds categories"
    raise InputError(f"{_request(text)}: the model has no column {shown(splits[-1][0])}: {hint}")


def _find_level(subject: str, column: Column, level: Any) -> str:
    if not isinstance(column, CategoryColumn):
        remedy = advice("add it to --categorical", "give it a categorical type")
        raise InputError(f"{subject} holds numbers: to make them levels, {remedy}")
    at = column.position(level)
    if 0 <= at < column.n_values:
        return str(column.texts[at].as_py())
    known = listed(column.texts.drop_null().to_pylist())
    raise InputError(f"{subject} has no level {shown(level)}: it has {known}")
