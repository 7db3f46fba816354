"""The first pass over a table: which values its text columns and its label take, and how they are spelled."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from slabagg.tables import arrow
from slabagg.tables.cells import HEAD_ROWS, MISSING_NUMBER_WORDS
from slabagg.tables.limits import MOST_LEVELS
from slabagg.tables.readers.source import Slice, Source
from slabagg.tables.schema.evidence import SpellingEvidence, has_fractions
from slabagg.tables.schema.tally import RunningTally

MOST_LABEL_VALUES = 4000  # several spellings may turn out to be one class


@dataclass
class Profile:
    """Of one column. Profiles of consecutive slices merge into that of all their rows."""

    tally: RunningTally = field(default_factory=RunningTally)
    evidence: SpellingEvidence = field(default_factory=SpellingEvidence)

    def merge(self, later: "Profile") -> "Profile":
        return Profile(self.tally.merge(later.tally), self.evidence.merge(later.evidence))

    @property
    def counts(self) -> Counter[Any] | None:
        """The rows of each value, for a column of few values such as a label. None: too many to count."""
        if (tally := self.tally.total()) is None:
            return None
        counts: Counter[Any] = Counter()
        for value, count in zip(tally.values.to_pylist(), tally.counts.tolist(), strict=True):
            counts[value if value == value else None] += count  # NaN cannot be a key
        return counts

    @property
    def first_rows(self) -> dict[Any, int]:
        tally = self.tally.total()
        return dict(zip(tally.values.to_pylist(), tally.rows.tolist(), strict=True)) if tally else {}


class _Request(NamedTuple):
    """What a scan is to find out."""

    to_count: dict[str, int]  # each up to so many different values
    to_spell: frozenset[str]
    missing: frozenset[str]
    may_guess: bool = False  # words may be counted instead of spelled, and ids sketched instead of counted


def spelling_evidence(source: Source, names: list[str], missing: frozenset[str]) -> dict[str, SpellingEvidence]:
    """Try the spellings on those of the columns that are text."""
    profiles = _scan(source, _Request({}, _text_columns(source, names), missing))
    return {name: profile.evidence for name, profile in profiles.items()}


def profile_columns(
    source: Source,
    to_count: dict[str, int],
    to_spell: list[str],
    missing: frozenset[str],
    allowed: tuple[str, ...],
    demanded: frozenset[str],
) -> dict[str, Profile]:
    """Count some columns' values, and try the spellings on others' text. Text that none reads whole is counted too.

    Text that starts with words is counted at once, so that each of its values is spelled only once. Where that guess
    is wrong, a second scan adds what is lacking. Many values that nearly all differ are counted only if `demanded`.
    """
    texts = _text_columns(source, to_spell)
    profiles = _scan(source, _Request(to_count, texts, missing, may_guess=True))
    unspelled = set()
    uncounted = {}
    for name, profile in profiles.items():
        tally = profile.tally
        is_counted = tally.n_rows == source.n_rows
        if name in texts and is_counted and (total := tally.total()):
            profile.evidence = SpellingEvidence.of_tally(total, missing)
        elif name in texts and tally.n_rows:
            unspelled.add(name)
        has_misfits = name in unspelled or profile.evidence.n_misfits(profile.evidence.best(allowed)) > 0
        needs_more_than_sketch = tally.sketch is not None and (name in demanded or not tally.nearly_all_differ)
        if needs_more_than_sketch or (has_misfits and not is_counted):
            uncounted[name] = MOST_LEVELS

    for name, profile in _scan(source, _Request(uncounted, frozenset(unspelled), missing)).items():
        if name in uncounted:
            profiles[name].tally = profile.tally
        if name in unspelled:
            profiles[name].evidence = profile.evidence
    return profiles


def _text_columns(source: Source, names: list[str]) -> frozenset[str]:
    return frozenset(name for name in names if pa.types.is_string(source.types[name]))


def _scan(source: Source, request: _Request) -> dict[str, Profile]:
    names = [name for name in source.types if name in request.to_count or name in request.to_spell]
    return source.scan(names, partial(_profile_slice, request), _merge) if names else {}


def _profile_slice(request: _Request, slice_: Slice) -> dict[str, Profile]:
    return {name: _profile_cells(request, name, cells, slice_.start) for name, cells in slice_.columns.items()}


def _profile_cells(request: _Request, name: str, cells: pa.Array, start: int) -> Profile:
    profile = Profile()
    most = request.to_count.get(name)
    if most is None and request.may_guess and _starts_with_words(cells, request.missing):
        most = MOST_LEVELS
    if most is not None:
        profile.tally = RunningTally.of(cells, start, most, may_sketch=request.may_guess and most > MOST_LABEL_VALUES)
    is_spelled_from_tally = request.may_guess and most is not None
    if name in request.to_spell and not is_spelled_from_tally:
        profile.evidence = SpellingEvidence.of_cells(cells, start, request.missing)
    elif pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        profile.evidence.fractions = has_fractions(arrow.to_floats(cells))
    return profile


def _starts_with_words(text: pa.Array, missing: frozenset[str]) -> bool:
    """Guess from the first cells. The guess changes only the number of scans."""
    head = {cell.strip().lower() for cell in text[:HEAD_ROWS].to_pylist() if cell} - MISSING_NUMBER_WORDS - missing
    number_or_date = r"[\W\d_eE]*|.*\d[-/:]\w.*"
    words = [cell for cell in head if not re.fullmatch(number_or_date, cell[:HEAD_ROWS])]
    return len(words) > len(head) / 2


def _merge(first: dict[str, Profile], second: dict[str, Profile]) -> dict[str, Profile]:
    return {name: profile.merge(second[name]) for name, profile in first.items()}
