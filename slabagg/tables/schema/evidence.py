"""What a text column shows about its spelling: which spellings read it, where they fail, and what units it has."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.numerics.arrays import Bools, Floats
from slabagg.tables import arrow, spellings
from slabagg.tables.cells import HEAD_ROWS
from slabagg.tables.schema.keys import tidy
from slabagg.tables.schema.tally import Tally
from slabagg.tables.schema.units import signs, split_units, unit_key

MOST_MISFITS = 5

Readings = dict[str, Floats]  # by spelling, with NaN where it does not fit


class Cell(NamedTuple):
    row: int
    value: Any


@dataclass
class SpellingEvidence:
    """That of consecutive slices merges into that of all their rows."""

    filled: int = 0  # text cells that would not be missing if they were read as numbers
    fits: Counter[str] = field(default_factory=Counter)  # how many of them each spelling reads
    misfits: dict[str, dict[str, int]] = field(default_factory=dict)  # the first that each cannot, with their rows
    ambiguous: Cell | None = None  # the first that two spellings read differently
    fractions: bool = False  # some number is not whole
    units: dict[str, Cell] = field(default_factory=dict)  # the first few by `unit_key`. A bare zero is in any unit.
    measured: "SpellingEvidence | None" = None  # the same with units such as kg taken off, if any cell has one

    @classmethod
    def of_cells(cls, cells: pa.Array, start: int, missing: frozenset[str]) -> "SpellingEvidence":
        """Examine a slice that begins at row `start`."""
        plain = None if missing else spellings.read_plain(cells)
        if plain is None:
            return _of_any_text(Tally.of(cells, start), missing)
        # Plain numbers are quicker to read than to count.
        return _of_plain_text(Tally(cells, np.ones(len(cells), np.int64), start + np.arange(len(cells))), plain)

    @classmethod
    def of_tally(cls, tally: Tally, missing: frozenset[str]) -> "SpellingEvidence":
        plain = None if missing else spellings.read_plain(tally.values)
        return _of_any_text(tally, missing) if plain is None else _of_plain_text(tally, plain)

    @property
    def without_units(self) -> "SpellingEvidence":
        return self.measured or self

    def merge(self, later: "SpellingEvidence") -> "SpellingEvidence":
        if later.measured and not self.measured:
            self.measured = SpellingEvidence().merge(self)
        if self.measured:
            self.measured.merge(later.without_units)
        self.filled += later.filled
        self.fits.update(later.fits)
        for spelling, misfits in later.misfits.items():
            self.misfits[spelling] = _earliest(misfits | self.misfits.get(spelling, {}))
        self.ambiguous = self.ambiguous or later.ambiguous
        self.fractions |= later.fractions
        self.units = _earliest(later.units | self.units)
        return self

    def best(self, allowed: tuple[str, ...]) -> str:
        """Return the spelling that reads the most cells."""
        return max(allowed, key=lambda spelling: self.fits[spelling])

    def n_misfits(self, spelling: str) -> int:
        return self.filled - self.fits[spelling]


def has_fractions(values: Floats) -> bool:
    return bool((np.floor(values) < values).any())


def _earliest(found: dict[str, Any]) -> dict[str, Any]:
    return dict(sorted(found.items(), key=lambda item: item[1])[:MOST_MISFITS])


def _cell(tally: Tally, at: int) -> Cell:
    return Cell(int(tally.rows[at]), tally.values[at].as_py().strip())


def _no_readings(size: int) -> Readings:
    return {spelling: np.full(size, np.nan) for spelling in spellings.SPELLINGS}


def _of_plain_text(tally: Tally, plain: pa.Array) -> SpellingEvidence:
    """Examine plain numbers, whose only other reading is that each point groups thousands."""
    numbers = arrow.to_floats(plain)
    readings = dict.fromkeys(spellings.SPELLINGS, np.full(len(numbers), np.nan)) | {".": numbers, ",": numbers}
    points = spellings.points_in(tally.values, plain)
    if points is spellings.Points.AMBIGUOUS:
        readings[","] = spellings.read(pc.utf8_lower(tally.values), ",")
    elif points is spellings.Points.DECIMAL:
        readings[","] = np.where(arrow.to_bools(pc.match_substring(tally.values, ".")), np.nan, numbers)
    evidence = _of_readings(tally, ~np.isnan(numbers), readings)
    is_nonzero = np.abs(numbers) > 0
    if is_nonzero.any():
        evidence.units = {"": _cell(tally, int(is_nonzero.argmax()))}
    return evidence


def _of_any_text(tally: Tally, missing: frozenset[str]) -> SpellingEvidence:
    text = tidy(tally.values, missing)
    filled = arrow.to_bools(text.is_valid())

    def examine(numbers: pa.Array, units: pa.Array | None) -> SpellingEvidence:
        readings = _read_likely_cells(numbers)
        evidence = _of_readings(tally, filled, readings)
        evidence.units = _first_of_each_unit(tally, _numbers(readings), text, units)
        return evidence

    evidence = examine(text, None)
    numbers, units = split_units(text)
    if units is not None:
        evidence.measured = examine(numbers, units)
    return evidence


def _numbers(readings: Readings) -> Floats:
    return np.where(np.isnan(readings["."]), readings[","], readings["."])


def _of_readings(tally: Tally, filled: Bools, readings: Readings) -> SpellingEvidence:
    evidence = SpellingEvidence(filled=int(tally.counts @ filled), fractions=has_fractions(_numbers(readings)))
    for spelling, reading in readings.items():
        misfits = np.flatnonzero(filled & np.isnan(reading))
        evidence.fits[spelling] = evidence.filled - int(tally.counts[misfits].sum())
        firsts = [_cell(tally, at) for at in misfits[:MOST_MISFITS].tolist()]
        evidence.misfits[spelling] = _earliest({cell.value: cell.row for cell in reversed(firsts)})
    for one, other in ((".", ","), spellings.DATE_SPELLINGS):
        differ = (readings[one] < readings[other]) | (readings[one] > readings[other])
        if differ.any():
            evidence.ambiguous = _cell(tally, int(differ.argmax()))
    return evidence


def _first_of_each_unit(tally: Tally, numbers: Floats, text: pa.Array, units: pa.Array | None) -> dict[str, Cell]:
    readable = np.flatnonzero(~np.isnan(numbers))
    written = signs(text.take(arrow.from_numpy(readable)))
    if units is not None:
        written = pc.coalesce(units.take(arrow.from_numpy(readable)), written)
    shows_unit = arrow.to_bools(written.is_valid()) | (numbers[readable] != 0)
    found = Tally.of(written.filter(arrow.from_numpy(shows_unit)), 0)
    places = readable[shows_unit][found.rows].tolist()
    cells: dict[str, Cell] = {}
    for unit, at in zip(found.values[: 4 * MOST_MISFITS].to_pylist(), places, strict=False):
        cells.setdefault(unit_key(unit), _cell(tally, at))
    return _earliest(cells)


def _read_likely_cells(text: pa.Array) -> Readings:
    """Read tidy text in every spelling, without trying any on words."""
    likely = spellings.may_be_readable(text)
    readings = _no_readings(len(text))
    if likely.any():
        has_words = np.count_nonzero(likely) + text.null_count < len(text)
        for spelling, reading in _read_every_way(text.filter(arrow.from_numpy(likely)), has_words).items():
            readings[spelling][likely] = reading
    return readings


def _read_every_way(text: pa.Array, needs_all: bool) -> Readings:
    """Read text that has no gaps. If one spelling reads it all, those that fail on its first rows stop there."""
    readings = _no_readings(len(text))
    for spelling, reading in readings.items():
        reading[:HEAD_ROWS] = spellings.read(text[:HEAD_ROWS], spelling)
    if len(text) <= HEAD_ROWS:
        return readings
    failed = [spelling for spelling, reading in readings.items() if np.isnan(reading[:HEAD_ROWS]).any()]
    readings |= {spelling: spellings.read(text, spelling) for spelling in readings if spelling not in failed}
    if needs_all or all(np.isnan(reading).any() for reading in readings.values()):
        readings |= {spelling: spellings.read(text, spelling) for spelling in failed}
    return readings
