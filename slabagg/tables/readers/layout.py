"""Finds the delimiter and the header of a text file from its first lines."""

import re
from collections import Counter
from itertools import islice, pairwise
from typing import NamedTuple

from slabagg.errors import InputError
from slabagg.tables.cells import MISSING_NUMBER_WORDS, looks_like_number
from slabagg.tables.limits import MOST_COLUMNS
from slabagg.tables.options import TextOptions
from slabagg.tables.readers.quoting import Dialect, Record, records
from slabagg.tables.readers.source import loose

DELIMITERS = ("\t", ";", ",", "|", " ")  # a tie goes to the one less likely to occur within a value
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
SAMPLE_RECORDS = 200
COMPARED_CELLS = 20_000


class Layout(NamedTuple):
    dialect: Dialect
    header: Record
    skipped: bool  # there is text above the header


class _Reading(NamedTuple):
    """The first lines under one delimiter."""

    dialect: Dialect
    sample: list[Record]  # the records that are not empty
    header_at: int


def find_layout(name: str, lines: list[str], text: TextOptions, expected: list[str]) -> Layout:
    """Find the layout from a file's first `lines`. `expected` names columns that the header should have."""
    declared = re.fullmatch(r'"?sep=(.)"?\n?', lines[0]) if lines else None  # Excel's own hint
    delimiters = _delimiters(text.delimiter or (declared[1] if declared else None))
    if text.no_header and text.header_line:
        raise InputError("--no-header and --header-line contradict each other: leave one out")
    first_line = text.header_line or (2 if declared else 1)
    wanted = set() if text.no_header else set(map(loose, expected))
    readings = _readings(name, lines, first_line, delimiters, text, wanted)
    dialect, sample, at = max(readings, key=lambda reading: _score(reading, wanted))
    header = sample[at]
    if len(header.cells) > MOST_COLUMNS:
        raise InputError(f"{name}: {len(header.cells):,} columns are more than the limit of {MOST_COLUMNS:,}")
    if not (text.header_line or text.no_header) and _is_data(header, sample[at + 1 :], wanted):
        line = next(record.first_line for record in sample if len(record.cells) == len(header.cells))
        found = "numbers" if all(map(looks_like_number, header.filled)) else "values"
        raise InputError(
            f"{name}, line {line}: {found} instead of column names: pass --no-header, which names the "
            f"columns 1, 2, …, or --header-line {line} if these are the names"
        )
    return Layout(dialect, header, skipped=at > 0)


