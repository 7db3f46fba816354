"""Finds the classes of a label column."""

import math
from collections import Counter
from typing import Any

from slabagg.errors import InputError, advice
from slabagg.tables.cells import as_text, category_key, counted, listed, shown
from slabagg.tables.limits import MOST_CLASSES
from slabagg.tables.readers.source import Source
from slabagg.tables.schema.labels import Key, Labels, class_key
from slabagg.tables.schema.profile import Profile
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.spelling_choice import treat_as_missing

OBVIOUS_PAIRS = ((0, 1), (-1, 1), ("no", "yes"), ("n", "y"), ("negative", "positive"), ("neg", "pos"))
MOST_CLASSES_NAMED = 10
# A class with no more rows than this, and no more than this share of the largest class's, may be a typo.
TYPO_ROWS = 5
TYPO_SHARE = 0.05

Classes = dict[Key | None, Counter[Any]]  # by `class_key`, the rows of each way in which the class is written


def find_labels(
    source: Source,
    roles: Roles,
    profile: Profile,
    missing: frozenset[str],
    with_weight: frozenset[Key | None] | None,
    notices: list[str],
) -> tuple[Labels, int]:
    """Return the label's classes, and its number of labelled rows. Only the classes `with_weight` exist, if given."""
    name = roles.label
    assert name
    if roles.positive is not None and category_key(roles.positive, missing) is None:
        raise InputError(f"{source.name}: {shown(roles.positive)} means no value, so it cannot be a class: rename it")
    counts = profile.counts
    if counts is None:
        raise _too_many(source, name, None, roles.many_classes)
    classes: Classes = {}
    for value, count in counts.items():
        if category_key(value, missing) is not None:
            classes.setdefault(class_key(value), Counter())[value] = count
    n_labelled = sum(values.total() for values in classes.values())
    if with_weight is not None:
        classes = {key: values for key, values in classes.items() if key in with_weight}
    if roles.known_labels:
        return _among_known(source, name, profile, classes, roles.known_labels, roles.positive), n_labelled
    if not classes:
        where = " in rows of positive weight" if n_labelled else ""
        other = advice("name another column", "pass another y")
        raise InputError(f"{source.name}: column {shown(name)} has no labels{where}: fill in some, or {other}")
    if len(classes) <= 2 or roles.positive is not None:
        return _two_classes(source, name, _values(source, name, classes), roles.positive, notices), n_labelled

    if not roles.many_classes and len(classes) <= MOST_CLASSES_NAMED:
        raise _third_class(source, name, profile, classes)
    is_fraction = any(isinstance(key, float) and not key.is_integer() for key in classes)
    is_id = with_weight is None and len(classes) > max(MOST_CLASSES_NAMED, n_labelled / 2)
    if not roles.many_classes or is_fraction or is_id or len(classes) > MOST_CLASSES:
        raise _too_many(source, name, classes, roles.many_classes)
    notices += _doubts_about_many(source, name, profile, classes)
    return Labels(None, None, tuple(_values(source, name, classes))), n_labelled


def _values(source: Source, name: str, classes: Classes) -> list[Any]:
    """Return the value that names each class, in sorted order."""
    keys = sorted(classes, key=lambda key: (isinstance(key, str), key))
    values = [_storable(_commonest(classes[key])) for key in keys]
    return _typed(values, keys) if name in source.untyped and _are_numbers(classes) else values


def _two_classes(source: Source, name: str, found: list[Any], positive: Any, notices: list[str]) -> Labels:
    if len(found) == 1:
        notices.append(f"every label is {shown(found[0])}, so there is nothing to tell apart")
        found = _with_other_class(found[0], positive)
    if positive is not None:
        if class_key(positive) not in map(class_key, found):
            raise InputError(
                f"{source.name}: the positive class {shown(positive)} is not in column {shown(name)}, "
                f"which has {listed(found)}"
            )
        found.sort(key=lambda value: class_key(value) == class_key(positive))
    if len(found) == 2:
        return Labels(*found)
    notices.append(f"the class {shown(found[-1])} is set against the rest: {listed(found[:-1])}")
    return Labels.against_rest(found[-1])


