"""The first look at a table: which values its text columns and its label take, and how they are spelled."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.io import arrow, spellings
from slabagg.io.cells import category_key, distinct
from slabagg.io.limits import MOST_LEVELS
from slabagg.io.source import Batch, Source
from slabagg.numerics.arrays import Bools

MOST_VALUES = 4 * MOST_LEVELS  # several spellings may turn out to be one category
MOST_MISFITS = 5
GLANCE_ROWS = 64


class Sighting(NamedTuple):
    row: int
    value: Any


@dataclass
class Profile:
    """Of one column. It is the same however the rows are cut into batches."""

    counts: Counter[Any] | None = field(default_factory=Counter)  # None: too many values to count
    first_rows: dict[Any, int] = field(default_factory=dict)
    filled: int = 0  # text cells that would not be missing if they were read as numbers
    fits: Counter[str] = field(default_factory=Counter)  # how many of them each spelling reads
    misfits: dict[str, dict[str, int]] = field(default_factory=dict)  # the first that each cannot, with their rows
    doubt: Sighting | None = None  # the first that two spellings read differently
    fractions: bool = False  # some number is not whole

    def merge(self, later: "Profile") -> "Profile":
        if self.counts is not None and later.counts is not None:
            self.counts.update(later.counts)
            self.first_rows = later.first_rows | self.first_rows
        if self.counts is None or later.counts is None or len(self.counts) > MOST_VALUES:
            self.counts = None
        self.filled += later.filled
        self.fits.update(later.fits)
        for spelling, misfits in later.misfits.items():
            self.misfits[spelling] = _earliest(self.misfits.get(spelling, {}), misfits)
        self.doubt = self.doubt or later.doubt
        self.fractions |= later.fractions
        return self

    def grouped(self, missing: frozenset[str]) -> dict[str | None, Counter[Any]]:
        """The values that make up each category. The key None has those that mean no value."""
        groups: dict[str | None, Counter[Any]] = {}
        for value, count in (self.counts or {}).items():
            groups.setdefault(category_key(value, missing), Counter())[value] = count
        return groups


def profile_columns(
    source: Source, to_count: list[str], to_spell: list[str], missing: frozenset[str]
) -> dict[str, Profile]:
    """Count the values of some columns, and try the spellings on those of others that are text."""
    to_spell = [name for name in to_spell if pa.types.is_string(source.types[name])]
    if not to_count and not to_spell:
        return {}
    return source.scan(to_count + to_spell, partial(_measure, set(to_count), set(to_spell), missing), _merge)


def _measure(to_count: set[str], to_spell: set[str], missing: frozenset[str], batch: Batch) -> dict[str, Profile]:
    profiles = {name: Profile() for name in batch.columns}
    for name, array in batch.columns.items():
        if name in to_count:
            _count(profiles[name], array, batch.start)
        if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
            profiles[name].fractions = _has_fractions(arrow.to_floats(array))
        if name in to_spell:
            _spell(profiles[name], array, batch.start, missing)
    return profiles


def _merge(first: dict[str, Profile], second: dict[str, Profile]) -> dict[str, Profile]:
    return {name: profile.merge(second[name]) for name, profile in first.items()}


def _earliest(first: dict[Any, int], second: dict[Any, int]) -> dict[Any, int]:
    return dict(sorted((second | first).items(), key=lambda item: item[1])[:MOST_MISFITS])


def _count(profile: Profile, array: pa.Array, start: int) -> None:
    values, codes = distinct(array)
    if len(values) > MOST_VALUES:
        profile.counts = None
        return
    # Values are numbered as they first appear, so the running maximum steps up at each one's first row.
    first_rows = start + np.searchsorted(np.maximum.accumulate(codes), np.arange(len(values)))
    profile.counts = Counter()
    for value, count, row in zip(values.to_pylist(), np.bincount(codes).tolist(), first_rows.tolist(), strict=True):
        key = value if value == value else None  # NaN cannot be a key
        profile.counts[key] += count
        profile.first_rows.setdefault(key, row)


def _spell(profile: Profile, array: pa.Array, start: int, missing: frozenset[str]) -> None:
    plain = None if missing else spellings.read_plain(array)
    if plain is None:
        text = spellings.tidy(array, missing)
        filled, plain = arrow.to_bools(text.is_valid()), spellings.read_plain(text)
    else:
        text, filled = array, ~np.isnan(plain)
    profile.filled = int(filled.sum())
    if plain is None:
        values, codes = distinct(text)
        every = spellings.NUMBER_SPELLINGS + spellings.DATE_SPELLINGS
        readings = {spelling: spellings.read(values, spelling)[codes] for spelling in every}
    else:
        readings = {".": plain, ",": _with_decimal_comma(text, plain, filled)}
    profile.fractions = _has_fractions(np.where(np.isnan(readings["."]), readings[","], readings["."]))
    for spelling, reading in readings.items():
        misfit = filled & np.isnan(reading)
        profile.fits[spelling] = profile.filled - int(misfit.sum())
        profile.misfits[spelling] = _first_values(array, misfit, start)
    for one, other in ((".", ","), spellings.DATE_SPELLINGS):
        if one in readings:
            differ = (readings[one] < readings[other]) | (readings[one] > readings[other])
            if differ.any():
                profile.doubt = Sighting(start + int(differ.argmax()), array[int(differ.argmax())].as_py())
    if plain is not None:
        for spelling in ("truth", *spellings.DATE_SPELLINGS):
            profile.misfits[spelling] = _first_values(array[:GLANCE_ROWS], filled[:GLANCE_ROWS], start)


def _with_decimal_comma(text: pa.Array, plain: np.ndarray, filled: Bools) -> np.ndarray:
    """How plain numbers read if a point groups thousands. A glance rules that out for most columns."""
    if not pc.any(pc.match_substring(text, ".")).as_py():
        return plain
    glance = spellings.read(pc.utf8_lower(text[:GLANCE_ROWS]), ",")
    if np.isnan(glance[filled[:GLANCE_ROWS]]).any():
        return np.concatenate([glance, np.full(len(text) - len(glance), np.nan)])
    return spellings.read(pc.utf8_lower(text), ",")


def _has_fractions(values: np.ndarray) -> bool:
    return bool((np.floor(values) < values).any())


def _first_values(array: pa.Array, where: Bools, start: int) -> dict[str, int]:
    rows = np.flatnonzero(where)[: GLANCE_ROWS * MOST_MISFITS]
    found: dict[str, int] = {}
    for row in rows.tolist():
        found.setdefault(array[row].as_py().strip(), start + row)
        if len(found) == MOST_MISFITS:
            break
    return found
