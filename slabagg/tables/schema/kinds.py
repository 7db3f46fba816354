"""Decides what a training column holds, or that it is left out."""

import re
from enum import Enum, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from slabagg.errors import InputError, advice
from slabagg.tables import arrow
from slabagg.tables.cells import column_argument, listed, shown
from slabagg.tables.limits import MOST_LEVEL_BYTES, MOST_LEVELS
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.source import Source
from slabagg.tables.schema.evidence import MOST_MISFITS
from slabagg.tables.schema.keys import as_texts, category_keys
from slabagg.tables.schema.notation import holds_numbers
from slabagg.tables.schema.profile import Profile
from slabagg.tables.schema.roles import Roles
from slabagg.tables.schema.spelling_choice import (
    date_spellings,
    misfit_error,
    missing_words,
    mixed_units_error,
    number_spellings,
    treat_as_missing,
)
from slabagg.tables.schema.tally import Tally
from slabagg.tables.schema.units import is_measure, is_word_unit
from slabagg.tables.spellings import DATE_SPELLINGS

ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|guid)|id[\W_].*|key)|.*[a-z](Id|ID)")
ROW_NUMBER_NAME = re.compile(r"(?i:index|row[\W_]?(no|num|number|names?)?|#|unnamed: \d+)")
FEWEST_ROWS_FOR_AN_ID = 5
FEW_LEVELS = 12
MANY_LEVELS = 50
FREE_TEXT_WORDS = 4


class Kind(Enum):
    NUMBER = auto()
    DATE = auto()
    CATEGORY = auto()


def is_readable(kind: pa.DataType) -> bool:
    return holds_numbers(kind) or pa.types.is_string(kind)


def is_id_name(name: str) -> bool:
    return any(pattern.fullmatch(name.strip()) for pattern in (ID_NAME, ROW_NUMBER_NAME))


def is_stored_index(name: str) -> bool:
    """Tell whether pandas or Dask stored a frame's unnamed index under this name."""
    return bool(re.fullmatch(r"__index_level_\d+__|__null_dask_index__", name))


def column_kind(
    source: Source, name: str, profile: Profile | None, roles: Roles, text: TextOptions, notices: list[str]
) -> Kind | None:
    """Return what the column holds, or None if it is left out. Adds to `notices`."""
    stored = source.types[name]
    if not is_readable(stored):
        if name in roles.demanded:
            raise InputError(
                f"{source.name}: column {shown(name)} is of type {stored}, which cannot be a feature: convert it"
            )
        notices.append(f"column {shown(name)} is left out: its type, {stored}, cannot be a feature")
        return None
    if profile is None:
        return Kind.DATE if pa.types.is_temporal(stored) else Kind.NUMBER
    column = _ProfiledColumn(source, name, profile, name in roles.demanded, text, notices)
    return column.as_categories() if name in roles.categorical else column.kind()