def _among_known(source: Source, name: str, profile: Profile, classes: Classes, known: Labels, positive: Any) -> Labels:
    """Keep an earlier run's classes. If it saw only one, a new label names the other."""
    if positive is not None and class_key(positive) != class_key(known.positive):
        raise InputError(
            f"the positive class was {shown(known.positive)} in the earlier run, so it cannot be {shown(positive)}"
        )
    if known.is_against_rest:
        return known
    for value in _values(source, name, classes):
        if class_key(value) in map(class_key, known.classes):
            continue
        if known.many or None not in known.classes:
            row = profile.first_rows[_commonest(classes[class_key(value)])]
            raise InputError(
                f"{source.cell(row, name)}: the label {shown(value)} is none of the earlier run's classes, "
                f"{listed(known.classes)}: correct it, or leave it empty"
            )
        known = Labels(value, known.positive) if known.negative is None else Labels(known.negative, value)
    return known


def _doubts_about_many(source: Source, name: str, profile: Profile, classes: Classes) -> list[str]:
    """Point out a typo, or a count that was meant as a number, so that neither becomes a class unnoticed."""
    notices = []
    by_size = sorted(classes.values(), key=Counter.total)
    if by_size[0].total() <= min(TYPO_ROWS, TYPO_SHARE * by_size[-1].total()):
        rare = _commonest(by_size[0])
        notices.append(
            f"{source.cell(profile.first_rows[rare], name)}: {shown(rare)} is a class of its own, with only "
            f"{counted(by_size[0].total(), 'row')}: correct it if it is a mistake"
        )
    if len(classes) > MOST_CLASSES_NAMED and _are_numbers(classes):
        remedy = advice("pass --loss squared", "use SlabRegressor")
        notices.append(f"the {len(classes)} numbers in column {shown(name)} are classes; to predict a number, {remedy}")
    return notices


def _are_numbers(classes: Classes) -> bool:
    return not any(isinstance(key, str) for key in classes)


def _commonest(values: Counter[Any]) -> Any:
    return min(values, key=lambda value: (-values[value], str(value)))


def _storable(value: Any) -> Any:
    """Return a value as JSON can hold it."""
    is_number = isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_number else as_text(value)


def _typed(texts: list[str], numbers: list[Any]) -> list[Any]:
    """Return the values that the texts of a file without types stand for."""
    if all(text.isalpha() for text in texts):
        return [bool(number) for number in numbers]
    is_whole = all(number == int(number) and abs(number) < 2**63 for number in numbers)
    return [int(number) if is_whole else float(number) for number in numbers]


def _with_other_class(value: Any, positive: Any) -> list[Any]:
    """Return the only class that occurs beside its opposite, or beside None if that cannot be guessed."""
    key = class_key(value)
    named = class_key(positive)
    if named is not None and named != key:
        if isinstance(value, str):
            return [value, as_text(positive)]
        return [value, positive if isinstance(named, str) else type(value)(named)]
    for pair in OBVIOUS_PAIRS:
        if key in pair:
            return [value if side == key else _written_like(side, value) for side in pair]
    return [None, value]


def _written_like(other: Key, model: Any) -> Any:
    if not isinstance(model, str):
        return type(model)(other)
    is_truth_value = model.isalpha() and not isinstance(other, str)
    word = str(bool(other)).lower() if is_truth_value else str(other)
    if model.isupper():
        return word.upper()
    return word.title() if model.istitle() else word


def _too_many(source: Source, name: str, classes: Classes | None, many_classes: bool) -> InputError:
    """Refuse a label with many values. `classes` is None if they were too many to count."""
    count = "thousands of" if classes is None else f"{len(classes):,}"
    wanted = "two classes"
    if many_classes:
        wanted += f" or up to {MOST_CLASSES} that repeat, as words or whole numbers"
    remedy = advice("name another column", "pass another y")
    if _are_numbers(classes or {}):
        remedy += advice(", or pass --loss squared", ', or loss="squared"') + " to predict a number"
    return InputError(f"{source.name}: column {shown(name)} has {count} different labels, not {wanted}: {remedy}")


def _third_class(source: Source, name: str, profile: Profile, classes: Classes) -> InputError:
    by_size = sorted(classes.values(), key=Counter.total, reverse=True)
    rare = _commonest(by_size[-1])
    remedy = "correct or merge them"
    if len(classes) == 3 and (as_missing := treat_as_missing(by_size[-1])):
        remedy += f", or {as_missing}"
    return InputError(
        f"{source.cell(profile.first_rows[rare], name)}: with {shown(rare)} there are {len(classes)} classes "
        f"({listed(map(_commonest, by_size))}), and only two can be told apart here: set one against the rest with "
        f"{advice('--positive, use fit', 'positive=, use SlabClassifier')} with the logistic loss, or {remedy}"
    )
