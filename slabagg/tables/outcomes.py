"""The labels and weights of rows that a model scores, against which its predictions are judged."""

from dataclasses import replace
from functools import partial

import numpy as np

from slabagg.errors import InputError
from slabagg.tables import arrow
from slabagg.tables.cells import category_key, distinct
from slabagg.tables.dataset import Dataset
from slabagg.tables.encoding import Encoding
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.source import Slice, loose
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.row_values import read_row_values
from slabagg.tables.schema.trials import find_trials


def outcome_columns(encoding: Encoding) -> tuple[str, ...]:
    """Return the names of the label, and of any weight and trials.

    A model from Python or from release 0.1.0 does not know that of its label.
    """
    trials = encoding.trials.column if encoding.trials else None
    return encoding.label or "label", *filter(None, [encoding.weight, trials])


def has_column(dataset: Dataset, name: str) -> bool:
    return loose(name) in map(loose, dataset.source.schema.names)


def with_outcomes(dataset: Dataset, text: TextOptions) -> tuple[Dataset, int]:
    """Return the same rows with their labels, and any weights and trials; and how many of the source's rows count.

    `dataset` was opened with `outcome_columns` as optional. The result's notices are only the new ones.
    """
    source = dataset.source
    encoding = dataset.encoding
    label = source.find(outcome_columns(encoding)[:1])[0]
    weight = _if_present(dataset, encoding.weight)
    trials = _if_present(dataset, encoding.trials.column if encoding.trials else None)
    roles = Roles(label, [], weight=weight, trials=trials, regression=encoding.labels is None)
    notices: list[str] = []
    notation, totals = read_row_values(source, dataset.notation, roles, encoding.text_options(text), notices)
    if trials and encoding.trials:
        is_share = encoding.trials.label_is_share or notation.styles[label].unit == "%"
        encoding = replace(encoding, trials=find_trials(source, label, trials, totals.successes, is_share))
    dataset = replace(
        dataset, encoding=encoding, notation=notation, notices=notices, label=label, weight=weight, trials=trials
    )
    names = [label, *roles.number_roles.values()]
    count = source.scan(names, partial(_count_labels, dataset, roles), int.__add__)
    if dataset.held:
        dataset = dataset.with_design(dataset.held[0][0].design)
    return dataset, count


def _if_present(dataset: Dataset, name: str | None) -> str | None:
    return dataset.source.find([name])[0] if name and has_column(dataset, name) else None


def _count_labels(dataset: Dataset, roles: Roles, slice_: Slice) -> int:
    """Count the rows with a label and some weight, and refuse a class that the model lacks."""
    assert roles.label
    notation = dataset.notation
    labels = dataset.encoding.labels
    is_weightless = np.zeros(slice_.size, bool)
    for name in filter(None, (roles.weight, roles.trials)):
        is_weightless |= notation.numbers(slice_, name) == 0
    if labels is None or roles.trials:
        return int(np.count_nonzero(~np.isnan(notation.numbers(slice_, roles.label)) & ~is_weightless))
    values, codes = distinct(arrow.without(slice_.columns[roles.label], is_weightless))
    is_label = np.zeros(len(values), bool)
    for at, value in enumerate(values.to_pylist()):
        try:
            is_label[at] = category_key(value, notation.missing) is not None and not np.isnan(labels.sign(value))
        except InputError as error:
            cell = dataset.source.cell(slice_.start + int(np.argmax(codes == at)), roles.label)
            trials = dataset.encoding.trials
            remedy = f"add the column of trials, {trials.column!r}" if trials else "correct it, or leave it empty"
            raise InputError(f"{cell}: {error}, the model's classes: {remedy}") from None
    return int(np.count_nonzero(is_label[codes]))