class _ProfiledColumn:
    """The rules for a column of text, or for one whose name is that of an id."""

    def __init__(
        self, source: Source, name: str, profile: Profile, is_demanded: bool, text: TextOptions, notices: list[str]
    ) -> None:
        self.source = source
        self.name = name
        self.profile = profile
        self.is_demanded = is_demanded
        self.text = text
        self.notices = notices
        self.evidence = profile.evidence
        self.spelling = self.evidence.best(number_spellings(text) + date_spellings(text))
        self.n_misfits = self.evidence.n_misfits(self.spelling)
        self.tally = profile.tally.total() if profile.tally.n_rows == source.n_rows else None
        self.n_levels = self.n_filled = source.n_rows
        if self.tally:
            self.n_levels, self.n_filled = _variety(self.tally, missing_words(text))
        self.all_differ = self.n_levels > 0.9 * self.n_filled and self.n_filled >= FEWEST_ROWS_FOR_AN_ID

    def kind(self) -> Kind | None:
        if not self.is_demanded and (reason := self._why_it_is_an_id()):
            self._notify(f"is left out: {reason}")
            return None
        if not self.n_misfits:
            return self._as_numbers()
        if self._is_measured():
            return Kind.NUMBER
        if self._has_stray_words():
            raise misfit_error(self.source, self.name, self.evidence, self.spelling, self._advice_of_categories())
        kind = self.as_categories()
        if kind and self.evidence.fits[self.spelling]:
            words = self.evidence.misfits[self.spelling]
            remark = f"mixes numbers with {listed(words, most=MOST_MISFITS)}, so it is read as categories"
            self._notify("; ".join(filter(None, [remark, treat_as_missing(words)])))
        return kind

    def as_categories(self) -> Kind | None:
        """Return CATEGORY, unless the values are too many to be levels."""
        all_differ = self.all_differ if self.tally else self.profile.tally.nearly_all_differ
        if all_differ and not self.is_demanded:
            self._notify("is left out: nearly all its values differ, so it looks like an id or free text")
            return None
        if self.tally is None:
            limits = f"the limit of {MOST_LEVELS:,} categories, or {MOST_LEVEL_BYTES // 2**20} MiB of names"
            if self.is_demanded:
                subject = f"{self.source.name}: column {shown(self.name)}"
                raise InputError(f"{subject} has more than {limits}: merge rare ones, or leave it out")
            self._notify(f"is left out: it has more than {limits}; merge rare ones unless it is an id or free text")
            return None
        hardly_repeats = self.n_levels > max(MANY_LEVELS, self.n_filled / 2)
        if hardly_repeats and not self.is_demanded and _is_free_text(self.tally):
            self._notify(f"is left out: with {self.n_levels:,} different values it looks like free text")
            return None
        return Kind.CATEGORY

    @property
    def _is_date(self) -> bool:
        return self.spelling in DATE_SPELLINGS or pa.types.is_temporal(self.source.types[self.name])

    def _notify(self, predicate: str) -> None:
        self.notices.append(f"column {shown(self.name)} {predicate}")

    def _advice_of_categories(self) -> str:
        return ", or " + advice(f"--categorical {column_argument(self.name)}", "give the column a categorical type")

    def _why_it_is_an_id(self) -> str | None:
        is_whole = not self.n_misfits and not self.evidence.fractions
        if is_id_name(self.name) and self.all_differ and (is_whole or self.n_misfits):
            reason = "it looks like an id; rename it if it is a feature"
            if ID_NAME.fullmatch(self.name.strip()):  # the output has row numbers of its own
                reason += advice(f", or pass --keep {column_argument(self.name)} to copy it", "")
            return reason
        # The index of joined frames repeats, and may tell which frame a row is from, and so its label.
        if self.name == "Unnamed: 0" and is_whole and not self._is_date and self.spelling != "truth":
            return "it looks like a data frame's index; give it a name if it is a feature"
        return None

    def _as_numbers(self) -> Kind:
        if self._is_date:
            return Kind.DATE
        repeats = self.n_levels > MANY_LEVELS and not self.all_differ
        if repeats and not self.evidence.fractions and ID_NAME.fullmatch(self.name.strip()):
            self._notify("holds ids that repeat, so it is read as categories; rename it if it is a quantity")
            return Kind.CATEGORY
        return Kind.NUMBER

    def _has_stray_words(self) -> bool:
        """Tell numbers with a typo from codes such as 0, 1, 2 and 3+, or tickets of which some have letters."""
        is_code = self.n_levels <= FEW_LEVELS and self.n_misfits > max(2, 0.05 * self.n_filled)
        is_varied = len(self.evidence.misfits[self.spelling]) == MOST_MISFITS and self.n_misfits > 0.1 * self.n_filled
        return self.evidence.fits[self.spelling] >= self.n_misfits and not is_code and not is_varied

    def _is_measured(self) -> bool:
        """Tell whether all cells are numbers of one unit. A column of many values that just fails to be is refused."""
        evidence = self.evidence.measured
        if evidence is None:
            return False
        spelling = evidence.best(number_spellings(self.text))
        n_misfits = evidence.n_misfits(spelling)
        words = [unit for unit in evidence.units if is_word_unit(unit)]
        has_one_unit = len(evidence.units) == len(words) == 1
        if has_one_unit and not n_misfits:
            self._notify(f"is read as numbers, without the unit of {shown(evidence.units[words[0]].value)}")
            return True
        if self.n_levels <= FEW_LEVELS:
            return False
        if has_one_unit and n_misfits <= 0.1 * evidence.filled:
            raise misfit_error(self.source, self.name, evidence, spelling, self._advice_of_categories())
        # Other words after a number may be anything, such as the streets of addresses.
        all_are_measures = not n_misfits and all(map(is_measure, words))
        error = mixed_units_error(self.source, self.name, evidence, self._advice_of_categories())
        if all_are_measures and error:
            raise error
        return False


def _variety(tally: Tally, missing: frozenset[str]) -> tuple[int, int]:
    """Count the different values, and the cells with a value."""
    if pa.types.is_integer(tally.values.type) and not missing:
        keys = tally.values
    else:
        keys = category_keys(as_texts(tally.values), missing)
    n_levels = len(keys) - keys.null_count if keys == tally.values else pc.count_distinct(keys).as_py()
    return n_levels, int(tally.counts @ arrow.to_bools(keys.is_valid()))


def _is_free_text(tally: Tally) -> bool:
    if not pa.types.is_string(tally.values.type):
        return False
    spaces = arrow.to_ints(pc.count_substring(as_texts(tally.values), " "), null=0)
    return bool(np.mean(spaces) + 1 >= FREE_TEXT_WORDS)