def _delimiters(given: str | None) -> tuple[str, ...]:
    if not given:
        return DELIMITERS
    delimiter = DELIMITER_NAMES.get(given, given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, such as ';', or the word tab, not {delimiter!r}")
    return (delimiter,)


def _readings(
    name: str, lines: list[str], first_line: int, delimiters: tuple[str, ...], text: TextOptions, wanted: set[str]
) -> list[_Reading]:
    """Read the lines under each delimiter that finds a record in them. At least one must."""
    readings = []
    failure = None
    for delimiter in delimiters:
        dialect = Dialect(delimiter, text.quotes)
        try:
            first_records = islice(records(name, lines[first_line - 1 :], dialect, first_line), SAMPLE_RECORDS)
            sample = [record for record in first_records if record.filled]
        except InputError as error:  # with the wrong delimiter, a whole wide row is one field
            failure = error
            continue
        if not sample:
            continue
        if text.no_header:
            sample.insert(0, _numbered_header(sample, first_line))
        is_told = text.header_line or text.no_header
        readings.append(_Reading(dialect, sample, 0 if is_told else _header_position(sample, wanted)))
    if not readings:
        below = f" from line {text.header_line} on: correct --header-line" if text.header_line else ""
        raise failure or InputError(f"{name}: the file is empty{below}")
    return readings


def _commonest_width(sample: list[Record]) -> int:
    return Counter(len(record.cells) for record in sample).most_common(1)[0][0]


def _numbered_header(sample: list[Record], first_line: int) -> Record:
    """Return the names 1, 2 and so on, as a record that takes up no line of the file."""
    names = [str(number) for number in range(1, _commonest_width(sample) + 1)]
    return Record(first_line, first_line - 1, names, "")


def _is_data(header: Record, below: list[Record], wanted: set[str]) -> bool:
    """Tell whether some of its cells are like those below them, and none is clearly a name."""
    names = list(map(loose, header.cells))
    rows = [list(map(loose, row.cells)) for row in below[: max(10, COMPARED_CELLS // len(names))]]
    rows = [cells for cells in rows if len(cells) >= len(names) and cells != names]
    numbers = []
    recurring: set[str] = set()
    for at, (cell, name) in enumerate(zip(header.cells, names, strict=True)):
        if name in MISSING_NUMBER_WORDS:
            continue
        values = [row[at] for row in rows if row[at] not in MISSING_NUMBER_WORDS]
        if name in values:
            recurring.add(name)
        if looks_like_number(cell):
            numbers.append(cell.strip())
        elif name in wanted - recurring or sum(map(looks_like_number, values)) > len(values) / 2:
            return False
    # Numbers may be names, as years and positions are: they then rise in even steps, or are all asked for.
    matched = wanted.intersection(names) - MISSING_NUMBER_WORDS
    is_sequence = _rise_evenly(numbers) and (len(numbers) > 2 or not recurring.issuperset(numbers))
    if (matched and is_sequence and recurring <= set(numbers)) or len(matched - recurring) > 1:
        return False
    return bool(numbers or recurring)


def _rise_evenly(numbers: list[str]) -> bool:
    if not all(number.isdecimal() for number in numbers):
        return False
    steps = {int(second) - int(first) for first, second in pairwise(numbers)}
    return len(steps) == 1 and min(steps) > 0


def _matches(record: Record, wanted: set[str]) -> int:
    return len(wanted.intersection(map(loose, record.cells)))


def _header_position(sample: list[Record], wanted: set[str]) -> int:
    """Find the first record that is about as wide as the table; among such, the first with most wanted names."""
    if _matches(sample[0], wanted) == len(wanted) > 0 and len(sample[0].filled) > 1:
        return 0
    width = _commonest_width(sample[len(sample) // 2 :])
    most_filled = max(len(record.filled) for record in sample if len(record.cells) == width)
    # A name that recurs down a column is a value. Joined files repeat their whole header, which counts once.
    places = Counter(place for cells in {tuple(record.cells) for record in sample} for place in enumerate(cells))
    wanted = wanted - {loose(cell) for (_, cell), count in places.items() if count > 1}

    def preference(at: int) -> tuple[bool, int, bool]:
        record = sample[at]
        lacks_only_one = len(record.filled) == most_filled - 1 == len(record.cells) - 1
        is_wide = len(record.filled) > most_filled / 2 or lacks_only_one
        return is_wide, _matches(record, wanted), len(record.cells) >= width - 1

    return max(range(len(sample)), key=preference)


def _score(reading: _Reading, wanted: set[str]) -> tuple[int, bool, float, bool]:
    """Rank a reading by the wanted names that it finds, then by whether it splits lines, and how evenly."""
    header, *below = reading.sample[reading.header_at :]
    # A record of several lines may come of a stray quotation mark, and then has any width.
    sample = [header, *(record for record in below if record.first_line == record.last_line)]
    width = len(sample[0].cells)
    regular_share = [len(record.cells) for record in sample].count(width) / len(sample)
    has_row_names = all(len(record.cells) == width + 1 for record in sample[1:])
    # Spaces occur in titles and values too, so they are the delimiter only if nothing else explains the file.
    is_space = reading.dialect.delimiter == " "
    is_plausible = not is_space or regular_share == 1 or has_row_names
    matches = _matches(sample[0], wanted) if is_plausible else 0
    return matches, width > 1 and not is_space, regular_share, width > 1
