"""Checks and totals of the columns that are no features: the label, the weight, the offset and the trials."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats
from slabagg.tables import arrow
from slabagg.tables.cells import distinct, shown
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.source import Slice, Source
from slabagg.tables.schema.labels import Key, class_key
from slabagg.tables.schema.notation import Notation, holds_numbers
from slabagg.tables.schema.profile import spelling_evidence
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.spelling_choice import choose_notation
from slabagg.tables.schema.statistics import count_missing
from slabagg.tables.schema.trials import SuccessEvidence

LARGEST_TOTAL = 1e15  # of the weights: counts up to here are exact in a float, as is the floor under a probability


class RowTotals(NamedTuple):
    rows: int  # those of positive weight
    weight: float
    labelled: int = 0  # rows of any weight, if the label is a number
    classes: frozenset[Key | None] = frozenset()  # of the rows of positive weight, if there are weights
    successes: SuccessEvidence = SuccessEvidence()

    def merge(self, later: "RowTotals") -> "RowTotals":
        return RowTotals(
            self.rows + later.rows,
            self.weight + later.weight,
            self.labelled + later.labelled,
            self.classes | later.classes,
            self.successes.merge(later.successes),
        )


def check_role_types(source: Source, roles: Roles) -> None:
    """Refuse a column whose type cannot play its role. Only a label may be a date."""
    for role, name in ({"label": roles.label} | roles.number_roles).items():
        if name is None:
            continue
        kind = source.types[name]
        is_readable = pa.types.is_string(kind) or holds_numbers(kind)
        if role == "label" and not is_readable:
            raise InputError(f"{source.name}: the label {shown(name)} is of type {kind}: convert it")
        may_be_date = role == "label" and not roles.trials
        if not is_readable or (pa.types.is_temporal(kind) and not may_be_date):
            raise InputError(f"{source.name}: the {role} {shown(name)} is of type {kind}: convert it to numbers")


def measure_rows(source: Source, notation: Notation, roles: Roles, slice_: Slice) -> tuple[RowTotals, Floats | None]:
    """Check a slice's values for each role. Return its totals, and how many copies of each row there are, if not 1."""
    values = {role: _checked(source, notation, name, role, slice_) for role, name in roles.number_roles.items()}
    weights = values.get("weight")
    trials = values.get("number of trials")
    totals = RowTotals(slice_.size, slice_.size)
    if roles.label and "label" in values:
        totals = totals._replace(labelled=int(np.count_nonzero(~np.isnan(values["label"]))))
        if trials is not None:
            evidence = SuccessEvidence.of(source, roles.label, values["label"], trials, slice_.start)
            totals = totals._replace(successes=evidence)
    with np.errstate(over="ignore"):
        if trials is not None:
            weights = trials if weights is None else weights * trials
        if weights is not None:
            totals = totals._replace(rows=int(np.count_nonzero(weights)), weight=float(weights.sum()))
    if roles.class_label and weights is not None and totals.rows:
        seen, _ = distinct(slice_.columns[roles.class_label].filter(arrow.from_numpy(weights > 0)))
        totals = totals._replace(classes=frozenset(map(class_key, seen.to_pylist())))
    return totals, weights


def check_totals(source: Source, roles: Roles, totals: RowTotals) -> None:
    """Refuse weights or trials that add up to nothing, or to more than a float can count."""
    columns = " times ".join(shown(name) for name in (roles.weight, roles.trials) if name)
    if not totals.rows and roles.trials:
        raise InputError(f"{source.name}: {columns} is zero in every row: give some row a trial")
    if not totals.rows:
        raise InputError(f"{source.name}: every weight in {columns} is zero: give some row a positive weight")
    if totals.weight > LARGEST_TOTAL:
        raise InputError(
            f"{source.name}: the weights in {columns} add up to more than {LARGEST_TOTAL:g} rows: scale them down"
        )


def read_row_values(
    source: Source, notation: Notation, roles: Roles, text: TextOptions, notices: list[str]
) -> tuple[Notation, RowTotals]:
    """Extend a notation to the roles' numbers, and check those, in rows that a model scores. Adds to `notices`."""
    check_role_types(source, roles)
    names = list(roles.number_roles.values())
    if not names:
        return notation, RowTotals(source.n_rows, source.n_rows)
    evidence = {name: found.without_units for name, found in spelling_evidence(source, names, notation.missing).items()}
    added, doubts = choose_notation(source, evidence, dict.fromkeys(names, False), text, notation.proven)
    notices += [doubt for doubt in doubts if doubt not in notices]
    notation = replace(notation, spelling=added.spelling | notation.spelling, styles=added.styles | notation.styles)
    if roles.class_label:
        roles = replace(roles, label=None)  # the model has the classes
    totals = source.scan(names, partial(_totals, source, notation, roles), RowTotals.merge)
    check_totals(source, roles, totals)
    return notation, totals


def _totals(source: Source, notation: Notation, roles: Roles, slice_: Slice) -> RowTotals:
    return measure_rows(source, notation, roles, slice_)[0]


def _checked(source: Source, notation: Notation, name: str, role: str, slice_: Slice) -> Floats:
    values = notation.numbers(slice_, name)
    if role == "label":
        count_missing(values[:, None], slice_.start, lambda row, _: source.cell(row, name))
        return values
    problems = {"missing": np.isnan(values), "infinite": np.isinf(values)}
    wanted = "a finite number"
    if role != "offset":
        problems["negative"] = values < 0
        wanted = "a finite number of at least 0"
    if role == "number of trials":
        problems["a fraction"] = np.floor(values) < values
        wanted = "a whole number of at least 0"
    is_wrong = np.logical_or.reduce(list(problems.values()))
    if is_wrong.any():
        row = int(is_wrong.argmax())
        problem = next(problem for problem, rows in problems.items() if rows[row])
        raise InputError(f"{source.cell(slice_.start + row, name)}: the {role} is {problem}: make it {wanted}")
    return values
